"""The units' efficient scores, and the statistics that their draws give."""

from libc.math cimport INFINITY, exp, fabs, isfinite, log

from .arrays cimport contiguous, doubles, integers, load_numpy, zeros
from .linalg cimport dot, multiply
from .sweeps cimport PAD, active_sweeps

from .matrices import congruent, inverse_root, orthonormal_under

load_numpy()

cdef double LEAST_INFORMATION = 1e-6  # in standardised columns, where one row has about 1
cdef double LEAST_SHARE = 1e-3  # of the tested columns'; a visit without events has less
cdef double LEAST_SCORE = 1e-4  # of a unit, where the model expects a sum of squares of 1
cdef double LEAST_TAIL_SCALE = 2  # a chi-square distribution's
cdef double TIE = 1e-5  # statistics that differ by a smaller share are equal

cdef enum:
    N_IN_TAIL = 32  # draws; beyond the least of the largest, an exponential tail is fitted
    SAMPLED = 16  # one draw in so many shows where the tail begins


def projected(tested, nuisance, information):
    """Return tested directions less their part in the nuisance ones, and those whitened."""
    whitened = orthonormal_under(nuisance, information, LEAST_INFORMATION)
    return tested - whitened.dot(whitened.T.dot(information.dot(tested))), whitened


cdef class UnitScores:
    """The units' scores for some directions of theta, given those for others.

    The units are taken in `order`. The arrays are those of `relabel.flip`, and `residuals`
    and `weights` are the scores and the shares of information along `intercept`.
    """

    cdef readonly object directions, own, others, overlaps, residuals, weights
    cdef readonly int n_units  # whose score is not zero
    cdef readonly bint is_finite

    def __init__(self, scores, hessians, order, tested, nuisance, intercept):
        cdef Py_ssize_t i, j, n = len(order), size = len(intercept), square = size * size
        scores, hessians = contiguous(scores), contiguous(hessians)
        cdef const double *score = doubles(scores, n * size)
        cdef const double *hessian = doubles(hessians, n * square)
        cdef double *total
        cdef double check = 0
        information = zeros(&total, size, size)
        for i in range(n):
            for j in range(square):
                total[j] -= hessian[i * square + j]
            check += dot(score + i * size, score + i * size, size)
        self.is_finite = isfinite(check + dot(total, total, square))
        if not self.is_finite:
            return
        efficient, whitened = projected(tested, nuisance, information)
        sizes = congruent(efficient, information)
        least = LEAST_SHARE * sizes.trace() / len(sizes)
        self.directions = efficient.dot(inverse_root(sizes, max(least, LEAST_INFORMATION)))
        self.share_out(score, hessian, order, whitened, intercept)

    cdef share_out(self, const double *score, const double *hessian, order, whitened, one):
        cdef Py_ssize_t i, j, n = len(order), size = len(one)
        cdef Py_ssize_t k = self.directions.shape[1], p = whitened.shape[1]
        cdef const Py_ssize_t *unit = integers(order, n)
        cdef const double *efficient = doubles(self.directions, size * k)
        cdef const double *nuisance = doubles(whitened, size * p)
        cdef const double *intercept = doubles(one, size)
        cdef const double *own_score
        cdef const double *own_hessian
        cdef double *own
        cdef double *others
        cdef double *overlaps
        cdef double *residuals
        cdef double *weights
        cdef double *work
        cdef double total = 0
        self.own, self.others = zeros(&own, n, k), zeros(&others, n, p)
        self.residuals, self.weights = zeros(&residuals, n), zeros(&weights, n)
        self.overlaps, _work = zeros(&overlaps, n, p, k), zeros(&work, size * (k + 1))
        for i in range(n):
            if not 0 <= unit[i] < n:
                raise ValueError("The arrays do not match the kernel.")
            own_score, own_hessian = score + unit[i] * size, hessian + unit[i] * size * size
            multiply(own_score, efficient, own + i * k, 1, size, k, False)
            multiply(own_score, nuisance, others + i * p, 1, size, p, False)
            multiply(own_hessian, efficient, work, size, size, k, False)
            multiply(nuisance, work, overlaps + i * p * k, p, size, k, True)
            for j in range(p * k):
                overlaps[i * p * k + j] *= -1
            multiply(own_hessian, intercept, work, size, size, 1, False)
            residuals[i] = dot(own_score, intercept, size)
            weights[i] = max(-dot(work, intercept, size), 1e-100)
            total += weights[i]
            self.n_units += dot(own + i * k, own + i * k, k) > LEAST_SCORE * LEAST_SCORE
        for i in range(n):
            weights[i] /= total


def chi_squares(squares, scatters, double n_units, priors, double factor):
    """Return factor log(1 + square / error), where error = n scatter - square + prior.

    Each row has a prior of its own.
    """
    cdef Py_ssize_t row, j, n_rows = len(squares), n = squares.shape[1]
    squares, scatters = contiguous(squares), contiguous(scatters)
    cdef const double *square = doubles(squares, n_rows * n)
    cdef const double *scatter = doubles(scatters, n_rows * n)
    cdef double *ratio
    cdef double prior
    values = zeros(&ratio, n_rows * n + PAD)
    for row in range(n_rows):
        prior = priors[row] + 1e-100
        for j in range(row * n, (row + 1) * n):
            ratio[j] = fabs(square[j])
            ratio[j] /= max(n_units * scatter[j] - ratio[j], 0.0) + prior
    active_sweeps().log1p(ratio, n_rows * n)
    for j in range(n_rows * n):
        ratio[j] *= factor
    return values[: n_rows * n].reshape(n_rows, n)


cdef class Tail:
    """The upper tail of some draws, of which no more are sorted than a question needs."""

    cdef object draws, largest
    cdef const double *top  # the largest draws, in rising order
    cdef Py_ssize_t n_top
    cdef double start, scale

    def __init__(self, draws):
        self.draws = contiguous(draws)
        self.sort_largest(4 * N_IN_TAIL)
        cdef const double *tail = self.top + self.n_top - N_IN_TAIL
        cdef double excess = 0
        for j in range(N_IN_TAIL):
            excess += (tail[j] - tail[0]) / N_IN_TAIL
        self.start, self.scale = tail[0], max(excess, LEAST_TAIL_SCALE)

    cdef sort_largest(self, Py_ssize_t n_wanted):
        cdef Py_ssize_t j, n = len(self.draws), n_kept = 0
        cdef const double *draw = doubles(self.draws, n)
        cdef double *kept
        if n < N_IN_TAIL:
            raise ValueError("There are too few draws.")
        sample = self.draws[::SAMPLED].copy()
        sample.sort()
        cdef double bound = sample[max(len(sample) - 8 - n_wanted // SAMPLED, 0)]
        found = zeros(&kept, n + 1)
        for j in range(n):
            kept[n_kept] = draw[j]
            n_kept += draw[j] >= bound
        self.largest = found[:n_kept] if n_kept >= n_wanted else self.draws.copy()
        self.largest.sort()
        self.n_top = len(self.largest)
        self.top = doubles(self.largest, self.n_top)

    cdef Py_ssize_t reaching(self, double value) except -1:
        """Count the draws that are at least a value."""
        cdef Py_ssize_t j, n = len(self.draws), count = 0
        if value > self.top[0]:
            return self.n_top - self.largest.searchsorted(value)
        cdef const double *draw = doubles(self.draws, n)
        for j in range(n):
            count += draw[j] >= value
        return count

    def count(self, double value):
        """Count the draws that reach a value: in the tail, no fewer than fitted."""
        cdef double fitted = N_IN_TAIL * exp(-max(value - self.start, 0.0) / self.scale)
        return max(<double>self.reaching(value - TIE * fabs(value)), fitted)

    def counts(self, values):
        """Do so for many values, for which it pays to sort all of the draws."""
        self.sort_largest(len(self.draws))
        return [self.count(value) for value in values.tolist()]

    def is_largest(self, double value):
        """Tell whether only the largest draws reach a value, and they are one labelling."""
        cdef Py_ssize_t reached = self.reaching(value - TIE * fabs(value))
        return 1 < reached <= self.reaching(self.top[self.n_top - 1] * (1 - TIE))

    def critical(self, double count, double observed):
        """Return what the observed value must exceed, for its count to be below that.

        The draws that equal it would move with it, so they are set aside.
        """
        cdef Py_ssize_t above = self.reaching(observed + TIE * fabs(observed))
        cdef Py_ssize_t tied = self.reaching(observed - TIE * fabs(observed)) - above
        cdef Py_ssize_t rank = <Py_ssize_t>count - tied
        if rank < 0:
            return INFINITY
        rank = min(rank + tied * (rank >= above), len(self.draws) - 1)
        if rank >= self.n_top:
            self.sort_largest(rank + 1)
        cdef double fitted = self.start + self.scale * log(N_IN_TAIL / count)
        return max(self.top[self.n_top - 1 - rank], fitted if count < N_IN_TAIL else 0.0)
