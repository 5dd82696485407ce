from zibrmix._arrays import Array

def reordered_scores(
    columns: Array, residuals: Array, starts: Array, seed: int
) -> Array: ...
def shuffled_sums(
    labels: Array,
    residuals: Array,
    weights: Array,
    table: Array | None,
    n_draws: int,
    seed: int,
) -> tuple[Array, Array]: ...
