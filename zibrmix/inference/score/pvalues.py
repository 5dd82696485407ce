"""P-values from a score's values under other labels. docs/method.md has the formulas."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import copysign, expm1, inf, log, sqrt

import numpy as np

from zibrmix._arrays import Array
from zibrmix.inference.hypotheses.wald import adjust_pvalues

PRIOR_DF = 4  # the weight of the typical taxon's variance
_N_IN_TAIL = 32  # draws; beyond the least of the largest, an exponential tail is fitted
_LEAST_TAIL_SCALE = 2.0  # a chi-square distribution's
_TIE = 1e-5  # statistics that differ by a smaller share are equal
_TIE_BREAK = 0.01  # orders the statistics whose deviates are all negative
_POOL_FDR = 0.05  # taxa that are found at this rate leave the pool


@dataclass(frozen=True)
class Draws:
    """One score. Row 0 has the flips and row 1 the shuffles; column 0 is as observed."""

    squares: Array  # |sum U_i|^2, with the sum's sign if it has one column
    scatters: Array  # sum |U_i|^2
    k: int
    n_units: int  # whose score is not zero
    free_share: float  # of their df, which covariates leave and a shuffle takes whole
    scale: float  # turns a scatter into a variance that taxa can compare

    def first(self, n_draws: int) -> "Draws":
        """Return as much as a study keeps."""
        arrays = (
            a[:, : n_draws + 1].astype(np.float32) for a in (self.squares, self.scatters)
        )
        return replace(self, squares=next(arrays), scatters=next(arrays))

    @cached_property
    def variance(self) -> Array:
        """The response's variance, by each way to relabel."""
        return self.scatters[:, 1:].mean(axis=1, dtype=float) * self.scale

    def chi_squares(self, prior: Array) -> Array:
        """Return the moderated F statistics, on the scale of a chi-square with k df."""
        squares, scatters = abs(self.squares).astype(float), self.scatters
        errors = np.maximum(self.n_units * scatters.astype(float) - squares, 0)
        errors += PRIOR_DF * prior[:, None] / self.scale + 1e-100
        df = self.n_units - 1 + PRIOR_DF
        values = (self.k * (df + 0.5) - 1) * np.log1p(squares / errors)
        values[1, 0] *= self.free_share
        return values


# One response's scores for a hypothesis, named by what they measure.
Evidence = Mapping[str, Draws]


class Tail:
    """The upper tail of some draws."""

    def __init__(self, draws: Array) -> None:
        self._draws = np.sort(draws, axis=None)
        self._start = float(self._draws[-_N_IN_TAIL])
        excess = float(self._draws[-_N_IN_TAIL:].sum()) / _N_IN_TAIL - self._start
        self._scale = max(excess, _LEAST_TAIL_SCALE)

    def count(self, values: Array) -> Array:
        """Count the draws that reach each value: in the tail, no fewer than fitted."""
        reached = len(self._draws) - self._draws.searchsorted(values - _TIE * abs(values))
        beyond = np.maximum(values - self._start, 0) / self._scale
        return np.maximum(reached, _N_IN_TAIL * np.exp(-beyond))

    def is_largest(self, value: float) -> bool:
        """Tell whether only the largest draws reach a value, and they are one labelling."""
        reached = self._draws[self._draws.searchsorted(value - _TIE * abs(value)) :]
        return len(reached) > 1 and reached[0] >= reached[-1] * (1 - _TIE)

    def critical(self, count: float, observed: float) -> float:
        """Return what the observed value must exceed, for its count to be below that.

        The draws that equal it would move with it, so they are set aside.
        """
        margin = _TIE * abs(observed)
        low, high = self._draws.searchsorted([observed - margin, observed + margin])
        if (allowed := int(count) - (high - low)) < 0:
            return inf
        position = len(self._draws) - 1 - allowed
        position -= (high - low) * (position < high)
        fitted = self._start + self._scale * log(_N_IN_TAIL / count)
        return max(self._draws[position], fitted if count < _N_IN_TAIL else 0.0)


class ColumnTest:
    """The test of a single column, whose two tails each get half of the level."""

    def __init__(self, draws: Draws) -> None:
        self.df = draws.n_units - 1 + PRIOR_DF
        self.sign = copysign(1, draws.squares[0, 0])
        self.floor = 0.5 ** (draws.n_units - 1)
        values = draws.chi_squares(draws.variance)
        values[1] = np.copysign(values[1], draws.squares[1]) * self.sign
        self._observed = values[:, 0]
        self._tails = [Tail(row) for row in values[:, 1:]]
        # The flips are symmetric, so theirs are both tails.
        self._sizes = (values.shape[1] - 1) / np.array([1, 2])

    @cached_property
    def _pvalues(self) -> Array:
        pairs = zip(self._tails, self._observed, strict=True)
        return np.array([tail.count(value) for tail, value in pairs]) / self._sizes

    @property
    def pvalue(self) -> float:
        """The larger of the flips' and the shuffles'."""
        return min(max(*self._pvalues, self.floor), 1.0)

    @property
    def is_extreme(self) -> bool:
        """Whether no other labels give a larger score, in the way that decides."""
        deciding = self._pvalues.argmax()
        return self._tails[deciding].is_largest(self._observed[deciding])

    def ratio(self, alpha: float) -> float:
        """Return the t statistic over its critical value, which is smooth in the data."""
        if alpha <= self.floor:
            return 0.0
        return self.sign * min(
            self._t(max(value, 0)) / max(self._t(tail.critical(alpha * size, value)), 1e-9)
            for tail, value, size in zip(
                self._tails, self._observed, self._sizes, strict=True
            )
        )

    def _t(self, chi_square: float) -> float:
        return sqrt(self.df * expm1(chi_square / (self.df - 0.5)))


def pooled_pvalues(responses: Sequence[Evidence]) -> Array:
    """Rank each response's statistic among those of all, under all their labels.

    One without any score gets NaN.
    """
    pvalues = np.full(len(responses), np.nan)
    if not (tested := [j for j, each in enumerate(responses) if each]):
        return pvalues
    statistics = _statistics([responses[j] for j in tested])
    n_units = np.array([max(d.n_units for d in responses[j].values()) for j in tested])
    own = _ranked(statistics, n_units)
    # A changed taxon keeps some of its change under other labels, and would hide others.
    rest = adjust_pvalues(own, "fdr_bh") > _POOL_FDR
    if rest.any() and not rest.all():
        again = _ranked(statistics[rest], n_units[rest])
        own[rest] = again.clip(own[~rest].max(), own[rest])
    pvalues[tested] = own
    return pvalues


def _statistics(responses: Sequence[Evidence]) -> Array:
    """Add up each response's squared normal deviates, where those are positive."""
    priors = {
        name: np.median([each[name].variance for each in responses if name in each], axis=0)
        for name in {name for each in responses for name in each}
    }
    return np.array(
        [
            sum(_weight(own, priors[name]) for name, own in each.items())
            for each in responses
        ]
    )


def _weight(draws: Draws, prior: Array) -> Array:
    # Wilson and Hilferty's cube root is about normal.
    roots, variance = np.cbrt(draws.chi_squares(prior) / draws.k), 2 / 9 / draws.k
    return np.maximum(roots - 1 + variance, 0) ** 2 / variance + _TIE_BREAK * roots


def _ranked(statistics: Array, n_units: Array) -> Array:
    """Return the larger of the flips' and the shuffles' p-values."""
    counts = [Tail(own[:, 1:]).count(own[:, 0]) for own in statistics.swapaxes(0, 1)]
    shares = np.max(counts, axis=0) / (statistics.shape[2] - 1)
    return np.maximum(shares, 0.5 ** (n_units - 1)) / len(statistics)
