from zibrmix._arrays import Array

def flip(
    scores: Array,
    others: Array,
    overlaps: Array,
    signs: Array,
    noise: Array | None,
    squares: Array,
    scatters: Array,
) -> None: ...
def reordered_scores(
    columns: Array, residuals: Array, starts: Array, seed: int
) -> Array: ...
def shuffle(
    labels: Array,
    residuals: Array,
    weights: Array,
    table: Array | None,
    seed: int,
    squares: Array,
    scatters: Array,
) -> None: ...
