"""Each subject's marginal log-likelihood, score and Hessian, from weighted nodes.

Quadrature and importance sampling differ only in `place`.
"""

from libc.math cimport INFINITY, M_PI, NAN, exp, log, sqrt
from libc.stdint cimport uint32_t, uint64_t

from .arrays cimport contiguous, doubles, integers, load_numpy, zeros
from .kernel cimport Kernel, Results, Task, Workspace
from .linalg cimport cholesky, clear, copy, dot, rescale, solve_factored
from .streams cimport next_bits, open_stream
from .sweeps cimport BATCH, EXPECTED, MAX_EFFECTS, OBSERVED, VALUE_ONLY

load_numpy()


cdef enum:
    REPLICATES = 4
    TABLE_BITS = 16

N_REPLICATES = REPLICATES
TABLE_SIZE = 1 << TABLE_BITS


cdef class Nodes:
    """Standardised nodes: `counts[i]` of them for subject i, who is skipped at 0."""

    cdef const Py_ssize_t *counts
    cdef Py_ssize_t n_subjects
    cdef int q
    cdef tuple arrays  # which the pointers read

    def __init__(self, int q, counts, *others):
        self.q, self.n_subjects, self.arrays = q, len(counts), (counts, *others)
        self.counts = integers(counts, self.n_subjects)

    cdef void place(
        self, Py_ssize_t subject, Py_ssize_t first, int n, double *x, double *log_weight
    ) noexcept nogil:
        pass


cdef class Grid(Nodes):
    """Quadrature: subject i takes the columns of `table` from `starts[i]` on.

    The last row of `table` has log weights for the integrand times exp(-z'z / 2).
    """

    cdef const double *table
    cdef const Py_ssize_t *starts
    cdef Py_ssize_t width

    def __init__(self, table, starts, counts):
        super().__init__(len(table) - 1, counts, table, starts)
        self.table, self.width = doubles(table, table.size), table.shape[1]
        self.starts = integers(starts, self.n_subjects)

    cdef void place(
        self, Py_ssize_t subject, Py_ssize_t first, int n, double *x, double *log_weight
    ) noexcept nogil:
        cdef const double *columns = self.table + self.starts[subject] + first
        cdef int a
        copy(log_weight, columns + self.q * self.width, n)
        for a in range(self.q):
            copy(x + a * BATCH, columns + a * self.width, n)


cdef class ProductGrid(Nodes):
    """Quadrature with a rule of its own along each axis of each subject.

    That of subject i and axis a has `sizes[i, a]` columns of `table` from `starts[i, a]`
    on. The two rows of `table` are nodes and log weights, as for a `Grid`.
    """

    cdef const double *table
    cdef const Py_ssize_t *starts
    cdef const Py_ssize_t *sizes
    cdef Py_ssize_t width

    def __init__(self, table, starts, sizes, counts):
        super().__init__(sizes.shape[1], counts, table, starts, sizes)
        self.table, self.width = doubles(table, table.size), table.shape[1]
        self.starts = integers(starts, self.n_subjects * self.q)
        self.sizes = integers(sizes, self.n_subjects * self.q)

    cdef void place(
        self, Py_ssize_t subject, Py_ssize_t first, int n, double *x, double *log_weight
    ) noexcept nogil:
        cdef const double *columns
        cdef Py_ssize_t size, digit, left, run = 1  # nodes in a row that share a digit
        cdef int a, k
        clear(log_weight, n)
        for a in range(self.q):
            columns = self.table + self.starts[subject * self.q + a]
            size = self.sizes[subject * self.q + a]
            digit, left = first // run % size, run - first % run
            for k in range(n):
                x[a * BATCH + k] = columns[digit]
                log_weight[k] += columns[self.width + digit]
                left -= 1
                if left == 0:
                    digit, left = digit + 1 if digit + 1 < size else 0, run
            run *= size


cdef class Draws(Nodes):
    """Importance sampling, in four interleaved replicates.

    Each replicate of each subject shifts the uniform `points` at random; without
    points, draws are independent. `table` has the proposal's quantiles and log density.
    """

    cdef const uint32_t[:, ::1] points
    cdef const double[:, ::1] table
    cdef uint64_t seed
    cdef bint stratified

    def __init__(self, int q, points, table, counts, uint64_t seed):
        super().__init__(q, counts)
        self.points, self.table = points, table
        self.seed, self.stratified = seed, points is not None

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
    cdef Nodes nodes, pilot
    cdef const double *thetas
    cdef Py_ssize_t theta_step
    cdef double *centres
    cdef double *scales
    cdef Results out
    cdef double mode_tolerance
    cdef bint derivatives, follow_mode, widen_zeros

    cdef void visit(self, Workspace *w, Py_ssize_t subject, int chunk) noexcept nogil:
        cdef int a, r, q = self.kernel.q, size = self.kernel.n_params + q
        cdef double totals[REPLICATES]
        cdef double total = 0, spread = 0, peak
        cdef double *scale = self.scales + subject * q * q
        if self.nodes.counts[subject] == 0:
            return
        self.kernel.load(w, subject, self.thetas + subject * self.theta_step)
        if self.mode_tolerance > 0:
            self.kernel.find_mode(w, self.centres + subject * q, scale, self.mode_tolerance)
            if self.is_wide(w):
                self.widen(self.centres + subject * q, scale)
            elif self.widen_zeros:
                self.narrow(w, self.centres + subject * q, scale)
            if self.pilot is not None:
                self.match_moments(w, subject)
        peak = self.sum_nodes(
            w, self.nodes, subject, totals, self.derivatives, self.derivatives
        )
        for r in range(REPLICATES):
            total += totals[r]
        for r in range(REPLICATES):
            spread += (REPLICATES * totals[r] / total - 1) ** 2
        for a in range(q):
            peak += log(scale[a * q + a])
        self.out.values[subject] = peak + log(total) if total > 0 else NAN
        self.out.variances[subject] = spread / (REPLICATES * (REPLICATES - 1))
        if self.derivatives:
            self.kernel.scale_moments(w, 1 / total)
            rescale(w.products, size * size + (q + 1) * (q + 1), 1 / total)
            self.apply_louis(w, subject)

    cdef void move_on(self, Py_ssize_t n, Py_ssize_t p, Py_ssize_t q) noexcept nogil:
        """Point at the arguments and results of the next run."""
        self.thetas += n * p
        self.centres += n * q
        self.out.values += n
        self.out.variances += n
        if self.derivatives:
            self.out.scores += n * p
            self.out.hessians += n * p * p
            self.out.means += n * q
            self.out.covariances += n * q * q
            self.out.slopes += n * p * q

    cdef bint is_wide(self, Workspace *w) noexcept nogil:
        """Tell whether the subject is a mixture's, and has only zeros."""
        cdef Py_ssize_t t
        if not self.widen_zeros:
            return False
        for t in range(w.rows[0].n):
            if w.rows[0].statistics[0][t] > 0:
                return False
        return True

    cdef void widen(self, double *centre, double *scale) noexcept nogil:
        """Spread the nodes as the prior is, and move them only toward a far mode.

        Either source can explain all zeros, so the posterior is the prior less a corner.
        """
        cdef int a, q = self.kernel.q
        rescale(centre, q, 1 - 2 / max(sqrt(dot(centre, centre, q)), 2))
        clear(scale, q * q)
        for a in range(q):
            scale[a * q + a] = 1

    cdef void narrow(self, Workspace *w, const double *mode, double *scale) noexcept nogil:
        """Where a mixture's mode is flatter than the prior, use the expected curvature."""
        cdef int a, b, q = self.kernel.q
        cdef double gradient[MAX_EFFECTS]
        cdef double root[MAX_EFFECTS * MAX_EFFECTS]
        cdef double variance
        for a in range(q):
            variance = 0
            for b in range(a, q):
                variance += scale[b * q + a] * scale[b * q + a]
            if not variance < 1.5:
                self.kernel.at_point(w, mode, EXPECTED, gradient, root)
                self.kernel.set_scale(root, scale)
                return

    cdef void match_moments(self, Workspace *w, Py_ssize_t subject) noexcept nogil:
        """Move many nodes from the mode, which may be one of two, to where the mass is."""
        cdef int a, b, k, q = self.kernel.q
        cdef double totals[REPLICATES]
        cdef double covariance[MAX_EFFECTS * MAX_EFFECTS]
        cdef double inverse[MAX_EFFECTS * MAX_EFFECTS]
        cdef double *scale = self.scales + subject * q * q
        cdef int size = self.kernel.n_params + q
        cdef double *sums = w.products + size * size
        if self.nodes.counts[subject] <= self.pilot.counts[subject]:
            return
        self.sum_nodes(w, self.pilot, subject, totals, False, True)
        rescale(sums, (q + 1) * (q + 1), 1 / sums[0])
        clear(inverse, q * q)
        for a in range(q):
            for b in range(a + 1):
                covariance[a * q + b] = (
                    sums[(a + 1) * (q + 1) + b + 1]
                    - sums[(a + 1) * (q + 1)] * sums[(b + 1) * (q + 1)]
                )
                for k in range(a, q):
                    covariance[a * q + b] += scale[k * q + a] * scale[k * q + b]
                # The two covariances' mean, narrowed a little: cliffs need dense nodes.
                covariance[a * q + b] *= 0.3
        if not cholesky(covariance, q):
            return
        for a in range(q):
            inverse[a * q + a] = 1
            solve_factored(covariance, inverse + a * q, q)
        if cholesky(inverse, q):
            self.kernel.set_scale(inverse, scale)
            for a in range(q):
                self.centres[subject * q + a] = sums[(a + 1) * (q + 1)]

    cdef void fill_batch(
        self, Workspace *w, Nodes nodes, Py_ssize_t subject, Py_ssize_t first, int n,
        int padded,
    ) noexcept nogil:
        cdef int a, b, k, q = self.kernel.q
        cdef double *z
        cdef double scale, centre
        nodes.place(subject, first, n, w.scratch, w.value)
        for k in range(n, padded):
            w.value[k] = -INFINITY
        for a in range(q):
            z, centre = w.z + (a + 1) * BATCH, self.centres[subject * q + a]
            for k in range(padded):
                z[k] = centre
            for b in range(a, q):
                scale = self.scales[(subject * q + b) * q + a]
                for k in range(n):
                    z[k] += scale * w.scratch[b * BATCH + k]

    cdef double sum_nodes(
        self, Workspace *w, Nodes nodes, Py_ssize_t subject, double *totals,
        bint derivatives, bint z_moments,
    ) noexcept nogil:
        """Accumulate the weights relative to the largest, and return its log."""
        cdef int k, n, padded, q = self.kernel.q, size = self.kernel.n_params + q
        cdef int n_products = size * size + (q + 1) * (q + 1)
        cdef Py_ssize_t first = 0, count = nodes.counts[subject]
        cdef double peak = -INFINITY, previous, shrink
        clear(totals, REPLICATES)
        if derivatives:
            self.kernel.scale_moments(w, 0)
        if z_moments:
            clear(w.products, n_products)
        while first < count and not self.kernel.interrupted:
            n = min(self.kernel.batch, count - first)
            padded = self.kernel.padded(n)
            self.fill_batch(w, nodes, subject, first, n, padded)
            self.kernel.at_nodes(w, padded, OBSERVED if derivatives else VALUE_ONLY)
            previous = peak
            for k in range(n):
                peak = max(peak, w.value[k])
            if first > 0 and peak > previous:
                shrink = exp(previous - peak)
                rescale(totals, REPLICATES, shrink)
                if derivatives:
                    self.kernel.scale_moments(w, shrink)
                if z_moments:
                    rescale(w.products, n_products, shrink)
            for k in range(padded):
                # The floor keeps slow subnormal numbers out of the products.
                w.weight[k] = max(w.value[k] - peak, -200.0)
            self.kernel.sweeps.exp(w.weight, padded)
            for k in range(n):
                totals[k % REPLICATES] += w.weight[k]
            if derivatives:
                self.kernel.add_moments(w, padded)
                self.kernel.node_scores(w, padded)
                self.kernel.sweeps.add_products(
                    w.scores, size, padded, w.weight, w.products
                )
            if z_moments:
                self.kernel.sweeps.add_products(
                    w.z, q + 1, padded, w.weight, w.products + size * size
                )
            first += n
        return peak

    cdef void set_slopes(self, const double *hessian, double *slopes) noexcept nogil:
        """Find how far the posterior of z moves with each parameter."""
        cdef int a, b, j, q = self.kernel.q, p = self.kernel.n_params, size = p + q
        cdef double root[MAX_EFFECTS * MAX_EFFECTS]
        cdef double column[MAX_EFFECTS]
        for a in range(q):
            for b in range(a + 1):
                root[a * q + b] = -hessian[(p + a) * size + p + b]
        if not cholesky(root, q):
            return
        for a in range(q):
            for b in range(q):
                column[b] = a == b
            solve_factored(root, column, q)
            for b in range(q):
                for j in range(p):
                    slopes[j * q + a] += column[b] * hessian[(p + b) * size + j]

    cdef void follow_shifts(
        self, double *score, double *hessian, const double *slopes
    ) noexcept nogil:
        """Apply the chain rule to the first p entries, with shifts of slopes' theta."""
        cdef int a, b, i, j, q = self.kernel.q, p = self.kernel.n_params, size = p + q
        cdef double bend
        cdef double *cross
        for a in range(q):
            # With half of the shifts' own curvature, what is added is symmetric.
            cross = hessian + (p + a) * size
            for b in range(q):
                bend = 0.5 * hessian[(p + max(a, b)) * size + p + min(a, b)]
                for j in range(p):
                    cross[j] += bend * slopes[j * q + b]
            for i in range(p):
                score[i] += score[p + a] * slopes[i * q + a]
                for j in range(i + 1):
                    hessian[i * size + j] += (
                        cross[i] * slopes[j * q + a] + slopes[i * q + a] * cross[j]
                    )

    cdef void apply_louis(self, Workspace *w, Py_ssize_t subject) noexcept nogil:
        """Louis's identity, with nodes that follow the posterior as theta moves.

        With nodes at rest, a well-determined subject's Hessian is a small difference
        of two huge terms. Translating z leaves the integral as it is, and removes both.
        """
        cdef int a, b, i, j, q = self.kernel.q, p = self.kernel.n_params, size = p + q
        cdef const double *z_products = w.products + size * size
        cdef double *hessian = w.products + size * size + (q + 1) * (q + 1)
        cdef double *score = hessian + size * size
        cdef double *slopes = self.out.slopes + subject * p * q
        cdef double *means = self.out.means + subject * q
        cdef double *covariances = self.out.covariances + subject * q * q
        cdef double *whole = self.out.hessians + subject * p * p
        clear(hessian, size * size + size)
        self.kernel.add_derivatives(w, score, hessian, True)
        for a in range(q):
            means[a] = z_products[(a + 1) * (q + 1)]
            score[p + a] -= means[a]
            hessian[(p + a) * (size + 1)] -= 1
            for b in range(a + 1):
                covariances[a * q + b] = (
                    z_products[(a + 1) * (q + 1) + b + 1] - means[a] * means[b]
                )
                covariances[b * q + a] = covariances[a * q + b]
        self.set_slopes(hessian, slopes)

        for i in range(size):
            for j in range(i + 1):
                hessian[i * size + j] += w.products[i * size + j] - score[i] * score[j]
        if self.follow_mode and not self.is_wide(w):
            self.follow_shifts(score, hessian, slopes)
        copy(self.out.scores + subject * p, score, p)
        for i in range(p):
            for j in range(i + 1):
                whole[i * p + j] = whole[j * p + i] = hessian[i * size + j]


def integrate(
    Kernel kernel, theta, Nodes nodes, centres, scales, *,
    double mode_tolerance, bint follow_mode, bint derivatives, bint widen_zeros=False,
    Nodes pilot=None,
):
    """Integrate over z for every subject, with nodes at centre + scale' x.

    A positive `mode_tolerance` first moves `centres` and `scales`, in place, to the
    posterior modes. For a mixture, `widen_zeros` and the moments on a `pilot` grid then
    correct them. Returns the fields of `estimation.likelihood.Subjects`.

    With a further first axis in `theta` and `centres`, it does so for each of its entries,
    and the results follow each other.
    """
    cdef Py_ssize_t n = kernel.n_subjects, q = kernel.q, p = kernel.n_params
    cdef Py_ssize_t n_runs = len(theta) if theta.ndim == 3 else 1
    cdef Nodes each
    for each in (nodes, pilot or nodes):
        if each.n_subjects != n or each.q != q:
            raise ValueError("The arrays do not match the kernel.")
    cdef Integration task = Integration()
    theta = contiguous(theta)
    task.widen_zeros, task.pilot = widen_zeros, pilot
    task.kernel, task.nodes = kernel, nodes
    task.theta_step = kernel.theta_step(theta[0] if theta.ndim == 3 else theta)
    task.thetas = doubles(theta, theta.size)
    task.centres = doubles(centres, n_runs * n * q)
    task.scales = doubles(scales, n * q * q)
    task.mode_tolerance = mode_tolerance
    task.follow_mode, task.derivatives = follow_mode, derivatives
    results = kernel.make_results(&task.out, derivatives, n_runs)
    with nogil:
        for _ in range(n_runs):
            kernel.run(task)
            task.move_on(n, p, q)
    return results


def add_up(values, scores, hessians):
    """Sum over the subjects, in their order."""
    cdef Py_ssize_t subject, j, n = len(values), p = scores.shape[1]
    cdef double total = 0
    scores, hessians = contiguous(scores), contiguous(hessians)
    cdef double *score
    cdef double *hessian
    sums = zeros(&score, p), zeros(&hessian, p, p)
    cdef const double *each_value = doubles(values, n)
    cdef const double *each_score = doubles(scores, n * p)
    cdef const double *each_hessian = doubles(hessians, n * p * p)
    for subject in range(n):
        total += each_value[subject]
        for j in range(p):
            score[j] += each_score[subject * p + j]
        for j in range(p * p):
            hessian[j] += each_hessian[subject * p * p + j]
    return total, *sums
