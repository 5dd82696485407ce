"""Kubinec's ordered Beta: one predictor moves the mean, P(y = 0) and P(y = 1)."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from zibrmix._arrays import Array
from zibrmix.families.base import NO_ZERO_PART, CutPoint
from zibrmix.families.beta import Beta
from zibrmix.families.laws import pool_means
from zibrmix.families.parts import (
    ABUNDANCE,
    CUT_LOWER,
    CUT_UPPER,
    CUTS,
    PRECISION,
    Form,
    Interior,
    Moment,
    Part,
    Predictors,
)


@dataclass(frozen=True)
class Ordered(Interior):
    """Every proportion. P(0) is expit(cut_lower - eta), and P(1) expit(eta - cut_upper)."""

    cuts: tuple[str, ...] = CUTS  # those that are estimated
    form = Form.ORDERED
    further = CUTS
    row_kind = "row"
    condition = ", given 0 < y < 1; it also moves the probabilities of 0 and 1"

    @cached_property
    def predictors(self) -> tuple[str, ...]:
        """The names of its linear predictors."""
        return ABUNDANCE, PRECISION, *self.cuts

    def rows(self, y: Array) -> Array:
        """Mask every row."""
        return np.ones(len(y), dtype=bool)

    def pooling_keys(self, response: Array) -> Array:
        """Keep zeros, ones and the rest apart."""
        return self.law.certain_side(response)[None]

    def moment(self, which: Moment, eta: Predictors, trials: Array | None) -> Array | float:
        """Return the probability of the values concerned, times the Beta's moment."""
        positive = expit(eta[ABUNDANCE] - eta[CUT_LOWER])
        if which == Moment.POSITIVE:
            return positive
        if which == Moment.AT_ONE:
            return expit(eta[ABUNDANCE] - eta[CUT_UPPER])
        # This product is the difference of those two, with no loss of digits.
        interior = positive * expit(eta[CUT_UPPER] - eta[ABUNDANCE])
        interior = interior * -np.expm1(eta[CUT_LOWER] - eta[CUT_UPPER])
        return interior * super().moment(which, eta, trials)

    def draw(
        self, eta: Predictors, trials: Array | None, rng: np.random.Generator
    ) -> Array:
        """Draw a logistic variable about eta, and see between which cuts it falls."""
        y = super().draw(eta, trials, rng)
        latent = eta[ABUNDANCE] + rng.logistic(size=len(y))
        return np.select([latent < eta[CUT_LOWER], latent > eta[CUT_UPPER]], [0.0, 1.0], y)

    def moment_start(
        self, statistics: Array, count: Array, offset: Array
    ) -> dict[str, Array | float]:
        """Match the Beta to the values between, and the cuts to the other shares."""
        side = statistics[2]
        inside = side == 0
        start = super().moment_start(statistics[:, inside], count[inside], offset[inside])
        zeros, ones = ((count @ (side == s) + 0.1) / (count.sum() + 0.2) for s in (-1, 1))
        eta = start[ABUNDANCE]
        return start | {CUT_LOWER: eta + logit(zeros), CUT_UPPER: eta - logit(ones)}

    def idle_predictors(self, y: Array) -> dict[str, tuple[str, str]]:
        """Return the cut point of a bound that never occurs."""
        bounds = ((CUT_LOWER, 0, "zeros"), (CUT_UPPER, 1, "exact ones"))
        return {
            cut: ("remark", f"The response has no {name}, so the model has no {cut}.")
            for cut, bound, name in bounds
            if not (y == bound).any()
        }

    def keeping(self, predictors: Collection[str]) -> Part | None:
        """Return it with the cut points that are left."""
        cuts = tuple(cut for cut in self.cuts if cut in predictors)
        return replace(self, cuts=cuts) if ABUNDANCE in predictors else None


@dataclass(frozen=True)
class OrderedBeta(Beta):
    """An ordered logit of 0, between and 1, with a Beta law between."""

    name = "ordbeta"
    label = "ordered Beta"
    aliases = ("ordbetareg", "ord_beta_reg", "ordered_beta")
    zeros = (NO_ZERO_PART,)
    parameters = (
        *Beta.parameters,
        CutPoint(CUT_LOWER, "cut points", example=-2.0, predictor=CUT_LOWER),
        CutPoint(CUT_UPPER, "cut points", example=2.0, predictor=CUT_UPPER),
    )
    can_separate = True

    @property
    def density(self) -> str:
        """The Beta's, which the part's form builds on."""
        return Beta.name

    def parts(self, zeros: str) -> tuple[Part, ...]:
        """Return its one part."""
        return (Ordered(self),)

    def default_zeros(self, has_bar: bool) -> str:
        """Return no part for zeros: the lower cut point gives them."""
        return NO_ZERO_PART

    def statistics(self, response: Array, pool: Array) -> list[Array]:
        """Return the Beta's, which a bound ignores, and which side each pool is on."""
        side = self.certain_side(response)
        inside = np.where(side == 0, response, 0.5)
        return [*super().statistics(inside, pool), pool_means(side, pool)]

    def certain_side(self, response: Array) -> Array:
        """Return -1 for a zero, and 1 for a one."""
        return (response == 1) * 1.0 - (response == 0)
