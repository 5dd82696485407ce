"""Newton steps and small factorisations, without the overhead of NumPy's calls."""

import numpy as np
from scipy.linalg.lapack import dsyev

from libc.math cimport INFINITY, copysign, fabs, isfinite, sqrt

from .buffers cimport doubles
from .linalg cimport cholesky, clear, copy, dot, rescale, solve_factored


cdef double LEAST_CURVATURE = 1e-9
cdef double REACH = 2.0  # the longest step along any axis, unless theta is already far out
cdef double SADDLE_CURVATURE = -1e-3


def ascent(theta, double value, gradient, hessian):
    """Return a step uphill and the gain that it promises; infinite if anything is NaN."""
    cdef Py_ssize_t i, j, n = len(gradient)
    gradient, hessian = np.ascontiguousarray(gradient), np.ascontiguousarray(hessian)
    result, scratch = np.zeros(n), np.empty((n, n))
    cdef const double *slopes = doubles(gradient, n)
    cdef const double *bends = doubles(hessian, n * n)
    cdef double *step = doubles(result, n)
    cdef double *root = doubles(scratch, n * n)
    for i in range(n):
        value += slopes[i]
        for j in range(n):
            value += bends[i * n + j]
            root[i * n + j] = (LEAST_CURVATURE if i == j else 0) - bends[i * n + j]
    if not isfinite(value) or n == 0:
        return result, 0.0 if isfinite(value) else INFINITY
    if cholesky(root, n):
        copy(step, slopes, n)
        solve_factored(root, step, n)
        if dot(step, step, n) <= REACH * REACH:
            return result, 0.5 * dot(step, slopes, n)
    theta = np.ascontiguousarray(theta)
    return result, step_by_axes(doubles(theta, n), slopes, hessian, step)


cdef double step_by_axes(
    const double *theta, const double *gradient, hessian, double *step
) except? -1:
    """Go uphill along each principal axis, within reach, and return the gain."""
    cdef int i, j, n = len(hessian)
    sizes, columns = principal_axes(hessian)
    cdef const double *bends = doubles(sizes, n)
    cdef const double *axes = doubles(columns.T, n * n)
    cdef double slope, along, reach, gain = 0
    clear(step, n)
    for j in range(n):
        slope = dot(gradient, axes + j * n, n)
        along = slope / max(fabs(bends[j]), LEAST_CURVATURE)
        if j == n - 1 and -bends[j] < SADDLE_CURVATURE:
            # At a standard deviation of zero the slope is zero even when it is a minimum.
            along = copysign(max(fabs(along), min(0.5, 1 / sqrt(bends[j]))), slope)
        reach = max(REACH, 0.5 * fabs(dot(theta, axes + j * n, n)))
        along = max(-reach, min(reach, along))
        gain += slope * along + 0.5 * bends[j] * along * along
        for i in range(n):
            step[i] += along * axes[j * n + i]
    return gain


def principal_axes(matrix):
    """Do what `numpy.linalg.eigh` does for one matrix, with the axes in Fortran order."""
    if len(matrix) == 0:
        return np.zeros(0), np.zeros((0, 0))
    sizes, axes, failure = dsyev(matrix, lower=True)
    if failure:
        raise np.linalg.LinAlgError("Eigenvalues did not converge")
    return sizes, axes


def largest_predictor(columns, theta, int first, offsets):
    """Return the maximum of ``columns @ theta[first:] + offsets``."""
    cdef Py_ssize_t t, n = len(offsets)
    cdef int width = columns.shape[1]
    cdef double largest = -INFINITY
    if first + width > len(theta):
        raise ValueError("The arrays do not match.")
    theta = np.ascontiguousarray(theta)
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
    results = np.zeros((width, width)), np.zeros((width, width))
    cdef double *columns = doubles(copied, width * n)
    cdef double *triangle = doubles(results[0], width * width)
    cdef double *inverse = doubles(results[1], width * width)
    cdef double *column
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
