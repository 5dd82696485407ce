from .sweeps cimport Rows, Sweeps


cdef enum:
    CHUNK_ROWS = 256
    MOST_PARTS = 3


cdef struct Part:
    Rows rows
    const Py_ssize_t *starts
    Py_ssize_t longest


cdef struct Workspace:
    # Everything that one thread needs for one subject.
    Rows rows[MOST_PARTS]
    double *z
    double *value
    double *weight
    double *scores
    double *products
    double *scratch
    int thread
    Py_ssize_t work
    char apart[128]  # from the next thread's, in the cache


cdef struct Results:
    # The arrays of `estimation.likelihood.Subjects`, in the order of its fields.
    double *values
    double *variances
    double *scores
    double *hessians
    double *means
    double *covariances
    double *slopes


cdef class Task:
    cdef void visit(self, Workspace *w, Py_ssize_t subject, int chunk) noexcept nogil


cdef class Kernel:
    cdef readonly int q, n_params, n_chunks, batch
    cdef readonly Py_ssize_t n_subjects
    cdef readonly int n_threads
    cdef int n_parts
    cdef bint interrupted
    cdef const Sweeps *sweeps
    cdef Part parts[MOST_PARTS]
    cdef Workspace *workspaces
    cdef Py_ssize_t *chunk_starts
    cdef list memory

    cdef void *allocate(self, Py_ssize_t size) except NULL
    cdef const int *copy_numbers(self, numbers) except NULL
    cdef int bind_slots(self, Rows *rows, part) except -1
    cdef int bind_part(self, Part *target, part) except -1
    cdef int cut_chunks(self) except -1
    cdef int equip(self, Workspace *w) except -1
    cdef Py_ssize_t theta_step(self, theta) except -1
    cdef list make_results(self, Results *out, bint derivatives, Py_ssize_t n_runs=*)
    cdef int run(self, Task task) except -1 nogil
    cdef void run_chunk(self, Task task, int thread, int chunk) noexcept nogil
    cdef void account(self, Workspace *w, Py_ssize_t evaluations) noexcept nogil
    cdef void load_rows(
        self, Workspace *w, int k, Py_ssize_t first, Py_ssize_t stop, const double *theta
    ) noexcept nogil
    cdef void load(
        self, Workspace *w, Py_ssize_t subject, const double *theta
    ) noexcept nogil
    cdef Py_ssize_t padded(self, Py_ssize_t n) noexcept nogil
    cdef double at_point(
        self, Workspace *w, const double *z, int order, double *gradient, double *root
    ) noexcept nogil
    cdef void find_mode(
        self, Workspace *w, double *z, double *scale, double tolerance
    ) noexcept nogil
    cdef void set_scale(self, const double *root, double *scale) noexcept nogil
    cdef void at_nodes(self, Workspace *w, int nodes, int order) noexcept nogil
    cdef void scale_moments(self, Workspace *w, double factor) noexcept nogil
    cdef void add_moments(self, Workspace *w, int nodes) noexcept nogil
    cdef void node_scores(self, Workspace *w, int nodes) noexcept nogil
    cdef void add_derivatives(
        self, Workspace *w, double *score, double *hessian, bint with_shifts
    ) noexcept nogil
