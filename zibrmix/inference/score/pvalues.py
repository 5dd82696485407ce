"""P-values from a score's values under other labels. docs/method.md has the formulas."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import copysign, expm1, sqrt

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.scores import Tail, chi_squares
from zibrmix.inference.hypotheses.wald import adjust_pvalues

PRIOR_DF = 4  # the weight of the typical taxon's variance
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
        squares, scatters = (
            each[:, : n_draws + 1].astype(np.float32)
            for each in (self.squares, self.scatters)
        )
        return Draws(squares, scatters, self.k, self.n_units, self.free_share, self.scale)

    @property
    def variance(self) -> Array:
        """The response's variance, by each way to relabel."""
        drawn = self.scatters[:, 1:]
        return np.add.reduce(drawn, 1, float) * (self.scale / drawn.shape[1])

    def chi_squares(self, prior: Array) -> Array:
        """Return the moderated F statistics, on the scale of a chi-square with k df."""
        priors = [PRIOR_DF * each / self.scale for each in prior.tolist()]
        factor = self.k * (self.n_units - 1 + PRIOR_DF + 0.5) - 1
        values = chi_squares(self.squares, self.scatters, self.n_units, priors, factor)
        values[1, 0] *= self.free_share
        return values


# One response's scores for a hypothesis, named by what they measure.
Evidence = Mapping[str, Draws]


class ColumnTest:
    """The test of a single column, whose two tails each get half of the level."""

    def __init__(self, draws: Draws) -> None:
        self.df = draws.n_units - 1 + PRIOR_DF
        self.sign = copysign(1, draws.squares[0, 0])
        self.floor = 0.5 ** (draws.n_units - 1)
        flips, shuffles = draws.chi_squares(draws.variance)
        np.copysign(shuffles, draws.squares[1] * self.sign, out=shuffles)
        n_draws = len(flips) - 1
        # The flips are symmetric, so theirs are both tails.
        self._ways = [
            (Tail(flips[1:]), float(flips[0]), n_draws),
            (Tail(shuffles[1:]), float(shuffles[0]), n_draws / 2),
        ]

    @cached_property
    def _pvalues(self) -> list[float]:
        return [tail.count(value) / size for tail, value, size in self._ways]

    @property
    def pvalue(self) -> float:
        """The larger of the flips' and the shuffles'."""
        return min(max(*self._pvalues, self.floor), 1.0)

    @property
    def is_extreme(self) -> bool:
        """Whether no other labels give a larger score, in the way that decides."""
        tail, value, _ = self._ways[self._pvalues[1] > self._pvalues[0]]
        return tail.is_largest(value)

    def ratio(self, alpha: float) -> float:
        """Return the t statistic over its critical value, which is smooth in the data."""
        if alpha <= self.floor:
            return 0.0
        ratios = [
            self._t(max(value, 0)) / max(self._t(tail.critical(alpha * size, value)), 1e-9)
            for tail, value, size in self._ways
        ]
        return self.sign * min(ratios)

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
    counts = [
        Tail(own[:, 1:].ravel()).counts(own[:, 0]) for own in statistics.swapaxes(0, 1)
    ]
    shares = np.max(counts, axis=0) / (statistics.shape[2] - 1)
    return np.maximum(shares, 0.5 ** (n_units - 1)) / len(statistics)
