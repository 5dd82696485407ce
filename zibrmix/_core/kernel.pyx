"""A block's data, what can be computed for one subject, and the loop over subjects.

Subjects are cut into chunks that depend on the data alone. Tasks keep one partial
sum per chunk, which is why results do not depend on the number of threads.
"""

import numpy as np

from cpython.exc cimport PyErr_Occurred
from cython.parallel cimport prange, threadid
from libc.math cimport isfinite
from libc.stdlib cimport calloc, free

from .linalg cimport cholesky, clear, copy, dot, rescale, solve_factored, solve_transposed
from .sweeps cimport (
    BATCH, EXPECTED, FAMILY_NAMES, MAX_EFFECTS, N_STATISTICS, OBSERVED, PAD, active_sweeps,
)


cdef extern from "Python.h":
    # Declared without `except`: the exception must wait until all threads are done.
    int check_signals "PyErr_CheckSignals"()


cdef enum:
    CHUNK_ROWS = 256
    MOST_CHUNKS = 256
    EVALUATIONS_BETWEEN_SIGNAL_CHECKS = 1000000


cdef class Task:
    """Work to be done once for each subject."""

    cdef void visit(self, Workspace *w, Py_ssize_t subject, int chunk) noexcept nogil:
        pass


cdef class Kernel:
    """The rows of one block, sorted by subject. Not safe to share between threads."""

    def __cinit__(self, parts, int q, int n_params, int n_threads):
        if q > MAX_EFFECTS or not 1 <= len(parts) <= 2 or n_threads < 1:
            raise ValueError("The block is outside the kernels' limits.")
        self.sweeps = active_sweeps()
        self.q, self.n_params, self.n_parts = q, n_params, len(parts)
        self.arrays = []
        for index, part in enumerate(parts):
            self.bind_part(&self.parts[<int>index], part)

        rows_before = sum([part.starts for part in parts])
        self.n_subjects = len(rows_before) - 1
        total = rows_before[self.n_subjects]
        marks = np.arange(0, total, max(CHUNK_ROWS, total // MOST_CHUNKS + 1))
        self.chunk_starts = np.append(rows_before.searchsorted(marks), self.n_subjects)
        self.n_chunks = len(marks)
        self.n_threads = max(1, min(n_threads, self.n_chunks))

        # Long subjects take fewer nodes at a time, to stay within the cache.
        longest = [int(np.diff(part.starts).max(initial=1)) for part in parts]
        self.batch = min(BATCH, max(1, 1024 // sum(longest)) * 2 * PAD)
        self.workspaces = <Workspace *>calloc(self.n_threads, sizeof(Workspace))
        if self.workspaces == NULL:
            raise MemoryError
        for index in range(self.n_threads):
            self.workspaces[<int>index].thread = index
            self.equip(&self.workspaces[<int>index], longest)

    def __dealloc__(self):
        free(self.workspaces)

    def rows_of(self, theta):
        """Check one theta for all subjects, or one for each, and return it as rows."""
        if theta.shape not in ((self.n_params,), (self.n_subjects, self.n_params)):
            raise ValueError("The arrays do not match the kernel.")
        return theta[None] if theta.ndim == 1 else theta

    cdef double *allocate(self, Py_ssize_t size) except NULL:
        cdef double[::1] memory = np.zeros(size + PAD)
        self.arrays.append(memory)
        cdef size_t line = PAD * sizeof(double)
        return <double *>((<size_t>&memory[0] + line - 1) // line * line)

    cdef int bind_part(self, Part *target, part) except -1:
        cdef const double[:, ::1] design = part.design
        cdef const int[::1] slot = part.slot, parameter = part.parameter
        cdef const Py_ssize_t[::1] starts = part.starts
        cdef double[:, ::1] values = np.zeros((N_STATISTICS + 3, design.shape[0] + PAD))
        cdef int j
        np.asarray(values)[:, :design.shape[0]] = part.values
        self.arrays += [design, slot, parameter, starts, values]
        target.rows.family = FAMILY_NAMES.decode().split().index(part.family.name)
        target.rows.has_precision, target.rows.q = part.family.has_precision, self.q
        target.rows.design, target.rows.n_columns = &design[0, 0], design.shape[1]
        target.rows.slot, target.rows.parameter = &slot[0], &parameter[0]
        target.rows.count = &values[0, 0]
        for j in range(N_STATISTICS):
            target.rows.statistics[j] = &values[1 + j, 0]
        target.offset = &values[N_STATISTICS + 1, 0]
        target.precision_offset = &values[N_STATISTICS + 2, 0]
        target.starts = &starts[0]
        return 0

    cdef int equip(self, Workspace *w, longest) except -1:
        cdef int k, slots = self.q + 2, size = self.n_params + self.q + 1
        cdef Rows *rows
        for k in range(self.n_parts):
            rows = &w.rows[k]
            rows[0] = self.parts[k].rows
            rows.stride = (longest[k] + PAD - 1) // PAD * PAD
            rows.predictor = self.allocate(slots * rows.stride)
            rows.precision = self.allocate(4 * rows.stride)
            rows.derivatives = self.allocate(5 * self.batch * longest[k])
            rows.moments = self.allocate((slots + 1) * slots * longest[k])
        w.z = self.allocate((self.q + 1) * BATCH)
        w.value, w.weight = self.allocate(BATCH), self.allocate(BATCH)
        w.scores = self.allocate(size * BATCH)
        w.products = self.allocate(2 * size * size + slots * slots + size)
        w.scratch = self.allocate(slots * slots * BATCH)
        for k in range(BATCH):
            w.z[k] = 1
        return 0

    cdef int run(self, Task task) except -1 nogil:
        """Visit every subject; raises if a signal handler did."""
        cdef int chunk
        self.interrupted = False
        if self.n_threads == 1:
            for chunk in range(self.n_chunks):
                self.run_chunk(task, 0, chunk)
        else:
            for chunk in prange(
                self.n_chunks, schedule="dynamic", num_threads=self.n_threads
            ):
                self.run_chunk(task, threadid(), chunk)
        return -1 if self.interrupted else 0

    cdef void run_chunk(self, Task task, int thread, int chunk) noexcept nogil:
        cdef Py_ssize_t subject
        for subject in range(self.chunk_starts[chunk], self.chunk_starts[chunk + 1]):
            if not self.interrupted:
                task.visit(&self.workspaces[thread], subject, chunk)

    cdef void account(self, Workspace *w, Py_ssize_t evaluations) noexcept nogil:
        """Let the calling thread answer Ctrl-C every few milliseconds."""
        w.work += evaluations
        if w.thread == 0 and w.work > EVALUATIONS_BETWEEN_SIGNAL_CHECKS:
            w.work = 0
            with gil:
                if PyErr_Occurred() != NULL or check_signals() < 0:
                    self.interrupted = True

    cdef void load(
        self, Workspace *w, Py_ssize_t subject, const double *theta
    ) noexcept nogil:
        """Point the workspace at a subject, and compute its linear predictors."""
        cdef Py_ssize_t first, t
        cdef int k, j
        cdef double coefficient
        cdef double *target
        cdef Rows *rows
        cdef Part *part
        for k in range(self.n_parts):
            rows, part = &w.rows[k], &self.parts[k]
            first = part.starts[subject]
            rows.n = part.starts[subject + 1] - first
            rows.design = part.rows.design + first * rows.n_columns
            rows.count = part.rows.count + first
            for j in range(N_STATISTICS):
                rows.statistics[j] = part.rows.statistics[j] + first
            target = rows.predictor + (self.q + 1) * rows.stride
            copy(rows.predictor, part.offset + first, rows.n)
            copy(target, part.precision_offset + first, rows.n)
            for j in range(1, self.q + 1):
                clear(rows.predictor + j * rows.stride, rows.n)
            for j in range(rows.n_columns):
                target = rows.predictor + rows.slot[j] * rows.stride
                coefficient = theta[rows.parameter[j]]
                for t in range(rows.n):
                    target[t] += coefficient * rows.design[t * rows.n_columns + j]
            if rows.has_precision:
                self.sweeps.set_precision(rows)

    cdef double at_point(
        self, Workspace *w, const double *z, int order, double *gradient, double *root
    ) noexcept nogil:
        """Log posterior at z, its gradient, and its curvature's Cholesky factor."""
        cdef int a, k, q = self.q
        cdef double value = -0.5 * dot(z, z, q)
        clear(root, q * q)
        for a in range(q):
            gradient[a] = -z[a]
            root[a * q + a] = 1
        for k in range(self.n_parts):
            value += self.sweeps.at_point(&w.rows[k], z, order, gradient, root)
            self.account(w, w.rows[k].n + PAD)
        if not cholesky(root, q) and order == OBSERVED:
            # A Beta likelihood is not log-concave far from its mode.
            return self.at_point(w, z, EXPECTED, gradient, root)
        return value

    cdef void find_mode(
        self, Workspace *w, double *z, double *scale, double tolerance
    ) noexcept nogil:
        """Move z to the posterior mode, and set scale' scale to the inverse curvature.

        `scale` is lower triangular. `tolerance` bounds the last Newton decrement.
        """
        cdef double gradient[MAX_EFFECTS]
        cdef double step[MAX_EFFECTS]
        cdef double root[MAX_EFFECTS * MAX_EFFECTS]
        cdef double value, previous, decrement
        cdef int a, q = self.q
        if not isfinite(dot(z, z, q)):
            clear(z, q)
        value = self.at_point(w, z, OBSERVED, gradient, root)
        for _ in range(100):
            copy(step, gradient, q)
            solve_factored(root, step, q)
            decrement = dot(step, gradient, q)
            for a in range(q):
                z[a] += step[a]
            if not decrement > tolerance or self.interrupted:
                break
            previous = value
            for _ in range(60):
                value = self.at_point(w, z, OBSERVED, gradient, root)
                # Close to the mode, rounding could reject a good step.
                if value >= previous or decrement < 1e-6:
                    break
                rescale(step, q, 0.5)
                for a in range(q):
                    z[a] -= step[a]
        clear(scale, q * q)
        for a in range(q):
            scale[a * q + a] = 1
            solve_transposed(root, scale + a * q, q)

    cdef void at_nodes(self, Workspace *w, int nodes, int order) noexcept nogil:
        """Add the log-likelihood and the log prior at each of w.z to w.value."""
        cdef int a, k
        cdef const double *z
        for a in range(1, self.q + 1):
            z = w.z + a * BATCH
            for k in range(nodes):
                w.value[k] -= 0.5 * z[k] * z[k]
        for k in range(self.n_parts):
            self.sweeps.at_nodes(&w.rows[k], w.z, nodes, order, w.value)
            self.account(w, (w.rows[k].n + 1) * nodes)

    cdef void scale_moments(self, Workspace *w, double factor) noexcept nogil:
        cdef int k, per_row = (self.q + 3) * (self.q + 2)
        for k in range(self.n_parts):
            if factor == 0:
                clear(w.rows[k].moments, w.rows[k].n * per_row)
            else:
                rescale(w.rows[k].moments, w.rows[k].n * per_row, factor)

    cdef void add_moments(self, Workspace *w, int nodes) noexcept nogil:
        cdef int k
        for k in range(self.n_parts):
            self.sweeps.add_moments(&w.rows[k], w.z, nodes, w.weight, w.scratch)

    cdef void node_scores(self, Workspace *w, int nodes) noexcept nogil:
        """Set w.scores to each node's complete-data score in theta, then in z."""
        cdef int a, k
        for a in range(self.n_params):
            clear(w.scores + a * BATCH, nodes)
        for a in range(self.q):
            for k in range(nodes):
                w.scores[(self.n_params + a) * BATCH + k] = -w.z[(a + 1) * BATCH + k]
        for k in range(self.n_parts):
            self.sweeps.add_scores(&w.rows[k], w.z, nodes, self.n_params, w.scores)

    cdef void add_derivatives(
        self, Workspace *w, double *score, double *hessian, int stride
    ) noexcept nogil:
        """Turn the moments into the complete-data score and lower Hessian in theta."""
        cdef int k, i, j, width, slots = self.q + 2, per_row = (slots + 1) * slots
        cdef Py_ssize_t t
        cdef double total
        cdef const double *moment
        cdef const double *left
        cdef const double *right
        cdef Rows *rows
        for k in range(self.n_parts):
            rows = &w.rows[k]
            width = rows.n_columns
            for i in range(width):
                left, moment, total = rows.design + i, rows.moments + rows.slot[i], 0
                for t in range(rows.n):
                    total += left[t * width] * moment[t * per_row]
                score[rows.parameter[i]] += total
                for j in range(i + 1):
                    right, total = rows.design + j, 0
                    moment = rows.moments + (rows.slot[j] + 1) * slots + rows.slot[i]
                    for t in range(rows.n):
                        total += left[t * width] * right[t * width] * moment[t * per_row]
                    hessian[rows.parameter[i] * stride + rows.parameter[j]] += total
