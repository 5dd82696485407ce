cdef extern from "simd/sweeps.h" nogil:
    enum:
        PAD
        BATCH
        MAX_EFFECTS
        VALUE_ONLY
        EXPECTED
        OBSERVED

    ctypedef struct Rows:
        int is_beta, q, n_columns
        Py_ssize_t n, stride
        const double *design
        const int *slot
        const int *parameter
        const double *count
        const double *stat_a
        const double *stat_b
        double *predictor
        double *precision
        double *derivatives
        double *moments

    ctypedef struct Sweeps:
        const char *name
        void set_precision(Rows *) nogil
        double at_point(const Rows *, const double *, int, double *, double *) nogil
        void at_nodes(Rows *, const double *, int, int, double *) nogil
        void add_moments(Rows *, const double *, int, const double *, double *) nogil
        void add_scores(const Rows *, const double *, int, int, double *) nogil
        void add_products(const double *, int, int, const double *, double *) nogil
        void exp(double *, Py_ssize_t) nogil
        void log(double *, Py_ssize_t) nogil
        void log1p(double *, Py_ssize_t) nogil


cdef const Sweeps *active_sweeps() except NULL
