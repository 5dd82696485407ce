"""The lognormal distribution of amounts."""

from dataclasses import dataclass

import numpy as np

from zibrmix._arrays import Array
from zibrmix.families.amounts import AmountFamily
from zibrmix.families.normal import TransformedNormal, sigma_of


@dataclass(frozen=True)
class LogNormal(AmountFamily, TransformedNormal):
    """log(y) is normal, with the mean eta, as in brms. glmmTMB's eta is log E(y)."""

    name = label = "lognormal"
    aliases = ("LOGNO", "log-normal", "log_normal")
    eta_meaning = "mean of log(y)"
    precision_meaning = "log of 1 / sigma^2, for log(y)"
    parameters = (sigma_of(" of log(y)"),)

    def transform(self, y: Array) -> tuple[Array, Array]:
        """Take the log."""
        return np.log(y), -np.log(y)

    def draw(
        self,
        eta: Array,
        log_precision: Array,
        trials: Array | None,
        rng: np.random.Generator,
    ) -> Array:
        """Draw a value for each row."""
        return self.link.inverse(self.with_noise(eta, log_precision, rng))
