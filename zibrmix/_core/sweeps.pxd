cdef extern from "simd/sweeps.h" nogil:
    enum:
        PAD
        BATCH
        MOST_SHIFTS
        MAX_EFFECTS
        MAX_PREDICTORS
        N_STATISTICS
        N_FORM_TERMS
        N_ROW_TERMS
        VALUE_ONLY
        EXPECTED
        OBSERVED
        AS_IS

    ctypedef struct Rows:
        int law, link, form, has_precision, precision_varies, is_general
        int q, n_columns, n_predictors, n_slots
        int first_slot[MAX_PREDICTORS + 1]
        const int *slot_predictor
        const int *slot_effect
        Py_ssize_t n, stride, column_step
        const double *design
        const double *offsets
        const int *slot
        const int *parameter
        const double *count
        const double *statistics[N_STATISTICS]
        double *predictor
        double *precision
        double *odds
        double *derivatives
        double *moments

    ctypedef struct Step:
        Py_ssize_t n_out, n_in, n_chains
        double first, per_out, per_in, lowest, highest
        const double *shift
        double *scratch

    ctypedef struct Sweeps:
        const char *name
        const char *laws
        int lanes
        void set_predictors(Rows *, const double *) nogil
        double at_zero(Rows *) nogil
        double at_point(const Rows *, const double *, int, double *, double *) nogil
        void at_nodes(Rows *, const double *, int, int, double *) nogil
        void add_moments(Rows *, const double *, int, const double *) nogil
        void add_derivatives(const Rows *, int, double *, double *, int) nogil
        void add_scores(const Rows *, const double *, int, int, double *) nogil
        void add_products(const double *, int, int, const double *, double *) nogil
        void carry(const Step *, const double *, double *, int, Py_ssize_t) nogil
        void shifted_sums(
            const double *, const double *, const double *, const double *,
            const ptrdiff_t *, Py_ssize_t, int, double *, double *,
        ) nogil
        void exp(double *, Py_ssize_t) nogil
        void log(double *, Py_ssize_t) nogil
        void log1p(double *, Py_ssize_t) nogil
        void gamma_remainders(double *, Py_ssize_t, Py_ssize_t) nogil


cdef const Sweeps *active_sweeps() except NULL
