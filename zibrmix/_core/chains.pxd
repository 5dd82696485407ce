from libc.stdint cimport uint64_t

from .kernel cimport Kernel, Task


cdef class Chains(Task):
    cdef Kernel kernel
    cdef int q, p, n_chains, iteration
    cdef uint64_t seed
    cdef double[::1] theta, step
    cdef double[:, :, ::1] states
    cdef double[:, ::1] sums, history, factor, system
    cdef const double[:, ::1] quantiles
    cdef const int[:, ::1] factor_index
    cdef object progress

    cdef uint64_t stream(self, Py_ssize_t subject) noexcept nogil
    cdef int sweep(self) except -1 nogil
    cdef double solve_step(self, const unsigned char *free) noexcept nogil
    cdef void read_factor(self) noexcept nogil
    cdef void write_factor(self) noexcept nogil
    cdef int record(self) except -1 nogil
