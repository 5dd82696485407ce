"""The parts of a model: which rows each sees, their response, and its law.

A part has a linear predictor of its own name. If its law has a precision, the predictor
named "precision" is the part's too, and its form may add others.
"""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from enum import Enum, IntEnum
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.special import expit

from zibrmix._arrays import Array
from zibrmix.families.laws import AbundanceLaw, Law
from zibrmix.families.supports import PROPORTIONS

ABUNDANCE, PRESENCE, ONE, PRECISION = "abundance", "presence", "one", "precision"
CUT_LOWER, CUT_UPPER = CUTS = ("cut_lower", "cut_upper")
RANDOM_PARTS = (ABUNDANCE, PRESENCE, ONE, PRECISION)  # those that can have random effects
GROUPED_PARTS = (ABUNDANCE, PRESENCE)  # those to which ``groups=`` gives them
POWER = "power"
PREDICTORS = (*RANDOM_PARTS, *CUTS, POWER)  # in the order of the parameters
# The value of a predictor that a model lacks.
ABSENT = {
    PRESENCE: np.inf,
    ONE: -np.inf,
    PRECISION: np.inf,
    CUT_LOWER: -np.inf,
    CUT_UPPER: np.inf,
    POWER: 0.0,
}
_FAR_CUT = 400.0  # stands for a cut point at infinity
NO_ZEROS_NOTE = (
    "no_zeros",
    "The response has no zeros, so there is no presence part: the abundance part is "
    "fitted alone.",
)

Predictors = Mapping[str, Array]


class Form(IntEnum):
    """How a part's density is built on its law's; numbered as in _core/simd/sweeps.h."""

    AS_IS, TRUNCATED, INFLATED, ORDERED, COMPOUND = range(5)


class Moment(Enum):
    """Expectations of the response, to which each part contributes a factor."""

    POSITIVE = "P(y > 0)"
    AT_ONE = "P(y = 1), of a proportion"
    INTERIOR = "the probability of a value that is neither of those bounds"
    FIRST = "E y, over those values"
    SECOND = "E y^2, over those values"


@dataclass(frozen=True)
class Part(ABC):
    """One factor of a row's likelihood."""

    law: Law
    name: ClassVar[str]
    form: ClassVar[Form] = Form.AS_IS
    further: ClassVar[tuple[str, ...]] = ()  # the predictors of its form
    row_kind: ClassVar[str] = "non-zero row"

    @cached_property
    def predictors(self) -> tuple[str, ...]:
        """The names of its linear predictors."""
        return self.name, *(PRECISION,) * self.law.has_precision, *self.further

    @property
    def kernel_predictors(self) -> tuple[str, ...]:
        """Those that the kernels hold for it, in order, even if it lacks some."""
        return self.name, PRECISION, *self.further

    @property
    def locations(self) -> tuple[str, ...]:
        """The predictors whose coefficients are the model's fixed effects."""
        return (self.name,)

    @property
    @abstractmethod
    def titles(self) -> dict[str, str]:
        """What each of its predictors measures."""

    @abstractmethod
    def rows(self, y: Array) -> Array:
        """Mask the rows that it models."""

    @abstractmethod
    def response(self, y: Array, trials: Array | None) -> Array:
        """Return its response on those rows."""

    @abstractmethod
    def moment(self, which: Moment, eta: Predictors, trials: Array | None) -> Array | float:
        """Return its factor of an expectation, given the predictors."""

    def absent_value(self, predictor: str) -> float:
        """Return what the kernels hold for a predictor that it lacks."""
        return np.sign(ABSENT[predictor]) * _FAR_CUT if predictor in CUTS else 0.0

    def pooling_keys(self, response: Array) -> Array:
        """Return rows of numbers in which the responses of one pool must agree."""
        if self.form == Form.AS_IS and self.law.pools_unequal_responses:
            return np.zeros((0, len(response)))
        return np.atleast_2d(response.T)

    def moment_start(
        self, statistics: Array, count: Array, offset: Array
    ) -> dict[str, Array | float]:
        """Return values of its predictors, offsets included, that roughly fit."""
        eta, log_precision = self.law.moment_start(statistics, count, offset)
        return {self.name: self.law.link.from_own(eta), PRECISION: log_precision}

    def residual_variance(self, eta: Predictors, trials: Array | None) -> float:
        """Return the variance of its response on the link's scale."""
        return self.law.residual_variance(eta[self.name], eta[PRECISION], trials)

    def certain_side(self, predictor: str, response: Array) -> Array:
        """Return -1 or 1 where a location's going that way makes the outcome certain."""
        return self.law.certain_side(response)

    @property
    def outlasts_its_mean(self) -> bool:
        """Whether every response stays possible as the mean falls to zero."""
        return False

    def either_side(self, response: Array) -> Array:
        """Mask the rows that stay possible as abundance goes to either infinity."""
        return np.zeros(len(response), dtype=bool)

    def idle_predictors(self, y: Array) -> dict[str, tuple[str, str]]:
        """Return those that have nothing to model, with a note's kind and text."""
        return {}

    def keeping(self, predictors: Collection[str]) -> "Part | None":
        """Return what is left of it in a model that has only these predictors."""
        return self if self.name in predictors else None

    def why_undetermined(
        self, y: Array, trials: Array | None, n_parameters: int
    ) -> str | None:
        """Say why its likelihood has no maximum, to follow the response's name."""
        return None

    def tells_effects_from_noise(self, predictor: str, trials: Array | None) -> bool:
        """Tell whether one row for each subject can show a variance between subjects."""
        return False


@dataclass(frozen=True)
class Abundance(Part):
    """How much there is. It follows the family's own law."""

    law: AbundanceLaw
    name = ABUNDANCE
    condition: ClassVar[str] = ""

    @property
    def titles(self) -> dict[str, str]:
        """What each of its predictors measures."""
        meaning = self.law.eta_meaning.format(link=self.law.link.name)
        meaning = meaning.removeprefix("identity of the ")
        return {
            ABUNDANCE: f"Abundance: {meaning}{self.condition}",
            PRECISION: f"Precision: {self.law.precision_meaning}",
        }

    def moment(self, which: Moment, eta: Predictors, trials: Array | None) -> Array | float:
        """Return the law's mean or mean square. Any noise is part of eta."""
        if which not in (Moment.FIRST, Moment.SECOND):
            return 1.0
        mean = self.law.link.inverse(eta[ABUNDANCE])
        if which == Moment.FIRST:
            return mean
        return mean**2 + self.law.variance(mean, eta[PRECISION], trials)

    def draw(
        self, eta: Predictors, trials: Array | None, rng: np.random.Generator
    ) -> Array:
        """Draw a value for each row, before presence and exact ones have their say."""
        return self.law.draw(eta[ABUNDANCE], eta[PRECISION], trials, rng)


@dataclass(frozen=True)
class Interior(Abundance):
    """The proportions between 0 and 1."""

    condition = ", given 0 < y < 1"
    values_kind: ClassVar[str] = "non-zero values below 1"

    def rows(self, y: Array) -> Array:
        """Mask the values between 0 and 1."""
        return PROPORTIONS.is_interior(y)

    def response(self, y: Array, trials: Array | None) -> Array:
        """Return those values."""
        return y[self.rows(y)]

    def why_undetermined(
        self, y: Array, trials: Array | None, n_parameters: int
    ) -> str | None:
        """Say if the values are so few or so alike that the precision is infinite."""
        values = y[self.rows(y)]
        if len(values) < max(n_parameters + 1, 3):
            return (
                f"has only {len(values)} {self.values_kind}, too few for the "
                "abundance part and its precision. Use fewer terms, or a commoner taxon."
            )
        if np.ptp(values) == 0:
            return (
                f"has the same non-zero value, {values[0]:g}, in all {len(values)} rows "
                "that have one, so its precision is infinite. Model presence alone."
            )
        return None


@dataclass(frozen=True)
class Presence(Part):
    """Whether there is any."""

    name = PRESENCE
    row_kind = "row"

    @property
    def titles(self) -> dict[str, str]:
        """What its predictor measures."""
        meaning = "logit of P(y > 0), the opposite sign to a zero-inflation model"
        return {PRESENCE: f"Presence: {meaning}"}

    def rows(self, y: Array) -> Array:
        """Mask every row."""
        return np.ones(len(y), dtype=bool)

    def response(self, y: Array, trials: Array | None) -> Array:
        """Tell which are above zero."""
        return y > 0

    def moment(self, which: Moment, eta: Predictors, trials: Array | None) -> Array:
        """Return the chance of presence, which all of them need."""
        return expit(eta[PRESENCE])

    def idle_predictors(self, y: Array) -> dict[str, tuple[str, str]]:
        """Return its own if there are no zeros."""
        return {PRESENCE: NO_ZEROS_NOTE} if y.all() else {}


@dataclass(frozen=True)
class ExactOnes(Part):
    """Whether there is nothing else, given that there is any."""

    name = ONE

    @property
    def titles(self) -> dict[str, str]:
        """What its predictor measures."""
        return {ONE: "Exact ones: logit of P(y = 1), given y > 0"}

    def rows(self, y: Array) -> Array:
        """Mask the values above zero."""
        return y > 0

    def response(self, y: Array, trials: Array | None) -> Array:
        """Tell which of them are 1."""
        return y[y > 0] == 1

    def moment(self, which: Moment, eta: Predictors, trials: Array | None) -> Array | float:
        """Return the chance of a one, or of none."""
        if which == Moment.POSITIVE:
            return 1.0
        return expit(eta[ONE] if which == Moment.AT_ONE else -eta[ONE])

    def idle_predictors(self, y: Array) -> dict[str, tuple[str, str]]:
        """Return its own if there are no ones."""
        text = "The response has no exact ones, so there is no part for them."
        return {} if (y == 1).any() else {ONE: ("remark", text)}
