"""What estimation and inference ask of a family.

Every family has a linear predictor ``eta`` on the logit scale. Those for proportions
have a second one, ``log_precision``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from zibrmix._arrays import Array

N_STATISTICS = 3  # that the kernels hold for each pooled row


@dataclass(frozen=True)
class Family(ABC):
    """The law of one part's response."""

    name: ClassVar[str]  # also that of its density in _core/simd/densities.h
    has_precision: ClassVar[bool] = False
    # A start is a standard deviation between subjects, and a gain in log precision.
    first_start: ClassVar[tuple[float, float]]
    other_starts: ClassVar[tuple[tuple[float, float], ...]] = ()  # for a second maximum
    # A kernel that integrates the random effects out exactly, if there is one.
    closed_form: ClassVar[Callable[..., list[Array]] | None] = None

    @abstractmethod
    def statistics(self, response: Array, pool: Array) -> list[Array]:
        """Return what its density needs to know of each pool of rows."""

    @abstractmethod
    def moment_start(self, statistics: Array, count: Array) -> tuple[float, float]:
        """Return a constant eta and log precision that roughly fit."""

    @abstractmethod
    def residual_variance(self, eta: Array, *log_precision: Array) -> float:
        """Return the variance of the response on the logit scale, for R squared."""


@dataclass(frozen=True)
class ProportionFamily(Family):
    """A law for the values between 0 and 1.

    Given its predictors, y has the mean u = expit(eta + noise) and the variance
    u (1 - u) times a share. The noise is normal, and may be absent.
    """

    has_precision = True
    label: ClassVar[str]
    eta_meaning: ClassVar[str]
    precision_meaning: ClassVar[str]
    mean_needs_precision: ClassVar[bool]
    # A constant precision is reported as the scale, exp(scale_power * log_precision).
    scale_name: ClassVar[str]
    scale_meaning: ClassVar[str]
    scale_power: ClassVar[float]
    example_scale: ClassVar[float]  # for simulated data

    def scale(self, log_precision: Array) -> Array:
        """Return the parameter that users see."""
        return np.exp(self.scale_power * log_precision)

    def log_precision(self, scale: Array | float) -> Array:
        """Invert :meth:`scale`."""
        return np.log(scale) / self.scale_power

    @abstractmethod
    def noise_sd(self, log_precision: Array) -> Array:
        """Return the standard deviation of the noise on the logit scale."""

    @abstractmethod
    def variance_share(self, log_precision: Array) -> Array:
        """Return the variance of y given the noise, as a share of u (1 - u)."""

    @abstractmethod
    def draw(self, eta: Array, log_precision: Array, rng: np.random.Generator) -> Array:
        """Draw a value for each row."""

    @abstractmethod
    def log_sharpness(self, statistics: Array) -> Array:
        """Return what adds to the log precision to say how narrow each density is."""


def pool_means(values: Array, pool: Array) -> Array:
    """Average over the rows of each pool."""
    return np.bincount(pool, values) / np.bincount(pool)
