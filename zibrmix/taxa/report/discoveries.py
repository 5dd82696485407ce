"""The table of discoveries that leads a report, and the direction of a change."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from zibrmix.formula.dates import in_days
from zibrmix.formula.specification import Specification
from zibrmix.inference.hypotheses.terms import variables_of
from zibrmix.inference.intervals.contrasts import Key
from zibrmix.report.methods import reference_levels
from zibrmix.report.ratios import (
    Curve,
    band_signs,
    effect_text,
    list_curves,
    place_text,
    single_ratios,
    strongest,
    times_apart,
)
from zibrmix.report.sketches import Spark, spark
from zibrmix.taxa.record import StudyRecord, main_part
from zibrmix.taxa.study import Study

UP, DOWN, MIXED, UNCLEAR = "up", "down", "mixed", "unclear"
ARROWS = {UP: "▲ rise", DOWN: "▼ fall", MIXED: "both ways", UNCLEAR: "unclear"}
DIRECTION_COLOURS = {UP: "#B2182B", DOWN: "#01665E"}
_INFINITE = {np.inf: "\N{UPWARDS ARROW}", -np.inf: "\N{DOWNWARDS ARROW}"}
FOLDS = (1.5, 4, 16)  # at which a cell darkens


@dataclass(frozen=True)
class Line:
    """The contrast of a discovery, or the time on its curve, with the least p-value."""

    contrast: str
    direction: str
    effects: dict[str, Any]  # rows of the effect sizes, by measure
    pvalue: float = np.inf
    along: str = ""  # the variable of a curve
    place: str = ""  # its value
    when: str = ""  # the times at which a curve's band excludes 1
    spark: Spark | None = None


@dataclass(frozen=True)
class Discovery:
    """A taxon that is on a term's list, with the q-value of that list's test."""

    taxon: Any
    term: str
    part: str
    qvalue: float
    line: Line
    n_others: int  # contrasts that only its own panel shows


def direction_of(effects: Iterable[Any]) -> str:
    """Return the way of those effects whose intervals exclude zero."""
    ways = {
        UP if e.ci_lower > 0 else DOWN for e in effects if e.ci_lower > 0 or e.ci_upper < 0
    }
    return MIXED if len(ways) > 1 else next(iter(ways), UNCLEAR)


def joint_list(record: StudyRecord, fdr: float) -> pd.DataFrame:
    """Return the discoveries of each term's joint test, or of its only one."""
    found = record.discoveries(fdr)
    main = {term: main_part(own) for term, own in record.tests.groupby("term", sort=False)}
    return found[found["part"] == found["term"].map(main)]


def terms_about(study: Study) -> dict[Key, list[str]]:
    """Name the tests that each contrast gives a size to: a pair's are its variable's."""
    variables = {h.term: set(variables_of(study.spec, h)) for h in study.hypotheses}
    return {
        each.key: [
            term
            for term, own in variables.items()
            if (own >= each.pair.level.keys() if each.pair else term == each.term)
        ]
        for each in study.contrasts
    }


def with_marks(record: StudyRecord, fdr: float) -> pd.DataFrame:
    """Return the single ratios, with ``is_marked`` for those shown as discoveries.

    A contrast is none unless its term is one: several contrasts are several chances.
    """
    assert record.effect_sizes is not None
    study, found = record.study, record.discoveries(fdr)
    listed, about = set(zip(found["taxon"], found["term"], strict=True)), terms_about(study)
    effects = single_ratios(study.spec, record.effect_sizes, study.contrasts)
    is_listed = [
        any((row.taxon, term) in listed for term in about.get((row.term, row.contrast), []))
        for row in effects.itertuples()
    ]
    return effects.assign(
        is_marked=(effects["qvalue"] <= fdr) & np.array(is_listed, dtype=bool)
    )


def in_words(study: Study, contrast: str) -> str:
    """Write ``arm[T.drug]`` or ``drug - control`` as "arm: drug vs control"."""
    for each in study.contrasts:
        if each.pair and each.label == contrast:
            return each.in_words
    column, bar, place = contrast.partition(" | ")
    for name, reference, _ in reference_levels(study.spec).itertuples(index=False):
        pieces = re.split(rf"(?:^|:){re.escape(name)}\[T\.([^\]]*)\](?::|$)", column)
        if len(pieces) == 3 and not reference.startswith("None: "):
            before, level, after = pieces
            others = [in_words(study, each) for each in (before, after) if each]
            words = ", by ".join([f"{name}: {level} vs {reference}", *others])
            return words + bar + place
    return contrast


def list_discoveries(
    record: StudyRecord, fdr: float
) -> tuple[list[Discovery], list[Discovery]]:
    """Return the joint list, and the taxa that only one part's list has.

    Each has the terms in turn, with the smallest q-value first.
    """
    joint, order = joint_list(record, fdr), list(record.tests["term"].unique())
    listed = set(zip(joint["taxon"], joint["term"], strict=True))
    others = [
        t for t in record.discoveries(fdr).itertuples() if (t.taxon, t.term) not in listed
    ]
    lines = _Lines(record)

    def described(tests: Iterable[Any]) -> list[Discovery]:
        return [
            Discovery(t.taxon, t.term, t.part, t.qvalue_robust, *lines.of(t.taxon, t.term))
            for t in sorted(tests, key=lambda test: order.index(test.term))
        ]

    return described(joint.itertuples()), described(others)


class _Lines:
    """What the table says of the size of each discovery."""

    def __init__(self, record: StudyRecord) -> None:
        assert record.effect_sizes is not None
        study, self._effects = record.study, record.effect_sizes
        self._study, self._about = study, terms_about(study)
        self._curves = list_curves(study.contrasts)
        self._words = cache(partial(in_words, study))
        self._rows: dict[Any, list[int]] = defaultdict(list)
        for k, taxon in enumerate(self._effects["taxon"]):
            self._rows[taxon].append(k)

    def of(self, taxon: Any, term: str) -> tuple[Line, int]:
        study, effects = self._study, self._effects.iloc[self._rows[taxon]]
        singles: dict[str, dict[str, Any]] = defaultdict(dict)
        for row in single_ratios(study.spec, effects, study.contrasts).itertuples():
            if row.term == term and not np.isnan(row.estimate):
                singles[row.contrast][row.measure] = row
        lines = [
            Line(self._words(contrast), direction_of(own.values()), own, _least_pvalue(own))
            for contrast, own in singles.items()
        ]
        curves = (curve for curve in self._curves if term in self._about[curve.keys[0]])
        lines += filter(None, (_curve_line(curve, effects) for curve in curves))
        best = min(lines, key=lambda line: (not line.spark, line.pvalue), default=None)
        return best or Line(term, UNCLEAR, {}), max(len(lines) - 1, 0)


def _least_pvalue(effects: dict[str, Any]) -> float:
    return float(np.fmin.reduce([np.inf, *(row.pvalue for row in effects.values())]))


def _curve_line(curve: Curve, effects: pd.DataFrame) -> Line | None:
    """Describe a curve by the measure whose band excludes 1 most often."""
    rows = curve.supported_rows(effects).dropna(subset=["estimate", "pvalue"])
    if rows.empty:
        return None
    by_measure = (own for _, own in rows.groupby("measure", sort=False))
    leading = max(
        by_measure, key=lambda own: (abs(band_signs(own)).sum(), -own["pvalue"].min())
    )
    best, signs = strongest(leading), set(band_signs(leading)) - {0}
    shown = {row.measure: row for row in rows[rows["at"] == best.at].itertuples()}
    way = MIXED if len(signs) > 1 else UP if 1 in signs else DOWN
    way = way if signs else direction_of(shown.values())
    place, when = place_text(best.at), times_apart(curve, leading)
    x = in_days(leading["at"]).to_numpy(float)
    small = spark(x, leading["estimate"].to_numpy(), band_signs(leading).to_numpy() != 0)
    return Line(curve.title, way, shown, best.pvalue, curve.along, place, when, small)


@dataclass(frozen=True)
class Timeline:
    """One measure of one curve, in all taxa."""

    curve: Curve
    measure: str
    times: list[str]
    # Each cell has its direction, its shade, whether its band excludes 1, and its ratio.
    rows: list[tuple[Any, list[tuple[str, int, bool, str]]]]


def timelines(
    spec: Specification, effects: pd.DataFrame, curve: Curve, taxa: list[Any]
) -> list[Timeline]:
    """Lay out each measure that has estimates, with the taxa in the order given."""
    found = []
    for measure, own in curve.rows(effects).groupby("measure", sort=False):
        if own["estimate"].isna().all():
            continue
        cells: dict[Any, list[Any]] = {taxon: [] for taxon in taxa}
        for row, sign in zip(own.itertuples(), band_signs(own), strict=True):
            shade = int((abs(row.estimate) >= np.log(FOLDS)).sum())
            if not spec.family.has_ratios:  # differences have no common scale
                shade = 2 * abs(sign)
            ratio = effect_text(spec, row.estimate, np.nan, np.nan)
            ratio = _INFINITE.get(row.estimate, ratio)
            cells[row.taxon].append((UP if row.estimate > 0 else DOWN, shade, sign, ratio))
        times = [place_text(at) for at in own["at"].drop_duplicates()]
        found.append(Timeline(curve, str(measure), times, list(cells.items())))
    return found
