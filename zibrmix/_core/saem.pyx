"""SAEM with non-centred effects, independence proposals and parameter expansion."""

import numpy as np

from libc.math cimport fabs
from libc.stdint cimport uint64_t

from .chains cimport Chains
from .kernel cimport Kernel, Workspace
from .linalg cimport cholesky, clear, copy, dot, solve_factored, solve_lower
from .streams cimport next_below, next_uniform
from .sweeps cimport BATCH, EXPECTED, MAX_EFFECTS, PAD


cdef enum:
    MOST_EXPLORING = 300


cdef class Saem(Chains):
    # The extra sums are the products of (1, z), then each absorber's level times z.
    cdef double df
    cdef int n_absorbers
    cdef double[:, ::1] centres, moves, spread, normal_matrix
    cdef double[::1] amounts
    cdef const double[:, ::1] levels, level_products, effect_directions, theta_directions

    cdef void visit(self, Workspace *w, Py_ssize_t subject, int chunk) noexcept nogil:
        cdef int a, j, first = 0, p = self.p, size = self.q + 1
        cdef double scale[MAX_EFFECTS * MAX_EFFECTS]
        cdef double *sums = &self.sums[chunk, 0]
        cdef double *extra = sums + p * (p + 1)
        cdef uint64_t stream = self.stream(subject)
        self.follow_expansion(subject)
        self.kernel.load(w, subject, &self.theta[0])
        self.kernel.find_mode(w, &self.centres[subject, 0], scale, 0.25)
        self.kernel.scale_moments(w, 0)
        clear(w.products, size * size)
        while first < self.n_chains:
            self.advance(w, subject, first, scale, &stream)
            first += PAD
        self.kernel.add_derivatives(w, sums, sums + p, False)
        for j in range(size * size):
            extra[j] += w.products[j]
        extra += size * size
        for j in range(self.n_absorbers):
            for a in range(self.q):
                extra[j * self.q + a] += (
                    self.levels[subject, j] * w.products[(a + 1) * size]
                )

    cdef void advance(
        self, Workspace *w, Py_ssize_t subject, int first, const double *scale,
        uint64_t *stream,
    ) noexcept nogil:
        """One Metropolis-Hastings move of up to PAD chains.

        Nodes 0 to PAD hold the states and the next PAD the proposals. Both enter the
        moments, weighted by the chance of being kept, which lowers their variance.
        """
        cdef int a, b, k, q = self.q, n = min(<int>PAD, self.n_chains - first)
        cdef const double *centre = &self.centres[subject, 0]
        cdef double *x = w.scratch
        cdef double *z = w.z + BATCH
        cdef double chance, inverse, over_df = 1 / self.df
        for k in range(2 * PAD):
            w.value[k] = 1
        for a in range(q - 1, -1, -1):
            inverse = 1 / scale[a * q + a]
            for k in range(PAD):
                z[a * BATCH + k] = self.states[subject, first + min(k, n - 1), a]
                x[a * BATCH + k] = (z[a * BATCH + k] - centre[a]) * inverse
                x[a * BATCH + PAD + k] = self.quantiles[
                    next_below(stream, self.quantiles.shape[0]), 0
                ]
                z[a * BATCH + PAD + k] = (
                    centre[a] + scale[a * q + a] * x[a * BATCH + PAD + k]
                )
            for b in range(a + 1, q):
                for k in range(PAD):
                    x[a * BATCH + k] -= scale[b * q + a] * inverse * x[b * BATCH + k]
                    z[a * BATCH + PAD + k] += scale[b * q + a] * x[b * BATCH + PAD + k]
            for k in range(2 * PAD):
                w.value[k] *= 1 + x[a * BATCH + k] * x[a * BATCH + k] * over_df
        self.kernel.sweeps.log(w.value, 2 * PAD)
        for k in range(2 * PAD):
            w.value[k] *= 0.5 * (self.df + 1)
        self.kernel.at_nodes(w, 2 * PAD, EXPECTED)

        for k in range(PAD):
            w.weight[k] = max(-200.0, min(0.0, w.value[PAD + k] - w.value[k]))
        self.kernel.sweeps.exp(w.weight, PAD)
        inverse = 1.0 / self.n_chains
        for k in range(PAD):
            chance = w.weight[k] if self.iteration > 0 else 1
            w.weight[k] = (1 - chance) * inverse if k < n else 0
            w.weight[PAD + k] = chance * inverse if k < n else 0
            if k < n:
                b = k + PAD * (next_uniform(stream) < chance)
                for a in range(q):
                    self.states[subject, first + k, a] = z[a * BATCH + b]
        self.kernel.add_moments(w, 2 * PAD)
        self.kernel.sweeps.add_products(w.z, q + 1, 2 * PAD, w.weight, w.products)

    cdef void follow_expansion(self, Py_ssize_t subject) noexcept nogil:
        """Carry a subject's states and mode through the last change of variables."""
        cdef int a, j, k
        cdef double shift[MAX_EFFECTS]
        cdef double *z
        for a in range(self.q):
            shift[a] = 0
            for j in range(self.n_absorbers):
                shift[a] += self.levels[subject, j] * self.amounts[j] * self.moves[j, a]
        for k in range(-1, self.n_chains):
            z = &self.centres[subject, 0] if k < 0 else &self.states[subject, k, 0]
            for a in range(self.q):
                z[a] -= shift[a]
            solve_lower(&self.spread[0, 0], z, self.q)

    cdef void fit_means(self, const double *level_sums) noexcept nogil:
        """Regress z on the subject-level columns that the fixed effects can absorb."""
        cdef int j, k, q = self.q, n = self.n_absorbers
        for j in range(n):
            copy(&self.moves[j, 0], &self.effect_directions[j, 0], q)
            solve_lower(&self.factor[0, 0], &self.moves[j, 0], q)
            self.amounts[j] = dot(&self.moves[j, 0], level_sums + j * q, q)
            for k in range(j + 1):
                self.normal_matrix[j, k] = self.level_products[j, k] * dot(
                    &self.moves[j, 0], &self.moves[k, 0], q
                )
            self.normal_matrix[j, j] *= 1 + 1e-10
        if cholesky(&self.normal_matrix[0, 0], n):
            solve_factored(&self.normal_matrix[0, 0], &self.amounts[0], n)
        else:
            clear(&self.amounts[0], n)
            clear(&self.moves[0, 0], n * q)

    cdef void fit_spread(
        self, const double *products, const double *level_sums, double gain
    ) noexcept nogil:
        """Factor the covariance of z about its fitted mean, moved by `gain` from I."""
        cdef int a, b, j, k, q = self.q
        cdef double total
        clear(&self.spread[0, 0], q * q)
        for a in range(q):
            for b in range(a + 1):
                if self.factor_index[a, b] < 0:
                    continue
                total = products[(a + 1) * (q + 1) + b + 1]
                for j in range(self.n_absorbers):
                    total -= self.amounts[j] * (
                        self.moves[j, a] * level_sums[j * q + b]
                        + self.moves[j, b] * level_sums[j * q + a]
                    )
                    for k in range(self.n_absorbers):
                        total += (
                            self.amounts[j] * self.amounts[k] * self.level_products[j, k]
                            * self.moves[j, a] * self.moves[k, b]
                        )
                self.spread[a, b] = gain * total / products[0] + (1 - gain) * (a == b)
        if not cholesky(&self.spread[0, 0], q):
            for a in range(q):
                for b in range(q):
                    self.spread[a, b] = a == b

    cdef void expand(self, double gain) noexcept nogil:
        """Move the mean and spread of z into the coefficients and L."""
        cdef int a, b, j, q = self.q
        cdef const double *products = &self.sums[0, self.p * (self.p + 1)]
        cdef const double *level_sums = products + (q + 1) * (q + 1)
        self.read_factor()
        self.fit_means(level_sums)
        self.fit_spread(products, level_sums, gain)
        for j in range(self.n_absorbers):
            self.amounts[j] *= gain
            for a in range(self.p):
                self.theta[a] += self.amounts[j] * self.theta_directions[j, a]
        for a in range(q):
            for b in range(a + 1):
                self.factor[a, b] *= self.spread[b, b]
                for j in range(b + 1, a + 1):
                    self.factor[a, b] += self.factor[a, j] * self.spread[j, b]
        self.write_factor()

    cdef int iterate(self, double gain) except -1 nogil:
        cdef int j
        self.sweep()
        self.solve_step(NULL)
        for j in range(self.p):
            self.theta[j] += gain * self.step[j]
        self.expand(gain)
        return self.record()

    cdef bint has_settled(self, int window) noexcept nogil:
        """Whether no parameter went further in the last window than noise would go."""
        cdef int j, k, now = self.iteration
        cdef double noise, drift
        if now <= window:
            return False
        for j in range(self.p):
            noise = 0
            for k in range(now - window, now):
                noise += (self.history[k + 1, j] - self.history[k, j]) ** 2
            drift = fabs(self.history[now, j] - self.history[now - window, j])
            if drift > 0.02 and drift * drift > noise:
                return False
        return True


def run_saem(
    Kernel kernel, theta, factor_index, absorbers, quantiles, *, double df,
    int n_chains, n_explore, int window, int n_smooth, uint64_t seed, progress,
):
    """Return the iterates, the start first, and the number of exploring iterations.

    With `n_explore=None`, exploration ends once a `window` of iterates does not drift.
    """
    cdef bint automatic = n_explore is None
    cdef int k, explored, limit = MOST_EXPLORING if automatic else n_explore
    q, n = kernel.q, absorbers.levels.shape[1]
    cdef Saem saem = Saem(
        kernel, theta, factor_index, quantiles, n_chains, limit + n_smooth,
        (q + 1) * (q + 1) + n * q, seed, progress,
    )
    saem.df, saem.n_absorbers = df, n
    saem.levels = absorbers.levels
    saem.level_products = absorbers.levels.T @ absorbers.levels
    saem.effect_directions = absorbers.effect_directions
    saem.theta_directions = absorbers.theta_directions
    saem.centres, saem.spread = np.zeros((kernel.n_subjects, q)), np.eye(q)
    saem.amounts, saem.moves = np.zeros(n), np.zeros((n, q))
    saem.normal_matrix = np.zeros((n, n))
    with nogil:
        while saem.iteration < limit and not (automatic and saem.has_settled(window)):
            saem.iterate(1)
        explored = saem.iteration
        for k in range(n_smooth):
            saem.iterate(1.0 / (k + 1))
    return np.array(saem.history[:saem.iteration + 1]), explored
