"""The maximum of a block's likelihood, followed as one coefficient is moved."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from zibrmix._arrays import Array
from zibrmix._core.steps import Point
from zibrmix.estimation import tolerances
from zibrmix.estimation.blocks.block import Block
from zibrmix.estimation.blocks.noise import with_least_power
from zibrmix.estimation.blocks.restriction import Restriction
from zibrmix.estimation.optimise.newton import maximise
from zibrmix.estimation.problem import Problem
from zibrmix.estimation.schemes import scheme_of
from zibrmix.estimation.solution import Posterior, Units
from zibrmix.families.parts import POWER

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
        self._problem, self._block, self._grouping = problem, block, grouping
        self._rule = scheme_of(block).path_likelihood()
        self._checked_sd = 0.0  # the largest at which the nodes were found to suffice
        self._plane = Restriction.without(tested, direction)

    def station(self, value: float, near: Station) -> Station | None:
        """Return the maximum at a value, or None if it was not reached."""
        plane = Restriction(self._plane.free, self._plane.held, self._plane.anchor * value)

        def on_plane(theta: Array) -> Point:
            found = self._rule(plane.confine(theta))
            derivatives = plane.flatten(found.gradient, found.hessian)
            return Point(found.theta, found.value, *derivatives, found.subjects)

        def objective(theta: Array) -> Point:
            runs_away = self._block.largest_factor(theta) > 2 * tolerances.RUNAWAY_SD
            if runs_away or self._block.is_too_precise(theta):
                return Point.out_of_reach(theta)
            if POWER in self._block.positions:
                return with_least_power(self._block, on_plane, theta)
            return on_plane(theta)

        point = objective(self._predict(plane, near))
        while True:
            slack = max(self._rule.tolerance, tolerances.PATH_GAIN)
            point = maximise(objective, point, tolerances.PATH_GAIN, _MOST_STEPS, slack)[-1]
            if not point.is_finite or not self._sharpen(point):
                break
            point = objective(point.theta)
        if not point.remaining_gain < tolerances.PATH_FAILURE_GAIN:
            return None
        # So short a step changes the scores by their derivatives alone.
        step, scheme = point.ascent[0], scheme_of(self._block)
        units = scheme.units(self._problem, point.subjects, self._grouping)
        units = replace(units, scores=units.scores + units.hessians @ step)
        return Station(value, point.theta + step, units, scheme.posteriors(point.subjects))

    def _sharpen(self, point: Point) -> bool:
        """Add nodes if need be, which it is only as the random effects grow."""
        sd = self._block.largest_factor(point.theta)
        if sd <= _SD_GROWTH * self._checked_sd:
            return False
        self._checked_sd = sd
        return self._rule.sharpen(point)

    def _predict(self, plane: Restriction, near: Station) -> Array:
        """Return the plane's maximum of the quadratic approximation at a known station."""
        theta = plane.confine(near.theta)
        if near.units is None:
            return theta
        hessian = near.units.hessians.sum(axis=0)
        slope = hessian @ (theta - near.theta)
        return theta + Point(theta, 0, *plane.flatten(slope, hessian)).ascent[0]
