"""The values that a response can take, and what to say of those that it cannot."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from zibrmix._arrays import Array
from zibrmix._wording import name_rows

_LARGEST_COUNT = 2.0**53  # beyond it, a float skips whole numbers


class Support(ABC):
    """A kind of response."""

    name: ClassVar[str]
    usage: ClassVar[str] = ""  # what a formula needs for it, if anything
    # A probability and a density are on different scales, so they cannot be compared.
    is_discrete: ClassVar[bool]
    has_trials: ClassVar[bool] = False

    @abstractmethod
    def violation(self, y: Array, trials: Array | None, index: Any) -> str | None:
        """Say which of some finite values are impossible, to follow the response's name."""

    @abstractmethod
    def is_interior(self, y: Array) -> Array:
        """Mask the values that say how much there is, and not only whether there is any."""


class Proportions(Support):
    """Numbers from 0 to 1."""

    name, is_discrete = "proportions", False

    def violation(self, y: Array, trials: Array | None, index: Any) -> str | None:
        """Find values below 0 or above 1."""
        if (bad := y < 0).any():
            return (
                f"is negative in {name_rows(index, bad)}. It must be proportions "
                "between 0 and 1: undo any log or CLR transform, and use NaN for missing "
                "values. For numbers of any sign, use family='gaussian'."
            )
        if (bad := y > 1).any():
            return (
                f"is above 1 in {name_rows(index, bad)} (the largest is "
                f"{float(y.max())!r}). It must be proportions. {_rescaling_advice(y)} For "
                "amounts or diversity, use family='lognormal', 'gamma' or 'gaussian'."
            )
        return None

    def is_interior(self, y: Array) -> Array:
        """Mask the values strictly between 0 and 1."""
        return (y > 0) & (y < 1)


class Counts(Support):
    """Whole numbers from 0 up."""

    name, is_discrete = "counts", True

    def violation(self, y: Array, trials: Array | None, index: Any) -> str | None:
        """Find negative, fractional and absurdly large values."""
        for bad, fault in (
            (y < 0, "is negative"),
            (y != np.round(y), "is not a whole number"),
            (y > _LARGEST_COUNT, "is too large to be a count"),
        ):
            if bad.any():
                return (
                    f"{fault} in {name_rows(index, bad)}, such as {float(y[bad][0])!r}. "
                    "It must be counts as they were observed, not normalised or "
                    "transformed, with NaN for missing values."
                )
        return None

    def is_interior(self, y: Array) -> Array:
        """Mask the counts above zero."""
        return y > 0


class Successes(Counts):
    """Whole numbers from 0 up to each row's number of trials."""

    name, has_trials = "successes out of trials", True
    usage = "the response cbind(k, n - k)"

    def violation(self, y: Array, trials: Array | None, index: Any) -> str | None:
        """Find what is no count, and successes beyond the trials. None is one trial."""
        if trials is None and (bad := (y != 0) & (y != 1)).any():
            return (
                f"is neither 0 nor 1 in {name_rows(index, bad)}. For k successes out of n "
                "trials, write the response as cbind(k, n - k), or give endog those two "
                "columns."
            )
        if trials is None:
            return None
        if found := super().violation(y, None, index):
            return found
        if (bad := y > trials).any():
            return (
                f"has more successes than trials in {name_rows(index, bad)}, such as "
                f"{y[bad][0]:.0f} of {trials[bad][0]:g}. The response is cbind(successes, "
                "failures)."
            )
        found = super().violation(trials, None, index)
        return found and f"has a number of trials that {found}"


class Amounts(Support):
    """Numbers from 0 up."""

    name, is_discrete = "amounts", False

    def violation(self, y: Array, trials: Array | None, index: Any) -> str | None:
        """Find negative values."""
        if (bad := y < 0).any():
            return (
                f"is negative in {name_rows(index, bad)}. Undo any log or CLR transform, "
                "or use family='gaussian'."
            )
        return None

    def is_interior(self, y: Array) -> Array:
        """Mask the amounts above zero."""
        return y > 0


class Numbers(Support):
    """Any numbers."""

    name, is_discrete = "numbers of any sign", False

    def violation(self, y: Array, trials: Array | None, index: Any) -> str | None:
        """Find none."""
        return None

    def is_interior(self, y: Array) -> Array:
        """Mask them all."""
        return ~np.isnan(y)


PROPORTIONS, COUNTS, SUCCESSES = Proportions(), Counts(), Successes()
AMOUNTS, NUMBERS = Amounts(), Numbers()


def _rescaling_advice(y: Array) -> str:
    if y.max() < 1 + 1e-6:
        return "This looks like rounding error: set those values to 1."
    counts = "counts: divide by each sample's total"
    if (y == np.round(y)).all():
        return f"It looks like {counts}" + (
            " (or by 100, if percentages)." if y.max() <= 100 else "."
        )
    if y.max() > 100:
        return f"It looks like scaled {counts}."
    if (y > 1).mean() < 0.02 and y.max() < 2:
        return "Correct those values or, if it holds percentages, divide by 100."
    return "It looks like percentages: divide by 100."
