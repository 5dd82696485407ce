from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

from zibrmix._core.kernel import Kernel

def run_paper_saem(
    kernel: Kernel,
    theta: NDArray[Any],
    factor_index: NDArray[Any],
    mean_index: NDArray[Any],
    free: NDArray[Any],
    quantiles: NDArray[Any],
    *,
    n_chains: int,
    n_explore: int,
    n_smooth: int,
    seed: int,
    progress: Callable[[], object] | None,
) -> tuple[NDArray[Any], ...]: ...
