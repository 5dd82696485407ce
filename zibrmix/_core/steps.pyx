"""Newton's method, for an objective that is known only up to integration error.

SciPy's trust-region methods would do, but stop on a gradient's size, and stall once
integration error outweighs the gain of a step.
"""

import numpy as np

from libc.math cimport INFINITY, copysign, fabs, isfinite, sqrt

from .arrays cimport contiguous, doubles, load_numpy, zeros
from .linalg cimport cholesky, clear, copy, dot, multiply, solve_factored

from .matrices import congruent, principal_axes

load_numpy()


cdef double LEAST_CURVATURE = 1e-9
cdef double REACH = 2.0  # the longest step along any axis, unless theta is already far out
cdef double SADDLE_CURVATURE = -1e-3


cdef class Point:
    """An objective's value and derivatives at theta."""

    cdef readonly object theta, gradient, hessian, subjects
    cdef readonly double value
    cdef readonly bint has_other_step  # than Newton's
    cdef object step  # found when it is first asked for
    cdef double gain

    def __init__(self, theta, double value, gradient, hessian, subjects=None):
        self.theta, self.value, self.subjects = contiguous(theta), value, subjects
        self.gradient, self.hessian = contiguous(gradient), contiguous(hessian)

    @staticmethod
    def without_derivatives(theta, double value, subjects=None):
        cdef double *unused
        cdef Py_ssize_t n = len(theta)
        return Point(theta, value, zeros(&unused, n), zeros(&unused, n, n), subjects)

    @staticmethod
    def out_of_reach(theta):
        """Return a point that no search will accept."""
        return Point.without_derivatives(theta, -INFINITY)

    def with_ascent(self, step, double gain):
        """Return the point with a better step than Newton's."""
        cdef Point point = Point(
            self.theta, self.value, self.gradient, self.hessian, self.subjects
        )
        point.step, point.gain, point.has_other_step = step, gain, True
        return point

    @property
    def ascent(self):
        """A step uphill, and the gain that it promises; infinite if anything is NaN."""
        self.find_step()
        return self.step, self.gain

    @property
    def remaining_gain(self):
        """Estimated distance to the maximum, in log-likelihood."""
        self.find_step()
        return self.gain

    @property
    def is_finite(self):
        """Whether the objective could be evaluated."""
        self.find_step()
        return self.gain < INFINITY

    cdef int find_step(self) except -1:
        cdef double *start
        if self.step is None:
            step = zeros(&start, len(self.gradient))
            self.gain = newton_step(self, start)
            self.step = step
        return 0


cdef class Restriction:
    """The plane through `anchor` on which some orthonormal directions are held."""

    cdef object free, held  # the projections
    cdef object anchor

    def __init__(self, directions, anchor):
        self.held = directions.dot(directions.T)
        self.free, self.anchor = np.identity(len(anchor)) - self.held, self.held.dot(anchor)

    def move_to(self, anchor):
        """Let it pass through another point."""
        self.anchor = self.held.dot(anchor)

    cpdef confine(self, theta):
        """Return the nearest point of the plane."""
        cdef int j, n = len(theta)
        cdef const double *anchor = doubles(self.anchor, n)
        nearest = self.along(theta)
        cdef double *out = doubles(nearest, n)
        for j in range(n):
            out[j] += anchor[j]
        return nearest

    cdef along(self, vector):
        cdef int n = len(vector)
        cdef double *out
        vector, result = contiguous(vector), zeros(&out, n)
        multiply(doubles(self.free, n * n), doubles(vector, n), out, n, n, 1, False)
        return result

    cpdef tuple flatten(self, gradient, hessian):
        """Return derivatives from which Newton's method stays on the plane."""
        cdef int j, n = len(gradient)
        flat = congruent(self.free, hessian)
        cdef double *out = doubles(flat, n * n)
        cdef const double *held = doubles(self.held, n * n)
        for j in range(n * n):
            out[j] -= held[j]
        return self.along(gradient), flat

    def maximum_near(self, top, hessian):
        """Return the plane's maximum of a quadratic that has its top elsewhere."""
        theta = self.confine(top)
        gradient, hessian = self.flatten(hessian.dot(theta - top), hessian)
        return theta + Point(theta, 0, gradient, hessian).ascent[0]


def maximise(
    objective, Point start, double tolerance, int max_steps, double slack=1e-9,
    has_arrived=None,
):
    """Climb from ``start`` until little remains to gain, and return the path.

    A step may lose up to ``slack`` in value if it leaves less to gain. Only the last point
    keeps its ``subjects``.
    """
    cdef Point last = start, better
    path = []
    while len(path) < max_steps and tolerance < last.remaining_gain < INFINITY:
        if has_arrived is not None and has_arrived(last):
            break
        better = search_line(objective, last, slack)
        if better is None:
            break
        path.append(Point(last.theta, last.value, last.gradient, last.hessian))
        last = better
    return [*path, last]


cdef Point search_line(objective, Point point, double slack):
    cdef Point trial
    cdef double change, gain = point.gain
    step = point.step
    for _ in range(14):
        trial = objective(point.theta + step)
        trial.find_step()
        change = trial.value - point.value
        if trial.gain < INFINITY and (
            change > 0 or (change > -slack and trial.gain < point.gain)
        ):
            return trial
        step, gain = step / 3, gain / 3
        if gain < 0.1 * slack:
            break
    return None


cdef double newton_step(Point point, double *step) except? -1:
    """Fill `step`, and return its gain."""
    cdef Py_ssize_t i, j, n = len(point.gradient)
    cdef const double *slopes = doubles(point.gradient, n)
    cdef const double *bends = doubles(point.hessian, n * n)
    cdef double total = point.value
    cdef double *root
    _root = zeros(&root, n, n)
    for i in range(n):
        total += slopes[i]
        for j in range(n):
            total += bends[i * n + j]
            root[i * n + j] = (LEAST_CURVATURE if i == j else 0) - bends[i * n + j]
    if not isfinite(total):
        return INFINITY
    if cholesky(root, n):
        copy(step, slopes, n)
        solve_factored(root, step, n)
        if dot(step, step, n) <= REACH * REACH:
            return 0.5 * dot(step, slopes, n)
    return step_by_axes(doubles(point.theta, n), slopes, point.hessian, step)


cdef double step_by_axes(
    const double *theta, const double *gradient, hessian, double *step
) except? -1:
    """Go uphill along each principal axis, within reach, and return the gain."""
    cdef int i, j, n = len(hessian)
    sizes, columns = principal_axes(hessian)
    cdef const double *bends = doubles(sizes, n)
    cdef const double *axes = doubles(columns.T, n * n)
    cdef double slope, along, reach, gain = 0
    clear(step, n)
    for j in range(n):
        slope = dot(gradient, axes + j * n, n)
        along = slope / max(fabs(bends[j]), LEAST_CURVATURE)
        if j == n - 1 and -bends[j] < SADDLE_CURVATURE:
            # At a standard deviation of zero the slope is zero even when it is a minimum.
            along = copysign(max(fabs(along), min(0.5, 1 / sqrt(bends[j]))), slope)
        reach = max(REACH, 0.5 * fabs(dot(theta, axes + j * n, n)))
        along = max(-reach, min(reach, along))
        gain += slope * along + 0.5 * bends[j] * along * along
        for i in range(n):
            step[i] += along * axes[j * n + i]
    return gain
