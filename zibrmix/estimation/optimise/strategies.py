"""What the search for a maximum must know of each kind of block.

A serial process can have no variance, or a correlation of 0, which makes it noise, or of 1,
which makes it a random intercept. Near 1 its grids grow without end, so a search that heads
there jumps to the limit itself.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import ClassVar

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.steps import Point
from zibrmix.estimation import tolerances
from zibrmix.estimation.blocks.block import Block
from zibrmix.estimation.blocks.outer_block import OuterBlock
from zibrmix.estimation.blocks.process import Process
from zibrmix.estimation.integration.likelihood import Likelihood, Objective
from zibrmix.estimation.integration.outer_likelihood import OuterRule
from zibrmix.estimation.optimise.scoring import with_scoring, with_scoring_at_need
from zibrmix.estimation.optimise.starts import (
    is_singular,
    off_boundary,
    one_effect_start,
    other_starts,
    spread_start,
)
from zibrmix.families.parts import PRESENCE

# In log-likelihood for each subject. In real taxa, no steep climb made up as much as 0.3.
_HOPELESS_GAP = 0.35
_LOGISTIC_SD = np.pi / np.sqrt(3)
# In real taxa, another memory led higher only where the process's sd was within 2 standard
# errors of zero, and its linear correlation parameter had one above 0.9.
_CLEAR_WALD, _CLEAR_MEMORY = 16.0, 0.6
_DECISIVE_SD = 20.0  # each subject is then always or never present, whatever its drift
_SHORT = 0.2  # of the typical gap; a memory over shorter ones is a maximum of its own


class Stop(StrEnum):
    """Why a search stopped."""

    MAXIMUM = "maximum"
    RUNAWAY_SD = "a standard deviation grows without bound"
    RUNAWAY_PRECISION = "the precision grows without bound"
    NO_VALUE = "the likelihood could not be evaluated"
    NO_PROGRESS = "steps no longer gain what they promise"


@dataclass(frozen=True)
class Lead:
    """A rough climb that may end at another maximum."""

    start: Array
    is_given_up: Callable[[Point], bool]  # once it heads for what is known already
    gain: float = 0.01
    max_steps: int = 20
    is_apart_by_design: bool = False  # so that it counts however near its end is


@dataclass(frozen=True)
class Search:
    """How to step, when to stop, and where else a maximum may be."""

    block: Block
    # Whether posteriors change their shape on the way, so that nodes need checking often.
    checks_nodes_often: ClassVar[bool] = False

    def exact_steps(self, likelihood: Likelihood, objective: Objective) -> Objective:
        """Return the objective with the steps that suit the exact rule."""
        return objective

    def rough_steps(self, objective: Objective) -> Objective:
        """Return the objective with the steps that suit a rough rule."""
        return objective

    def runs_away(self, point: Point, limit: float = tolerances.RUNAWAY_SD) -> bool:
        """Tell whether a standard deviation is so large that the likelihood has no top."""
        return self.block.largest_factor(point.theta) > limit

    def nears_a_limit(self, point: Point) -> bool:
        """Tell whether a climb heads for a limit that is better fitted by itself."""
        return False

    def ends_rough_climb(self, point: Point) -> bool:
        """Tell whether further steps would be costly even with a rough rule."""
        return False

    def has_stalled(self, path: list[Point]) -> bool:
        """Tell whether more rounds of steps would be wasted."""
        return False

    def why_stopped(self, point: Point, tolerance: float) -> Stop:
        """Say what the end of a search is."""
        if not point.is_finite:
            return Stop.NO_VALUE
        if self.runs_away(point):
            return Stop.RUNAWAY_SD
        if point.remaining_gain < tolerance:
            return Stop.MAXIMUM
        is_too_precise = self.block.is_too_precise(point.theta, margin=1.0)
        return Stop.RUNAWAY_PRECISION if is_too_precise else Stop.NO_PROGRESS

    def leads(self, top: Point, plain: Point | None, given: Sequence[Array]) -> list[Lead]:
        """Return the climbs that may end away from ``top``, and those from given starts.

        A family may name starts near ``plain``, the fit without random effects.
        """
        starts = list(given)
        if plain is not None:
            others = other_starts(self.block, top.theta)
            starts += [spread_start(self.block, plain.theta, other) for other in others]
        return [self.lead(start, top) for start in starts]

    def lead(self, start: Array, top: Point) -> Lead:
        """Return the climb from a start, which is given up once it heads for ``top``."""
        return Lead(start, lambda point: self.heads_for(point, top.theta))

    def own_starts(self, top: Point) -> list[Array]:
        """Let each of several effects take the variance, if one has next to none."""
        theta = top.theta
        if self.block.q < 2 or not is_singular(self.block, theta):
            return []
        return [one_effect_start(self.block, theta, a) for a in range(self.block.q)]

    def heads_for(self, point: Point, known: Array) -> bool:
        """Tell whether a rough climb is about to reach a known maximum."""
        step, gain = point.ascent
        distance = np.abs(np.abs(point.theta + step) - np.abs(known)).max()
        return gain < 1 and distance < tolerances.SAME_MAXIMUM

    def rejoins(self, point: Point, top: Point) -> bool:
        """Tell whether an exact climb is about to reach ``top``, and nothing higher."""
        is_lower = (
            point.value + point.remaining_gain < top.value + tolerances.CONVERGED_GAIN
        )
        is_top = top.remaining_gain < tolerances.CONVERGED_GAIN
        sizes = abs(top.theta)
        distances = abs(abs(point.theta + point.ascent[0]) - sizes) / np.maximum(sizes, 1)
        is_near = point.remaining_gain < 1 and distances.max() < tolerances.SAME_MAXIMUM
        return is_top and is_lower and is_near

    def margin(self, likelihood: Likelihood) -> float:
        """Return by how much another maximum must be higher to replace the first."""
        return 2 * likelihood.tolerance

    def promise(self, likelihood: Likelihood, scout: Point, top: Point) -> float:
        """Return how high the end of a rough climb may lead."""
        error = tolerances.ROUGH_RULE_ERROR * self.block.q**2
        if self.block.largest_factor(scout.theta) > tolerances.STEEP_SD:
            error += tolerances.ROUGH_RULE_ERROR * len(self.block.subjects)
        return scout.value + 2 * scout.remaining_gain + error

    def last_start(self, top: Point) -> Array | None:
        """Return a start for the exact rule that no rough climb could judge."""
        return None

    def limits_near(self, point: Point) -> list[Array]:
        """Return the limits, other than a variance of zero, that a maximum is near."""
        return []


@dataclass(frozen=True)
class SetSearch(Search):
    """Fisher scoring in the variances, and a try at zero for each weak one."""

    block: OuterBlock

    def exact_steps(self, likelihood: Likelihood, objective: Objective) -> Objective:
        """Take scoring's steps where Newton's would change a variance by much."""
        assert isinstance(likelihood, OuterRule)
        return with_scoring_at_need(likelihood, objective)

    def rough_steps(self, objective: Objective) -> Objective:
        """Take scoring's steps."""
        return with_scoring(self.block, objective)

    def own_starts(self, top: Point) -> list[Array]:
        """Return none: the tries at zero take their place."""
        return []

    def heads_for(self, point: Point, known: Array) -> bool:
        """Go by the precision, in which rivals differ, since scoring's steps are sure."""
        after = self.block.mean_log_precision(point.theta + point.ascent[0])
        return abs(after - self.block.mean_log_precision(known)) < tolerances.SAME_PRECISION

    def leads(self, top: Point, plain: Point | None, given: Sequence[Array]) -> list[Lead]:
        """Also leave out each effect that the data barely need, to see if it stays out."""
        leads = super().leads(top, plain, given)
        if not top.is_finite:
            return leads
        covariance = np.linalg.pinv(-top.hessian, hermitian=True)
        for j, column in zip(self.block.diagonal, self.block.factor_index.T, strict=True):
            size, variance = top.theta[j], covariance[j, j]
            is_weak = not 0 < tolerances.WEAK_WALD * variance < size**2
            if not is_weak or abs(size) < tolerances.BOUNDARY_SIZE:
                continue
            start = top.theta - np.clip(covariance[j] * size / variance, -0.5, 0.5)
            start[column[column >= 0]] = 0

            def rises(point: Point, j: int = j) -> bool:
                return abs(point.theta[j] + point.ascent[0][j]) > tolerances.BOUNDARY_SIZE

            leads.append(Lead(start, rises, tolerances.LAPLACE_GAIN, 10, True))
        return leads


@dataclass(frozen=True)
class MixtureSearch(Search):
    """It stops where the inflation vanishes, or is too steep for any grid."""

    checks_nodes_often = True

    def runs_away(self, point: Point, limit: float = tolerances.RUNAWAY_SD) -> bool:
        """Count as unbounded, too, a presence part that the finest grid cannot resolve."""
        block = self.block
        n_rows = block.pools[block.parts[0]].count.sum() / max(len(block.subjects), 1)
        resolved = max(
            tolerances.STEEPEST_INFLATION / max(n_rows, 1) ** 0.5, 2 * tolerances.STEEP_SD
        )
        is_steep = block.largest_factor_of(PRESENCE, point.theta) > resolved
        return is_steep or super().runs_away(point, limit)

    def ends_rough_climb(self, point: Point) -> bool:
        """Stop where few nodes would lead on to a false top."""
        return self.block.largest_factor_of(PRESENCE, point.theta) > 3 * tolerances.STEEP_SD

    def nears_a_limit(self, point: Point) -> bool:
        """Tell whether next to no excess zero is expected in all of the rows."""
        return self._excess_zeros(point.theta) < tolerances.NO_EXCESS_ZEROS

    def _excess_zeros(self, theta: Array) -> float:
        block = self.block
        pools = block.pools[block.parts[0]]
        logits = (
            block.columns[PRESENCE] @ theta[block.positions[PRESENCE]] + pools.offsets[-1]
        )
        log_odds = block.largest_factor_of(PRESENCE, theta) ** 2 / 2 - logits
        return float(pools.count @ np.exp(np.minimum(log_odds, 0)))

    def has_stalled(self, path: list[Point]) -> bool:
        """Tell whether steps keep promising a gain that the rule's own error takes away."""
        recent = path[-5:]
        promised = sum(point.remaining_gain for point in recent[:-1])
        rise = recent[-1].value - recent[0].value
        return (
            len(recent) == 5 and recent[-1].remaining_gain > 0.01 and rise < 0.02 * promised
        )

    def lead(self, start: Array, top: Point) -> Lead:
        """Give up a steep climb, whose steps are costly, if it is far below ``top``."""
        floor = top.value - _HOPELESS_GAP * max(len(self.block.subjects), 50)

        def is_hopeless(point: Point) -> bool:
            sd = self.block.largest_factor_of(PRESENCE, point.theta)
            return (
                sd > tolerances.STEEP_SD and point.value + 2 * point.remaining_gain < floor
            )

        return Lead(start, lambda p: self.heads_for(p, top.theta) or is_hopeless(p))

    def heads_for(self, point: Point, known: Array) -> bool:
        """Go by all parameters, even with several factors: rivals differ in presence."""
        return Search.heads_for(self, point, known)

    def rejoins(self, point: Point, top: Point) -> bool:
        """Also give up on the way to no inflation, which is fitted apart."""
        now, then = map(self._excess_zeros, (point.theta, point.theta + point.ascent[0]))
        is_vanishing = then < min(0.5 * now, tolerances.FEW_EXCESS_ZEROS)
        return is_vanishing or super().rejoins(point, top)

    def promise(self, likelihood: Likelihood, scout: Point, top: Point) -> float:
        """Ask the exact rule, since a rough climb's few nodes cannot tell."""
        # A steep scout has joined a steep top, and the limit without inflation is fitted
        # apart.
        sd = min(self.block.largest_factor_of(PRESENCE, p.theta) for p in (scout, top))
        is_vanishing = self._excess_zeros(scout.theta) < tolerances.FEW_EXCESS_ZEROS
        if sd > tolerances.STEEP_SD or is_vanishing:
            return -np.inf
        point = likelihood(scout.theta)
        return point.value + 2 * point.remaining_gain

    def last_start(self, top: Point) -> Array | None:
        """Leave a variance of zero, which can be a lower maximum close to a higher one."""
        if not is_singular(self.block, top.theta) or self.nears_a_limit(top):
            return None
        return off_boundary(self.block, top.theta, 2 * tolerances.NEARLY_SINGULAR_SD)


@dataclass(frozen=True)
class MixtureSetSearch(MixtureSearch, SetSearch):
    """The same with several grouping factors."""


@dataclass(frozen=True)
class SerialSearch(Search):
    """It tries a short memory, a long one, and none."""

    @property
    def _process(self) -> Process:
        assert self.block.process is not None
        return self.block.process

    def _with(self, theta: Array, linear: float, sd: float | None = None) -> Array:
        theta = theta.copy()
        theta[self._process.rho_position] = linear
        if sd is not None:
            theta[self._process.sd_position] = sd
        return theta

    def _constant(self, theta: Array) -> Array:
        """Return theta at a correlation of 1, where an intercept takes the variance."""
        process, block = self._process, self.block
        theta = self._with(theta, process.rho.at_one)
        columns = block.pools[block.parts[0]].random[block.parts[0].name]
        first = block.effects.index(block.subject_effects[0])
        if len(block.subject_effects) > 1 and not np.ptp(columns[:, first]):
            intercept = block.diagonal[first]
            theta[intercept] = np.hypot(theta[intercept], theta[process.sd_position])
            theta[process.sd_position] = 0
        return theta

    def nears_a_limit(self, point: Point) -> bool:
        """Tell whether little is left to gain, and that by a still longer memory."""
        (step, gain), j = point.ascent, self._process.rho_position
        decay = self._process.decay(point.theta[j])
        is_near = decay < tolerances.NEARLY_CONSTANT and gain < tolerances.ROUGH_GAIN
        is_unsettled = gain > tolerances.FINAL_GAIN_SERIAL
        return (
            is_near
            and is_unsettled
            and self._process.decay(point.theta[j] + step[j]) < decay
        )

    def ends_rough_climb(self, point: Point) -> bool:
        """Stop near the limit too."""
        return self.nears_a_limit(point)

    def leads(self, top: Point, plain: Point | None, given: Sequence[Array]) -> list[Lead]:
        """Keep a family's starts, which have little noise, only if ``top`` has more."""
        leads, precision = super().leads(top, plain, given), self.block.mean_log_precision
        return [lead for lead in leads if precision(lead.start) > precision(top.theta)]

    def _is_well_determined(self, top: Point) -> bool:
        sd, rho = self._process.sd_position, self._process.rho_position
        variances = np.linalg.pinv(-top.hessian, hermitian=True).diagonal()
        return bool(
            0 < _CLEAR_WALD * variances[sd] < top.theta[sd] ** 2
            and 0 < variances[rho] < _CLEAR_MEMORY**2
        )

    def own_starts(self, top: Point) -> list[Array]:
        """Return the model without drift and with other memories, unless they are clear."""
        process, theta, starts = self._process, top.theta, []
        if self.block.is_binary and self.runs_away(top, _DECISIVE_SD):
            return []
        sd = max(abs(theta[process.sd_position]), 2 * tolerances.NEARLY_SINGULAR_SD)
        if not (top.is_finite and self._is_well_determined(top)):
            starts.append(self._constant(theta))
            for correlation in process.rho.other_starts:
                starts.append(self._with(theta, process.start(correlation), sd))
        if process.short_gap < _SHORT * process.typical_gap:  # as when visits come in pairs
            short = process.rho.with_correlation(0.5, process.short_gap)
            starts.append(self._with(theta, short, sd))
        return starts

    def heads_for(self, point: Point, known: Array) -> bool:
        """Compare the correlations themselves, since their limits are far out in theta."""
        step, gain = point.ascent
        pair, process = np.array([point.theta + step, known]), self._process
        gaps, j = np.array([process.typical_gap, process.short_gap]), process.rho_position
        correlations = []
        for theta in pair:
            has_variance = abs(theta[process.sd_position]) > tolerances.SAME_MAXIMUM
            if self.block.is_binary:  # its scale is all but free
                theta[:j] *= _LOGISTIC_SD / np.hypot(
                    theta[process.sd_position], _LOGISTIC_SD
                )
            correlations.append(has_variance * process.rho.over(theta[j], gaps)[0])
            theta[j] = 0
        distances = np.ptp(np.c_[abs(pair), correlations], axis=0)
        return gain < 1 and distances.max() < tolerances.SAME_MAXIMUM

    def margin(self, likelihood: Likelihood) -> float:
        """Return next to none, since the finer rung errs far less than its bound."""
        return tolerances.FINAL_GAIN_SERIAL

    def last_start(self, top: Point) -> Array | None:
        """Return the limit that a climb stopped short of."""
        return self._constant(top.theta) if self.nears_a_limit(top) else None

    def limits_near(self, point: Point) -> list[Array]:
        """Return the model without drift, or with a correlation of 0, if either is near.

        A process without variance has its correlation at 0.
        """
        process, theta = self._process, point.theta
        linear, limits = theta[process.rho_position], []
        without = self._with(theta, process.rho.at_zero, 0)
        if abs(theta[process.sd_position]) < tolerances.NEARLY_SINGULAR_SD:
            limits.append(without)
        if process.decay(linear) < tolerances.NEARLY_CONSTANT:
            constant = self._constant(theta)
            is_gone = not constant[process.sd_position]
            limits.append(
                self._with(constant, process.rho.at_zero) if is_gone else constant
            )
        gaps = process.points.gaps
        correlations = process.rho.over(linear, gaps[gaps > 0])[0]
        if abs(correlations).max(initial=0) < tolerances.NEARLY_NOISE:
            limits.append(self._with(theta, process.rho.at_zero))
        return [limit for limit in limits if not np.array_equal(limit, theta)]
