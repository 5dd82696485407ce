"""Each subject's likelihood, score and Hessian, with a Markov process integrated out.

The other effects z get adaptive quadrature. At each of its nodes, a *chain*, the process w
is summed over an even grid for each point in time, backward and then forward. A grid is
centred on that point's own posterior, and is finer than both its rows' law and its steps.

The complete-data score adds up over the points, so the forward pass carries its mean given
the present value of w. That gives its variance, and so Louis's identity. As in
integrate.pyx, the nodes follow the posterior as the parameters move.
"""

from libc.math cimport INFINITY, M_PI, NAN, ceil, exp, fabs, isfinite, log, sqrt
from libc.stdlib cimport free, malloc

from .arrays cimport contiguous, doubles, integers, load_numpy, zeros
from .kernel cimport Kernel, Results, Task, Workspace
from .linalg cimport clear, copy, dot, solve_transposed
from .series cimport (
    LINK_A, LINK_B, N_LINKS, Series, find_path, follow_parameters, lay_out, link,
    path_variances, prior_diagonal, prior_product, series_size,
)
from .sweeps cimport BATCH, MAX_EFFECTS, OBSERVED, PAD, VALUE_ONLY, Step

load_numpy()


cdef enum:
    MOST_CELLS = 1 << 24  # nodes times chains, for a subject
    MOST_WIDENINGS = 12
    # The columns of `path`: the posterior means of w, w^2 and w times the next w. Those of
    # w times each z follow, and then the derivatives of the first in each parameter.
    N_MOMENTS = 3


cdef struct Grid:
    # Node j of chain k is centres[k] + (j - middle) spacing.
    Py_ssize_t size, middle, start
    double spacing, sd
    double *centres


cdef struct Chains:
    # Arrays over cells have each point's nodes in turn, and a node's chains side by side.
    Py_ssize_t n, widest
    double reach  # of a normal law's grid, in standard deviations
    Grid *grids
    double *z  # m x n
    double *weights  # of each chain; at first their logs
    double *shifts
    double *totals
    double *densities  # by cell: of the point's rows
    double *futures  # of the later rows
    double *next_means  # and the mean of the next w, and of its square
    double *next_squares
    double *carried  # rows of `widest` cells, before and after a step
    double *arrived
    double *posterior
    double *scratch


cdef inline double node(const Grid *grid, Py_ssize_t j, Py_ssize_t k) noexcept nogil:
    return grid.centres[k] + (j - grid.middle) * grid.spacing


cdef double spacing_for_hessian(const Series *s, double spacing) noexcept nogil:
    """Narrow a spacing where rows pin the path down.

    Louis's identity for a standard deviation then subtracts terms as large as the rows'
    curvature, so the grid's error, exp(-2 pi^2 / spacing^2), must be that much smaller.
    """
    cdef double harmless = 20, most = harmless
    cdef Py_ssize_t t
    for t in range(s.n if s.m else 0):
        most = max(most, s.curvatures[t] - prior_diagonal(s, t, 0))
    return 1 / sqrt(1 / (spacing * spacing) + log(most / harmless) / (2 * M_PI * M_PI))


cdef class SerialIntegration(Task):
    cdef Kernel kernel
    cdef const double *thetas
    cdef const double *links
    cdef const double *table
    cdef const double *spacings
    cdef const Py_ssize_t *owners
    cdef const Py_ssize_t *bounds
    cdef const Py_ssize_t *starts
    cdef const Py_ssize_t *counts
    cdef Py_ssize_t theta_step, width
    cdef int parameter
    cdef double steepness
    cdef bint derivatives
    cdef double *centres
    cdef double *modes
    cdef double *reaches
    cdef double *path
    cdef double *cells
    cdef Results out

    cdef void visit(self, Workspace *w, Py_ssize_t point, int chunk) noexcept nogil:
        """Integrate a subject when its first point comes up."""
        cdef Py_ssize_t subject = self.owners[point]
        cdef Series s
        if point != self.bounds[subject] or self.counts[subject] == 0:
            return
        s.first, s.n = point, self.bounds[subject + 1] - point
        s.m, s.p, s.parameter = self.kernel.q - 1, self.kernel.n_params, self.parameter
        s.theta = self.thetas + subject * self.theta_step
        s.links, s.w = self.links + point * N_LINKS, self.modes + point
        self.out.values[subject] = NAN
        cdef Py_ssize_t size = series_size(s.n, s.m, s.p)
        cdef double *memory = <double *>malloc(size * sizeof(double) + s.n * sizeof(Grid))
        if memory == NULL:
            return
        lay_out(&s, memory)
        copy(s.z, self.centres + subject * self.kernel.q, s.m)
        find_path(self.kernel, w, &s)
        copy(self.centres + subject * self.kernel.q, s.z, s.m)
        if self.derivatives:
            follow_parameters(self.kernel, w, &s)
        for _ in range(MOST_WIDENINGS):
            if self.try_grids(w, &s, <Grid *>(memory + size), subject):
                break
            self.out.values[subject] = NAN
        free(memory)

    cdef bint try_grids(
        self, Workspace *w, Series *s, Grid *grids, Py_ssize_t subject
    ) noexcept nogil:
        """Integrate; return false if some grid was too narrow, and has been widened."""
        cdef Chains c
        cdef bint is_done = True
        c.n, c.grids = self.kernel.padded(self.counts[subject]), grids
        cdef double spacing = spacing_for_hessian(s, self.spacings[subject])
        c.reach = 2 * M_PI / spacing  # which errs as much as the spacing does
        cdef Py_ssize_t cells = self.size_grids(s, &c, spacing)
        cdef Py_ssize_t rows = (s.p + 3) * c.widest
        self.cells[subject] += cells
        if not cells or self.kernel.interrupted:
            return True
        cdef double *memory = <double *>malloc(
            (4 * cells + 2 * rows + (PAD + 1) * c.widest + (s.n + s.m + 3) * c.n)
            * sizeof(double)
        )
        if memory == NULL:
            return True
        c.densities, c.futures = memory, memory + cells
        c.next_means, c.next_squares = memory + 2 * cells, memory + 3 * cells
        c.carried = memory + 4 * cells
        c.arrived, c.posterior = c.carried + rows, c.carried + 2 * rows
        c.scratch = c.posterior + c.widest
        c.weights = c.scratch + PAD * c.widest
        c.shifts, c.totals, c.z = c.weights + c.n, c.weights + 2 * c.n, c.weights + 3 * c.n
        self.place_chains(s, &c, subject)
        self.out.values[subject] = self.backward(w, s, &c)
        if isfinite(self.out.values[subject]):
            is_done = self.forward(w, s, &c, subject)
        free(memory)
        return is_done

    cdef Py_ssize_t size_grids(self, Series *s, Chains *c, double spacing) noexcept nogil:
        """Return the number of cells, or 0 if there would be too many."""
        cdef Py_ssize_t t, cells = 0
        cdef double below, above
        cdef Grid *grid
        path_variances(s, s.spare)
        c.widest = 0
        for t in range(s.n):
            grid = c.grids + t
            grid.sd = sqrt(s.spare[t])
            grid.spacing = spacing / sqrt(s.curvatures[t] + self.steepness * self.steepness)
            below = c.reach * self.reaches[2 * (s.first + t)] * grid.sd / grid.spacing
            above = c.reach * self.reaches[2 * (s.first + t) + 1] * grid.sd / grid.spacing
            if not cells + (below + above) * c.n < MOST_CELLS:
                return 0
            grid.middle, grid.start = <Py_ssize_t>ceil(below), cells
            grid.size = grid.middle + <Py_ssize_t>ceil(above) + 1
            cells += grid.size * c.n
            c.widest = max(c.widest, grid.size * c.n)
        return cells

    cdef void place_chains(self, Series *s, Chains *c, Py_ssize_t subject) noexcept nogil:
        """Place the nodes of z, and centre each one's grids on the mode that it implies."""
        cdef const double *nodes = self.table + self.starts[subject]
        cdef double x[MAX_EFFECTS]
        cdef Py_ssize_t k, t, used
        cdef int a
        for t in range(s.n):
            c.grids[t].centres = c.z + (s.m + t) * c.n
        for k in range(c.n):
            used = min(k, self.counts[subject] - 1)
            c.weights[k] = nodes[s.m * self.width + k] if k == used else -INFINITY
            for a in range(s.m):
                x[a] = nodes[a * self.width + used]
            solve_transposed(s.z_root, x, s.m)
            for a in range(s.m):
                c.z[a * c.n + k] = s.z[a] + x[a]
                c.weights[k] -= 0.5 * (s.z[a] + x[a]) ** 2 + log(s.z_root[a * s.m + a])
            for t in range(s.n):
                c.grids[t].centres[k] = s.w[t]
                for a in range(s.m):
                    c.grids[t].centres[k] += s.on_z[a * s.n + t] * x[a]

    cdef Step step_to(
        self, Series *s, Chains *c, Py_ssize_t t, bint is_forward
    ) noexcept nogil:
        """Describe the step into point t, either way. The first starts from one node."""
        cdef Grid *grid = c.grids + t
        cdef double root = sqrt(link(s, t, LINK_A)), pull = link(s, t, LINK_B) / root
        cdef double per_later = root * grid.spacing, per_earlier = 0
        cdef Py_ssize_t k, n_earlier = 1
        cdef Step step
        step.first = -per_later * grid.middle
        if t > 0:
            per_earlier, n_earlier = -pull * (grid - 1).spacing, (grid - 1).size
            step.first -= per_earlier * (grid - 1).middle
        step.lowest = step.highest = 0
        for k in range(c.n):
            c.shifts[k] = root * grid.centres[k]
            if t > 0:
                c.shifts[k] -= pull * (grid - 1).centres[k]
            # The data can draw a step anywhere between its centre and the prior's.
            step.lowest = min(step.lowest, -c.shifts[k])
            step.highest = max(step.highest, -c.shifts[k])
        step.lowest, step.highest = step.lowest - c.reach - 1, step.highest + c.reach + 1
        step.n_chains, step.shift, step.scratch = c.n, c.shifts, c.scratch
        if is_forward:
            step.n_out, step.per_out = grid.size, per_later
            step.n_in, step.per_in = n_earlier, per_earlier
        else:
            step.n_out, step.per_out = n_earlier, per_earlier
            step.n_in, step.per_in = grid.size, per_later
        return step

    cdef int at_cells(
        self, Workspace *w, Series *s, Chains *c, Grid *grid, Py_ssize_t first, int order
    ) noexcept nogil:
        """Evaluate the loaded rows at a batch of a grid's cells, and return its size."""
        cdef int a, i, n = min(self.kernel.batch, grid.size * c.n - first)
        cdef Py_ssize_t j = first // c.n, k = first % c.n
        for i in range(n):
            for a in range(s.m):
                w.z[(a + 1) * BATCH + i] = c.z[a * c.n + k]
            w.z[(s.m + 1) * BATCH + i] = node(grid, j, k)
            k += 1
            if k == c.n:
                j, k = j + 1, 0
        clear(w.value, n)
        self.kernel.sweeps.at_nodes(&w.rows[0], w.z, n, order, w.value)
        self.kernel.account(w, 10 * n)
        return n

    cdef void find_densities(
        self, Workspace *w, Series *s, Chains *c, Py_ssize_t t
    ) noexcept nogil:
        """Store a point's densities, over each chain's largest, which joins its weight."""
        cdef Grid *grid = c.grids + t
        cdef double *values = c.densities + grid.start
        cdef Py_ssize_t j, k, first = 0
        cdef int n
        self.kernel.load(w, s.first + t, s.theta)
        while first < grid.size * c.n:
            n = self.at_cells(w, s, c, grid, first, VALUE_ONLY)
            copy(values + first, w.value, n)
            first += n
        copy(c.totals, values, c.n)
        for j in range(grid.size):
            for k in range(c.n):
                c.totals[k] = max(c.totals[k], values[j * c.n + k])
        for j in range(grid.size):
            for k in range(c.n):
                # The floor keeps slow subnormal numbers out of the products.
                values[j * c.n + k] = max(values[j * c.n + k] - c.totals[k], -300.0)
        self.kernel.sweeps.exp(values, grid.size * c.n)
        for k in range(c.n):
            c.weights[k] += c.totals[k]

    cdef void add_up_chains(
        self, Chains *c, const double *values, Py_ssize_t size
    ) noexcept nogil:
        """Set `totals` to the inverse of each chain's sum."""
        cdef Py_ssize_t j, k
        clear(c.totals, c.n)
        for j in range(size):
            for k in range(c.n):
                c.totals[k] += values[j * c.n + k]
        for k in range(c.n):
            c.totals[k] = 1 / (c.totals[k] + 1e-300)

    cdef double backward(self, Workspace *w, Series *s, Chains *c) noexcept nogil:
        """Return the log-likelihood, and leave each chain's posterior weight."""
        cdef Py_ssize_t t, j, k, i, cell, wide = c.widest
        cdef Grid *grid = c.grids + s.n - 1
        cdef double value, constant, peak = -INFINITY, total = 0
        cdef Step step
        for cell in range(grid.start, grid.start + grid.size * c.n):
            c.futures[cell], c.next_means[cell], c.next_squares[cell] = 1, 0, 0
        for t in range(s.n - 1, -1, -1):
            grid = c.grids + t
            self.find_densities(w, s, c, t)
            for j in range(grid.size):
                for k in range(c.n):
                    i, value = j * c.n + k, node(grid, j, k)
                    c.carried[i] = c.densities[grid.start + i] * c.futures[grid.start + i]
                    c.carried[wide + i] = c.carried[i] * value
                    c.carried[2 * wide + i] = c.carried[i] * value * value
            step = self.step_to(s, c, t, False)
            self.kernel.sweeps.carry(
                &step, c.carried, c.arrived, 3 if self.derivatives else 1, wide
            )
            self.add_up_chains(c, c.arrived, step.n_out)
            constant = log(step.per_in / sqrt(2 * M_PI))
            for k in range(c.n):
                c.weights[k] += constant - log(c.totals[k]) - 0.5 * c.shifts[k] ** 2
            for j in range(step.n_out if t else 0):
                for k in range(c.n):
                    i, cell = j * c.n + k, (grid - 1).start + j * c.n + k
                    c.futures[cell] = c.arrived[i] * c.totals[k]
                    if self.derivatives:
                        value = 1 / (c.arrived[i] + 1e-300)
                        c.next_means[cell] = c.arrived[wide + i] * value
                        c.next_squares[cell] = c.arrived[2 * wide + i] * value
        for k in range(c.n):
            peak = max(peak, c.weights[k])
        for k in range(c.n):
            c.weights[k] = exp(c.weights[k] - peak)
            total += c.weights[k]
        for k in range(c.n):
            c.weights[k] /= total
        return peak + log(total)

    cdef bint forward(
        self, Workspace *w, Series *s, Chains *c, Py_ssize_t subject
    ) noexcept nogil:
        """Find each point's posterior, and tell whether every grid held it.

        The rows that are carried are the filtered law, that times w, and that times the
        mean score so far.
        """
        cdef Py_ssize_t t, j, k, i, wide = c.widest
        cdef int a, b, n_rows = s.p + 2 if self.derivatives else 1
        cdef bint is_held = True
        cdef Grid *grid
        cdef Step step
        for a in range(n_rows):
            for k in range(c.n):
                c.carried[a * wide + k] = a == 0
                for b in range(s.m if a > 1 else 0):
                    c.carried[a * wide + k] -= c.z[b * c.n + k] * s.z_moves[b * s.p + a - 2]
        if self.derivatives:
            clear(self.out.scores + subject * s.p, s.p)
            clear(self.out.hessians + subject * s.p * s.p, s.p * s.p)
        for t in range(s.n):
            grid, step = c.grids + t, self.step_to(s, c, t, True)
            self.kernel.sweeps.carry(&step, c.carried, c.arrived, n_rows, wide)
            for i in range(grid.size * c.n):
                c.carried[i] = c.arrived[i] * c.densities[grid.start + i]
            self.add_up_chains(c, c.carried, grid.size)
            for j in range(grid.size):
                for k in range(c.n):
                    i = j * c.n + k
                    c.carried[i] *= c.totals[k]
                    c.posterior[i] = c.carried[i] * c.futures[grid.start + i]
            self.add_up_chains(c, c.posterior, grid.size)
            for j in range(grid.size):
                for k in range(c.n):
                    c.posterior[j * c.n + k] *= c.totals[k] * c.weights[k]
            is_held &= self.fit_reach(c, grid, self.reaches + 2 * (s.first + t), -1)
            is_held &= self.fit_reach(c, grid, self.reaches + 2 * (s.first + t) + 1, 1)
            if self.derivatives:
                self.add_point(w, s, c, t, subject)
        if self.derivatives:
            self.add_prior(s, c, subject)
        return is_held

    cdef bint fit_reach(
        self, Chains *c, Grid *grid, double *reach, int side
    ) noexcept nogil:
        """Set how far one side of a grid reaches next time; tell if it was far enough."""
        cdef double mass, least = exp(-0.5 * c.reach * c.reach) * grid.spacing / grid.sd
        cdef Py_ssize_t k, end = 0 if side < 0 else grid.size - 1, j = end
        while j != grid.middle:
            mass = 0
            for k in range(c.n):
                mass += c.posterior[j * c.n + k]
            if j == end and mass > 3 * least:
                reach[0] *= 1.2 + 0.03 * log(mass / least)
                return False
            if mass > least:
                break
            j -= side
        reach[0] = (fabs(j - grid.middle) + 0.5) * grid.spacing / (grid.sd * c.reach)
        reach[0] = max(reach[0], 1.0)
        return True

    cdef void add_point(
        self, Workspace *w, Series *s, Chains *c, Py_ssize_t t, Py_ssize_t subject
    ) noexcept nogil:
        """Add what a point and the step from it give to the score's square, and E H."""
        cdef Grid *grid = c.grids + t
        cdef int a, i, n, m = s.m, p = s.p, own = s.parameter
        cdef Py_ssize_t first = 0, wide = c.widest
        cdef double *hessian = self.out.hessians + subject * p * p
        cdef double *moments = self.path + (s.first + t) * (N_MOMENTS + m + p)
        cdef const double *values = w.z + (m + 1) * BATCH
        cdef const double *posterior
        cdef double *scores
        cdef double coupling = link(s, t + 1, 2 + LINK_B), cross
        self.kernel.load(w, s.first + t, s.theta)
        self.kernel.scale_moments(w, 0)
        clear(moments, N_MOMENTS + m)
        while first < grid.size * c.n:
            n = self.at_cells(w, s, c, grid, first, OBSERVED)
            posterior = c.posterior + first
            copy(w.weight, posterior, n)
            self.kernel.add_moments(w, n)
            self.earlier_scores(w, s, c, t, first, n)
            for i in range(n):
                w.value[i] = -posterior[i]
            self.kernel.sweeps.add_products(w.scores, p, n, w.value, hessian)
            self.add_own_scores(w, s, t, n)
            self.kernel.sweeps.add_products(w.scores, p, n, w.weight, hessian)

            for i in range(n):
                w.weight[i] = posterior[i] * values[i]
                w.value[i] = w.weight[i] * c.next_means[grid.start + first + i]
                c.carried[wide + first + i] = c.carried[first + i] * values[i]
                moments[0] += w.weight[i]
                moments[2] += w.value[i]
                hessian[own * (p + 1)] += (
                    coupling * coupling * w.weight[i] * values[i]
                    * c.next_squares[grid.start + first + i]
                )
            moments[1] += dot(w.weight, values, n)
            for a in range(m):
                moments[N_MOMENTS + a] += dot(w.weight, w.z + (a + 1) * BATCH, n)
            for a in range(p):
                scores = w.scores + a * BATCH
                cross = coupling * dot(w.value, scores, n) * (1 + (a == own))
                hessian[max(a, own) * p + min(a, own)] += cross
                for i in range(n):
                    c.carried[(a + 2) * wide + first + i] = c.carried[first + i] * scores[i]
                if t == s.n - 1:
                    self.out.scores[subject * p + a] += dot(posterior, scores, n)
            first += n
        self.add_row_hessian(w, s, t, hessian)

    cdef void earlier_scores(
        self, Workspace *w, Series *s, Chains *c, Py_ssize_t t, Py_ssize_t first, int n
    ) noexcept nogil:
        """Set w.scores to the mean score of all before a point's rows, at some cells."""
        cdef int a, i
        cdef const double *arrived = c.arrived + first
        cdef const double *values = w.z + (s.m + 1) * BATCH
        cdef double coupling = link(s, t, 2 + LINK_B)
        for i in range(n):
            w.value[i] = 1 / (arrived[i] + 1e-300)
        for a in range(s.p):
            for i in range(n):
                w.scores[a * BATCH + i] = arrived[(a + 2) * c.widest + i] * w.value[i]
        for i in range(n):
            w.scores[s.parameter * BATCH + i] += (
                coupling * values[i] * arrived[c.widest + i] * w.value[i]
            )

    cdef void add_own_scores(
        self, Workspace *w, Series *s, Py_ssize_t t, int n
    ) noexcept nogil:
        """Add the score of a point's rows, and of the prior's terms in its w alone."""
        cdef int a, j, i, m = s.m, p = s.p
        cdef const double *values = w.z + (m + 1) * BATCH
        cdef const double *shifts
        cdef double *scores
        cdef double move, pull, bend = 0.5 * prior_diagonal(s, t, 1)
        cdef double constant = 0.5 * link(s, t, 2 + LINK_A) / link(s, t, LINK_A)
        clear(w.scores + p * BATCH, (m + 1) * BATCH)
        self.kernel.sweeps.add_scores(&w.rows[0], w.z, n, p, w.scores)
        for j in range(p):
            scores, shifts = w.scores + j * BATCH, w.scores + (p + m) * BATCH
            move, pull = s.w_moves[j * s.n + t], prior_product(s, s.w_moves + j * s.n, t, 0)
            for i in range(n):
                scores[i] += move * shifts[i] - pull * values[i]
            for a in range(m):
                move, shifts = s.z_moves[a * p + j], w.scores + (p + a) * BATCH
                for i in range(n):
                    scores[i] += move * shifts[i]
        for i in range(n):
            w.scores[s.parameter * BATCH + i] += constant - bend * values[i] * values[i]

    cdef void add_row_hessian(
        self, Workspace *w, Series *s, Py_ssize_t t, double *hessian
    ) noexcept nogil:
        """Add the mean Hessian of a point's rows, along the moves of the nodes."""
        cdef int a, b, i, j, m = s.m, p = s.p, size = p + m + 1
        cdef double *whole = w.products
        cdef double *moves = w.scores
        cdef double *cross
        clear(whole, size * size + size)
        self.kernel.add_derivatives(w, whole + size * size, whole, True)
        copy(moves, s.z_moves, m * p)
        for j in range(p):
            moves[m * p + j] = s.w_moves[j * s.n + t]
        for a in range(m + 1):
            # With half of the shifts' own curvature, what is added is symmetric.
            cross = whole + (p + a) * size
            for b in range(m + 1):
                for j in range(p):
                    cross[j] += (
                        0.5 * moves[b * p + j]
                        * whole[(p + max(a, b)) * size + p + min(a, b)]
                    )
            for i in range(p):
                for j in range(i + 1):
                    whole[i * size + j] += (
                        cross[i] * moves[a * p + j] + moves[a * p + i] * cross[j]
                    )
        for i in range(p):
            for j in range(i + 1):
                hessian[i * p + j] += whole[i * size + j]

    cdef void add_prior(self, Series *s, Chains *c, Py_ssize_t subject) noexcept nogil:
        """Finish Louis's identity with the prior's mean Hessian, and give z's moments."""
        cdef int a, b, i, j, m = s.m, q = m + 1, p = s.p, own = s.parameter
        cdef Py_ssize_t t, k
        cdef double *hessian = self.out.hessians + subject * p * p
        cdef const double *score = self.out.scores + subject * p
        cdef double *means = self.out.means + subject * q
        cdef double *covariances = self.out.covariances + subject * q * q
        cdef double *moments
        cdef double pull, slope
        for t in range(s.n):
            moments = self.path + (s.first + t) * (N_MOMENTS + m + p)
            slope = link(s, t, 2 + LINK_A) / link(s, t, LINK_A)
            hessian[own * (p + 1)] += (
                0.5 * (link(s, t, 4 + LINK_A) / link(s, t, LINK_A) - slope * slope)
                - 0.5 * prior_diagonal(s, t, 2) * moments[1]
                + link(s, t + 1, 4 + LINK_B) * moments[2]
            )
            for i in range(p):
                moments[N_MOMENTS + m + i] = s.w_moves[i * s.n + t]
                pull = prior_product(s, s.w_moves + i * s.n, t, 1) * (1 + (i == own))
                hessian[max(i, own) * p + min(i, own)] -= pull * moments[0]
                pull = prior_product(s, s.w_moves + i * s.n, t, 0)
                for j in range(i + 1):
                    hessian[i * p + j] -= pull * s.w_moves[j * s.n + t]
        # The square of z's own score, which comes before every point's.
        for a in range(m):
            for b in range(m):
                pull = 0
                for k in range(c.n):
                    pull += c.weights[k] * c.z[a * c.n + k] * c.z[b * c.n + k]
                for i in range(p):
                    for j in range(i + 1):
                        hessian[i * p + j] += (
                            pull * s.z_moves[a * p + i] * s.z_moves[b * p + j]
                        )
        for i in range(p):
            for j in range(i + 1):
                hessian[i * p + j] -= score[i] * score[j]
                for a in range(m):
                    hessian[i * p + j] -= s.z_moves[a * p + i] * s.z_moves[a * p + j]
                hessian[j * p + i] = hessian[i * p + j]
        covariances[q * q - 1] = 1
        for a in range(m):
            means[a] = dot(c.weights, c.z + a * c.n, c.n)
            for i in range(p):
                self.out.slopes[(subject * p + i) * q + a] = s.z_moves[a * p + i]
            for b in range(a + 1):
                pull = -means[a] * means[b]
                for k in range(c.n):
                    pull += c.weights[k] * c.z[a * c.n + k] * c.z[b * c.n + k]
                covariances[a * q + b] = covariances[b * q + a] = pull


def integrate_serial(
    Kernel kernel, theta, *, owners, bounds, links, int parameter, double steepness,
    table, starts, counts, spacings, centres, modes, reaches, bint derivatives,
):
    """Return the fields of `Subjects`, the `path` moments, and the cells that were used.

    The kernel's subjects are points in time: subject i has those from `bounds[i]` on, and
    `owners` has each one's subject. `table`, `starts` and `counts` are the nodes of z, as
    for `Grid`. `spacings` are each subject's, in standard deviations; a larger `steepness`
    of the rows' law in w narrows them. The modes, `centres` and `modes`, and each grid's
    two `reaches` are updated in place, as starts for the next call.
    """
    cdef Py_ssize_t i, n = len(counts), n_points = kernel.n_subjects
    cdef Py_ssize_t p = kernel.n_params, q = kernel.q, kept = n if derivatives else 0
    cdef SerialIntegration task = SerialIntegration()
    theta, links = contiguous(theta), contiguous(links)
    task.kernel, task.parameter, task.steepness = kernel, parameter, steepness
    task.derivatives, task.theta_step = derivatives, 0 if theta.ndim == 1 else p
    task.thetas = doubles(theta, n * p if task.theta_step else p)
    task.owners, task.bounds = integers(owners, n_points), integers(bounds, n + 1)
    task.links, task.spacings = doubles(links, n_points * N_LINKS), doubles(spacings, n)
    task.width = table.shape[1]
    task.table = doubles(table, q * task.width)
    task.starts, task.counts = integers(starts, n), integers(counts, n)
    task.centres, task.modes = doubles(centres, n * q), doubles(modes, n_points)
    task.reaches = doubles(reaches, 2 * n_points)
    for i in range(n):
        if not (
            0 <= task.bounds[i] < task.bounds[i + 1] <= n_points
            and 0 <= task.starts[i] <= task.width - task.counts[i]
            and 0 <= parameter < p
        ):
            raise ValueError("The arrays do not match the kernel.")
    results = [
        zeros(&task.out.values, n),
        zeros(&task.out.variances, n),
        zeros(&task.out.scores, kept, p),
        zeros(&task.out.hessians, kept, p, p),
        zeros(&task.out.means, kept, q),
        zeros(&task.out.covariances, kept, q, q),
        zeros(&task.out.slopes, kept, p, q),
    ]
    path = zeros(&task.path, n_points if derivatives else 0, N_MOMENTS + q - 1 + p)
    cells = zeros(&task.cells, n)
    with nogil:
        kernel.run(task)
    return results, path, cells.sum()
