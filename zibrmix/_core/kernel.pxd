from .sweeps cimport Rows, Sweeps


cdef struct Part:
    Rows rows
    const Py_ssize_t *starts
    const double *offset
    const double *precision_offset


cdef struct Workspace:
    # Everything that one thread needs for one subject.
    Rows rows[2]
    double *z
    double *value
    double *weight
    double *scores
    double *products
    double *scratch
    int thread
    Py_ssize_t work
    char apart[128]  # from the next thread's, in the cache


cdef class Task:
    cdef void visit(self, Workspace *w, Py_ssize_t subject, int chunk) noexcept nogil


cdef class Kernel:
    cdef readonly int q, n_params, n_chunks, batch
    cdef readonly Py_ssize_t n_subjects
    cdef readonly int n_threads
    cdef int n_parts
    cdef bint interrupted
    cdef const Sweeps *sweeps
    cdef Part parts[2]
    cdef Workspace *workspaces
    cdef const Py_ssize_t[::1] chunk_starts
    cdef list arrays

    cdef double *allocate(self, Py_ssize_t size) except NULL
    cdef int bind_part(self, Part *target, part) except -1
    cdef int equip(self, Workspace *w, longest) except -1
    cdef int run(self, Task task) except -1 nogil
    cdef void run_chunk(self, Task task, int thread, int chunk) noexcept nogil
    cdef void account(self, Workspace *w, Py_ssize_t evaluations) noexcept nogil
    cdef void load(
        self, Workspace *w, Py_ssize_t subject, const double *theta
    ) noexcept nogil
    cdef double at_point(
        self, Workspace *w, const double *z, int order, double *gradient, double *root
    ) noexcept nogil
    cdef void find_mode(
        self, Workspace *w, double *z, double *scale, double tolerance
    ) noexcept nogil
    cdef void at_nodes(self, Workspace *w, int nodes, int order) noexcept nogil
    cdef void scale_moments(self, Workspace *w, double factor) noexcept nogil
    cdef void add_moments(self, Workspace *w, int nodes) noexcept nogil
    cdef void node_scores(self, Workspace *w, int nodes) noexcept nogil
    cdef void add_derivatives(
        self, Workspace *w, double *score, double *hessian, int stride
    ) noexcept nogil
