"""Sums and averages over weighted models, as in Burnham and Anderson (2002)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix.exceptions import ComparisonError
from zibrmix.families.parts import PREDICTORS
from zibrmix.inference.fit import Fit
from zibrmix.inference.hypotheses.wald import critical_value


def summed_weights(fits: Sequence[Fit], weights: Array) -> pd.Series:
    """Add up the weights of the models that have each term, in each part."""
    totals: dict[tuple[str, str], float] = {}
    labels: dict[frozenset[str], str] = {}  # a:b and b:a are one term
    for fit, weight in zip(fits, weights, strict=True):
        for part in fit.layout.sizes:
            for term in (term for term in fit.spec.recipes[part].terms if term.factors):
                key = labels.setdefault(frozenset(term.factors), term.label), part
                totals[key] = totals.get(key, 0.0) + weight
    keys = sorted(totals)
    index = pd.MultiIndex.from_tuples(keys, names=["term", "part"])
    return pd.Series([totals[key] for key in keys], index, float, "importance")


def _check_same_meaning(fits: Sequence[Fit]) -> None:
    if len({(fit.layout.family, fit.layout.zeros) for fit in fits}) > 1:
        raise ComparisonError(
            "The models differ in family, link or zeros, so their coefficients measure "
            "different things. predict() can still average them."
        )


def _coefficients(fit: Fit) -> dict[str, tuple[float, float]]:
    """Return each one's estimate and standard error; NaN if it is infinite."""
    values = np.where(fit.is_separated, np.nan, fit.params)
    return {
        fit.names[j]: (values[j], fit.bse[j]) for j in np.flatnonzero(fit.is_coefficient)
    }


def average_coefficients(fits: Sequence[Fit], weights: Array, alpha: float) -> pd.DataFrame:
    """Average over all models, with zero where one lacks a column, and over the others."""
    _check_same_meaning(fits)
    estimates = [_coefficients(fit) for fit in fits]
    largest_first = sorted(estimates, key=len, reverse=True)
    names = list(dict.fromkeys(name for each in largest_first for name in each))
    names.sort(key=lambda name: PREDICTORS.index(name.partition("_")[0]))
    has = np.array([[name in each for each in estimates] for name in names])
    pairs = np.array([[each.get(name, (0, 0)) for each in estimates] for name in names])
    values, bse = pairs[..., 0], pairs[..., 1]
    total, columns = has @ weights, {}
    with np.errstate(invalid="ignore"):  # where only models without weight have it
        within = has * weights / total[:, None]
    for kind, shares in {
        "full": weights * np.ones(has.shape),
        "conditional": within,
    }.items():
        mean = (shares * values).sum(axis=1)
        se = np.sqrt((shares * (bse**2 + (values - mean[:, None]) ** 2)).sum(axis=1))
        margin = critical_value(alpha, min(fit.df for fit in fits)) * se
        columns[kind], columns[f"{kind}_se"] = mean, se
        columns[f"{kind}_lower"], columns[f"{kind}_upper"] = mean - margin, mean + margin
    return pd.DataFrame(columns | {"importance": total}, names)
