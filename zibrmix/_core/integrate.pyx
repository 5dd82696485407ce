"""Each subject's marginal log-likelihood, score and Hessian, from weighted nodes.

Quadrature and importance sampling differ only in `place`.
"""

import numpy as np

from libc.math cimport INFINITY, M_PI, NAN, exp, log
from libc.stdint cimport uint32_t, uint64_t

from .kernel cimport Kernel, Task, Workspace
from .linalg cimport cholesky, clear, dot, rescale, solve_factored
from .streams cimport next_bits, open_stream
from .sweeps cimport BATCH, MAX_EFFECTS, OBSERVED, VALUE_ONLY, Rows


cdef enum:
    REPLICATES = 4
    TABLE_BITS = 16

N_REPLICATES = REPLICATES
TABLE_SIZE = 1 << TABLE_BITS


cdef class Nodes:
    """Standardised nodes: `counts[i]` of them for subject i, who is skipped at 0."""

    cdef const Py_ssize_t[::1] counts

    cdef void place(
        self, Py_ssize_t subject, Py_ssize_t first, int n, double *x, double *log_weight
    ) noexcept nogil:
        pass


cdef class Grid(Nodes):
    """Quadrature: subject i takes the columns of `table` from `starts[i]` on.

    The last row of `table` has log weights for the integrand times exp(-z'z / 2).
    """

    cdef const double[:, ::1] table
    cdef const Py_ssize_t[::1] starts

    def __init__(self, table, starts, counts):
        self.table, self.starts, self.counts = table, starts, counts

    cdef void place(
        self, Py_ssize_t subject, Py_ssize_t first, int n, double *x, double *log_weight
    ) noexcept nogil:
        cdef int a, k, q = self.table.shape[0] - 1
        first += self.starts[subject]
        for k in range(n):
            log_weight[k] = self.table[q, first + k]
        for a in range(q):
            for k in range(n):
                x[a * BATCH + k] = self.table[a, first + k]


cdef class Draws(Nodes):
    """Importance sampling, in four interleaved replicates.

    Each replicate of each subject shifts the uniform `points` at random; without
    points, draws are independent. `table` has the proposal's quantiles and log density.
    """

    cdef const uint32_t[:, ::1] points
    cdef const double[:, ::1] table
    cdef uint64_t seed
    cdef int q
    cdef bint stratified

    def __init__(self, int q, points, table, counts, uint64_t seed):
        self.q, self.points, self.table = q, points, table
        self.counts, self.seed, self.stratified = counts, seed, points is not None

    cdef void place(
        self, Py_ssize_t subject, Py_ssize_t first, int n, double *x, double *log_weight
    ) noexcept nogil:
        cdef uint64_t stream = open_stream(self.seed, subject)
        cdef uint32_t shifts[REPLICATES]
        cdef uint32_t uniform
        cdef int a, k
        cdef double constant = -log(self.counts[subject]) - 0.5 * self.q * log(2 * M_PI)
        if not self.stratified:
            stream = open_stream(stream, first)
        for k in range(n):
            log_weight[k] = constant
        for a in range(self.q):
            for k in range(REPLICATES):
                shifts[k] = next_bits(&stream) >> 32
            for k in range(n):
                if self.stratified:
                    uniform = self.points[a, (first + k) // REPLICATES]
                    uniform += shifts[k % REPLICATES]
                else:
                    uniform = next_bits(&stream) >> 32
                uniform >>= 32 - TABLE_BITS
                x[a * BATCH + k] = self.table[uniform, 0]
                log_weight[k] -= self.table[uniform, 1]


cdef class Integration(Task):
    cdef Kernel kernel
    cdef Nodes nodes
    cdef const double[:, ::1] thetas
    cdef double[:, ::1] centres, scores, means
    cdef double[:, :, ::1] scales, hessians, covariances, slopes
    cdef double[::1] values, variances
    cdef double mode_tolerance
    cdef bint derivatives, follow_mode

    cdef void visit(self, Workspace *w, Py_ssize_t subject, int chunk) noexcept nogil:
        cdef int a, r, q = self.kernel.q, size = self.kernel.n_params + q
        cdef double totals[REPLICATES]
        cdef double total = 0, spread = 0, peak
        if self.nodes.counts[subject] == 0:
            return
        self.kernel.load(w, subject, &self.thetas[subject % self.thetas.shape[0], 0])
        if self.mode_tolerance > 0:
            self.kernel.find_mode(
                w, &self.centres[subject, 0], &self.scales[subject, 0, 0],
                self.mode_tolerance,
            )
        peak = self.sum_nodes(w, subject, totals)
        for r in range(REPLICATES):
            total += totals[r]
        for r in range(REPLICATES):
            spread += (REPLICATES * totals[r] / total - 1) ** 2
        for a in range(q):
            peak += log(self.scales[subject, a, a])
        self.values[subject] = peak + log(total) if total > 0 else NAN
        self.variances[subject] = spread / (REPLICATES * (REPLICATES - 1))
        if self.derivatives:
            self.kernel.scale_moments(w, 1 / total)
            rescale(w.products, size * size + (q + 1) * (q + 1), 1 / total)
            self.apply_louis(w, subject)

    cdef void fill_batch(
        self, Workspace *w, Py_ssize_t subject, Py_ssize_t first, int n, int padded
    ) noexcept nogil:
        cdef int a, b, k, q = self.kernel.q
        cdef double *z
        cdef double scale, centre
        self.nodes.place(subject, first, n, w.scratch, w.value)
        for k in range(n, padded):
            w.value[k] = -INFINITY
        for a in range(q):
            z, centre = w.z + (a + 1) * BATCH, self.centres[subject, a]
            for k in range(padded):
                z[k] = centre
            for b in range(a, q):
                scale = self.scales[subject, b, a]
                for k in range(n):
                    z[k] += scale * w.scratch[b * BATCH + k]

    cdef double sum_nodes(
        self, Workspace *w, Py_ssize_t subject, double *totals
    ) noexcept nogil:
        """Accumulate the weights relative to the largest, and return its log."""
        cdef int k, n, padded, q = self.kernel.q, size = self.kernel.n_params + q
        cdef int lanes = self.kernel.sweeps.lanes
        cdef int n_products = size * size + (q + 1) * (q + 1)
        cdef Py_ssize_t first = 0, count = self.nodes.counts[subject]
        cdef double peak = -INFINITY, previous, shrink
        clear(totals, REPLICATES)
        if self.derivatives:
            self.kernel.scale_moments(w, 0)
            clear(w.products, n_products)
        while first < count and not self.kernel.interrupted:
            n = min(self.kernel.batch, count - first)
            padded = (n + lanes - 1) // lanes * lanes
            self.fill_batch(w, subject, first, n, padded)
            self.kernel.at_nodes(w, padded, OBSERVED if self.derivatives else VALUE_ONLY)
            previous = peak
            for k in range(n):
                peak = max(peak, w.value[k])
            if first > 0 and peak > previous:
                shrink = exp(previous - peak)
                rescale(totals, REPLICATES, shrink)
                if self.derivatives:
                    self.kernel.scale_moments(w, shrink)
                    rescale(w.products, n_products, shrink)
            for k in range(padded):
                # The floor keeps slow subnormal numbers out of the products.
                w.weight[k] = max(w.value[k] - peak, -200.0)
            self.kernel.sweeps.exp(w.weight, padded)
            for k in range(n):
                totals[k % REPLICATES] += w.weight[k]
            if self.derivatives:
                self.kernel.add_moments(w, padded)
                self.kernel.node_scores(w, padded)
                self.kernel.sweeps.add_products(
                    w.scores, size, padded, w.weight, w.products
                )
                self.kernel.sweeps.add_products(
                    w.z, q + 1, padded, w.weight, w.products + size * size
                )
            first += n
        return peak

    cdef void add_shift_derivatives(
        self, Workspace *w, double *score, double *hessian
    ) noexcept nogil:
        """Extend the score and lower Hessian by q parameters that translate z."""
        cdef int a, b, j, k, q = self.kernel.q, p = self.kernel.n_params, slots = q + 2
        cdef Py_ssize_t t
        cdef double slope
        cdef double *line
        cdef const double *first
        cdef const double *second
        cdef const double *design
        cdef Rows *rows
        for k in range(self.kernel.n_parts):
            rows = &w.rows[k]
            for t in range(rows.n):
                first = rows.moments + t * (slots + 1) * slots
                second, design = first + slots, rows.design + t * rows.n_columns
                for a in range(q):
                    slope = rows.predictor[(a + 1) * rows.stride + t]
                    line = hessian + (p + a) * (p + q)
                    score[p + a] += slope * first[0]
                    for j in range(rows.n_columns):
                        line[rows.parameter[j]] += design[j] * (
                            slope * second[rows.slot[j]]
                            + (first[0] if rows.slot[j] == a + 1 else 0)
                        )
                    for b in range(a + 1):
                        line[p + b] += (
                            slope * second[0] * rows.predictor[(b + 1) * rows.stride + t]
                        )

    cdef void set_slopes(self, Py_ssize_t subject, const double *hessian) noexcept nogil:
        """Find how far the posterior of z moves with each parameter."""
        cdef int a, b, j, q = self.kernel.q, p = self.kernel.n_params, size = p + q
        cdef double root[MAX_EFFECTS * MAX_EFFECTS]
        for a in range(q):
            for b in range(a + 1):
                root[a * q + b] = -hessian[(p + a) * size + p + b]
        if cholesky(root, q):
            for j in range(p):
                for a in range(q):
                    self.slopes[subject, j, a] = hessian[(p + a) * size + j]
                solve_factored(root, &self.slopes[subject, j, 0], q)

    cdef void apply_louis(self, Workspace *w, Py_ssize_t subject) noexcept nogil:
        """Louis's identity, with nodes that follow the posterior as theta moves.

        With nodes at rest, a well-determined subject's Hessian is a small difference
        of two huge terms. Translating z leaves the integral as it is, and removes both.
        """
        cdef int a, b, i, j, q = self.kernel.q, p = self.kernel.n_params, size = p + q
        cdef const double *z_products = w.products + size * size
        cdef double *hessian = w.products + size * size + (q + 1) * (q + 1)
        cdef double *score = hessian + size * size
        cdef const double *slopes = &self.slopes[subject, 0, 0]
        cdef int moving = q if self.follow_mode else 0
        clear(hessian, size * size + size)
        self.kernel.add_derivatives(w, score, hessian, size)
        self.add_shift_derivatives(w, score, hessian)
        for a in range(q):
            self.means[subject, a] = z_products[(a + 1) * (q + 1)]
            score[p + a] -= self.means[subject, a]
            hessian[(p + a) * (size + 1)] -= 1
            for b in range(a + 1):
                self.covariances[subject, a, b] = (
                    z_products[(a + 1) * (q + 1) + b + 1]
                    - self.means[subject, a] * self.means[subject, b]
                )
                self.covariances[subject, b, a] = self.covariances[subject, a, b]
        self.set_slopes(subject, hessian)

        for i in range(size):
            for j in range(i + 1):
                hessian[i * size + j] += w.products[i * size + j] - score[i] * score[j]
                hessian[j * size + i] = hessian[i * size + j]
        for i in range(size):
            for j in range(p):
                hessian[i * size + j] += dot(hessian + i * size + p, slopes + j * q, moving)
        for i in range(p):
            self.scores[subject, i] = score[i] + dot(score + p, slopes + i * q, moving)
            for j in range(i + 1):
                for a in range(moving):
                    hessian[i * size + j] += slopes[i * q + a] * hessian[(p + a) * size + j]
                self.hessians[subject, i, j] = hessian[i * size + j]
                self.hessians[subject, j, i] = hessian[i * size + j]


def integrate(
    Kernel kernel, theta, Nodes nodes, centres, scales, *,
    double mode_tolerance, bint follow_mode, bint derivatives,
):
    """Integrate over z for every subject, with nodes at centre + scale' x.

    A positive `mode_tolerance` first moves `centres` and `scales`, in place, to the
    posterior modes. Returns the fields of `estimation.likelihood.Subjects`.
    """
    n, p, q = kernel.n_subjects, kernel.n_params, kernel.q
    if len(nodes.counts) != n or scales.shape != (n, q, q):
        raise ValueError("The arrays do not match the kernel.")
    cdef Integration task = Integration()
    task.kernel, task.nodes, task.thetas = kernel, nodes, kernel.rows_of(theta)
    task.centres, task.scales, task.mode_tolerance = centres, scales, mode_tolerance
    task.follow_mode, task.derivatives = follow_mode, derivatives
    results = [np.zeros(n), np.zeros(n)]
    task.values, task.variances = results
    shapes = [(p,), (p, p), (q,), (q, q), (p, q)]
    results += [np.zeros((n if derivatives else 0, *shape)) for shape in shapes]
    if derivatives:
        task.scores, task.hessians, task.means, task.covariances, task.slopes = results[2:]
    with nogil:
        kernel.run(task)
    return results


def add_up(
    const double[:] values, const double[:, :] scores, const double[:, :, :] hessians
):
    """Sum over the subjects, in their order."""
    cdef Py_ssize_t subject
    cdef int i, j, p = scores.shape[1]
    cdef double total = 0
    arrays = np.zeros(p), np.zeros((p, p))
    cdef double[::1] score = arrays[0]
    cdef double[:, ::1] hessian = arrays[1]
    for subject in range(values.shape[0]):
        total += values[subject]
        for i in range(p):
            score[i] += scores[subject, i]
            for j in range(p):
                hessian[i, j] += hessians[subject, i, j]
    return total, *arrays
