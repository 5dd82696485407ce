from zibrmix._arrays import Array

def reordered_sums(
    columns: Array, residuals: Array, starts: Array, variances: Array
) -> tuple[Array, Array]: ...
def saddlepoint(
    atoms: Array,
    starts: Array,
    blur: float,
    observed: float,
    chances: Array | None = None,
    features: Array | None = None,
) -> tuple[float, float, float, Array, Array]: ...
