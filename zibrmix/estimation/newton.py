"""Newton's method for an objective that is known only up to integration error.

SciPy's trust-region methods would do, but stop on a gradient's size, and stall once
integration error outweighs the gain of a step.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.steps import concave_step

_LEAST_CURVATURE = 1e-9
_REACH = 2.0  # the longest step along any axis, unless theta is already far out
_SADDLE_CURVATURE = -1e-3


@dataclass(frozen=True)
class Point:
    """An objective's value and derivatives at theta."""

    theta: Array
    value: float
    gradient: Array
    hessian: Array
    subjects: Any = None

    @classmethod
    def out_of_reach(cls, theta: Array) -> "Point":
        """Return a point that no search will accept."""
        return cls(theta, -np.inf, np.zeros_like(theta), np.zeros((len(theta),) * 2))

    @cached_property
    def is_finite(self) -> bool:
        """Whether the objective could be evaluated."""
        return math.isfinite(
            self.value + sum(self.gradient.tolist()) + sum(self.hessian.ravel().tolist())
        )

    @cached_property
    def ascent(self) -> tuple[Array, float]:
        """A step uphill, and the gain that the derivatives promise for it."""
        if not self.is_finite:
            return np.zeros_like(self.theta), np.inf
        if step := concave_step(self.gradient, self.hessian, _LEAST_CURVATURE, _REACH):
            return step
        curvature, axes = np.linalg.eigh(-self.hessian)
        slope = self.gradient @ axes
        along = slope / np.maximum(np.abs(curvature), _LEAST_CURVATURE)
        reach = np.maximum(_REACH, 0.5 * np.abs(self.theta @ axes))
        if len(curvature) and curvature[0] < _SADDLE_CURVATURE:
            # At a standard deviation of zero the slope is zero even when it is a minimum.
            least = min(0.5, 1 / np.sqrt(-curvature[0]))
            along[0] = np.copysign(max(abs(along[0]), least), slope[0])
        along = np.clip(along, -reach, reach)
        return axes @ along, float(slope @ along - 0.5 * curvature @ along**2)

    @property
    def remaining_gain(self) -> float:
        """Estimated distance to the maximum, in log-likelihood."""
        return self.ascent[1]


Objective = Callable[[Array], Point]


def maximise(
    objective: Objective,
    start: Point,
    tolerance: float,
    max_steps: int,
    slack: float = 1e-9,
) -> list[Point]:
    """Climb from ``start`` until little remains to gain, and return the path.

    A step may lose up to ``slack`` in value if it leaves less to gain. Only the last point
    keeps its ``subjects``.
    """
    path = [start]
    while len(path) <= max_steps and tolerance < path[-1].remaining_gain < np.inf:
        better = _search_line(objective, path[-1], slack)
        if better is None:
            break
        last = path.pop()
        path += [Point(last.theta, last.value, last.gradient, last.hessian), better]
    return path


def _search_line(objective: Objective, point: Point, slack: float) -> Point | None:
    step, gain = point.ascent
    for _ in range(14):
        trial = objective(point.theta + step)
        change = trial.value - point.value
        if trial.is_finite and (
            change > 0 or (change > -slack and trial.remaining_gain < point.remaining_gain)
        ):
            return trial
        step, gain = step / 3, gain / 3
        if gain < 0.1 * slack:
            break
    return None
