"""Means, variances and random draws of the response, given the parameters."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy.special import expit

from zibrmix._arrays import Array
from zibrmix._checks import check_choice
from zibrmix.estimation.blocks.block import block_parts
from zibrmix.estimation.problem import Design, Layout, Problem
from zibrmix.exceptions import ZIBRError
from zibrmix.families.base import HURDLE, NO_ZERO_PART, Family
from zibrmix.families.links import FINE_RULE, IDENTITY, LOG, LOGIT, Link, row_chunks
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
_COARSE_RULE = (5.5, 1.0, 1.5)  # for more dimensions; exact to 1e-5, and not to 1e-10
_MOST_FINE_DIMENSIONS = 2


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
    if which == "var" and family.link == IDENTITY:
        return LOG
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
        if which == "var" and self.family.link == IDENTITY:
            noise = LOG.moment(-self.eta[PRECISION], self._sd(PRECISION))
            return self._sd(ABUNDANCE) ** 2 + noise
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


def normal_expectation(
    function: Callable[[dict[str, Array], slice], Array | float],
    means: Mapping[str, Array],
    loadings: Mapping[str, Array],
    growth: float = 0.0,
    steepness: Mapping[str, float] | None = None,
) -> Array:
    """Average a function of the predictors mean + loadings @ z, for standard normal z.

    Parameters
    ----------
    function : callable
        Takes the predictors, by row and node, and the rows that they are of.
    means, loadings : dict
        By predictor. Those without loadings are constant.
    growth : float
        The function grows at most as exp(growth * predictor).
    steepness : dict, optional
        For predictors in which it is not as smooth as a logistic curve, how much less.
    """
    n_rows = len(next(iter(means.values())))
    names = [name for name, each in loadings.items() if np.nan_to_num(each).any()]
    roots = _roots([loadings[name] for name in names], n_rows)
    slopes = np.nan_to_num(abs(roots)).max(axis=0, initial=0)
    slopes *= np.array([(steepness or {}).get(name, 1) for name in names])[:, None]
    nodes, weights = _grid(slopes.max(axis=0, initial=0), growth)
    values = np.empty(n_rows)
    for rows in row_chunks(n_rows, len(weights)):
        eta = {name: mean[rows, None] for name, mean in means.items()}
        for k, name in enumerate(names):
            eta[name] = eta[name] + roots[rows, k] @ nodes
        values[rows] = (function(eta, rows) * weights).sum(axis=-1)
    return values


def _roots(loadings: list[Array], n_rows: int) -> Array:
    """Return each row's Cholesky factor of the predictors' covariance, even if singular."""
    roots = np.zeros((n_rows, len(loadings), len(loadings)))
    rests = [each.copy() for each in loadings]
    for j, rest in enumerate(rests):
        size = np.linalg.norm(rest, axis=1, keepdims=True)
        unit = rest / np.where(size > 1e-9, size, np.inf)
        for k in range(j, len(rests)):
            roots[:, k, j] = (rests[k] * unit).sum(axis=1)
            rests[k] = rests[k] - roots[:, k, j, None] * unit
    return roots


def _grid(slopes: Array, growth: float) -> tuple[Array, Array]:
    """Return nodes, by dimension, and weights that resolve curves of these slopes."""
    is_fine = np.count_nonzero(slopes) <= _MOST_FINE_DIMENSIONS
    reach, longest, resolution = FINE_RULE if is_fine else _COARSE_RULE
    nodes = np.zeros((0, 1))
    for slope in slopes:
        step = min(longest, resolution / slope) if slope else 0.0
        n_steps = int((reach + growth * slope) / step) + 1 if slope else 0
        line = step * np.arange(-n_steps, n_steps + 1)
        nodes = np.vstack([nodes.repeat(len(line), axis=1), np.tile(line, nodes.shape[1])])
    squares = (nodes**2).sum(axis=0)
    is_near = squares <= (reach + growth * np.linalg.norm(slopes) + longest) ** 2
    weights = np.exp(-squares[is_near] / 2)
    return nodes[:, is_near], weights / weights.sum()
