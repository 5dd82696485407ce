"""Which columns of a matrix the others determine."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from zibrmix._arrays import Array
from zibrmix._core.matrices import clear_triangle

TOLERANCE = 1e-7  # R's, for a column's part outside the span of the earlier ones


@dataclass(frozen=True)
class Basis:
    """A largest set of independent columns, earlier ones first."""

    kept: list[int]
    triangle: Array  # R of the QR decomposition of the kept columns
    null: Array  # one column for each dropped column, with matrix @ null = 0


def column_norms(matrix: Array) -> Array:
    """Return Euclidean norms that do not overflow, with 1 for a column of zeros."""
    squares = np.einsum("ij,ij->j", matrix, matrix)
    if all(1e-200 < square < 1e200 for square in squares.tolist()):
        return np.sqrt(squares)
    peak = np.abs(matrix).max(axis=0, initial=0)
    peak[peak == 0] = 1
    scaled = matrix / peak
    return peak * np.sqrt(np.maximum(np.einsum("ij,ij->j", scaled, scaled), 1))


def quick_triangle(matrix: Array) -> tuple[Array, Array] | None:
    """Return R and its inverse for a few clearly independent columns, or else None."""
    return clear_triangle(matrix) if matrix.shape[1] <= 16 else None


def orthonormal(columns: Array) -> Array:
    """Return an orthonormal basis of the span of some columns."""
    if found := quick_triangle(columns):
        return columns @ found[1]
    norms = np.linalg.norm(columns, axis=0)
    axes, sizes, _ = np.linalg.svd(columns / np.where(norms > 0, norms, 1), False)
    return axes[:, sizes > 1e-7]


def find_basis(matrix: Array) -> Basis:
    """Drop columns from left to right, as R does."""
    width = matrix.shape[1]
    if found := quick_triangle(matrix):
        return Basis(list(range(width)), found[0], np.zeros((width, 0)))
    norms = column_norms(matrix)
    if width == 1 and matrix.any():
        return Basis([0], norms[:, None], np.zeros((1, 0)))
    compact = np.zeros((width, width))
    if matrix.size:
        factored = lapack.dgeqrf(matrix / norms, overwrite_a=True)[0]
        compact[: len(matrix)] = np.triu(factored[:width])
    kept, triangle = list(range(width)), compact
    while (weak := np.flatnonzero(np.abs(np.diag(triangle)) < TOLERANCE)).size:
        del kept[weak[0]]
        triangle = np.asarray(np.linalg.qr(compact[:, kept], mode="r"))

    dropped = [j for j in range(width) if j not in kept]
    null = np.eye(width)[:, dropped]
    if dropped and kept:
        null[kept] = -np.linalg.lstsq(compact[:, kept], compact[:, dropped], rcond=None)[0]
        null[np.abs(null) < TOLERANCE] = 0
    return Basis(kept, triangle * norms[kept], null / norms[:, None])


def is_estimable(contrasts: Array, null: Array) -> Array:
    """Tell for each row whether it is blind to every undetermined direction."""
    if not null.size:
        return np.ones(contrasts.shape[:-1], dtype=bool)
    leak, size = np.abs(contrasts @ null), np.abs(contrasts) @ np.abs(null)
    return ~(leak > 1e-5 * size).any(axis=-1)


def spans(outer: Array, inner: Array) -> bool:
    """Tell whether the columns of ``outer`` determine all those of ``inner``."""
    kept = find_basis(np.column_stack([outer, inner])).kept
    return all(j < outer.shape[1] for j in kept)
