"""The Gamma distribution of amounts, whose variance is mu^2 / shape."""

from dataclasses import dataclass

import numpy as np

from zibrmix._arrays import Array
from zibrmix.families.amounts import AmountFamily
from zibrmix.families.base import Parameter
from zibrmix.families.laws import Start, pool_means


@dataclass(frozen=True)
class Gamma(AmountFamily):
    """y is Gamma, with the mean exp(eta)."""

    name = "gamma"
    label = "Gamma"
    aliases = ("Gamma", "GA")
    eta_meaning = "log of the mean amount"
    precision_meaning = "log of the shape"
    parameters = (Parameter("shape", "shape", example=2.0),)
    has_heavy_tails = True
    first_start = Start(1.0, 0.5)

    def statistics(self, response: Array, pool: Array) -> list[Array]:
        """Return the log of the mean, and the mean of the log."""
        return [np.log(pool_means(response, pool)), pool_means(np.log(response), pool)]

    def moment_start(
        self, statistics: Array, count: Array, offset: Array
    ) -> tuple[Array | float, float]:
        """Match the mean, and take Thom's approximation for the shape."""
        shares, logs = count / count.sum(), statistics[0] - offset
        log_mean = logs.max() + np.log(shares @ np.exp(logs - logs.max()))
        gap = max(log_mean - shares @ (statistics[1] - offset), 1e-8)
        return log_mean + offset, np.log((1 + np.sqrt(1 + 4 * gap / 3)) / (4 * gap))

    def other_starts(self, log_precision: float, is_singular: bool) -> tuple[Start, ...]:
        """Let a variance between subjects explain what a low shape does."""
        return (Start(2.0, 0.5, -1.0),) if is_singular else ()

    def variance(self, mean: Array, log_precision: Array, trials: Array | None) -> Array:
        """Return mu^2 / shape."""
        return mean**2 * np.exp(-log_precision)

    def draw(
        self,
        eta: Array,
        log_precision: Array,
        trials: Array | None,
        rng: np.random.Generator,
    ) -> Array:
        """Draw values that do not round to 0, which is the hurdle's outcome."""
        drawn = rng.gamma(np.exp(log_precision), self.link.inverse(eta - log_precision))
        return np.maximum(drawn, 1e-300)

    def log_sharpness(self, statistics: Array) -> Array:
        """Return zeros: the shape alone says how narrow the density is."""
        return np.zeros(statistics.shape[1])

    def residual_variance(
        self, eta: Array, log_precision: Array, trials: Array | None
    ) -> float:
        """Return Nakagawa's log(1 + 1 / shape)."""
        return float(np.logaddexp(0, -log_precision).mean())
