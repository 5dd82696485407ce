from typing import Any

from numpy.typing import NDArray

def concave_step(
    gradient: NDArray[Any], hessian: NDArray[Any], ridge: float, reach: float
) -> tuple[NDArray[Any], float] | None: ...
