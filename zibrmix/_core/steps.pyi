from collections.abc import Callable
from typing import Any

from zibrmix._arrays import Array

class Point:
    theta: Array
    value: float
    gradient: Array
    hessian: Array
    subjects: Any
    ascent: tuple[Array, float]
    remaining_gain: float
    is_finite: bool
    has_other_step: bool
    def __init__(
        self,
        theta: Array,
        value: float,
        gradient: Array,
        hessian: Array,
        subjects: Any = None,
    ) -> None: ...
    @staticmethod
    def without_derivatives(theta: Array, value: float, subjects: Any = None) -> Point: ...
    @staticmethod
    def out_of_reach(theta: Array) -> Point: ...
    def with_ascent(self, step: Array, gain: float) -> Point: ...

class Restriction:
    def __init__(self, directions: Array, anchor: Array) -> None: ...
    def move_to(self, anchor: Array) -> None: ...
    def confine(self, theta: Array) -> Array: ...
    def flatten(self, gradient: Array, hessian: Array) -> tuple[Array, Array]: ...
    def maximum_near(self, top: Array, hessian: Array) -> Array: ...

def maximise(
    objective: Callable[[Array], Point],
    start: Point,
    tolerance: float,
    max_steps: int,
    slack: float = ...,
    has_arrived: Callable[[Point], bool] | None = None,
) -> list[Point]: ...
