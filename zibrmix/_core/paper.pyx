"""SAEM as Barrera, Meza and Arribas-Gil wrote it, with centred effects mu + L z."""

import numpy as np

from libc.math cimport log
from libc.stdint cimport uint64_t

from .chains cimport Chains
from .kernel cimport Kernel, Workspace
from .linalg cimport cholesky, copy, dot, solve_lower
from .streams cimport next_below, next_uniform
from .sweeps cimport BATCH, EXPECTED, MAX_EFFECTS, OBSERVED, PAD, VALUE_ONLY


cdef enum:
    MOVES_PER_KERNEL = 2
    FROM_PRIOR = -1

cdef enum Stage:
    SIMULATE
    MAXIMISE
    INFORM


cdef class PaperSaem(Chains):
    # States are centred effects. The extra sums are acceptances for each effect, then
    # for each chain its score and its products of (1, effects).
    cdef Stage stage
    cdef int per_chain
    cdef const int[::1] mean_index
    cdef const unsigned char[::1] free
    cdef double[::1] mean, walk, anchor
    cdef double[:, ::1] statistics, hessians, chain_sums
    cdef double[:, :, ::1] subject_moments

    cdef void visit(self, Workspace *w, Py_ssize_t subject, int chunk) noexcept nogil:
        cdef int a, k, n, first = 0, p = self.p
        cdef double *sums = &self.sums[chunk, 0]
        cdef double *extra = sums + p * (p + 1)
        cdef double z[MAX_EFFECTS]
        cdef uint64_t stream = self.stream(subject)
        self.kernel.load(w, subject, &self.theta[0])
        self.kernel.scale_moments(w, 0)
        while first < self.n_chains:
            n = min(<int>PAD, self.n_chains - first)
            for k in range(PAD):
                for a in range(self.q):
                    z[a] = self.states[subject, first + min(k, n - 1), a] - self.mean[a]
                solve_lower(&self.factor[0, 0], z, self.q)
                for a in range(self.q):
                    w.z[(a + 1) * BATCH + k] = z[a]
                w.weight[k] = 1.0 / self.n_chains if k < n else 0
                w.value[k] = 0
            if self.stage == SIMULATE:
                self.simulate(w, subject, first, n, extra, &stream)
            self.kernel.at_nodes(w, PAD, OBSERVED if self.stage == INFORM else EXPECTED)
            self.kernel.add_moments(w, PAD)
            self.summarise(w, subject, first, n, extra + self.q)
            first += PAD
        self.kernel.add_derivatives(w, sums, sums + p, False)

    cdef void simulate(
        self, Workspace *w, Py_ssize_t subject, int first, int n, double *accepted,
        uint64_t *stream,
    ) noexcept nogil:
        cdef int a, b, k
        cdef double current[PAD]
        self.kernel.at_nodes(w, PAD, VALUE_ONLY)
        copy(current, w.value, PAD)
        for _ in range(MOVES_PER_KERNEL):
            self.move(w, FROM_PRIOR, n, current, stream)
        for _ in range(MOVES_PER_KERNEL):
            for a in range(self.q):
                accepted[a] += self.move(w, a, n, current, stream)
        for k in range(n):
            for a in range(self.q):
                self.states[subject, first + k, a] = self.mean[a]
                for b in range(a + 1):
                    self.states[subject, first + k, a] += (
                        self.factor[a, b] * w.z[(b + 1) * BATCH + k]
                    )

    cdef int move(
        self, Workspace *w, int effect, int n, double *current, uint64_t *stream
    ) noexcept nogil:
        """Propose from the prior, or walk in one effect; count the acceptances."""
        cdef int a, k, accepted = 0
        cdef double draw
        cdef double *z = w.z + BATCH
        cdef double *before = w.scratch
        cdef double threshold[PAD]
        for k in range(PAD):
            w.value[k], threshold[k] = 0, current[k]
        for a in range(self.q):
            copy(before + a * PAD, z + a * BATCH, PAD)
            for k in range(n if effect == FROM_PRIOR or effect == a else 0):
                draw = self.quantiles[next_below(stream, self.quantiles.shape[0]), 0]
                if effect == FROM_PRIOR:
                    threshold[k] += 0.5 * (z[a * BATCH + k] ** 2 - draw * draw)
                    z[a * BATCH + k] = draw
                else:
                    z[a * BATCH + k] += self.walk[a] * draw
        self.kernel.at_nodes(w, PAD, VALUE_ONLY)
        for k in range(n):
            if w.value[k] > threshold[k] + log(next_uniform(stream)):
                current[k] = w.value[k]
                accepted += 1
            else:
                for a in range(self.q):
                    z[a * BATCH + k] = before[a * PAD + k]
        return accepted

    cdef void summarise(
        self, Workspace *w, Py_ssize_t subject, int first, int n, double *chain_sums
    ) noexcept nogil:
        cdef int a, b, k, size = self.q + 1
        cdef double effects[MAX_EFFECTS + 1]
        cdef double *sums
        if self.stage == MAXIMISE:
            return
        if self.stage == INFORM:
            self.kernel.node_scores(w, PAD)
        effects[0] = 1
        for k in range(n):
            sums = chain_sums + (first + k) * self.per_chain
            copy(effects + 1, &self.states[subject, first + k, 0], self.q)
            for a in range(size):
                for b in range(size):
                    sums[self.p + a * size + b] += effects[a] * effects[b]
            if self.stage == INFORM:
                for a in range(self.p):
                    sums[a] += w.scores[a * BATCH + k]
                for a in range(self.q):
                    self.subject_moments[0, subject, a] += effects[a + 1]
                    self.subject_moments[1, subject, a] += effects[a + 1] ** 2

    cdef void approximate(self, double gain) noexcept nogil:
        """Update the sufficient statistics, and steer the walks to 40% acceptance."""
        cdef int a, b, k, size = self.q + 1
        cdef const double *extra = &self.sums[0, self.p * (self.p + 1)]
        cdef double total, draws = self.kernel.n_subjects * self.n_chains
        for a in range(self.q):
            self.walk[a] *= 1 + 0.4 * (extra[a] / (MOVES_PER_KERNEL * draws) - 0.4)
        for a in range(size):
            for b in range(size):
                total = 0
                for k in range(self.n_chains):
                    total += extra[self.q + k * self.per_chain + self.p + a * size + b]
                self.statistics[a, b] += gain * (total / draws - self.statistics[a, b])

    cdef int maximise_coefficients(self, double gain) except -1 nogil:
        cdef int j
        cdef double decrement
        copy(&self.anchor[0], &self.theta[0], self.p)
        self.stage = MAXIMISE
        for _ in range(25):
            decrement = self.solve_step(&self.free[0])
            for j in range(self.p):
                self.theta[j] += self.step[j]
            if decrement < 1e-3:
                break
            self.sweep()
        for j in range(self.p):
            self.theta[j] = self.anchor[j] + gain * (self.theta[j] - self.anchor[j])
        return 0

    cdef void maximise_prior(self) noexcept nogil:
        """Set mu and L from the statistics; an effect with no fixed twin has mean 0."""
        cdef int a, b
        cdef double first_a, first_b
        for a in range(self.q):
            first_a = self.statistics[0, a + 1]
            if self.mean_index[a] >= 0:
                self.mean[a] = self.theta[self.mean_index[a]] = first_a
            for b in range(a + 1):
                first_b = self.statistics[0, b + 1]
                self.factor[a, b] = 0 if self.factor_index[a, b] < 0 else (
                    self.statistics[a + 1, b + 1] - self.mean[a] * first_b
                    - self.mean[b] * first_a + self.mean[a] * self.mean[b]
                )
            self.factor[a, a] += 1e-10 * (1 + dot(&self.mean[0], &self.mean[0], self.q))
        if cholesky(&self.factor[0, 0], self.q):
            self.write_factor()
        self.read_factor()

    cdef int iterate(self, double gain) except -1 nogil:
        self.stage = SIMULATE
        self.sweep()
        self.approximate(gain)
        self.maximise_coefficients(gain)
        self.maximise_prior()
        return self.record()

    cdef int inform(self, int row) except -1 nogil:
        cdef int p = self.p
        self.stage = INFORM
        self.sweep()
        copy(&self.hessians[row, 0], &self.sums[0, p], p * p)
        copy(
            &self.chain_sums[row, 0], &self.sums[0, p * (p + 1) + self.q],
            self.chain_sums.shape[1],
        )
        return 0


def run_paper_saem(
    Kernel kernel, theta, factor_index, mean_index, free, quantiles, *,
    int n_chains, int n_explore, int n_smooth, uint64_t seed, progress,
):
    """Run the paper's algorithm.

    Returns the iterates; for each smoothing iteration the lower complete-data Hessian,
    and each chain's score and products of (1, effects); and each subject's mean
    effects and mean squared effects.
    """
    cdef int k, p = kernel.n_params, q = kernel.q, per_chain = p + (q + 1) * (q + 1)
    cdef PaperSaem saem = PaperSaem(
        kernel, theta, factor_index, quantiles, n_chains, n_explore + n_smooth,
        q + n_chains * per_chain, seed, progress,
    )
    saem.per_chain, saem.mean_index, saem.free = per_chain, mean_index, free
    saem.mean = np.where(mean_index >= 0, theta[mean_index], 0.0)
    np.asarray(saem.states)[:] = saem.mean
    saem.walk, saem.anchor = np.full(q, 0.5), np.zeros(p)
    saem.statistics = np.zeros((q + 1, q + 1))
    saem.hessians = np.zeros((n_smooth, p * p))
    saem.chain_sums = np.zeros((n_smooth, n_chains * per_chain))
    saem.subject_moments = np.zeros((2, kernel.n_subjects, q))
    with nogil:
        saem.read_factor()
        for _ in range(n_explore):
            saem.iterate(1)
        for k in range(n_smooth):
            saem.iterate(1.0 / (k + 1))
            saem.inform(k)
    chain_sums = np.reshape(saem.chain_sums, (n_smooth, n_chains, per_chain))
    return (
        np.asarray(saem.history),
        np.reshape(saem.hessians, (n_smooth, p, p)),
        chain_sums[:, :, :p],
        chain_sums[:, :, p:].reshape(n_smooth, n_chains, q + 1, q + 1),
        np.asarray(saem.subject_moments) / (n_smooth * n_chains),
    )
