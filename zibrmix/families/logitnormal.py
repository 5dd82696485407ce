"""The logit-normal law, under which the abundance part is a linear mixed model."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from zibrmix._arrays import Array
from zibrmix._core.normal import integrate_normal
from zibrmix.families.base import Parameter
from zibrmix.families.laws import Start, pool_means
from zibrmix.families.proportions import ProportionFamily

_SIGMA = Parameter("sigma", "residual standard deviation of logit(y)", 1.0, power=-0.5)


@dataclass(frozen=True)
class LogitNormal(ProportionFamily):
    """logit(y) is normal, with the mean eta and the precision 1 / sigma^2."""

    name = "logitnormal"
    label = "logit-normal"
    aliases = ("LOGITNO", "logit-normal", "logit_normal")
    eta_meaning = "mean of logit(y)"
    precision_meaning = "log of 1 / sigma^2, for logit(y)"
    has_noise, takes_links = True, False
    parameters = (_SIGMA,)
    first_start = Start(1.0, 0.3)
    closed_form = staticmethod(integrate_normal)

    def statistics(self, response: Array, pool: Array) -> list[Array]:
        """Return the mean and variance of logit(y), and the mean log of its derivative."""
        logits = logit(response)
        means = pool_means(logits, pool)
        log_jacobian = -np.log(response) - np.log1p(-response)
        variances = pool_means((logits - means[pool]) ** 2, pool)
        return [means, variances, pool_means(log_jacobian, pool)]

    def moment_start(
        self, statistics: Array, count: Array, offset: Array
    ) -> tuple[float, float]:
        """Match the mean and the variance of logit(y)."""
        means, variances, _ = statistics
        mean = means @ count / count.sum()
        variance = (variances + (means - mean) ** 2) @ count / count.sum()
        return mean, -np.log(max(variance, 1e-8))

    def noise_sd(self, log_precision: Array) -> Array:
        """Return sigma."""
        return _SIGMA.to_natural(log_precision)

    def variance(self, mean: Array, log_precision: Array, trials: Array | None) -> Array:
        """Return zeros: the noise is all the variation that there is."""
        return np.zeros_like(mean)

    def draw_interior(
        self, eta: Array, log_precision: Array, rng: np.random.Generator
    ) -> Array:
        """Draw a value for each row."""
        return expit(eta + _SIGMA.to_natural(log_precision) * rng.standard_normal(len(eta)))

    def log_sharpness(self, statistics: Array) -> Array:
        """Return zeros: the precision alone says how narrow the density is."""
        return np.zeros(statistics.shape[1])

    def residual_variance(
        self, eta: Array, log_precision: Array, trials: Array | None
    ) -> float:
        """Return sigma squared."""
        return float(np.exp(-log_precision).mean())
