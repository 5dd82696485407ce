"""The common case of a Newton step, without the overhead of NumPy's solvers."""

import numpy as np

from .linalg cimport cholesky, dot, solve_factored


def concave_step(const double[::1] gradient, hessian, double ridge, double reach):
    """Return the step and its promised gain; None unless concave and within reach."""
    cdef int i, n = gradient.shape[0]
    if hessian.shape != (n, n):
        raise ValueError("The Hessian does not match the gradient.")
    cdef double[:, ::1] root = np.negative(hessian, order="C")
    result = np.array(gradient)
    cdef double[::1] step = result
    for i in range(n):
        root[i, i] += ridge
    if n == 0 or not cholesky(&root[0, 0], n):
        return None
    solve_factored(&root[0, 0], &step[0], n)
    if not dot(&step[0], &step[0], n) <= reach * reach:
        return None
    return result, 0.5 * dot(&step[0], &gradient[0], n)
