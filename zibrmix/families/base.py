"""A family: the whole model that ``family=`` names."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from zibrmix._arrays import Array
from zibrmix.exceptions import ZIBRError
from zibrmix.families.laws import AbundanceLaw
from zibrmix.families.links import IDENTITY, LOGIT, SHARE_LINKS, Link
from zibrmix.families.parts import PRECISION, Part
from zibrmix.families.supports import Support

HURDLE, INFLATE, NO_ZERO_PART = "hurdle", "inflate", "none"  # the values of ``zeros=``


@dataclass(frozen=True)
class Parameter:
    """A further parameter: a predictor that has no formula, on the scale that users know.

    It is reported as exp(power * predictor).
    """

    name: str
    meaning: str
    example: float  # for simulated data
    power: float = 1.0
    predictor: str = PRECISION
    bounds: ClassVar[tuple[float, float]] = (0.0, np.inf)

    def to_natural(self, linear: Array) -> Array:
        """Return the parameter that users see."""
        return np.exp(self.power * linear)

    def to_linear(self, natural: Array | float) -> Array:
        """Invert :meth:`to_natural`."""
        return np.log(natural) / self.power

    def slope(self, natural: float) -> float:
        """Return the derivative of :meth:`to_natural`, at a value of the parameter."""
        return self.power * natural

    def curvature(self, natural: float) -> float:
        """Return its second derivative there."""
        return self.power**2 * natural


@dataclass(frozen=True)
class CutPoint(Parameter):
    """A parameter that is reported as it is, on the scale of the link."""

    bounds = (-np.inf, np.inf)

    def to_natural(self, linear: Array) -> Array:
        """Return it unchanged."""
        return linear

    def to_linear(self, natural: Array | float) -> Array:
        """Return it unchanged."""
        return np.asarray(natural)

    def slope(self, natural: float) -> float:
        """Return 1."""
        return 1.0

    def curvature(self, natural: float) -> float:
        """Return 0."""
        return 0.0


@dataclass(frozen=True)
class Family(AbundanceLaw):
    """The law of the abundance part, with all else that makes a model of it.

    Given its predictors, the law has the mean ``link.inverse(eta + noise)``. The noise is
    normal, and is absent unless ``has_noise``.
    """

    label: ClassVar[str]  # in sentences
    aliases: ClassVar[tuple[str, ...]] = ()  # R's names for the same model
    support: ClassVar[Support]
    zeros: ClassVar[tuple[str, ...]]  # the treatments of zeros that it has
    quantities: ClassVar[tuple[str, ...]]  # that it predicts, beside the linear predictors
    parameters: ClassVar[tuple[Parameter, ...]] = ()
    has_noise: ClassVar[bool] = False
    # The family that it becomes as its precision goes to infinity.
    limit: ClassVar[str | None] = None
    dispersion_follows_depth: ClassVar[bool] = False  # as reads are thinned
    special_case: ClassVar[str | None] = None  # that it is at some finite precision
    # Whether a fit in another family tries it, to see if it is better. Each costs a fit.
    is_rival: ClassVar[bool] = True
    takes_links: ClassVar[bool] = True  # if its own is the logit
    # Whether a study's table is fitted as it is, unless it is said to hold reads.
    takes_raw_tables: ClassVar[bool] = False

    @property
    def links(self) -> tuple[Link, ...]:
        """The links that it can have, its own first."""
        own = type(self).link
        return SHARE_LINKS if self.takes_links and own == LOGIT else (own,)

    @property
    def has_ratios(self) -> bool:
        """Whether effects are shown as exponentials, and not as differences."""
        return self.link != IDENTITY

    def with_power(self, power: float) -> "Family":
        """Return the family with its variance's power held, if it has one."""
        raise ZIBRError(f"power= is for family='tweedie', not {self.name!r}.")

    @property
    def working_family(self) -> str | None:
        """The family whose scores test its terms, and give their effect sizes."""
        return None

    @property
    def intercepts(self) -> list[str]:
        """Its predictors that never have a formula."""
        return [each.predictor for each in self.parameters if each.predictor != PRECISION]

    def caution(self, eta: Array, log_precision: Array) -> str | None:
        """Say if the law is in doubt at these estimates."""
        return None

    @abstractmethod
    def parts(self, zeros: str) -> tuple[Part, ...]:
        """Return the parts that a model can have, in the order of their parameters."""

    @abstractmethod
    def default_zeros(self, has_bar: bool) -> str:
        """Return what ``zeros=None`` means, for a formula with or without a bar."""

    @property
    def cuts(self) -> list[str]:
        """The predictors of its cut points, each of which is an intercept."""
        return [each.predictor for each in self.parameters if isinstance(each, CutPoint)]

    def noise_sd(self, log_precision: Array) -> Array:
        """Return the standard deviation of the noise."""
        return np.zeros_like(log_precision)

    def title(self, zeros: str) -> str:
        """Name the model, as in "zero-inflated Beta"."""
        return self.label if zeros == NO_ZERO_PART else f"zero-inflated {self.label}"
