"""The passes over a study's taxa, and the tables that gather their outcomes."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix.exceptions import DataError
from zibrmix.formula.specification import Specification
from zibrmix.inference.hypotheses.wald import adjust_pvalues
from zibrmix.inference.intervals.contrasts import Contrast
from zibrmix.inference.intervals.tables import effect_table
from zibrmix.inference.parallel import parallel_map, slow_progress
from zibrmix.inference.score.pvalues import pooled_pvalues
from zibrmix.inference.score.relabelling import draws_for_each
from zibrmix.taxa.analysis import (
    COEFFICIENT_COLUMNS,
    NOT_LISTED,
    TEST_COLUMNS,
    Outcome,
    analyse,
)
from zibrmix.taxa.checkpoint import Checkpoint
from zibrmix.taxa.composition import with_effect_references
from zibrmix.taxa.preparation import Prepared
from zibrmix.taxa.record import SUFFIXES
from zibrmix.taxa.reference import MEDIAN
from zibrmix.taxa.settings import StudySettings
from zibrmix.taxa.study import Study

_LISTING_FDR = 0.05


def fit_each(
    prepared: Prepared, settings: StudySettings, store: Checkpoint | None
) -> dict[Any, Outcome]:
    """Test and describe each taxon, as far as the checkpoint has not."""
    study, proportions = prepared.study, prepared.proportions
    n_draws = draws_for_each(len(proportions))
    done = {name: found for name in proportions if store and (found := store.read(name))}

    def run(names: list[Any], title: str, in_detail: bool) -> Iterator[Any]:
        is_quiet = None if settings.disp is None else not settings.disp
        bar = {"total": len(names), "desc": title, "disable": is_quiet}
        tasks = ((study, name, proportions[name], n_draws, in_detail) for name in names)
        return zip(names, parallel_map(analyse, tasks, settings.n_jobs, bar), strict=True)

    def keep(name: Any, outcome: Outcome) -> None:
        done[name] = outcome
        if store:
            store.write(name, outcome)

    waiting = [name for name in proportions if name not in done]
    for name, outcome in run(waiting, "Taxa", study.details == "all"):
        keep(name, outcome)
    done = {name: done[name] for name in proportions}
    if screened := [name for name, each in done.items() if each.status == NOT_LISTED]:
        tests = table_of_tests(done)
        discovered = set(tests.loc[tests["qvalue_robust"] <= _LISTING_FDR, "taxon"])
        listed = [name for name in screened if name in discovered]
        for name, outcome in run(listed, "Discoveries", True):
            keep(name, replace(outcome, draws=done[name].draws))  # so that the list stays
    return done


def _qvalues(table: pd.DataFrame, column: str, keys: list[str]) -> pd.Series:
    """Adjust across taxa. A test that was spared counts as 1, as the rest were chosen."""
    is_spared = (table["status"] == NOT_LISTED) & (column != "pvalue_robust")
    pvalues = table[column].mask(is_spared, 1.0).groupby([table[key] for key in keys])
    return pvalues.transform(adjust_pvalues, "fdr_bh").mask(is_spared)


def coefficient_table(outcomes: Mapping[Any, Outcome]) -> pd.DataFrame:
    """Return a row for each taxon and parameter."""
    rows = [[name, *row] for name, each in outcomes.items() for row in each.coefficients]
    return pd.DataFrame(rows, columns=["taxon", *COEFFICIENT_COLUMNS])


def table_of_effects(
    outcomes: Mapping[Any, Outcome], spec: Specification, contrasts: list[Contrast]
) -> pd.DataFrame:
    """Return a row for each taxon, contrast and measure, with q-values across the taxa."""
    rows = [[name, *row] for name, each in outcomes.items() for row in each.effects]
    effects = effect_table(rows, spec, contrasts, ["taxon"])
    position = effects.columns.get_loc("pvalue") + 1
    effects.insert(
        position, "qvalue", _qvalues(effects, "pvalue", ["term", "contrast", "measure"])
    )
    return effects


def recomputed_effects(study: Study, proportions: dict[Any, Array]) -> pd.DataFrame:
    """Return the effect sizes of a study that was saved without them."""
    if study.references:
        taxon, members = next(iter(study.references.values())).taxon, proportions
        if taxon is not None:
            members = {n: p for n, p in proportions.items() if str(n) == taxon}
        if not members:
            raise DataError(
                f"This study was saved without effect sizes, and without its reference "
                f"{taxon!r}, which was filtered out. Run fit_taxa again to get them."
            )
        study = with_effect_references(study, taxon or MEDIAN, members, None)
    names = slow_progress("Effect sizes", list(proportions))
    return table_of_effects(
        {name: analyse(study, name, proportions[name], 0) for name in names},
        study.spec,
        study.contrasts,
    )


def table_of_tests(outcomes: Mapping[Any, Outcome]) -> pd.DataFrame:
    """Test all taxa together, and return a row for each taxon, term and part."""
    rows = [[name, *row] for name, each in outcomes.items() for row in each.tests]
    tests = pd.DataFrame(rows, columns=["taxon", *TEST_COLUMNS])
    by_test = zip(*(each.draws for each in outcomes.values()), strict=True)
    robust = np.column_stack([pooled_pvalues(taxa) for taxa in by_test])
    tests.insert(tests.columns.get_loc("status"), "pvalue_robust", robust.ravel())
    for suffix in SUFFIXES.values():
        position = tests.columns.get_loc(f"pvalue{suffix}") + 1
        qvalues = _qvalues(tests, f"pvalue{suffix}", ["term", "part"])
        tests.insert(position, f"qvalue{suffix}", qvalues)
    return tests
