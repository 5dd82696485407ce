"""The search in a block with one grouping factor, which the other searches amend."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import StrEnum
from typing import ClassVar

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.steps import Point
from zibrmix.estimation import tolerances
from zibrmix.estimation.blocks.block import Block
from zibrmix.estimation.integration.likelihood import Likelihood, Objective
from zibrmix.estimation.optimise.starts import (
    is_singular,
    one_effect_start,
    other_starts,
    spread_start,
)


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
        return [
            Lead(start, lambda point: self.heads_for(point, top.theta))
            for start in (*starts, *self.own_starts(top.theta))
        ]

    def own_starts(self, theta: Array) -> list[Array]:
        """Let each of several effects take the variance, if one has next to none."""
        if self.block.q < 2 or not is_singular(self.block, theta):
            return []
        return [one_effect_start(self.block, theta, a) for a in range(self.block.q)]

    def heads_for(self, point: Point, known: Array) -> bool:
        """Tell whether a rough climb is about to reach a known maximum."""
        step, gain = point.ascent
        distance = np.abs(np.abs(point.theta + step) - np.abs(known)).max()
        return gain < 1 and distance < tolerances.SAME_MAXIMUM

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
