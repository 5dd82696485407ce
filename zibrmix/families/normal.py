"""What the families share in which some transform of y is normal."""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.normal import integrate_normal
from zibrmix.families.base import Family, Parameter
from zibrmix.families.laws import ClosedForm, Start, pool_means


def sigma_of(what: str) -> Parameter:
    """Return the residual standard deviation of ``what``."""
    return Parameter("sigma", f"residual standard deviation{what}", 1.0, power=-0.5)


@dataclass(frozen=True)
class TransformedNormal(Family):
    """The transform of y has the precision 1 / sigma^2, so this is a linear mixed model."""

    has_precision = has_noise = True
    first_start = Start(1.0, 0.3)

    @property
    def density(self) -> str:
        """The normal's, whose last statistic makes it the density of y itself."""
        return "normal"

    @property
    def closed_form(self) -> ClosedForm | None:
        """The linear mixed model's likelihood."""
        return integrate_normal

    @abstractmethod
    def transform(self, y: Array) -> tuple[Array, Array]:
        """Return the values that are normal, and the log of their derivative in y."""

    def statistics(self, response: Array, pool: Array) -> list[Array]:
        """Return the mean and variance of those values, and their mean log derivative."""
        values, log_jacobian = self.transform(response)
        means = pool_means(values, pool)
        variances = pool_means((values - means[pool]) ** 2, pool)
        return [means, variances, pool_means(log_jacobian, pool)]

    def moment_start(
        self, statistics: Array, count: Array, offset: Array
    ) -> tuple[Array | float, float]:
        """Match their mean and their variance."""
        means, variances = statistics[0] - offset, statistics[1]
        mean = means @ count / count.sum()
        variance = (variances + (means - mean) ** 2) @ count / count.sum()
        return mean + offset, -np.log(max(variance, 1e-8))

    def noise_sd(self, log_precision: Array) -> Array:
        """Return sigma."""
        return np.exp(-log_precision / 2)

    def variance(self, mean: Array, log_precision: Array, trials: Array | None) -> Array:
        """Return zeros: the noise is all the variation that there is."""
        return np.zeros_like(mean)

    def with_noise(
        self, eta: Array, log_precision: Array, rng: np.random.Generator
    ) -> Array:
        """Add normal noise to each value."""
        return eta + self.noise_sd(log_precision) * rng.standard_normal(len(eta))

    def log_sharpness(self, statistics: Array) -> Array:
        """Return zeros: the precision alone says how narrow the density is."""
        return np.zeros(statistics.shape[1])

    def residual_variance(
        self, eta: Array, log_precision: Array, trials: Array | None
    ) -> float:
        """Return sigma squared."""
        return float(np.exp(-log_precision).mean())
