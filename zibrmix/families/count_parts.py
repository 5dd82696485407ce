"""The abundance part of counts: as they are, above a hurdle, or mixed with zeros."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from zibrmix._arrays import Array
from zibrmix.families.laws import CountLaw
from zibrmix.families.parts import (
    ABUNDANCE,
    NO_ZEROS_NOTE,
    PRECISION,
    PRESENCE,
    Abundance,
    Form,
    Moment,
    Part,
    Predictors,
)

_SINGLE_TRIALS = (
    "has one trial in every row, so its zeros cannot have a part of their own. Use "
    "zeros='none'."
)
# Below this logit or log, a count above zero has reached its limiting law to all digits.
_LOWEST_ETA = -300.0


@dataclass(frozen=True)
class AllCounts(Abundance):
    """The count in every row, zero or not."""

    law: CountLaw
    row_kind = "row"

    def rows(self, y: Array) -> Array:
        """Mask every row."""
        return np.ones(len(y), dtype=bool)

    def response(self, y: Array, trials: Array | None) -> Array:
        """Return the counts or, with trials, the successes and the failures."""
        response = y if trials is None else np.column_stack([y, trials - y])
        return response[self.rows(y)]

    def moment(self, which: Moment, eta: Predictors, trials: Array | None) -> Array | float:
        """Return the law's own."""
        if which not in (Moment.POSITIVE, Moment.INTERIOR):
            return super().moment(which, eta, trials)
        return -np.expm1(self.law.log_zero_chance(eta[ABUNDANCE], eta[PRECISION], trials))

    def why_undetermined(
        self, y: Array, trials: Array | None, n_parameters: int
    ) -> str | None:
        """Say if there are only zeros, or a zero part that single trials cannot show."""
        if self.form != Form.AS_IS and trials is not None and trials.max() == 1:
            return _SINGLE_TRIALS
        if y.max() == 1 and not self.law.takes_yes_or_no:
            return "is never above 1, which leaves no dispersion. Use family='binomial'."
        return None if y.any() else f"is zero in all {len(y)} rows."

    def tells_effects_from_noise(self, predictor: str, trials: Array | None) -> bool:
        """Tell whether the law fixes the variance, so that any excess is the effects'."""
        is_fixed = not self.law.has_precision and (trials is None or trials.max() > 1)
        return is_fixed and predictor == ABUNDANCE


@dataclass(frozen=True)
class Truncated(AllCounts):
    """The counts above zero, which follow the law without its zeros."""

    form = Form.TRUNCATED
    row_kind = "non-zero row"
    condition = ", before truncation at zero"

    def rows(self, y: Array) -> Array:
        """Mask the counts above zero."""
        return y > 0

    def moment(self, which: Moment, eta: Predictors, trials: Array | None) -> Array | float:
        """Return the law's own, given a count above zero."""
        eta = _above_underflow(self.law, eta)
        positive = super().moment(Moment.POSITIVE, eta, trials)
        return super().moment(which, eta, trials) / positive

    def draw(
        self, eta: Predictors, trials: Array | None, rng: np.random.Generator
    ) -> Array:
        """Draw counts above zero."""
        eta = _above_underflow(self.law, eta)
        return self.law.draw_positive(eta[ABUNDANCE], eta[PRECISION], trials, rng)

    def certain_side(self, predictor: str, response: Array) -> Array:
        """Return -1 for a count of one, and 1 where all trials succeeded."""
        is_one = np.atleast_2d(response.T)[0] == 1
        upper = np.maximum(self.law.certain_side(response), 0)
        return upper - (is_one & self.law.rare_counts_are_ones)

    @property
    def outlasts_its_mean(self) -> bool:
        """Whether every count stays possible, as in a logarithmic series."""
        return not self.law.rare_counts_are_ones

    def either_side(self, response: Array) -> Array:
        """Mask the single trials, whose success truncation makes certain."""
        if response.ndim == 1:
            return super().either_side(response)
        return response.sum(axis=1) == 1

    def why_undetermined(
        self, y: Array, trials: Array | None, n_parameters: int
    ) -> str | None:
        """Say if the counts above zero are too few, or all ones."""
        if reason := super().why_undetermined(y, trials, n_parameters):
            return reason
        if y.max() == 1:
            return "is never above 1, so a hurdle leaves no abundance to model."
        if (n := np.count_nonzero(y)) <= n_parameters:
            return (
                f"has only {n} non-zero values, too few for the abundance part. Use fewer "
                "terms, or zeros='none'."
            )
        return None


@dataclass(frozen=True)
class Inflated(AllCounts):
    """A mixture: a count from the law with the chance of presence, and else a zero."""

    form = Form.INFLATED
    further = (PRESENCE,)
    condition = ", apart from excess zeros"

    @property
    def locations(self) -> tuple[str, ...]:
        """The predictors whose coefficients are the model's fixed effects."""
        return ABUNDANCE, PRESENCE

    @property
    def titles(self) -> dict[str, str]:
        """What each of its predictors measures."""
        meaning = "logit of P(no excess zero), the opposite sign to a zero-inflation model"
        return super().titles | {PRESENCE: f"Presence: {meaning}"}

    def moment(self, which: Moment, eta: Predictors, trials: Array | None) -> Array | float:
        """Return the law's own, times the chance of presence."""
        return expit(eta[PRESENCE]) * super().moment(which, eta, trials)

    def moment_start(
        self, statistics: Array, count: Array, offset: Array
    ) -> dict[str, Array | float]:
        """Take every zero for an excess one."""
        positive = count * (statistics[0] > 0)
        share = np.clip(positive.sum() / count.sum(), 0.05, 0.9)
        weights = positive if positive.any() else count
        return super().moment_start(statistics, weights, offset) | {PRESENCE: logit(share)}

    def certain_side(self, predictor: str, response: Array) -> Array:
        """Return -1 for a zero. No other count is certain while one predictor moves."""
        return np.minimum(self.law.certain_side(response), 0)

    def either_side(self, response: Array) -> Array:
        """Mask the rows without a success, which may be excess zeros."""
        return super().either_side(response) if response.ndim == 1 else response[:, 0] == 0

    def idle_predictors(self, y: Array) -> dict[str, tuple[str, str]]:
        """Return presence if there are no zeros."""
        return {PRESENCE: NO_ZEROS_NOTE} if y.all() else {}

    def keeping(self, predictors: Collection[str]) -> Part | None:
        """Return the counts as they are, if presence is gone."""
        kept = self if PRESENCE in predictors else AllCounts(self.law)
        return kept if ABUNDANCE in predictors else None


def _above_underflow(law: CountLaw, eta: Predictors) -> Predictors:
    return {**eta, ABUNDANCE: np.maximum(eta[ABUNDANCE], law.link.from_own(_LOWEST_ETA))}
