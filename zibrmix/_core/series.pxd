from .kernel cimport Kernel, Workspace
from .sweeps cimport MAX_EFFECTS


# The process's log density has, for a point with the value w and the earlier value x, the
# term log(A) / 2 - A w^2 / 2 + B w x - (A - 1) x^2 / 2. These are the columns of `links`:
# A and B, and then their first and second derivatives in the process's parameter.
cdef enum:
    LINK_A = 0
    LINK_B = 1
    N_LINKS = 6


cdef struct Series:
    # One subject's points in time, and the normal approximation to its posterior. The
    # kernel's last effect is the process w, and the m others are z.
    Py_ssize_t first, n
    int m, p
    int parameter  # the position in theta of the process's own
    const double *theta
    const double *links
    double z[MAX_EFFECTS]
    double z_root[MAX_EFFECTS * MAX_EFFECTS]  # Cholesky factor of z's curvature
    double *w
    double *curvatures  # of each w, given all else
    double *pivots  # of the tridiagonal curvature of w
    double *on_z  # m x n: how w follows each z
    double *z_moves  # m x p: how z follows each parameter
    double *w_moves  # p x n
    double *spare


cdef inline double link(const Series *s, Py_ssize_t t, int column) noexcept nogil:
    """Past the last point, the process adds nothing: A is 1, and the rest are 0."""
    return s.links[t * N_LINKS + column] if t < s.n else column == LINK_A


cdef inline double prior_diagonal(const Series *s, Py_ssize_t t, int order) noexcept nogil:
    """Return an entry of the process's precision Q, or of its derivative of that order."""
    return link(s, t, 2 * order) + link(s, t + 1, 2 * order) - (order == 0)


cdef inline double prior_product(
    const Series *s, const double *x, Py_ssize_t t, int order
) noexcept nogil:
    """Return entry t of Q x, or of the same with a derivative of Q."""
    cdef double total = prior_diagonal(s, t, order) * x[t]
    if t > 0:
        total -= link(s, t, 2 * order + LINK_B) * x[t - 1]
    if t + 1 < s.n:
        total -= link(s, t + 1, 2 * order + LINK_B) * x[t + 1]
    return total


cdef Py_ssize_t series_size(Py_ssize_t n, int m, int p) noexcept nogil
cdef void lay_out(Series *s, double *memory) noexcept nogil
cdef void find_path(Kernel kernel, Workspace *w, Series *s) noexcept nogil
cdef void follow_parameters(Kernel kernel, Workspace *w, Series *s) noexcept nogil
cdef void path_variances(const Series *s, double *variances) noexcept nogil
