"""Small factorisations and maxima, without the overhead of NumPy's calls."""

import numpy as np
from scipy.linalg.lapack import dsyevd

from libc.math cimport INFINITY, fabs, sqrt

from .arrays cimport contiguous, doubles, load_numpy, zeros
from .linalg cimport dot, rescale

load_numpy()


def principal_axes(matrix):
    """Do what `numpy.linalg.eigh` does for one matrix, with the axes in Fortran order."""
    if len(matrix) == 0:
        return np.zeros(0), np.zeros((0, 0))
    sizes, axes, failure = dsyevd(matrix, lower=True)
    if failure:
        raise np.linalg.LinAlgError("Eigenvalues did not converge")
    return sizes, axes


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
