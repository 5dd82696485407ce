from zibrmix._arrays import Array
from zibrmix._core.kernel import Kernel

def integrate_serial(
    kernel: Kernel,
    theta: Array,
    *,
    owners: Array,
    bounds: Array,
    links: Array,
    parameter: int,
    steepness: float,
    table: Array,
    starts: Array,
    counts: Array,
    spacings: Array,
    centres: Array,
    modes: Array,
    reaches: Array,
    derivatives: bool,
) -> tuple[list[Array], Array, float]: ...
