from collections.abc import Sequence

from zibrmix._arrays import Array
from zibrmix._core.kernel import Kernel

def without_effects(
    kernel: Kernel, theta: Array, skipped: Sequence[int]
) -> tuple[float, Array, Array]: ...
def row_derivatives(kernel: Kernel, predictors: Array) -> Array: ...
