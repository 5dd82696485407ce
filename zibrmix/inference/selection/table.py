"""The table that compares models."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy import special

from zibrmix._arrays import Array
from zibrmix._checks import check_choice
from zibrmix.estimation.rank import find_basis, spans
from zibrmix.exceptions import ComparisonError
from zibrmix.inference.family_choice import working_fit
from zibrmix.inference.fit import Fit
from zibrmix.inference.hypotheses.comparison import (
    check_comparable,
    fixed_columns,
    lr_test,
    why_not_nested,
)
from zibrmix.inference.hypotheses.null_fits import NullFits
from zibrmix.inference.hypotheses.terms import JOINT, Hypothesis
from zibrmix.inference.score.relabelling import Relabelling
from zibrmix.inference.score.tests import ScoreTests
from zibrmix.inference.selection.independent import Partition, error_of_sum

CRITERIA = {"aic": "AIC", "aicc": "AICc", "bic": "BIC"}
_WHOLE = ("display.max_colwidth", None, "display.max_columns", None)


class ComparisonTable(pd.DataFrame):
    """A frame that shows its formulas and its columns in full."""

    @property
    def _constructor(self) -> type["ComparisonTable"]:
        return ComparisonTable

    def __repr__(self) -> str:
        with pd.option_context(*_WHOLE):
            return super().__repr__()

    def _repr_html_(self) -> str | None:
        with pd.option_context(*_WHOLE):
            return super()._repr_html_()


def model_labels(fits: Sequence[Fit]) -> list[str]:
    """Name fits by their formulas, and by as much more as tells them apart."""
    labels = [fit.spec.options.formula or "model" for fit in fits]
    if len({fit.layout.family for fit in fits}) > 1:
        pairs = zip(labels, fits, strict=True)
        labels = [f"{label}, {fit.layout.family.name}" for label, fit in pairs]
    if len({fit.layout.zeros for fit in fits if not fit.layout.family.cuts}) > 1:
        pairs = zip(labels, fits, strict=True)
        labels = [f"{label}, zeros={fit.layout.zeros}" for label, fit in pairs]
    if len(set(labels)) < len(labels):
        options = [fit.spec.options for fit in fits]
        labels = [
            f"{label}, re: {chosen.re_formula or 1} ({chosen.re_cov})"
            for label, chosen in zip(labels, options, strict=True)
        ]
    if len(set(labels)) < len(labels):
        labels = [f"{number}: {label}" for number, label in enumerate(labels, 1)]
    return labels


def criteria_table(
    fits: Sequence[Fit], labels: Sequence[str], criterion: str, partition: Partition
) -> ComparisonTable:
    """Tabulate the criteria, their differences from the best, and the weights."""
    check_choice("criterion", criterion, tuple(CRITERIA))
    table = ComparisonTable(
        [(len(fit.params), fit.solution.llf, fit.aic, fit.aicc, fit.bic) for fit in fits],
        columns=["n_params", "llf", *CRITERIA],
        index=pd.Index(labels, name="model"),
    )
    values = table[criterion].to_numpy()
    if np.isinf(values).all():
        raise ComparisonError("AICc needs at least two more rows than parameters.")
    for name in CRITERIA:
        table[f"delta_{name}"] = table[name] - table[name].min()
    by_unit = np.array([partition.log_likelihoods(*each) for each in enumerate(fits)])
    table["delta_se"] = 2 * error_of_sum(by_unit - by_unit[np.nanargmin(values)])
    table["weight"] = special.softmax(-values / 2)
    return table


def validation_columns(by_unit: Array) -> dict[str, Array]:
    """Add up the left-out units' log-likelihoods, which have a row for each model."""
    elpd = by_unit.sum(axis=1)
    differences = by_unit - by_unit[np.nan_to_num(elpd, nan=-np.inf).argmax()]
    return {
        "elpd": elpd,
        "elpd_se": error_of_sum(by_unit),
        "delta_elpd": differences.sum(axis=1),
        "delta_elpd_se": error_of_sum(differences),
    }


def nested_tests(fits: Sequence[Fit]) -> dict[str, Array]:
    """Test each fit against the one before it, wherever one is nested in the other."""
    tests = np.full((len(fits), 4), np.nan)
    for row, pair in enumerate(pairwise(fits), 1):
        smaller, larger = sorted(pair, key=lambda fit: len(fit.params))
        order = check_comparable(larger, smaller)
        is_nested = why_not_nested(larger, smaller, order) is None
        if is_nested and len(larger.params) > len(smaller.params):
            statistic, pvalue, df = lr_test(larger, smaller)
            tests[row] = statistic, df, pvalue, _score_pvalue(larger, smaller, order)
    return dict(zip(["statistic", "df", "pvalue", "pvalue_robust"], tests.T, strict=True))


def _score_pvalue(larger: Fit, smaller: Fit, order: Array) -> float:
    """Test the fixed effects that the smaller model lacks; NaN if it lacks none."""
    columns, bases = {}, {}
    for name in smaller.layout.sizes:
        _, inner, shift = fixed_columns(larger, smaller, order, name)
        if shift.any():
            return np.nan
        rows = larger.layout.part_of(name).rows(larger.data.y)
        outer, k = larger.data.matrices[name][rows], inner.shape[1]
        added = [j - k for j in find_basis(np.c_[inner, outer]).kept if j >= k]
        if not added:
            continue
        is_shared = np.array([spans(inner, column) for column in outer.T])
        columns[name] = np.flatnonzero(~is_shared).tolist()
        if not spans(outer[:, is_shared], inner):  # as with time, within factor(time)
            others = np.setdiff1d(np.arange(outer.shape[1]), added)
            columns[name], bases[name] = added, np.eye(outer.shape[1])
            bases[name][:, others] = 0
            bases[name][:, others[:k]] = np.linalg.lstsq(outer, inner, rcond=None)[0]
    if not columns:
        return np.nan
    nulls = NullFits(working_fit(larger), bool(bases), bases)
    tests = ScoreTests(nulls, larger, Relabelling(larger.data, larger.settings.seed))
    return tests.test(Hypothesis("the added terms", JOINT, columns)).pvalue
