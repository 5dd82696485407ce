"""A block's data, what can be computed for one subject, and the loop over subjects.

Subjects are cut into chunks that depend on the data alone. Tasks keep one partial
sum per chunk, which is why results do not depend on the number of threads.
"""

from cpython.exc cimport PyErr_Occurred
from cpython.bytearray cimport PyByteArray_AS_STRING
from cython.parallel cimport prange, threadid
from libc.math cimport isfinite

from .arrays cimport doubles, integers, load_numpy, zeros
from .linalg cimport (
    cholesky, clear, copy, dot, next_stretch, rescale, solve_factored, solve_transposed,
)
from .sweeps cimport (
    AS_IS, BATCH, EXPECTED, MAX_EFFECTS, MAX_PREDICTORS, N_FORM_TERMS, N_ROW_TERMS,
    N_STATISTICS, OBSERVED, PAD, active_sweeps,
)

load_numpy()


cdef extern from "Python.h":
    # Declared without `except`: the exception must wait until all threads are done.
    int check_signals "PyErr_CheckSignals"()


cdef enum:
    MOST_CHUNKS = 256
    EVALUATIONS_BETWEEN_SIGNAL_CHECKS = 1000000


cdef int n_derivatives(const Rows *rows) noexcept:
    """Count a row's first and second derivatives in its predictors."""
    return rows.n_predictors * (rows.n_predictors + 3) // 2


cdef class Task:
    """Work to be done once for each subject."""

    cdef void visit(self, Workspace *w, Py_ssize_t subject, int chunk) noexcept nogil:
        pass


cdef class Kernel:
    """The rows of one block, sorted by subject. Not safe to share between threads."""

    def __cinit__(self, parts, int q, int n_params, int n_threads):
        if q > MAX_EFFECTS or not 1 <= len(parts) <= MOST_PARTS or n_threads < 1:
            raise ValueError("The block is outside the kernels' limits.")
        self.sweeps = active_sweeps()
        self.q, self.n_params, self.n_parts = q, n_params, len(parts)
        self.n_subjects, self.memory = len(parts[0].starts) - 1, []
        cdef Py_ssize_t longest = 0
        cdef int k
        for k in range(self.n_parts):
            self.bind_part(&self.parts[k], parts[k])
            longest += self.parts[k].longest * n_derivatives(&self.parts[k].rows)
        self.cut_chunks()
        self.n_threads = max(1, min(n_threads, self.n_chunks))

        # Long subjects take fewer nodes at a time, to stay within the cache.
        self.batch = min(BATCH, max(1, 5120 // longest) * 2 * PAD)
        self.workspaces = <Workspace *>self.allocate(self.n_threads * sizeof(Workspace))
        for k in range(self.n_threads):
            self.workspaces[k].thread = k
            self.equip(&self.workspaces[k])

    cdef void *allocate(self, Py_ssize_t size) except NULL:
        """Return that many zero bytes at the start of a cache line."""
        cdef size_t line = PAD * sizeof(double)
        memory = bytearray(size + line)
        self.memory.append(memory)
        return <void *>((<size_t>PyByteArray_AS_STRING(memory) + line - 1) // line * line)

    cdef const int *copy_numbers(self, numbers) except NULL:
        cdef int *copied = <int *>self.allocate(len(numbers) * sizeof(int))
        for j, number in enumerate(numbers):
            copied[j] = number
        return copied

    cdef int bind_slots(self, Rows *rows, part) except -1:
        """Number the slots. General rows have only those that some column feeds."""
        cdef int k
        rows.precision_varies = any([slot[0] == 1 and slot[1] for slot in part.slot])
        rows.is_general = rows.form != AS_IS or rows.precision_varies or rows.link
        used = part.slot if rows.is_general else [(0, a) for a in range(self.q + 1)]
        slots = sorted({*used, *[(k, 0) for k in range(rows.n_predictors)]})
        rows.n_slots = rows.first_slot[rows.n_predictors] = len(slots)
        for k in range(rows.n_predictors):
            rows.first_slot[k] = slots.index((k, 0))
        rows.slot_predictor = self.copy_numbers([slot[0] for slot in slots])
        rows.slot_effect = self.copy_numbers([slot[1] for slot in slots])
        rows.slot = self.copy_numbers([slots.index(slot) for slot in part.slot])
        return 0

    cdef int bind_part(self, Part *target, part) except -1:
        """Copy a part's columns, each with room to read past its end."""
        cdef const Py_ssize_t *starts = integers(part.starts, self.n_subjects + 1)
        cdef Py_ssize_t subject, n = starts[self.n_subjects], step = n + PAD
        cdef int j, n_columns = len(part.slot), n_leading = len(part.columns) - n_columns
        cdef Rows *rows = &target.rows
        rows.n_predictors = n_leading - 1 - N_STATISTICS
        if not 2 <= rows.n_predictors <= MAX_PREDICTORS:
            raise ValueError("The block is outside the kernels' limits.")
        cdef const double *source = doubles(part.columns, (n_leading + n_columns) * n)
        cdef double *columns = <double *>self.allocate(
            (n_leading + n_columns) * step * sizeof(double)
        )
        for j in range(n_leading + n_columns):
            copy(columns + j * step, source + j * n, n)

        rows.law = self.sweeps.laws.decode().split().index(part.density)
        rows.form, rows.has_precision, rows.q = part.form, part.has_precision, self.q
        rows.link, rows.n_columns, rows.column_step = part.link, n_columns, step
        rows.parameter = self.copy_numbers(part.parameter)
        self.bind_slots(rows, part)
        rows.count = columns
        for j in range(N_STATISTICS):
            rows.statistics[j] = columns + (1 + j) * step
        rows.offsets = columns + (1 + N_STATISTICS) * step
        rows.design = columns + n_leading * step
        self.memory.append(part.starts)
        target.starts, target.longest = starts, 1
        for subject in range(self.n_subjects):
            target.longest = max(target.longest, starts[subject + 1] - starts[subject])
        return 0

    cdef int cut_chunks(self) except -1:
        cdef Py_ssize_t subject, rows_before, total = 0
        cdef int k
        for k in range(self.n_parts):
            total += self.parts[k].starts[self.n_subjects]
        cdef Py_ssize_t size = max(<Py_ssize_t>CHUNK_ROWS, total // MOST_CHUNKS + 1)
        self.chunk_starts = <Py_ssize_t *>self.allocate(
            (MOST_CHUNKS + 2) * sizeof(Py_ssize_t)
        )
        for subject in range(self.n_subjects):
            rows_before = 0
            for k in range(self.n_parts):
                rows_before += self.parts[k].starts[subject]
            if rows_before >= self.n_chunks * size:
                self.chunk_starts[self.n_chunks] = subject
                self.n_chunks += 1
        self.chunk_starts[self.n_chunks] = self.n_subjects
        return 0

    cdef int equip(self, Workspace *w) except -1:
        cdef int k, slots, size = self.n_params + self.q + 1
        cdef int square = (self.q + 2) * (self.q + 2)
        cdef Py_ssize_t line, word = sizeof(double), batch = BATCH * word
        cdef Rows *rows
        for k in range(self.n_parts):
            rows = &w.rows[k]
            rows[0] = self.parts[k].rows
            slots = rows.n_slots
            line = (max(self.parts[k].longest, <Py_ssize_t>CHUNK_ROWS) + PAD) * word
            rows.predictor = <double *>self.allocate(slots * line)
            rows.precision = <double *>self.allocate(N_ROW_TERMS * line)
            rows.odds = <double *>self.allocate(N_FORM_TERMS * line)
            rows.moments = <double *>self.allocate((slots + 1) * slots * line)
            rows.derivatives = <double *>self.allocate(
                n_derivatives(rows) * self.batch * self.parts[k].longest * word
            )
        w.z = <double *>self.allocate((self.q + 1) * batch)
        w.value, w.weight = <double *>self.allocate(batch), <double *>self.allocate(batch)
        w.scores = <double *>self.allocate(size * batch)
        w.products = <double *>self.allocate((2 * size * size + square + size) * word)
        w.scratch = <double *>self.allocate(square * batch)
        for k in range(BATCH):
            w.z[k] = 1
        return 0

    cdef Py_ssize_t theta_step(self, theta) except -1:
        """Return 0 for one theta for all subjects, or the length of each one's own."""
        if theta.shape not in ((self.n_params,), (self.n_subjects, self.n_params)):
            raise ValueError("The arrays do not match the kernel.")
        return 0 if theta.ndim == 1 else self.n_params

    cdef list make_results(self, Results *out, bint derivatives, Py_ssize_t n_runs=1):
        """Return new arrays and point `out` at them. Those of derivatives may be empty."""
        cdef Py_ssize_t p = self.n_params, q = self.q, n = self.n_subjects * n_runs
        cdef Py_ssize_t m = n if derivatives else 0
        return [
            zeros(&out.values, n),
            zeros(&out.variances, n),
            zeros(&out.scores, m, p),
            zeros(&out.hessians, m, p, p),
            zeros(&out.means, m, q),
            zeros(&out.covariances, m, q, q),
            zeros(&out.slopes, m, p, q),
        ]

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

    cdef void load_rows(
        self, Workspace *w, int k, Py_ssize_t first, Py_ssize_t stop, const double *theta
    ) noexcept nogil:
        """Point the workspace at some rows of part k, and compute their predictors."""
        cdef Rows *rows = &w.rows[k]
        cdef const Rows *whole = &self.parts[k].rows
        cdef int j
        rows.n = stop - first
        rows.stride = self.padded(rows.n)
        rows.design, rows.offsets = whole.design + first, whole.offsets + first
        rows.count = whole.count + first
        for j in range(N_STATISTICS):
            rows.statistics[j] = whole.statistics[j] + first
        self.sweeps.set_predictors(rows, theta)

    cdef void load(
        self, Workspace *w, Py_ssize_t subject, const double *theta
    ) noexcept nogil:
        cdef const Py_ssize_t *starts
        cdef int k
        for k in range(self.n_parts):
            starts = self.parts[k].starts
            self.load_rows(w, k, starts[subject], starts[subject + 1], theta)

    cdef Py_ssize_t padded(self, Py_ssize_t n) noexcept nogil:
        """Round up to the lanes, which are a power of two."""
        return (n + self.sweeps.lanes - 1) & -self.sweeps.lanes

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
        cdef double value, previous, decrement, stretch = 1
        cdef int a, q = self.q
        if not isfinite(dot(z, z, q)):
            clear(z, q)
        value = self.at_point(w, z, OBSERVED, gradient, root)
        for _ in range(100):
            copy(step, gradient, q)
            solve_factored(root, step, q)
            decrement = dot(step, gradient, q)
            if decrement > tolerance:
                rescale(step, q, stretch)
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
            stretch = next_stretch(stretch, value - previous, decrement)
        self.set_scale(root, scale)

    cdef void set_scale(self, const double *root, double *scale) noexcept nogil:
        """Invert a curvature's Cholesky factor."""
        cdef int a, q = self.q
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
        cdef int k, per_row
        for k in range(self.n_parts):
            per_row = (w.rows[k].n_slots + 1) * w.rows[k].n_slots
            if factor == 0:
                clear(w.rows[k].moments, w.rows[k].stride * per_row)
            else:
                rescale(w.rows[k].moments, w.rows[k].stride * per_row, factor)

    cdef void add_moments(self, Workspace *w, int nodes) noexcept nogil:
        cdef int k
        for k in range(self.n_parts):
            self.sweeps.add_moments(&w.rows[k], w.z, nodes, w.weight)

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
        self, Workspace *w, double *score, double *hessian, bint with_shifts
    ) noexcept nogil:
        """Turn the moments into the complete-data score and lower Hessian in theta.

        `with_shifts` extends them by q parameters that translate z.
        """
        cdef int k, p = self.n_params
        cdef int shift = p if with_shifts else -1, size = p + self.q if with_shifts else p
        for k in range(self.n_parts):
            self.sweeps.add_derivatives(&w.rows[k], shift, score, hessian, size)
