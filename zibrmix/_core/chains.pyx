"""What the two SAEM algorithms share: Markov chains, Newton steps and the record."""

import numpy as np

from libc.math cimport fabs, isfinite

from .linalg cimport cholesky, clear, copy, dot, rescale, solve_factored
from .streams cimport open_stream


cdef class Chains(Task):
    """Chains of z for each subject.

    A row of `sums` is one chunk's score, then its lower Hessian, then `n_extra` sums
    of the subclass's own. `factor_index` locates each entry of L in theta, or is -1.
    """

    def __init__(
        self, Kernel kernel, theta, factor_index, quantiles, int n_chains,
        int n_iterations, int n_extra, uint64_t seed, progress,
    ):
        self.kernel, self.q, self.p = kernel, kernel.q, kernel.n_params
        self.n_chains, self.seed, self.progress = n_chains, seed, progress
        self.factor_index, self.quantiles = factor_index, quantiles
        self.theta, self.step = np.array(theta, dtype=float), np.zeros(self.p)
        self.states = np.zeros((kernel.n_subjects, n_chains, self.q))
        # The padding keeps threads out of each other's cache lines.
        self.sums = np.zeros((kernel.n_chunks, self.p * (self.p + 1) + n_extra + 16))
        self.factor, self.system = np.zeros((self.q, self.q)), np.zeros((self.p, self.p))
        self.history = np.zeros((n_iterations + 1, self.p))
        self.history[0, :] = self.theta

    cdef uint64_t stream(self, Py_ssize_t subject) noexcept nogil:
        return open_stream(open_stream(self.seed, self.iteration), subject)

    cdef int sweep(self) except -1 nogil:
        """Visit every subject, and leave the totals in the first row of `sums`."""
        cdef int chunk, j
        clear(&self.sums[0, 0], self.sums.shape[0] * self.sums.shape[1])
        self.kernel.run(self)
        for chunk in range(1, self.sums.shape[0]):
            for j in range(self.sums.shape[1]):
                self.sums[0, j] += self.sums[chunk, j]
        return 0

    cdef double solve_step(self, const unsigned char *free) noexcept nogil:
        """Set `step` to a damped Newton step, and return its decrement.

        Only the `free` parameters move, or all of them if that is NULL.
        """
        cdef int i, j, p = self.p
        cdef const double *score = &self.sums[0, 0]
        cdef double *step = &self.step[0]
        cdef double excess = 1, decrement
        for i in range(p):
            step[i] = score[i] if free == NULL or free[i] else 0
            for j in range(i + 1):
                if free == NULL or (free[i] and free[j]):
                    self.system[i, j] = -score[p + i * p + j]
                else:
                    self.system[i, j] = i == j
            self.system[i, i] += 1e-9 * (1 + self.system[i, i])
        if not cholesky(&self.system[0, 0], p) or not isfinite(dot(step, step, p)):
            clear(step, p)
            return 0
        solve_factored(&self.system[0, 0], step, p)
        decrement = dot(step, score, p)
        for i in range(p):
            excess = max(excess, fabs(step[i]) / max(1.0, 0.25 * fabs(self.theta[i])))
        rescale(step, p, 1 / excess)
        return decrement

    cdef void read_factor(self) noexcept nogil:
        cdef int a, b, index
        for a in range(self.q):
            for b in range(self.q):
                index = self.factor_index[a, b]
                self.factor[a, b] = self.theta[index] if index >= 0 else 0

    cdef void write_factor(self) noexcept nogil:
        cdef int a, b
        for a in range(self.q):
            for b in range(a + 1):
                if self.factor_index[a, b] >= 0:
                    self.theta[self.factor_index[a, b]] = self.factor[a, b]

    cdef int record(self) except -1 nogil:
        self.iteration += 1
        copy(&self.history[self.iteration, 0], &self.theta[0], self.p)
        if self.progress is not None:
            with gil:
                self.progress()
        return 0
