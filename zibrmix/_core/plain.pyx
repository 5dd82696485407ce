"""The likelihood with all random effects at zero, which needs no loop over subjects."""

from .arrays cimport doubles, load_numpy, zeros
from .kernel cimport CHUNK_ROWS, Kernel, Workspace
from .linalg cimport copy
from .sweeps cimport Rows

load_numpy()


cdef double add_subjects(
    Kernel kernel, Py_ssize_t first, Py_ssize_t stop, const double *theta,
    double *score, double *hessian,
) noexcept nogil:
    """Return the log-likelihood of a run of subjects, and add its derivatives."""
    cdef Workspace *w = &kernel.workspaces[0]
    cdef Py_ssize_t row, end
    cdef double value = 0
    cdef int k
    for k in range(kernel.n_parts):
        row, end = kernel.parts[k].starts[first], kernel.parts[k].starts[stop]
        while row < end:
            kernel.load_rows(w, k, row, min(row + CHUNK_ROWS, end), theta)
            value += kernel.sweeps.at_zero(&w.rows[k])
            kernel.sweeps.add_derivatives(&w.rows[k], -1, score, hessian, kernel.n_params)
            row += CHUNK_ROWS
    return value


def without_effects(Kernel kernel, theta, skipped):
    """Return the value, score and Hessian, less the subjects in the sorted `skipped`."""
    cdef int i, j, p = kernel.n_params
    cdef Py_ssize_t first = 0, stop
    cdef double value = 0
    cdef double *score
    cdef double *hessian
    arrays = zeros(&score, p), zeros(&hessian, p, p)
    cdef const double *given = doubles(theta, p)
    for stop in (*skipped, kernel.n_subjects):
        if not first <= stop <= kernel.n_subjects:
            raise ValueError("The arrays do not match the kernel.")
        with nogil:
            value += add_subjects(kernel, first, stop, given, score, hessian)
        first = stop + 1
    for i in range(p):
        for j in range(i):
            hessian[j * p + i] = hessian[i * p + j]
    return value, *arrays


def row_derivatives(Kernel kernel, predictors):
    """Return each row's derivative in each predictor. They replace the kernel's offsets."""
    cdef Workspace *w = &kernel.workspaces[0]
    cdef Py_ssize_t t, first = 0, n = kernel.parts[0].starts[kernel.n_subjects]
    cdef int k, m = w.rows[0].n_predictors
    cdef double *out
    if kernel.n_params or kernel.n_parts != 1:
        raise ValueError("The arrays do not match the kernel.")
    cdef const double *given = doubles(predictors, m * n)
    cdef const Rows *rows = &kernel.parts[0].rows
    for k in range(m):
        copy(<double *>rows.offsets + k * rows.column_step, given + k * n, n)
    derivatives = zeros(&out, m, n)
    while first < n:
        kernel.load_rows(w, 0, first, min(first + CHUNK_ROWS, n), NULL)
        kernel.sweeps.at_zero(&w.rows[0])
        for t in range(w.rows[0].n):
            for k in range(m):
                out[k * n + first + t] = w.rows[0].moments[
                    w.rows[0].first_slot[k] * w.rows[0].stride + t
                ]
        first += CHUNK_ROWS
    return derivatives
