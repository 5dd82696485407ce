"""The maximum of a block's likelihood, followed as one coefficient is moved."""

from collections.abc import Sequence
from dataclasses import dataclass

from zibrmix._arrays import Array
from zibrmix._core.steps import Point, Restriction, maximise
from zibrmix.estimation import tolerances
from zibrmix.estimation.blocks.block import Block
from zibrmix.estimation.optimise.search import with_bounded_precision
from zibrmix.estimation.problem import Problem
from zibrmix.estimation.schemes import scheme_of
from zibrmix.estimation.solution import Posterior, Units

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
        tested: Array,
        direction: Array,
        grouping: int | None,
    ) -> None:
        self._problem, self._grouping, self._direction = problem, grouping, direction
        self._plane, self._scheme = Restriction(tested, direction), scheme_of(block)
        self._rule = self._scheme.path_likelihood()
        self._on_plane = with_bounded_precision(block, self._evaluate)
        self._checked_sd = 0.0  # the largest at which the nodes were found to suffice

    def _evaluate(self, theta: Array) -> Point:
        if self._scheme.block.largest_factor(theta) > 2 * tolerances.RUNAWAY_SD:
            return Point.out_of_reach(theta)
        found = self._rule(self._plane.confine(theta))
        derivatives = self._plane.flatten(found.gradient, found.hessian)
        return Point(found.theta, found.value, *derivatives, found.subjects)

    def station(self, value: float, near: Station) -> Station | None:
        """Return the maximum at a value, or None if it was not reached."""
        plane, objective, gain = self._plane, self._on_plane, tolerances.PATH_GAIN
        plane.move_to(self._direction * value)
        if near.units is None:
            point = objective(plane.confine(near.theta))
        else:
            point = objective(plane.maximum_near(near.theta, near.units.hessian))
        while True:
            slack = max(self._rule.tolerance, gain)
            point = maximise(objective, point, gain, _MOST_STEPS, slack)[-1]
            if not point.is_finite or not self._sharpen(point):
                break
            point = objective(point.theta)
        if not point.remaining_gain < tolerances.PATH_FAILURE_GAIN:
            return None
        # So short a step changes the scores by their derivatives alone.
        step = point.ascent[0]
        units = self._scheme.units(self._problem, point.subjects, self._grouping).after(
            step
        )
        posteriors = self._scheme.posteriors(point.subjects)
        return Station(value, point.theta + step, units, posteriors)

    def _sharpen(self, point: Point) -> bool:
        """Add nodes if need be, which it is only as the random effects grow."""
        sd = self._scheme.block.largest_factor(point.theta)
        if sd <= _SD_GROWTH * self._checked_sd:
            return False
        self._checked_sd = sd
        return self._rule.sharpen(point)
