from collections.abc import Sequence

from zibrmix._arrays import Array

def projected(
    tested: Array, nuisance: Array, information: Array
) -> tuple[Array, Array]: ...

class UnitScores:
    directions: Array
    own: Array
    others: Array
    overlaps: Array
    residuals: Array
    weights: Array
    n_units: int
    is_finite: bool
    def __init__(
        self,
        scores: Array,
        hessians: Array,
        order: Array,
        tested: Array,
        nuisance: Array,
        intercept: Array,
    ) -> None: ...

def chi_squares(
    squares: Array, scatters: Array, n_units: float, priors: Sequence[float], factor: float
) -> Array: ...

class Tail:
    def __init__(self, draws: Array) -> None: ...
    def count(self, value: float) -> float: ...
    def counts(self, values: Array) -> list[float]: ...
    def is_largest(self, value: float) -> bool: ...
    def critical(self, count: float, observed: float) -> float: ...
