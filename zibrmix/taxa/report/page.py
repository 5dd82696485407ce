"""The content of a study's HTML report."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from zibrmix.exceptions import ZIBRError
from zibrmix.families.parts import ABUNDANCE, PRESENCE
from zibrmix.inference.family_choice import in_family
from zibrmix.inference.hypotheses.terms import JOINT
from zibrmix.report import pages, plots, sketches
from zibrmix.report.document import Summary
from zibrmix.report.methods import papers_cited, reference_levels
from zibrmix.report.ratios import curve_story, effect_text, list_curves, measure_titles
from zibrmix.report.summary import summarise
from zibrmix.taxa.analysis import NOT_LISTED
from zibrmix.taxa.baseline import baseline_means
from zibrmix.taxa.record import StudyRecord
from zibrmix.taxa.report import methods
from zibrmix.taxa.report.discoveries import (
    ARROWS,
    DIRECTION_COLOURS,
    DOWN,
    FOLDS,
    MIXED,
    UP,
    direction_of,
    in_words,
    joint_list,
    list_discoveries,
    timelines,
    with_marks,
)
from zibrmix.taxa.report.figures import (
    Figure,
    absence_sentence,
    effect_sketches,
    taxon_figures,
)
from zibrmix.taxa.report.overview import taxon_forest, volcano
from zibrmix.taxa.summary import summarise_study, why_none
from zibrmix.taxa.taxon import Taxon

_MOST_IN_FOREST = 25
_SHADE_STEPS = (1, 0.1, 0.001)  # the heat map darkens at these multiples of the FDR

Rows = dict[Any, list[Any]]  # a table's rows as named tuples, by taxon


@dataclass(frozen=True)
class Card:
    """All that the report says of one taxon."""

    taxon: Any
    lineage: list[tuple[str, str]]
    n_samples: int
    n_non_zero: int
    discovered_for: list[str]
    in_one_part: list[str]  # the terms for which only a part's own list has it
    absence: str
    message: str
    effects: list[Any]
    tests: list[Any]
    figures: list[Figure]
    curves: list[tuple[list[str], list[sketches.Sketch]]]  # each one's story and ratios
    problem: str
    summary: Summary | None


def study_page(record: StudyRecord, fdr: float, n_panels: int) -> str:
    """Lay out a study."""
    study, found = record.study, record.discoveries(fdr)
    marked = with_marks(record, fdr)
    tests, effects = (
        _by_taxon(record.with_effects(record.tests)),
        _by_taxon(marked),
    )
    coefficients = _by_taxon(record.coefficients)
    of_interest = record.tests.dropna(subset="pvalue_robust").sort_values(
        "pvalue_robust", kind="stable"
    )
    ranked = list(dict.fromkeys([*of_interest["taxon"], *record.proportions]))
    with_abundance = (
        taxon
        for taxon in dict.fromkeys(of_interest["taxon"])
        if any(row.part == ABUNDANCE for row in coefficients[taxon])
    )
    top, discovered = set(list(with_abundance)[:n_panels]), set(found["taxon"])
    joint = _by_taxon(joint_list(record, fdr))
    cards = [
        _card(
            record,
            taxon,
            tests[taxon],
            effects[taxon],
            [test.term for test in joint[taxon]],
            fdr,
            taxon in top,
        )
        for taxon in ranked
        if taxon in discovered or taxon in top
    ]
    heat_rows = [
        (taxon, _heat_cells(tests[taxon], effects[taxon], fdr)) for taxon in ranked
    ]
    parts = defaultdict(list)
    for hypothesis in study.hypotheses:
        parts[hypothesis.term].append(hypothesis.part)
    paragraph = methods.methods_paragraph(record, fdr)
    assert record.effect_sizes is not None
    measured, curves = set(record.effect_sizes["measure"]), list_curves(study.contrasts)
    discoveries, in_one_part = list_discoveries(record, fdr)
    # Differences in means have no common axis, and a pair can repeat a column's effect.
    plotted = _distinct(marked) if study.spec.family.has_ratios else marked[:0]
    titles = measure_titles(study.spec, *record.proportions.values())
    titles = {measure: title for measure, title in titles.items() if measure in measured}
    return pages.render(
        "study.html",
        summary=summarise_study(record, fdr),
        fdr=fdr,
        methods=paragraph,
        papers=papers_cited(paragraph),
        levels=reference_levels(study.spec),
        has_reference=bool(study.references),
        family=study.spec.family,
        has_presence=PRESENCE in study.spec.recipes,
        parts=parts,
        thresholds=[fdr * step for step in _SHADE_STEPS],
        heat_rows=heat_rows,
        discoveries=discoveries,
        in_one_part=in_one_part,
        timelines=[
            timelines(study.spec, record.effect_sizes, curve, ranked) for curve in curves
        ],
        folds=FOLDS,
        hides_bases=len(marked) < len(record.effect_sizes) and not curves,
        measure_titles=titles,
        arrows=ARROWS,
        directions=DIRECTION_COLOURS,
        level_colours=plots.GROUP_COLOURS,
        volcanoes=_volcanoes(plotted, titles),
        forests=_forests(plotted, of_interest, titles),
        cards=cards,
        anchors={card.taxon: f"taxon-{k}" for k, card in enumerate(cards, 1)},
        taxa=record.taxa.loc[~record.taxa["status"].isin(["ok", NOT_LISTED])].reset_index(),
        samples=record.left_out,
        effect_text=partial(effect_text, study.spec),
        in_words=cache(partial(in_words, study)),
        why_none=[
            why_none(record, term) for term in parts if term not in set(found["term"])
        ],
        no_effect=int(study.spec.family.has_ratios),
        noun=record.nouns[0],
        nouns=record.nouns[1],
        most=_MOST_IN_FOREST,
    )


def _by_taxon(table: pd.DataFrame) -> Rows:
    rows = defaultdict(list)
    for row in table.itertuples(index=False):
        rows[row.taxon].append(row)
    return rows


def _heat_cells(
    tests: list[Any], effects: list[Any], fdr: float
) -> list[tuple[float, str, int]]:
    """Return each test's q-value, direction and shade."""
    cells = []
    for test in tests:
        own = [effect for effect in effects if effect.term == test.term]
        is_one_contrast = len({effect.contrast for effect in own}) == 1
        way = direction_of(own if test.part == JOINT and is_one_contrast else [test])
        shade = sum(test.qvalue_robust <= fdr * step for step in _SHADE_STEPS)
        cells.append((test.qvalue_robust, way if way in (UP, DOWN) else MIXED, shade))
    return cells


def _distinct(effects: pd.DataFrame) -> pd.DataFrame:
    """Keep the first of any contrasts that have the same estimates in all taxa."""
    seen, kept = set(), []
    for _, own in effects.groupby(["term", "contrast", "measure"], sort=False):
        key = (
            own["measure"].iloc[0],
            own["estimate"].abs().round(6).fillna(-1).to_numpy().tobytes(),
        )
        if key not in seen:
            seen.add(key)
            kept += list(own.index)
    return effects[effects.index.isin(kept)]


def _volcanoes(
    effects: pd.DataFrame, titles: dict[str, str]
) -> list[tuple[str, list[tuple[str, str]]]]:
    """Return each term's plots, one for each measure."""
    volcanoes = []
    for term, rows in effects.dropna(subset=["estimate", "pvalue"]).groupby(
        "term", sort=False
    ):
        panels = [
            (title, rows[rows["measure"] == measure]) for measure, title in titles.items()
        ]
        images = [(t, pages.image(volcano(own, t))) for t, own in panels if len(own)]
        volcanoes.append((term, images))
    return volcanoes


def _forests(
    effects: pd.DataFrame, tests: pd.DataFrame, titles: dict[str, str]
) -> list[tuple[str, str]]:
    forests = []
    for term, rows in effects.groupby("term", sort=False):
        own = tests[tests["term"] == term]
        best = list((own if len(own) else tests)["taxon"].unique()[:_MOST_IN_FOREST])
        if best:
            forests.append((term, pages.image(taxon_forest(rows, best, titles))))
    return forests


def _lineage(taxonomy: pd.DataFrame | None, taxon: Any) -> list[tuple[str, str]]:
    if taxonomy is None or taxon not in taxonomy.index:
        return []
    names = taxonomy.iloc[taxonomy.index.get_indexer_for([taxon])[0]].dropna()
    return [(str(rank), str(name)) for rank, name in names.items() if str(name)]


def _card(
    record: StudyRecord,
    taxon: Any,
    tests: list[Any],
    effects: list[Any],
    listed_for: list[str],
    fdr: float,
    with_summary: bool,
) -> Card:
    study, proportions = record.study, record.proportions[taxon]
    y = proportions[study.dataset.positions]
    is_used = ~np.isnan(y)
    if study.baseline_rows is not None:
        is_used &= ~np.isnan(baseline_means(proportions, study.baseline_rows))
    made = [test for test in tests if not np.isnan(test.pvalue_robust)]
    made.sort(key=lambda test: test.pvalue_robust)
    terms = list(dict.fromkeys(test.term for test in made if test.qvalue_robust <= fdr))
    tested_in = next((e.family for e in effects if e.measure == ABUNDANCE), None)
    figures, summary, problem, absence = [], None, "", ""
    try:
        models = Taxon(study, taxon, proportions)
        fit = models.fit and (in_family(models.fit, tested_in) if tested_in else models.fit)
        figures = taxon_figures(models, fit, terms or [made[0].term])
        absence = absence_sentence(models, (terms or [made[0].term])[0])
        if with_summary and fit:
            summary = summarise(fit, 0.05, False, False)
    except ZIBRError as error:  # a loaded study may lack a function that its formula calls
        problem = str(error)
    assert record.effect_sizes is not None
    own = record.effect_sizes[[name == taxon for name in record.effect_sizes["taxon"]]]
    return Card(
        taxon=taxon,
        lineage=_lineage(record.taxonomy, taxon),
        n_samples=int(is_used.sum()),
        n_non_zero=int((y[is_used] != 0).sum()),
        discovered_for=listed_for,
        in_one_part=[term for term in terms if term not in listed_for],
        absence=absence,
        message=record.taxa["message"].iloc[record.taxa.index.get_loc(taxon)],
        effects=effects,
        tests=tests,
        figures=figures,
        curves=[
            (curve_story(study.spec, curve, own), effect_sketches(study.spec, curve, own))
            for curve in list_curves(study.contrasts)
        ],
        problem=problem,
        summary=summary,
    )
