"""Means, variances and random draws of the response, given the parameters."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from zibrmix._arrays import Array
from zibrmix._checks import check_choice
from zibrmix.estimation.blocks.block import block_parts
from zibrmix.estimation.problem import Design, Layout, Problem
from zibrmix.exceptions import ZIBRError
from zibrmix.families.base import HURDLE, NO_ZERO_PART, Family
from zibrmix.families.links import LOG, LOGIT, Link
from zibrmix.families.parts import (
    ABSENT,
    ABUNDANCE,
    CUT_LOWER,
    CUT_UPPER,
    CUTS,
    ONE,
    PRECISION,
    PREDICTORS,
    PRESENCE,
    Abundance,
    Moment,
    Part,
)
from zibrmix.families.supports import PROPORTIONS
from zibrmix.inference.prediction.expectation import normal_expectation

QUANTITIES = (
    "mean",
    "presence",
    "abundance",
    "var",
    "linear-presence",
    "linear-abundance",
    "nonzero",
    "one",
    "precision",
)
_MIXTURES = ("mean", "var", "nonzero")  # quantities of more than one part
_NOISE = "noise"  # stands beside the predictors, as a standard normal variable
_LARGEST_LOG_MEAN = 300.0  # whose square is finite


def predictors_for(which: str, layout: Layout) -> tuple[str, ...]:
    """Name the linear predictors that a quantity depends on, if the model has it."""
    check_choice("which", which, QUANTITIES)
    family, quantities = layout.family, layout.family.quantities
    counts_have_zero_part = family.support.is_discrete and layout.zeros != NO_ZERO_PART
    if counts_have_zero_part:
        quantities += (PRESENCE, "nonzero")
    if which.removeprefix("linear-") not in quantities:
        raise ZIBRError(
            f"family={family.name!r} has no part for which={which!r}. It predicts "
            f"{', '.join(map(repr, quantities))} and 'linear-abundance'."
        )
    abundance = (ABUNDANCE, PRECISION) if family.has_noise else (ABUNDANCE,)
    needs = {
        ABUNDANCE: abundance,
        "nonzero": (*abundance, PRESENCE, *(ONE,) * bool(layout.effects_of(ONE)), *CUTS),
        "mean": (*abundance, PRESENCE, ONE, *CUTS),
        "var": PREDICTORS,
    }
    if family.cuts:
        needs |= dict.fromkeys([PRESENCE, "linear-presence", ONE], (ABUNDANCE, *CUTS))
    if counts_have_zero_part:  # where the law's own chance of a zero enters, all of it does
        needs["nonzero"] = PREDICTORS
        needs["mean"] = PREDICTORS if layout.zeros == HURDLE else needs["mean"]
    return needs.get(which, (which.removeprefix("linear-"),))


def link_of(which: str, family: Family) -> Link | None:
    """Return the link on which a quantity's intervals are symmetric; None if it is one."""
    if which.startswith("linear-"):
        return None
    return {PRECISION: LOG, PRESENCE: LOGIT, ONE: LOGIT}.get(which, family.link)


class Response:
    """The response's distribution in each row of a design.

    With ``z``, one row of standardised effects for each row, it is conditional on
    them. Without, the effects are integrated out. With trials, its moments are those of
    the share of successes.
    """

    def __init__(
        self, layout: Layout, linear: Array, design: Design, z: Array | None
    ) -> None:
        self.layout, self.family, self.trials = layout, layout.family, design.trials
        self.n_rows, self._given = len(next(iter(design.offsets.values()))), design.fixed
        self.eta = {name: np.full(self.n_rows, value) for name, value in ABSENT.items()}
        self.loadings = dict.fromkeys(
            (*self.eta, *design.fixed), np.zeros((self.n_rows, 0))
        )
        for part in design.fixed:
            self.eta[part] = design.predictor(layout, linear, part)
            if z is None:
                self.loadings[part] = design.loadings(layout, linear, part)
            else:
                self.eta[part] += (design.loadings(layout, linear, part) * z).sum(axis=1)

    def _sd(self, part: str) -> Array:
        """Return the spread on the link's scale that a part's mean is taken over."""
        sd = np.linalg.norm(self.loadings[part], axis=1)
        if part == ABUNDANCE and self.family.has_noise:
            return np.hypot(sd, self.family.noise_sd(self.eta[PRECISION]))
        return sd

    @property
    def _has_random_noise(self) -> bool:
        return self.family.has_noise and bool(self.loadings[PRECISION].any())

    def _is_one_predictors(self, which: str) -> bool:
        """Tell whether a quantity is the inverse link of one normal predictor, averaged."""
        if which == ABUNDANCE:
            return not self._has_random_noise
        return which not in _MIXTURES and not (self.family.cuts and which != PRECISION)

    def value(self, which: str) -> Array:
        """Return the quantity that ``predict`` names."""
        if which == "linear-presence" and self.family.cuts:
            return self.eta[ABUNDANCE] - self.eta[CUT_LOWER]
        if (
            which == "mean"
            and self.family.support is not PROPORTIONS
            and self.layout.zeros == NO_ZERO_PART
        ):
            which = ABUNDANCE
        if (link := link_of(which, self.family)) is None:
            return self.eta[which.removeprefix("linear-")]
        if self._is_one_predictors(which):
            return link.moment(self.eta[which], self._sd(which))
        if which == ABUNDANCE:
            return self._block_moment(Moment.FIRST, self.layout.parts[:1])
        if which == PRESENCE:
            return np.minimum(self._moment(Moment.POSITIVE), 1)
        if which == "nonzero":
            interior = self._moment(Moment.INTERIOR)
            among = self._moment(Moment.FIRST) / np.maximum(interior, 1e-300)
            return np.where(interior > 0, among, self.value(ABUNDANCE))
        has_ones = ONE in self._given or CUT_UPPER in self._given
        ones = self._moment(Moment.AT_ONE) if has_ones else np.zeros(self.n_rows)
        if which == ONE:
            return np.minimum(ones / np.maximum(self._moment(Moment.POSITIVE), 1e-300), 1)
        mean = ones + self._moment(Moment.FIRST)
        if which == "mean":
            return mean
        return np.maximum(ones + self._moment(Moment.SECOND) - mean**2, 0)

    def link(self, which: str) -> Array:
        """Return it on the scale of :func:`link_of`."""
        if (link := link_of(which, self.family)) is None:
            return self.value(which)
        if self._is_one_predictors(which):
            return link.of_mean(self.eta[which], self._sd(which))
        return link(self.value(which))

    def _moment(self, which: Moment) -> Array:
        """Multiply the factors of the blocks, which are independent."""
        product = np.ones(self.n_rows)
        for block in block_parts(self.layout):
            if parts := tuple(part for part in block if part.name in self._given):
                product *= self._block_moment(which, parts)
        return product

    def _block_moment(self, which: Moment, parts: tuple[Part, ...]) -> Array:
        family, names = self.family, [name for part in parts for name in part.predictors]
        means, loadings = dict(self.eta), {name: self.loadings[name] for name in names}
        steepness = {ABUNDANCE: family.link.steepness}
        if family.has_noise and ABUNDANCE in names:
            loadings = {
                name: np.c_[each, np.zeros(self.n_rows)] for name, each in loadings.items()
            }
            if self._has_random_noise:
                means[_NOISE], loadings[_NOISE] = (
                    np.zeros(self.n_rows),
                    0 * loadings[ABUNDANCE],
                )
                loadings[_NOISE][:, -1] = 1
                large = family.noise_sd(self.eta[PRECISION] - 3 * self._sd(PRECISION))
                steepness[_NOISE] = float(np.nanmax(large, initial=1))
            else:
                loadings[ABUNDANCE][:, -1] = family.noise_sd(self.eta[PRECISION])

        def product(eta: dict[str, Array], rows: slice) -> Array | float:
            if _NOISE in eta:
                eta[ABUNDANCE] = (
                    eta[ABUNDANCE] + family.noise_sd(eta[PRECISION]) * eta[_NOISE]
                )
            if ABUNDANCE in names:
                eta[ABUNDANCE] = np.minimum(eta[ABUNDANCE], _LARGEST_LOG_MEAN)
            trials = None if self.trials is None else self.trials[rows, None]
            with np.errstate(invalid="ignore"):  # in rows with a missing value
                return math.prod(part.moment(which, eta, trials) for part in parts)

        growth = (family.link == LOG) * {Moment.FIRST: 1, Moment.SECOND: 2}.get(which, 0)
        return normal_expectation(product, means, loadings, growth, steepness)

    def draw(self, rng: np.random.Generator) -> Array:
        """Draw a conditional response."""
        return draw_response(self.layout.parts[0], self.eta, self.trials, rng)


def draw_response(
    abundance: Part, eta: dict[str, Array], trials: Array | None, rng: np.random.Generator
) -> Array:
    """Draw from each part's linear predictor. A row with a NaN there gives NaN."""
    assert isinstance(abundance, Abundance)
    inputs = [*eta.values(), *([] if trials is None else [trials])]
    known = ~np.isnan(inputs).any(axis=0)
    y = abundance.draw(
        {name: np.where(known, values, 0) for name, values in eta.items()},
        None if trials is None else np.where(known, trials, 1),
        rng,
    )
    if ONE in eta:
        y[rng.random(len(y)) < expit(eta[ONE])] = 1
    y *= rng.random(len(y)) < expit(eta[PRESENCE])
    return np.where(known, y, np.nan)


def draw_effects(
    layout: Layout,
    linear: Array,
    design: Design,
    codes: Sequence[Array],
    rng: np.random.Generator,
) -> Array:
    """Draw z for each level of each grouping, and return each row's; NaN at code -1."""
    z = np.empty((len(codes[0]), layout.q))
    for grouping, levels in enumerate(codes):
        effects = layout.effects_over(grouping)
        drawn = rng.standard_normal((levels.max(initial=0) + 1, len(effects)))
        z[:, effects] = np.where(levels[:, None] < 0, np.nan, drawn[levels])
    for term in layout.serial_terms:
        z[:, layout.effect_terms.index(term)] = term.draw(
            rng.standard_normal(len(z)),
            linear[layout.rho_position(term)],
            codes[term.grouping],
            design.times[term.part],
        )
    return z


def simulate(problem: Problem, linear: Array, rng: np.random.Generator) -> Array:
    """Draw new random effects, and then the response."""
    codes = [each.codes for each in problem.groupings]
    z = draw_effects(problem.layout, linear, problem.design, codes, rng)
    return Response(problem.layout, linear, problem.design, z).draw(rng)
