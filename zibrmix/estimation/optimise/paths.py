"""The maximum of a block's likelihood, followed as one coefficient is moved."""

from collections.abc import Sequence
from dataclasses import dataclass

from zibrmix._arrays import Array
from zibrmix._core.steps import Point, Restriction, maximise
from zibrmix.estimation import tolerances
from zibrmix.estimation.blocks.block import Block
from zibrmix.estimation.integration.rules import (
    Accuracy,
    make_rule,
)
from zibrmix.estimation.integration.units import posteriors_of, units_of
from zibrmix.estimation.optimise.search import search_of, with_bounded_precision
from zibrmix.estimation.problem import Problem
from zibrmix.estimation.solution import BlockFit, Posterior, Units

_MOST_STEPS = 12
_SD_GROWTH = 1.3  # which the finer of two agreeing grids can bear


@dataclass(frozen=True)
class Station:
    """The maximum with the coefficient held at a value."""

    value: float
    theta: Array
    units: Units | None  # with the scores and Hessians of the full model
    posteriors: Sequence[Posterior] = ()


class Path:
    """The maxima along one coefficient. Each is reached from one that is already known.

    ``tested`` is the unit direction of theta that only this coefficient moves, and
    ``direction`` is theta's derivative in the coefficient.
    """

    def __init__(
        self,
        problem: Problem,
        block: Block,
        full: BlockFit,
        tested: Array,
        direction: Array,
        grouping: int | None,
    ) -> None:
        self._problem, self._grouping, self._direction = problem, grouping, direction
        self._plane, self._block = Restriction(tested, direction), block
        self._rule = make_rule(block, Accuracy.SCORES)
        # Near a correlation of 1, further steps gain nothing and need endless grids.
        self._stops = search_of(block).nears_a_limit if block.process else None
        self._checked_sd = 0.0  # the largest at which the nodes were found to suffice
        if full.rule and self._rule.start_like(full.rule):
            self._checked_sd = block.largest_factor(full.theta)

    def _evaluate(self, theta: Array) -> Point:
        if self._block.largest_factor(theta) > 2 * tolerances.RUNAWAY_SD:
            return Point.out_of_reach(theta)
        found = self._rule(self._plane.confine(theta))
        derivatives = self._plane.flatten(found.gradient, found.hessian)
        return Point(found.theta, found.value, *derivatives, found.subjects)

    def station(self, value: float, near: Station) -> Station | None:
        """Return the maximum at a value, or None if it was not reached."""
        plane, gain = self._plane, tolerances.PATH_GAIN
        objective = with_bounded_precision(self._block, self._evaluate)
        plane.move_to(self._direction * value)
        if near.units is None:
            point = objective(plane.confine(near.theta))
        else:
            point = objective(plane.maximum_near(near.theta, near.units.hessian))
        while True:
            slack = max(self._rule.tolerance, gain)
            point = maximise(objective, point, gain, _MOST_STEPS, slack, self._stops)[-1]
            if not point.is_finite or not self._sharpen(point):
                break
            point = objective(point.theta)
        if not point.remaining_gain < tolerances.PATH_FAILURE_GAIN:
            return None
        # So short a step changes the scores by their derivatives alone.
        step = point.ascent[0]
        units = units_of(self._block, self._problem, point.subjects, self._grouping).after(
            step
        )
        posteriors = posteriors_of(self._block, point.subjects)
        return Station(value, point.theta + step, units, posteriors)

    def _sharpen(self, point: Point) -> bool:
        """Add nodes if need be, which it is only as the random effects grow."""
        sd = self._block.largest_factor(point.theta)
        if sd <= _SD_GROWTH * self._checked_sd:
            return False
        self._checked_sd = sd
        return self._rule.sharpen(point)
