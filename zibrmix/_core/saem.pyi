from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

from zibrmix._core.kernel import Kernel

def run_saem(
    kernel: Kernel,
    theta: NDArray[Any],
    factor_index: NDArray[Any],
    absorbers: object,
    quantiles: NDArray[Any],
    *,
    df: float,
    n_chains: int,
    n_explore: int | None,
    window: int,
    n_smooth: int,
    seed: int,
    progress: Callable[[], object] | None,
) -> tuple[NDArray[Any], int]: ...
