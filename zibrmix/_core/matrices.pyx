"""Small factorisations and maxima, without the overhead of NumPy's calls."""

import numpy as np
from scipy.linalg.lapack import dsyevd

from libc.math cimport INFINITY, copysign, fabs, sqrt

from .arrays cimport contiguous, doubles, load_numpy, zeros
from .linalg cimport cholesky, copy, dot, multiply, rescale, solve_transposed

load_numpy()


cdef enum:
    WIDEST_ROTATED = 4  # LAPACK is faster for wider matrices
    MOST_SWEEPS = 30


cdef bint diagonalise(double *a, double *axes, int n) noexcept:
    """Rotate `a` to its eigenvalues by Jacobi's method, with the eigenvectors as rows."""
    cdef int _sweep, i, j, k
    cdef double off, ratio, tangent, c, s
    cdef bint is_diagonal
    for _sweep in range(MOST_SWEEPS):
        is_diagonal = True
        for i in range(n):
            for j in range(i):
                off = a[i * n + j]
                if fabs(off) <= 1e-17 * (fabs(a[i * n + i]) + fabs(a[j * n + j])):
                    continue
                is_diagonal = False
                ratio = (a[j * n + j] - a[i * n + i]) / (2 * off)
                tangent = copysign(1, ratio) / (fabs(ratio) + sqrt(1 + ratio * ratio))
                c = 1 / sqrt(1 + tangent * tangent)
                s = tangent * c
                for k in range(n):
                    rotate(a + i * n + k, a + j * n + k, c, s)
                    rotate(axes + i * n + k, axes + j * n + k, c, s)
                for k in range(n):
                    rotate(a + k * n + i, a + k * n + j, c, s)
                a[i * n + j] = a[j * n + i] = 0
        if is_diagonal:
            return True
    return False


cdef inline void rotate(double *x, double *y, double c, double s) noexcept:
    x[0], y[0] = c * x[0] - s * y[0], s * x[0] + c * y[0]


cpdef tuple principal_axes(matrix):
    """Do what `numpy.linalg.eigh` does for one matrix, with the axes in Fortran order."""
    cdef int i, j, least, n = len(matrix)
    cdef double[WIDEST_ROTATED * WIDEST_ROTATED] work, rows
    cdef const double *entries
    cdef double *values
    cdef double *vectors
    if n <= WIDEST_ROTATED:
        matrix = contiguous(matrix)
        entries = doubles(matrix, n * n)
        for i in range(n):
            for j in range(n):
                work[i * n + j] = entries[max(i, j) * n + min(i, j)]
                rows[i * n + j] = i == j
        sizes, axes = zeros(&values, n), zeros(&vectors, n, n)
        if diagonalise(work, rows, n):
            for i in range(n):
                least = 0
                for j in range(n):
                    least = j if work[j * (n + 1)] < work[least * (n + 1)] else least
                values[i], work[least * (n + 1)] = work[least * (n + 1)], INFINITY
                copy(vectors + i * n, rows + least * n, n)
            return sizes, axes.T
    sizes, axes, failure = dsyevd(matrix, lower=True)
    if failure:
        raise np.linalg.LinAlgError("Eigenvalues did not converge")
    return sizes, axes


cpdef inverse_root(matrix, double least):
    """Return W with W' matrix W = I, over the axes whose size is above ``least``."""
    cdef int i, j, first = 0, n = len(matrix)
    cdef double *root
    # Cholesky's factor is far cheaper than the axes, and serves if no size is small.
    matrix, result = contiguous(matrix), zeros(&root, n, n)
    _lower = matrix.copy()
    cdef double *lower = doubles(_lower, n * n)
    if cholesky(lower, n):
        for j in range(n):
            root[j * (n + 1)] = 1
            solve_transposed(lower, root + j * n, n)
        if dot(root, root, n * n) * least < 1:
            return contiguous(result.T)
    sizes, axes = principal_axes(matrix)
    cdef const double *values = doubles(sizes, n)
    cdef const double *vectors = doubles(axes.T, n * n)
    while first < n and values[first] <= least:
        first += 1
    result = zeros(&root, n, n - first)
    for j in range(first, n):
        for i in range(n):
            root[i * (n - first) + j - first] = vectors[j * n + i] / sqrt(values[j])
    return result


cdef product(left, right, bint transposed=False):
    """Return ``left @ right``, or ``left.T @ right``."""
    cdef int inner = len(right), width = right.shape[1]
    cdef int height = left.shape[1] if transposed else len(left)
    cdef double *entries
    left, right = contiguous(left), contiguous(right)
    cdef const double *a = doubles(left, height * inner)
    cdef const double *b = doubles(right, inner * width)
    result = zeros(&entries, height, width)
    multiply(a, b, entries, height, inner, width, transposed)
    return result


cpdef congruent(directions, matrix):
    """Return D' M D."""
    return product(directions, product(matrix, directions), True)


def orthonormal_under(directions, matrix, double least):
    """Return combinations D of the directions with D' M D = I, less those of no size."""
    return product(directions, inverse_root(congruent(directions, matrix), least))


def largest_size(theta, Py_ssize_t first, Py_ssize_t stop):
    """Return the largest absolute value in ``theta[first:stop]``, or 0."""
    cdef Py_ssize_t j, n = len(theta)
    cdef double largest = 0
    theta = contiguous(theta)
    cdef const double *values = doubles(theta, n)
    for j in range(max(first, 0), min(stop, n)):
        largest = max(largest, fabs(values[j]))
    return largest


def largest_predictor(columns, theta, int first, offsets):
    """Return the maximum of ``columns @ theta[first:] + offsets``."""
    cdef Py_ssize_t t, n = len(offsets)
    cdef int width = columns.shape[1]
    cdef double largest = -INFINITY
    if first + width > len(theta):
        raise ValueError("The arrays do not match.")
    theta = contiguous(theta)
    cdef const double *rows = doubles(columns, n * width)
    cdef const double *coefficients = doubles(theta, len(theta)) + first
    cdef const double *added = doubles(offsets, n)
    for t in range(n):
        largest = max(largest, added[t] + dot(rows + t * width, coefficients, width))
    return largest


cdef inline double long_dot(const double *x, const double *y, Py_ssize_t n) noexcept nogil:
    cdef double a = 0, b = 0, c = 0, d = 0
    cdef Py_ssize_t t
    for t in range(0, n - 3, 4):
        a += x[t] * y[t]
        b += x[t + 1] * y[t + 1]
        c += x[t + 2] * y[t + 2]
        d += x[t + 3] * y[t + 3]
    return a + b + c + d + dot(x + n - n % 4, y + n - n % 4, n % 4)


def clear_triangle(matrix):
    """Return R of the QR decomposition and its inverse, by modified Gram-Schmidt.

    Return None unless the columns are clearly independent, and of ordinary size.
    """
    cdef Py_ssize_t t, n = len(matrix)
    cdef int i, j, k, width = matrix.shape[1]
    cdef double before, after, overlap
    if n < width:
        return None
    copied = np.array(matrix.T, dtype=float, order="C")
    cdef double *triangle
    cdef double *inverse
    cdef double *column
    results = zeros(&triangle, width, width), zeros(&inverse, width, width)
    cdef double *columns = doubles(copied, width * n)
    for j in range(width):
        column = columns + j * n
        before = long_dot(column, column, n)
        for i in range(j):
            triangle[i * width + j] = overlap = long_dot(columns + i * n, column, n)
            for t in range(n):
                column[t] -= overlap * columns[i * n + t]
        after = long_dot(column, column, n)
        if not (1e-200 < before < 1e200 and after > 1e-10 * before):
            return None
        triangle[j * width + j] = sqrt(after)
        inverse[j * width + j] = 1 / sqrt(after)
        rescale(column, n, inverse[j * width + j])
        for i in range(j):
            for k in range(i, j):
                inverse[i * width + j] -= inverse[i * width + k] * triangle[k * width + j]
            inverse[i * width + j] *= inverse[j * width + j]
    return results
