# Row-major matrices so small that a call to LAPACK would cost more than the work.

from libc.math cimport sqrt
from libc.string cimport memcpy, memset


cdef inline void clear(double *x, Py_ssize_t n) noexcept nogil:
    memset(x, 0, n * sizeof(double))


cdef inline void copy(double *target, const double *source, Py_ssize_t n) noexcept nogil:
    memcpy(target, source, n * sizeof(double))


cdef inline void rescale(double *x, Py_ssize_t n, double factor) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        x[i] *= factor


cdef inline double dot(const double *x, const double *y, int n) noexcept nogil:
    cdef double total = 0
    cdef int i
    for i in range(n):
        total += x[i] * y[i]
    return total


cdef inline void multiply(
    const double *a, const double *b, double *out, int height, int inner, int width,
    bint transposed,
) noexcept nogil:
    """Set `out` to a b, or to a' b."""
    cdef int i, j, k
    cdef int down = 1 if transposed else inner, across = height if transposed else 1
    cdef double total
    for i in range(height):
        for j in range(width):
            total = 0
            for k in range(inner):
                total += a[i * down + k * across] * b[k * width + j]
            out[i * width + j] = total


cdef inline bint cholesky(double *a, int n) noexcept nogil:
    """Factor the lower triangle in place; false unless positive definite."""
    cdef int i, j
    cdef double rest
    for i in range(n):
        for j in range(i):
            rest = a[i * n + j] - dot(a + i * n, a + j * n, j)
            a[i * n + j] = rest / a[j * n + j]
        rest = a[i * n + i] - dot(a + i * n, a + i * n, i)
        if not rest > 0:
            return False
        a[i * n + i] = sqrt(rest)
    return True


cdef inline void solve_lower(const double *lower, double *x, int n) noexcept nogil:
    cdef int i
    for i in range(n):
        x[i] = (x[i] - dot(lower + i * n, x, i)) / lower[i * n + i]


cdef inline void solve_transposed(const double *lower, double *x, int n) noexcept nogil:
    cdef int i, j
    for i in range(n - 1, -1, -1):
        for j in range(i + 1, n):
            x[i] -= lower[j * n + i] * x[j]
        x[i] /= lower[i * n + i]


cdef inline void solve_factored(const double *lower, double *x, int n) noexcept nogil:
    solve_lower(lower, x, n)
    solve_transposed(lower, x, n)


cdef inline double next_stretch(
    double stretch, double gain, double decrement
) noexcept nogil:
    """Return the factor for the next Newton step, which grows while gains are linear.

    Far from a mode, the information that replaces the curvature can be far too large.
    """
    return 4 * stretch if decrement > 0.01 and gain > 0.8 * stretch * decrement else 1
