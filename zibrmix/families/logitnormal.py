"""The logit-normal distribution of proportions."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from zibrmix._arrays import Array
from zibrmix.families.normal import TransformedNormal, sigma_of
from zibrmix.families.proportions import ProportionFamily


@dataclass(frozen=True)
class LogitNormal(TransformedNormal, ProportionFamily):
    """logit(y) is normal, with the mean eta."""

    name = "logitnormal"
    label = "logit-normal"
    aliases = ("LOGITNO", "logit-normal", "logit_normal")
    eta_meaning = "mean of logit(y)"
    precision_meaning = "log of 1 / sigma^2, for logit(y)"
    takes_links = False
    parameters = (sigma_of(" of logit(y)"),)

    def transform(self, y: Array) -> tuple[Array, Array]:
        """Take the logit."""
        return logit(y), -np.log(y) - np.log1p(-y)

    def draw_interior(
        self, eta: Array, log_precision: Array, rng: np.random.Generator
    ) -> Array:
        """Draw a value for each row."""
        return expit(self.with_noise(eta, log_precision, rng))
