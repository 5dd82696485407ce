"""Standardised nodes: Gauss-Hermite grids, lattices and proposal quantiles."""

from functools import lru_cache

import numpy as np
from scipy import special, stats

from zibrmix._arrays import Array

_FEWEST_EVEN_NODES = 20
MOST_GRID_NODES = 2**18
LATTICE_BITS = 16

# benchmarks/generators/lattice.py finds this vector, and measures it against Sobol points.
_LATTICE_GENERATOR = (
    *(1, 6755, 15323, 26449, 27493, 4723, 24647, 24481),
    *(11821, 32035, 22403, 26329, 8617, 263, 17579, 8531),
)


def _hermite_grid(q: int, size: int) -> Array:
    nodes, weights = special.roots_hermitenorm(size)
    nodes, weights = nodes[weights > 1e-300], weights[weights > 1e-300]
    log_weights = np.log(weights / np.sqrt(2 * np.pi)) + nodes**2 / 2
    index = np.indices((len(nodes),) * q).reshape(q, len(nodes) ** q)
    return np.vstack([nodes[index], log_weights[index].sum(axis=0)])


def _even_grid(q: int, size: int) -> Array:
    """Return the trapezoid rule in t, for x = 2 sinh(t / 2), without the corners.

    Its spacing shrinks faster with its size than Gauss-Hermite's, so it resolves a cliff
    with far fewer nodes. Its reach grows too, so that two sizes also disagree on a tail.
    """
    end, counts = min(2 * size**0.26, 7), np.full(q, size)
    if q == 2:  # the second effect is that of presence, whose cliffs are the steepest
        counts = np.array([0.7 * size, 2 * size], dtype=int)
    steps = 2 * end / (counts - 1)
    t = np.indices(tuple(counts)).reshape(q, -1) * steps[:, None] - end
    t = t[:, (t**2).sum(axis=0) <= 1.01 * end**2]
    log_weights = np.log(steps[:, None] * np.cosh(t / 2) / np.sqrt(2 * np.pi)).sum(axis=0)
    return np.vstack([2 * np.sinh(t / 2), log_weights])


@lru_cache(maxsize=32)
def quadrature_grids(
    q: int, sizes: tuple[int, ...], is_steep: bool = False
) -> tuple[Array, Array]:
    """Return product grids side by side as the kernel reads them, and their edges.

    They are Gauss-Hermite's, but for the large ones of an integrand that ``is_steep``.
    """
    grids = [
        _even_grid(q, size)
        if is_steep and size >= _FEWEST_EVEN_NODES
        else _hermite_grid(q, size)
        for size in sizes
    ]
    edges = np.cumsum([0, *(grid.shape[1] for grid in grids)])
    return np.ascontiguousarray(np.hstack(grids)), edges.astype(np.intp)


@lru_cache(maxsize=16)
def proposal_table(df: float, size: int, width: float = 1.0) -> Array:
    """Return the quantile and log density at the middle of equal-probability cells."""
    if width != 1:
        return proposal_table(df, size) * [width, 1] - [0, np.log(width)]
    proposal = stats.norm if df == np.inf else stats.t(df)
    lower = proposal.ppf((np.arange(size // 2) + 0.5) / size)
    quantiles = np.concatenate([lower, -lower[::-1]])
    return np.column_stack([quantiles, proposal.logpdf(quantiles)])


@lru_cache(maxsize=16)
def lattice_points(q: int) -> Array:
    """Return points in 32-bit fractions; the first 2**m of them form a rank-1 lattice."""
    reversed_bits = np.zeros(1, dtype=np.uint32)
    for bit in range(LATTICE_BITS):
        reversed_bits = np.concatenate([reversed_bits, reversed_bits + (1 << 31 - bit)])
    generator = np.resize(_LATTICE_GENERATOR, q).astype(np.uint32)
    return generator[:, None] * reversed_bits.astype(np.uint32)


def spherical_draws(
    n_draws: int, n_sets: int, dimension: int, rng: np.random.Generator
) -> tuple[Array, int]:
    """Return standard normal draws by draw and set, and the size of a replicate.

    A replicate has antithetic pairs along orthogonal axes, at stratified distances. It
    integrates odd terms exactly and quadratic ones nearly so.
    """
    n_axes = min(dimension, n_draws // 2)
    n_frames = -(-min(16, n_draws // 2) // n_axes)
    n_pairs = n_frames * n_axes
    n_replicates = -(-n_draws // (2 * n_pairs))
    normals = rng.standard_normal((n_replicates, n_frames, n_sets, dimension, n_axes))
    axes = np.linalg.qr(normals)[0].transpose(0, 1, 4, 2, 3)
    shape = (n_replicates, n_pairs, n_sets)
    strata = rng.permuted(np.broadcast_to(np.arange(n_pairs)[:, None], shape), axis=1)
    radii = np.sqrt(special.chdtri(dimension, (strata + rng.random(shape)) / n_pairs))
    halves = axes.reshape(-1, n_sets, dimension) * radii.reshape(-1, n_sets, 1)
    return np.stack([halves, -halves], axis=1).reshape(-1, n_sets, dimension), 2 * n_pairs
