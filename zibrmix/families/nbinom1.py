"""The negative binomial law with the mean mu and the variance mu (1 + dispersion)."""

from dataclasses import dataclass

import numpy as np

from zibrmix._arrays import Array
from zibrmix.families.counts import DispersedFamily, draw_poisson
from zibrmix.families.negbin import NegativeBinomial

_QUADRATIC = NegativeBinomial()  # which is this law, with theta = mu / dispersion


@dataclass(frozen=True)
class LinearNegativeBinomial(DispersedFamily):
    """y is Poisson, with a mean that is Gamma with the scale ``dispersion``."""

    name = "nbinom1"
    label = "linear negative binomial"
    limit = "poisson"

    def moment_start(
        self, statistics: Array, count: Array, offset: Array
    ) -> tuple[Array | float, float]:
        """Match the total count, and the variance in excess of Poisson's."""
        eta, ratio = self.variance_ratio(statistics, count, offset)
        return eta, -np.log(max(ratio - 1, 0.1))

    def variance(self, mean: Array, log_precision: Array, trials: Array | None) -> Array:
        """Return mu (1 + dispersion)."""
        return mean * (1 + np.exp(-log_precision))

    def draw(
        self,
        eta: Array,
        log_precision: Array,
        trials: Array | None,
        rng: np.random.Generator,
    ) -> Array:
        """Draw a count for each row."""
        size = self.link.inverse(eta + log_precision)
        return draw_poisson(rng.gamma(size, np.exp(-log_precision)), rng)

    def log_zero_chance(
        self, eta: Array, log_precision: Array, trials: Array | None
    ) -> Array:
        """Return -mu log(1 + dispersion) / dispersion."""
        return -self.link.inverse(eta + log_precision) * np.logaddexp(0, -log_precision)

    def draw_positive(
        self,
        eta: Array,
        log_precision: Array,
        trials: Array | None,
        rng: np.random.Generator,
    ) -> Array:
        """Draw counts above zero."""
        return _QUADRATIC.draw_positive(eta, eta + log_precision, trials, rng)
