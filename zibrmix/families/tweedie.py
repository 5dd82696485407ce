"""The Tweedie law of amounts with exact zeros, whose variance is dispersion mu^power."""

from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
from scipy.special import expit, logit

from zibrmix._arrays import Array
from zibrmix.exceptions import ZIBRError
from zibrmix.families.base import NO_ZERO_PART, Family, Parameter
from zibrmix.families.counts import draw_poisson
from zibrmix.families.laws import Start, pool_means
from zibrmix.families.links import LOG, Link
from zibrmix.families.parts import (
    ABUNDANCE,
    POWER,
    PRECISION,
    Abundance,
    Form,
    Moment,
    Part,
    Predictors,
)
from zibrmix.families.supports import AMOUNTS


@dataclass(frozen=True)
class Power(Parameter):
    """1 + expit(predictor)."""

    bounds = (1.0, 2.0)

    def to_natural(self, linear: Array) -> Array:
        """Return the power."""
        return 1 + expit(linear)

    def to_linear(self, natural: Array | float) -> Array:
        """Return the logit of the power less 1."""
        return logit(np.clip(natural - 1, 1e-13, 1 - 1e-13))

    def slope(self, natural: float) -> float:
        """Return (power - 1) (2 - power)."""
        return max((natural - 1) * (2 - natural), 1e-300)

    def curvature(self, natural: float) -> float:
        """Return the second derivative."""
        return self.slope(natural) * (3 - 2 * natural)


_POWER = Power(POWER, "power", example=1.5, predictor=POWER)
_HELD = (1.01, 1.99)  # nearer to 1 or 2, the density's series is very long


@dataclass(frozen=True)
class Compound(Abundance):
    """The amount in every row, with a predictor for the law's power."""

    law: "Tweedie"
    form = Form.COMPOUND
    further = (POWER,)
    row_kind = "row"

    @property
    def predictors(self) -> tuple[str, ...]:
        """The power has none if it is held."""
        return self.kernel_predictors[: -1 if self.law.is_held else None]

    def absent_value(self, predictor: str) -> float:
        """Return the held power, on its predictor's scale."""
        return float(_POWER.to_linear(self.law.power))

    def _at_power(self, eta: Predictors) -> Abundance:
        if self.law.is_held:
            return self
        return replace(self, law=replace(self.law, power=_POWER.to_natural(eta[POWER])))

    def rows(self, y: Array) -> Array:
        """Mask every row."""
        return np.ones(len(y), dtype=bool)

    def response(self, y: Array, trials: Array | None) -> Array:
        """Return the amounts."""
        return y

    def moment(self, which: Moment, eta: Predictors, trials: Array | None) -> Array | float:
        """Return the mean or the mean square."""
        return Abundance.moment(self._at_power(eta), which, eta, trials)

    def draw(
        self, eta: Predictors, trials: Array | None, rng: np.random.Generator
    ) -> Array:
        """Draw an amount for each row."""
        return self._at_power(eta).law.draw(eta[ABUNDANCE], eta[PRECISION], trials, rng)

    def residual_variance(self, eta: Predictors, trials: Array | None) -> float:
        """Return the law's, at the power."""
        return Abundance.residual_variance(self._at_power(eta), eta, trials)

    def moment_start(
        self, statistics: Array, count: Array, offset: Array
    ) -> dict[str, Array | float]:
        """Start from the law's own power."""
        power = _POWER.to_linear(self.law.power)
        return super().moment_start(statistics, count, offset) | {POWER: power}

    def why_undetermined(
        self, y: Array, trials: Array | None, n_parameters: int
    ) -> str | None:
        """Say if the amounts above zero are too few, or all alike."""
        if len(np.unique(y[y > 0])) < 3:
            return "has fewer than 3 different values above zero, too few for a power."
        return None


@dataclass(frozen=True)
class Tweedie(Family):
    """y is the sum of a Poisson number of Gamma amounts."""

    name = "tweedie"
    label = "Tweedie"
    aliases = ("tw", "Tweedie")
    support = AMOUNTS
    link: Link = LOG
    power: Array | float = 1.6  # which its part sets, unless it is held
    is_held: bool = False
    eta_meaning = "log of the mean amount"
    precision_meaning = "log of 1 / dispersion"
    zeros = (NO_ZERO_PART,)
    quantities = ("mean", "abundance", "var", "precision")
    has_precision = can_separate = has_heavy_tails = True
    is_rival = pools_unequal_responses = False
    first_start = Start(1.0, 0.3)

    @property
    def parameters(self) -> tuple[Parameter, ...]:  # type: ignore[override]
        """The dispersion and, unless it is held, the power."""
        dispersion = Parameter("dispersion", "dispersion", example=2.0, power=-1.0)
        return (dispersion,) if self.is_held else (dispersion, _POWER)

    def with_power(self, power: float) -> Family:
        """Return it with the power held."""
        if not isinstance(power, Real) or not _HELD[0] <= power <= _HELD[1]:
            raise ZIBRError(
                f"power must be from {_HELD[0]} to {_HELD[1]}, not {power!r}. For 1 use "
                "family='nbinom1', and for 2 family='gamma'."
            )
        return replace(self, power=float(power), is_held=True)

    def title(self, zeros: str) -> str:
        """Name the model, with any power that is held."""
        return self.label + f" (power {self.power:g})" * self.is_held

    @property
    def density(self) -> str:
        """The Poisson's, which the part's form builds on."""
        return "poisson"

    def parts(self, zeros: str) -> tuple[Part, ...]:
        """Return its one part."""
        return (Compound(self),)

    def default_zeros(self, has_bar: bool) -> str:
        """Return no part for zeros: a sum of no amounts gives them."""
        return NO_ZERO_PART

    def statistics(self, response: Array, pool: Array) -> list[Array]:
        """Return the amount and its log, which is 0 for a zero."""
        amounts = pool_means(response, pool)
        return [amounts, np.log(np.where(amounts > 0, amounts, 1))]

    def moment_start(
        self, statistics: Array, count: Array, offset: Array
    ) -> tuple[Array | float, float]:
        """Match the total amount, and take the mean deviance for the dispersion."""
        y, p, exposure = statistics[0], self.power, np.exp(offset - offset.max())
        mean = exposure * max(count @ y, 1e-300) / (count @ exposure)
        deviance = y ** (2 - p) / ((1 - p) * (2 - p)) - y * mean ** (1 - p) / (1 - p)
        deviance = 2 * (deviance + mean ** (2 - p) / (2 - p))
        return np.log(mean), -np.log(max(count @ deviance / count.sum(), 1e-300))

    def other_starts(self, log_precision: float, is_singular: bool) -> tuple[Start, ...]:
        """Let a variance between subjects explain what a large dispersion does."""
        return (Start(2.0, 0.5, -1.0),) if is_singular else ()

    def certain_side(self, response: Array) -> Array:
        """Return -1 for a zero, which a mean of zero makes certain."""
        return np.where(response == 0, -1.0, 0.0)

    def variance(self, mean: Array, log_precision: Array, trials: Array | None) -> Array:
        """Return dispersion mu^power."""
        return mean**self.power * np.exp(-log_precision)

    def draw(
        self,
        eta: Array,
        log_precision: Array,
        trials: Array | None,
        rng: np.random.Generator,
    ) -> Array:
        """Draw how many amounts each row has, and then their sum."""
        t, u = self.power - 1, 2 - self.power
        number = draw_poisson(self.link.inverse(u * eta + log_precision) / u, rng)
        return rng.gamma(number * u / t, t * self.link.inverse(t * eta - log_precision))

    def residual_variance(
        self, eta: Array, log_precision: Array, trials: Array | None
    ) -> float:
        """Return Nakagawa's log(1 + variance / mu^2), at the average predictor."""
        return float(np.logaddexp(0, (self.power - 2) * eta.mean() - log_precision).mean())
