"""The posterior mode of a subject's effects and its serial process, and its curvature.

The curvature is tridiagonal in the process, with a border for the other effects, so the
work grows with the length of the series and no faster.
"""

from libc.math cimport isfinite

from .linalg cimport cholesky, clear, copy, dot, next_stretch, rescale, solve_factored
from .sweeps cimport BATCH, EXPECTED, OBSERVED, PAD

# The observed curvature, less that of points in a convex tail. The other points must keep
# theirs, or the search would miss their peaks.
cdef int CONCAVE_ROWS = -1


cdef Py_ssize_t series_size(Py_ssize_t n, int m, int p) noexcept nogil:
    return (4 + 2 * m + p) * n + m * p


cdef void lay_out(Series *s, double *memory) noexcept nogil:
    s.curvatures, s.pivots, s.on_z = memory, memory + s.n, memory + 2 * s.n
    s.w_moves = s.on_z + s.m * s.n
    s.z_moves = s.w_moves + s.p * s.n
    s.spare = s.z_moves + s.m * s.p  # (2 + m) n


cdef void solve_path(const Series *s, double *x) noexcept nogil:
    """Divide by the curvature of w."""
    cdef Py_ssize_t t
    for t in range(1, s.n):
        x[t] += link(s, t, LINK_B) * x[t - 1] / s.pivots[t - 1]
    x[s.n - 1] /= s.pivots[s.n - 1]
    for t in range(s.n - 2, -1, -1):
        x[t] = (x[t] + link(s, t + 1, LINK_B) * x[t + 1]) / s.pivots[t]


cdef void solve_all(const Series *s, double *of_z, double *of_w) noexcept nogil:
    """Divide by the whole curvature."""
    cdef Py_ssize_t t
    cdef int a
    for a in range(s.m):
        of_z[a] += dot(s.on_z + a * s.n, of_w, s.n)
    solve_factored(s.z_root, of_z, s.m)
    solve_path(s, of_w)
    for a in range(s.m):
        for t in range(s.n):
            of_w[t] += s.on_z[a * s.n + t] * of_z[a]


cdef double at_path(
    Kernel kernel, Workspace *w, Series *s, int order, double *of_z, double *of_w
) noexcept nogil:
    """Return the log posterior, with its gradient, and factor its curvature."""
    cdef int a, b, m = s.m, q = m + 1
    cdef Py_ssize_t t
    cdef double effects[MAX_EFFECTS]
    cdef double gradient[MAX_EFFECTS]
    cdef double curvature[MAX_EFFECTS * MAX_EFFECTS]
    cdef double *border = s.spare + 2 * s.n
    cdef double value = -0.5 * dot(s.z, s.z, m), pull
    cdef bint is_concave = True
    cdef int kind = OBSERVED if order == CONCAVE_ROWS else order
    copy(effects, s.z, m)
    clear(s.z_root, m * m)
    for a in range(m):
        of_z[a], s.z_root[a * m + a] = -s.z[a], 1
    for t in range(s.n):
        kernel.load(w, s.first + t, s.theta)
        effects[m], pull = s.w[t], prior_product(s, s.w, t, 0)
        clear(gradient, q)
        clear(curvature, q * q)
        value += kernel.sweeps.at_point(&w.rows[0], effects, kind, gradient, curvature)
        if order == CONCAVE_ROWS and curvature[m * q + m] < 0:
            clear(curvature, q * q)
        value -= 0.5 * s.w[t] * pull
        of_w[t] = gradient[m] - pull
        s.curvatures[t] = s.pivots[t] = prior_diagonal(s, t, 0) + curvature[m * q + m]
        if t > 0:
            s.pivots[t] -= link(s, t, LINK_B) * link(s, t, LINK_B) / s.pivots[t - 1]
        is_concave = is_concave and s.pivots[t] > 0
        for a in range(m):
            of_z[a] += gradient[a]
            border[a * s.n + t] = s.on_z[a * s.n + t] = -curvature[m * q + a]
            for b in range(a + 1):
                s.z_root[a * m + b] += curvature[a * q + b]
    kernel.account(w, s.n * PAD)
    for a in range(m):
        solve_path(s, s.on_z + a * s.n)
        for b in range(a + 1):
            s.z_root[a * m + b] -= dot(s.on_z + a * s.n, border + b * s.n, s.n)
    if not (is_concave and cholesky(s.z_root, m)) and order != EXPECTED:
        kind = CONCAVE_ROWS if order == OBSERVED else EXPECTED
        return at_path(kernel, w, s, kind, of_z, of_w)
    return value


cdef void move(Series *s, const double *of_z, const double *of_w, double by) noexcept nogil:
    cdef Py_ssize_t t
    for t in range(s.m):
        s.z[t] += by * of_z[t]
    for t in range(s.n):
        s.w[t] += by * of_w[t]


cdef void find_path(Kernel kernel, Workspace *w, Series *s) noexcept nogil:
    """Move z and w to their mode, by Newton's method."""
    cdef double of_z[MAX_EFFECTS]
    cdef double z_step[MAX_EFFECTS]
    cdef double *of_w = s.spare
    cdef double *w_step = s.spare + s.n
    cdef double value, previous, decrement, stretch = 1
    if not isfinite(dot(s.z, s.z, s.m) + dot(s.w, s.w, s.n)):
        clear(s.z, s.m)
        clear(s.w, s.n)
    value = at_path(kernel, w, s, OBSERVED, of_z, of_w)
    for _ in range(200):
        copy(z_step, of_z, s.m)
        copy(w_step, of_w, s.n)
        solve_all(s, z_step, w_step)
        decrement = dot(z_step, of_z, s.m) + dot(w_step, of_w, s.n)
        if decrement > 1e-4:
            rescale(z_step, s.m, stretch)
            rescale(w_step, s.n, stretch)
        move(s, z_step, w_step, 1)
        if not decrement > 1e-4 or kernel.interrupted:
            break
        previous = value
        for _ in range(60):
            value = at_path(kernel, w, s, OBSERVED, of_z, of_w)
            if value >= previous:
                break
            rescale(z_step, s.m, 0.5)
            rescale(w_step, s.n, 0.5)
            move(s, z_step, w_step, -1)
        stretch = next_stretch(stretch, value - previous, decrement)


cdef void follow_parameters(Kernel kernel, Workspace *w, Series *s) noexcept nogil:
    """Find how far the mode moves with each parameter."""
    cdef int a, j, k, m = s.m, p = s.p, size = p + m + 1, lanes = kernel.sweeps.lanes
    cdef Py_ssize_t t
    cdef double of_z[MAX_EFFECTS]
    cdef double *hessian = w.products
    clear(s.z_moves, m * p)
    clear(w.weight, lanes)
    w.weight[0] = 1
    for t in range(s.n):
        kernel.load(w, s.first + t, s.theta)
        for a in range(m + 1):
            for k in range(lanes):
                w.z[(a + 1) * BATCH + k] = s.z[a] if a < m else s.w[t]
        clear(w.value, lanes)
        clear(hessian, size * size + size)
        kernel.sweeps.at_nodes(&w.rows[0], w.z, lanes, OBSERVED, w.value)
        kernel.scale_moments(w, 0)
        kernel.add_moments(w, lanes)
        kernel.add_derivatives(w, hessian + size * size, hessian, True)
        for j in range(p):
            s.w_moves[j * s.n + t] = hessian[(p + m) * size + j]
            for a in range(m):
                s.z_moves[a * p + j] += hessian[(p + a) * size + j]
        s.w_moves[s.parameter * s.n + t] = -prior_product(s, s.w, t, 1)
    for j in range(p):
        for a in range(m):
            of_z[a] = s.z_moves[a * p + j]
        solve_all(s, of_z, s.w_moves + j * s.n)
        for a in range(m):
            s.z_moves[a * p + j] = of_z[a]


cdef void path_variances(const Series *s, double *variances) noexcept nogil:
    """Give the variance of each w, given z, under the normal approximation."""
    cdef Py_ssize_t t
    cdef double gain
    variances[s.n - 1] = 1 / s.pivots[s.n - 1]
    for t in range(s.n - 2, -1, -1):
        gain = link(s, t + 1, LINK_B) / s.pivots[t]
        variances[t] = 1 / s.pivots[t] + gain * gain * variances[t + 1]
