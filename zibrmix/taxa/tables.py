"""The taxa's outcomes, gathered into the study's tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix.exceptions import DataError
from zibrmix.formula.specification import Specification
from zibrmix.inference.hypotheses.wald import adjust_pvalues
from zibrmix.inference.intervals.contrasts import Contrast
from zibrmix.inference.intervals.tables import effect_table
from zibrmix.inference.parallel import slow_progress
from zibrmix.inference.score.pvalues import pooled_pvalues
from zibrmix.taxa.analysis import (
    COEFFICIENT_COLUMNS,
    NOT_LISTED,
    TEST_COLUMNS,
    Outcome,
    analyse,
)
from zibrmix.taxa.composition import with_effect_references
from zibrmix.taxa.record import SUFFIXES
from zibrmix.taxa.reference import MEDIAN
from zibrmix.taxa.study import Study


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
