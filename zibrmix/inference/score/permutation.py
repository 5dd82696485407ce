"""The law of a sum of labels times residuals, over all permutations of the units."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse, special

from zibrmix._arrays import Array
from zibrmix._core.matrices import inverse_root
from zibrmix.estimation.rank import orthonormal
from zibrmix.inference.score.pvalues import Saddlepoint
from zibrmix.inference.score.split import Split

_MOST_LABELS = 128  # more are merged with their neighbours, which bounds time and memory
_SAME_VALUE = 1e-7  # in standard deviations
_TINY = 1e-100


@dataclass(frozen=True)
class Labels:
    """The labels that are permuted: those of some units, less what covariates explain."""

    units: Array  # their positions among all units
    contrasts: Array  # c_i, with orthonormal columns
    covariates: Array
    strata: Array | None
    df: int  # the units less the covariates

    @classmethod
    def of(cls, splits: Sequence[Split], units: Array) -> "Labels":
        """Take the labels that some parts share, beside the covariates of all of them."""
        covariates = np.hstack([split.covariates[units] for split in splits])
        strata = None if splits[0].strata is None else splits[0].strata[units]
        ones, labels = np.ones(len(units)), splits[0].labels[units]
        basis = covariate_basis(covariates, strata, ones)
        contrasts = labels - basis @ (basis.T @ labels)
        contrasts = contrasts @ inverse_root(contrasts.T @ contrasts, 1e-12 * len(units))
        df = len(units) - round(float((basis**2).sum()))
        return cls(units, contrasts, covariates, strata, df)

    @property
    def dispersion(self) -> float:
        """How much more the score varies than if no covariate had been regressed out."""
        return (len(self.units) - 1) / self.df

    @cached_property
    def _classes(self) -> Array:
        """Number the distinct labels."""
        values, step = self.contrasts * np.sqrt(len(self.units)), _SAME_VALUE
        classes = _numbered(values, step)
        step = np.ptp(values, axis=0).max() / _MOST_LABELS
        while classes.max() >= _MOST_LABELS:
            classes, step = _numbered(np.round(values / step), 0.5), 2 * step
        return classes

    @cached_property
    def _law(self) -> tuple[Array, Array, Array]:
        """Return the distinct labels, their chances, and the features that are held."""
        counts = np.bincount(self._classes)
        totals = [np.bincount(self._classes, column) for column in self.contrasts.T]
        values, chances = np.column_stack(totals) / counts[:, None], counts / counts.sum()
        features = np.column_stack(
            [values, (values**2).sum(axis=1) * np.sqrt(counts.sum())]
        )
        features = (features - chances @ features) * np.sqrt(counts.sum())
        features = features @ inverse_root(features.T * chances @ features, 1e-9)
        return values, chances, features

    def tail(self, loadings: Array, observed: float) -> float:
        """Return the chance that the sum of c_i' loadings_i reaches the observed value.

        Each unit draws a label at random, given the labels' total and their squares'.
        """
        values, chances, features = self._law
        point = Saddlepoint.at(observed, loadings @ values.T, chances, features)
        return point.tail(self.dispersion)

    def chance_of_extreme(self, loadings: Array, observed: float) -> float:
        """Return that tail exactly if no permutation gives a larger sum, and else 0."""
        contrasts, values = self.contrasts[:, 0], loadings[:, 0]
        if observed < np.sort(contrasts) @ np.sort(values) - _SAME_VALUE:
            return 0.0
        classes, ranks = self._classes, _numbered(loadings, _SAME_VALUE)
        cells = np.unique(ranks * len(classes) + classes, return_counts=True)[1]
        log_chance = (
            _log_factorials(np.bincount(ranks))
            + _log_factorials(np.bincount(classes))
            - _log_factorials(cells)
            - special.gammaln(len(classes) + 1)
        )
        return float(np.exp(log_chance / self.dispersion))

    def pillai_pvalue(self, residuals: Array, trace: float) -> float:
        """Refer Pillai's trace to the Beta law that has its mean and variance.

        The residuals have orthonormal columns. For normal ones it is the F test.
        """
        a, b, df = self.contrasts.shape[1], residuals.shape[1], self.df
        most = min(a, b)
        mean = a * b / df / most
        variance = _normal_variance(a, b, df) / most**2
        if (n := len(self.units)) > 3:
            kurtoses = _kurtosis(self.contrasts) * _kurtosis(residuals)
            excess = kurtoses / ((n + 1) * n * (n - 1) * (n - 2) * (n - 3))
            variance *= max(1 + excess / _normal_variance(a, b, n - 1), 1e-6)
        size = max(mean * (1 - mean) / variance - 1, 1e-6)
        left = max(1 - trace / most, 0)
        return float(special.betainc(size * (1 - mean), size * mean, left))


def _normal_variance(a: int, b: int, df: int) -> float:
    """Return the variance of Pillai's trace of a columns against b normal ones."""
    return 2 * a * b * (df - a) * (df - b) / (df**2 * (df + 2) * (df - 1))


def _kurtosis(columns: Array) -> float:
    """Return Mardia's measure of how unequal the leverages are, 0 for normal columns."""
    n, k = columns.shape
    leverages = (columns**2).sum(axis=1)
    return float(n * (n + 1) * leverages @ leverages - (n - 1) * k * (k + 2))


def _log_factorials(counts: Array) -> float:
    return float(special.gammaln(counts + 1).sum())


def _numbered(rows: Array, tolerance: float) -> Array:
    """Number the rows that differ by more than a tolerance, in ascending order."""
    numbers = np.zeros(len(rows), dtype=np.intp)
    for column in rows.T:
        order = np.lexsort((column, numbers))
        known, values = numbers[order], column[order]
        is_new = (known[1:] > known[:-1]) | (values[1:] > values[:-1] + tolerance)
        numbers[order[0]], numbers[order[1:]] = 0, is_new.cumsum()
    return numbers


def covariate_basis(covariates: Array, strata: Array | None, weights: Array) -> Any:
    """Return a basis that is orthonormal under the weights; a sparse one with strata."""
    if strata is None:
        return _weighted_basis(covariates, weights)
    scales = np.maximum(np.bincount(strata, weights), _TINY) ** -0.5
    entries = (weights > 0) * scales[strata], (np.arange(len(weights)), strata)
    levels = sparse.csr_array(entries)
    rest = covariates - levels @ (levels.T @ (covariates * weights[:, None]))
    others = sparse.csr_array(_weighted_basis(rest, weights))
    return sparse.csr_array(sparse.hstack([levels, others]))


def _weighted_basis(columns: Array, weights: Array) -> Array:
    return columns @ inverse_root(
        columns.T @ (columns * weights[:, None]), 1e-9 * weights.sum()
    )


def have_same_labels(splits: Sequence[Split]) -> bool:
    """Tell whether one permutation of the units can serve all these parts."""
    first = splits[0]
    return all(
        np.array_equal(split.is_compared, first.is_compared)
        and split.labels.shape == first.labels.shape
        and (
            np.array_equal(split.labels, first.labels)
            or orthonormal(np.c_[split.labels, first.labels]).shape == first.labels.shape
        )
        for split in splits[1:]
    )
