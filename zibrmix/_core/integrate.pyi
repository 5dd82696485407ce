from typing import Any

from numpy.typing import NDArray

from zibrmix._core.kernel import Kernel

N_REPLICATES: int
TABLE_SIZE: int

class Nodes: ...

class Grid(Nodes):
    def __init__(
        self, table: NDArray[Any], starts: NDArray[Any], counts: NDArray[Any]
    ) -> None: ...

class ProductGrid(Nodes):
    def __init__(
        self,
        table: NDArray[Any],
        starts: NDArray[Any],
        sizes: NDArray[Any],
        counts: NDArray[Any],
    ) -> None: ...

class Draws(Nodes):
    def __init__(
        self,
        q: int,
        points: NDArray[Any] | None,
        table: NDArray[Any],
        counts: NDArray[Any],
        seed: int,
    ) -> None: ...

def integrate(
    kernel: Kernel,
    theta: NDArray[Any],
    nodes: Nodes,
    centres: NDArray[Any],
    scales: NDArray[Any],
    *,
    mode_tolerance: float,
    follow_mode: bool,
    derivatives: bool,
    widen_zeros: bool = False,
    pilot: Nodes | None = None,
) -> list[NDArray[Any]]: ...
def add_up(
    values: NDArray[Any], scores: NDArray[Any], hessians: NDArray[Any]
) -> tuple[float, NDArray[Any], NDArray[Any]]: ...
