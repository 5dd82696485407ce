"""The Beta law, with the mean u and the precision phi."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import expit, logit

from zibrmix._arrays import Array
from zibrmix.families.base import Parameter
from zibrmix.families.laws import Start, pool_means
from zibrmix.families.links import LOGIT
from zibrmix.families.proportions import ProportionFamily


@dataclass(frozen=True)
class Beta(ProportionFamily):
    """y is Beta(u phi, (1 - u) phi)."""

    name = "beta"
    label = "Beta"
    eta_meaning = "{link} of the mean of y"
    precision_meaning = "log of phi"
    aliases: ClassVar[tuple[str, ...]] = (
        "beta_family",
        "Beta",
        "betar",
        "BE",
        "BEZI",
        "BEINF0",
        "zero_inflated_beta",
        "beta.fam",
        "hurdle.beta.fam",
    )
    parameters: ClassVar[tuple[Parameter, ...]] = (
        Parameter("phi", "precision", example=6.4),
    )
    first_start = Start(1.0, 1.0)

    @property
    def working_family(self) -> str | None:
        """The logit-normal, whose effects are on the scale of the logit link.

        A Beta law with one precision cannot be rescaled, so it understates a change in the
        odds even where it fits best. And a few large values dominate its scores.
        """
        return "logitnormal" if self.link == LOGIT and not self.cuts else None

    def other_starts(self, log_precision: float, is_singular: bool) -> tuple[Start, ...]:
        """Let a large variance between subjects explain what a low precision does."""
        return (Start(2.0, 4.0), Start(0.8, 2.0))[: None if is_singular else 1]

    def statistics(self, response: Array, pool: Array) -> list[Array]:
        """Return the means of log y and of log(1 - y)."""
        return [pool_means(np.log(response), pool), pool_means(np.log1p(-response), pool)]

    def moment_start(
        self, statistics: Array, count: Array, offset: Array
    ) -> tuple[float, float]:
        """Match the mean and the variance."""
        values = np.exp(statistics[0])
        mean = min(max(values @ count / count.sum(), 1e-100), 1 - 1e-15)
        ceiling = mean * (1 - mean)
        phi = max(ceiling / max(values.var(), (0.1 * ceiling) ** 2) - 1, 0.5)
        return logit(mean), np.log(phi)

    def variance(self, mean: Array, log_precision: Array, trials: Array | None) -> Array:
        """Return u (1 - u) / (1 + phi)."""
        return mean * (1 - mean) * expit(-log_precision)

    def draw_interior(
        self, eta: Array, log_precision: Array, rng: np.random.Generator
    ) -> Array:
        """Draw a value for each row."""
        phi = np.exp(log_precision)
        eta = self.link.to_own(eta)
        shapes = np.maximum([expit(eta) * phi, expit(-eta) * phi], 1e-300)
        return np.asarray(rng.beta(*shapes))

    def log_sharpness(self, statistics: Array) -> Array:
        """Return what turns log phi into the log of the smaller shape."""
        return np.minimum(statistics[0], statistics[1])

    def residual_variance(
        self, eta: Array, log_precision: Array, trials: Array | None
    ) -> float:
        """Return Nakagawa's log-normal approximation, at the average predictor."""
        logit_mean = self.link.to_own(eta.mean())
        spread = expit(logit_mean) * expit(-logit_mean)
        on_logits = np.log1p(expit(-log_precision) / spread).mean()
        return float(on_logits * (spread / self.link.slope(eta.mean())) ** 2)
