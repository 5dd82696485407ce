"""The normal distribution, for responses such as diversity."""

from dataclasses import dataclass

import numpy as np

from zibrmix._arrays import Array
from zibrmix.families.base import NO_ZERO_PART
from zibrmix.families.laws import ClosedForm
from zibrmix.families.links import IDENTITY, LOG, Link
from zibrmix.families.normal import TransformedNormal, sigma_of
from zibrmix.families.parts import Interior, Part
from zibrmix.families.supports import NUMBERS

_EXPONENTIAL = 3  # in _core/simd/sweeps.h


@dataclass(frozen=True)
class AllValues(Interior):
    """Every row, since zero is a value like any other."""

    condition = ""
    row_kind = "row"
    values_kind = "values"

    def rows(self, y: Array) -> Array:
        """Mask every row."""
        return np.ones(len(y), dtype=bool)


@dataclass(frozen=True)
class Gaussian(TransformedNormal):
    """y is normal, with the mean eta, or exp(eta) under the log link."""

    name = "gaussian"
    label = "Gaussian"
    aliases = ("NO", "normal", "Gaussian")
    link: Link = IDENTITY
    support = NUMBERS
    eta_meaning = "{link} of the mean of y"
    precision_meaning = "log of 1 / sigma^2"
    zeros = (NO_ZERO_PART,)
    quantities = ("mean", "abundance", "var", "precision")
    parameters = (sigma_of(""),)
    takes_raw_tables = True
    has_noise = is_rival = False  # its noise is outside the link

    @property
    def links(self) -> tuple[Link, ...]:
        """The identity and the log."""
        return IDENTITY, LOG

    @property
    def link_number(self) -> int:
        """The density takes the mean itself."""
        return _EXPONENTIAL if self.link == LOG else 0

    @property
    def closed_form(self) -> ClosedForm | None:
        """That of the linear mixed model, under the identity link."""
        return None if self.link == LOG else super().closed_form

    def parts(self, zeros: str) -> tuple[Part, ...]:
        """Return its one part."""
        return (AllValues(self),)

    def default_zeros(self, has_bar: bool) -> str:
        """Return no part for zeros."""
        return NO_ZERO_PART

    def transform(self, y: Array) -> tuple[Array, Array]:
        """Leave y as it is."""
        return y, np.zeros(len(y))

    def unit(self, response: Array, offset: Array) -> float:
        """Return its standard deviation: under the identity link, eta has its units."""
        return 1.0 if self.link == LOG else float(np.std(response - offset)) or 1.0

    def moment_start(
        self, statistics: Array, count: Array, offset: Array
    ) -> tuple[Array | float, float]:
        """Match the mean and the variance."""
        if self.link != LOG:
            return super().moment_start(statistics, count, offset)
        means, variances, exposure = *statistics[:2], np.exp(offset - offset.max())
        fitted = exposure * (count @ abs(means)) / (count @ exposure)
        variance = (variances + (means - fitted) ** 2) @ count / count.sum()
        return self.link(fitted), -np.log(max(variance, 1e-300))

    def log_sharpness(self, statistics: Array) -> Array:
        """Return the log of y squared under the log link, where eta has no units."""
        if self.link != LOG:
            return super().log_sharpness(statistics)
        return self.link(statistics[0] ** 2 + statistics[1])

    def variance(self, mean: Array, log_precision: Array, trials: Array | None) -> Array:
        """Return sigma squared."""
        return np.exp(-log_precision)

    def draw(
        self,
        eta: Array,
        log_precision: Array,
        trials: Array | None,
        rng: np.random.Generator,
    ) -> Array:
        """Draw a value for each row."""
        return self.with_noise(self.link.inverse(eta), log_precision, rng)

    def residual_variance(
        self, eta: Array, log_precision: Array, trials: Array | None
    ) -> float:
        """Return sigma squared or, under the log link, log(1 + sigma^2 / mu^2)."""
        if self.link != LOG:
            return super().residual_variance(eta, log_precision, trials)
        return float(np.logaddexp(0, -2 * eta.mean() - log_precision).mean())
