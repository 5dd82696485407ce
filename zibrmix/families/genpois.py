"""Consul's generalised Poisson law, with the mean mu and the variance mu dispersion."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammaln

from zibrmix._arrays import Array
from zibrmix.families.counts import DispersedFamily, draw_poisson
from zibrmix.families.poisson import Poisson

_REACH = 12  # in standard deviations, of a law that is narrower than a Poisson
_LEAST_LARGEST_COUNT = 4  # Consul's condition for the chances to add up to 1 within 0.5%


@dataclass(frozen=True)
class GeneralisedPoisson(DispersedFamily):
    """P(y) is t (t + r y)^(y - 1) exp(-t - r y) / y!.

    Here r = 1 - 1 / sqrt(dispersion) and t = mu (1 - r). If r is negative, counts above
    -t / r are impossible.
    """

    name = "genpois"
    label = "generalised Poisson"
    special_case = "poisson"
    takes_yes_or_no = False

    def moment_start(
        self, statistics: Array, count: Array, offset: Array
    ) -> tuple[Array | float, float]:
        """Match the total count and the variance, but leave every count possible."""
        eta, ratio = self.variance_ratio(statistics, count, offset)
        return eta, -np.log(max(ratio, 1.5))

    def variance(self, mean: Array, log_precision: Array, trials: Array | None) -> Array:
        """Return mu dispersion."""
        return mean * np.exp(-log_precision)

    def log_zero_chance(
        self, eta: Array, log_precision: Array, trials: Array | None
    ) -> Array:
        """Return -t."""
        return -self.link.inverse(eta + log_precision / 2)

    def draw(
        self,
        eta: Array,
        log_precision: Array,
        trials: Array | None,
        rng: np.random.Generator,
    ) -> Array:
        """Draw a count for each row."""
        first = draw_poisson(self.link.inverse(eta + log_precision / 2), rng)
        return _draw_given(first, eta, log_precision, 0, rng)

    def draw_positive(
        self,
        eta: Array,
        log_precision: Array,
        trials: Array | None,
        rng: np.random.Generator,
    ) -> Array:
        """Draw counts above zero."""
        first = Poisson().draw_positive(eta + log_precision / 2, log_precision, None, rng)
        return _draw_given(first, eta, log_precision, 1, rng)

    def caution(self, eta: Array, log_precision: Array) -> str | None:
        """Say if so few counts are possible that the chances no longer add up to 1."""
        root = np.exp(log_precision / 2)
        is_cut = np.exp(eta) * root < _LEAST_LARGEST_COUNT * (root - 1)
        if not (is_cut | (root > 2)).any():
            return None
        return (
            "The counts vary so little for their size that the generalised Poisson's "
            "probabilities do not add up to 1. Its log-likelihood, mean and dispersion are "
            "only approximate; if the counts have an upper limit, use family='binomial'."
        )


def _draw_given(
    first: Array, eta: Array, log_precision: Array, least: int, rng: np.random.Generator
) -> Array:
    """Count a first generation with all its descendants, of r children each on average."""
    rate = -np.expm1(log_precision / 2)
    total, rows, generation = first.copy(), np.arange(len(first)), first
    while len(rows):
        generation = draw_poisson(generation * np.maximum(rate[rows], 0), rng)
        total[rows] += generation
        rows, generation = rows[generation > 0], generation[generation > 0]
    if (is_narrow := rate < 0).any():
        total[is_narrow] = _draw_narrow(np.exp(eta[is_narrow]), rate[is_narrow], least, rng)
    return total


def _draw_narrow(mean: Array, rate: Array, least: int, rng: np.random.Generator) -> Array:
    """Go through the counts, and keep each with its share of the chances so far."""
    reach, t = _REACH * (np.sqrt(mean) / (1 - rate) + 1), mean * (1 - rate)
    y = np.maximum(np.floor(mean - reach), least)
    drawn, total = y.copy(), np.zeros(len(y))
    for _ in range(int(2 * reach.max())):
        m = t + rate * y
        logs = np.log(t) + (y - 1) * np.log(np.maximum(m, 1e-300)) - m - gammaln(y + 1)
        chance = np.exp(np.where(m > 0, logs, -np.inf))
        total += chance
        drawn = np.where(rng.random(len(y)) * total < chance, y, drawn)
        y = y + 1
    return drawn
