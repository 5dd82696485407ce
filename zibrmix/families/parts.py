"""The parts of the model: which rows each sees, their response, and its family.

A part has a linear predictor of its own name. If its family has a precision, the
predictor named "precision" is the part's too.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from zibrmix._arrays import Array
from zibrmix.families.base import Family, ProportionFamily
from zibrmix.families.bernoulli import Bernoulli

ABUNDANCE, PRESENCE, ONE, PRECISION = "abundance", "presence", "one", "precision"
PREDICTORS = (ABUNDANCE, PRESENCE, ONE, PRECISION)  # in the order of the parameters
FORMULA_PARTS = (ABUNDANCE, PRESENCE, PRECISION)  # between the bars of a formula
RANDOM_PARTS = (ABUNDANCE, PRESENCE)  # those that can have random effects


@dataclass(frozen=True)
class Part(ABC):
    """One factor of a row's likelihood."""

    family: Family
    name: ClassVar[str]
    row_kind: ClassVar[str] = "non-zero row"
    can_separate: ClassVar[bool] = True

    @cached_property
    def predictors(self) -> tuple[str, ...]:
        """The names of its linear predictors."""
        return (self.name, PRECISION) if self.family.has_precision else (self.name,)

    @property
    @abstractmethod
    def titles(self) -> dict[str, str]:
        """What each of its predictors measures."""

    @abstractmethod
    def rows(self, y: Array) -> Array:
        """Mask the rows that it models."""

    @abstractmethod
    def response(self, y: Array) -> Array:
        """Return its response on those rows."""

    def why_idle(self, y: Array) -> tuple[str, str] | None:
        """Return the kind and text of a note, if the data leave it nothing to model."""
        return None


@dataclass(frozen=True)
class Abundance(Part):
    """How much there is, given that it is between 0 and 1."""

    family: ProportionFamily
    name = ABUNDANCE
    can_separate = False

    @property
    def titles(self) -> dict[str, str]:
        """What each of its predictors measures."""
        return {
            ABUNDANCE: f"Abundance: {self.family.eta_meaning}, given 0 < y < 1",
            PRECISION: f"Precision: {self.family.precision_meaning}",
        }

    def rows(self, y: Array) -> Array:
        """Mask the values between 0 and 1."""
        return is_inside(y)

    def response(self, y: Array) -> Array:
        """Return those values."""
        return y[is_inside(y)]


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

    def response(self, y: Array) -> Array:
        """Tell which are above zero."""
        return y > 0

    def why_idle(self, y: Array) -> tuple[str, str] | None:
        """Return a note if there are no zeros."""
        if not y.all():
            return None
        return "no_zeros", (
            "The response has no zeros, so there is no presence part: the abundance part "
            "is fitted alone."
        )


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

    def response(self, y: Array) -> Array:
        """Tell which of them are 1."""
        return y[y > 0] == 1

    def why_idle(self, y: Array) -> tuple[str, str] | None:
        """Return a note if there are no ones."""
        if (y == 1).any():
            return None
        return "remark", "The response has no exact ones, so there is no part for them."


def all_parts(family: ProportionFamily) -> tuple[Part, ...]:
    """Return the parts that a model can have, in the order of their parameters."""
    return Abundance(family), Presence(Bernoulli()), ExactOnes(Bernoulli())


def is_inside(y: Array) -> Array:
    """Mask the values strictly between 0 and 1."""
    return (y > 0) & (y < 1)
