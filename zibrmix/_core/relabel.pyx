"""The values that a score takes under other labels, and the tilt of their law.

A *piece* of the score has a few possible values, its *atoms*. Where their numbers differ,
those of piece i are ``atoms[starts[i]:starts[i + 1]]``.
"""

import numpy as np

from libc.math cimport INFINITY, fabs, log, sqrt
from libc.stdint cimport uint64_t
from libc.stdlib cimport qsort

from .arrays cimport contiguous, doubles, integers, load_numpy, zeros
from .linalg cimport cholesky, clear, copy, dot, rescale, solve_factored
from .streams cimport next_bits, open_stream
from .sweeps cimport PAD, Sweeps, active_sweeps

load_numpy()


cdef enum:
    LONGEST_LISTED = 4  # rows, all of whose orders are listed
    FEWEST_ORDERS = 40  # of a longer series
    MOST_SHIFTS = 256


cdef Py_ssize_t count_shuffles(Py_ssize_t n) noexcept:
    if n <= LONGEST_LISTED:
        return 6 if n == 4 else 2 if n == 3 else 1
    return (FEWEST_ORDERS + n - 1) // n


cdef void shuffle(Py_ssize_t *order, Py_ssize_t n, Py_ssize_t number) noexcept:
    """Give the order of that number. All but the first row move, by Fisher and Yates."""
    cdef uint64_t stream = open_stream(n, number)
    cdef Py_ssize_t j, other
    for j in range(n):
        order[j] = j
    for j in range(n - 1, 1, -1):
        if n <= LONGEST_LISTED:
            other, number = 1 + number % j, number // j
        else:
            other = 1 + <Py_ssize_t>(next_bits(&stream) % <uint64_t>j)
        order[j], order[other] = order[other], order[j]


cdef void match_variance(double *atoms, Py_ssize_t n, double variance) noexcept:
    cdef double mean = 0, squares = 0
    cdef Py_ssize_t j
    for j in range(n):
        mean += atoms[j] / n
    for j in range(n):
        atoms[j] -= mean
        squares += atoms[j] * atoms[j]
    if squares > 0:
        rescale(atoms, n, sqrt(variance * n / squares))


def reordered_sums(columns, residuals, starts, variances):
    """Return atoms and their starts: the sum of products of each series, in other orders.

    Both arrays have a column for each predictor. A long series is shuffled a few times,
    and each shuffle is shifted round, so that every residual meets every row equally
    often. Those atoms are then scaled to the variance that all orders have.
    """
    cdef Py_ssize_t n_series = len(starts) - 1, n_rows = len(columns)
    cdef int m = columns.shape[1]
    columns, residuals = contiguous(columns), contiguous(residuals)
    cdef const double *x = doubles(columns, n_rows * m)
    cdef const double *e = doubles(residuals, n_rows * m)
    cdef const double *exact = doubles(variances, n_series)
    cdef const Py_ssize_t *bounds = integers(starts, n_series + 1)
    atom_starts, orders = np.zeros(n_series + 1, np.intp), np.zeros(2 * n_rows, np.intp)
    cdef Py_ssize_t *ends = integers(atom_starts, n_series + 1)
    cdef Py_ssize_t *left = integers(orders, 2 * n_rows)
    cdef Py_ssize_t *right = left + n_rows
    cdef Py_ssize_t i, j, n, number, shift, n_shifts, partner
    for i in range(n_series):
        n = bounds[i + 1] - bounds[i]
        if n < 1 or bounds[i] < 0 or bounds[i + 1] > n_rows:
            raise ValueError("The arrays do not match.")
        ends[i + 1] = ends[i] + count_shuffles(n) * min(n, <Py_ssize_t>MOST_SHIFTS)
    cdef double *atom
    atoms = zeros(&atom, ends[n_series])
    for i in range(n_series):
        n = bounds[i + 1] - bounds[i]
        n_shifts = min(n, <Py_ssize_t>MOST_SHIFTS)
        for number in range(count_shuffles(n)):
            shuffle(left, n, number)
            shuffle(right, n, 0 if n <= LONGEST_LISTED else FEWEST_ORDERS + number)
            for shift in range(n_shifts):
                partner = shift * n // n_shifts
                for j in range(n):
                    atom[0] += dot(
                        x + (bounds[i] + left[j]) * m,
                        e + (bounds[i] + right[partner]) * m,
                        m,
                    )
                    partner = partner + 1 if partner + 1 < n else 0
                atom += 1
        if n > LONGEST_LISTED:
            match_variance(atom - (ends[i + 1] - ends[i]), ends[i + 1] - ends[i], exact[i])
    return atoms, atom_starts


cdef int ascending(const void *first, const void *second) noexcept nogil:
    cdef double gap = (<const double *>first)[0] - (<const double *>second)[0]
    return (gap > 0) - (gap < 0)


cdef double mean_partner(
    const double *others, Py_ssize_t n, double low, double high
) noexcept:
    """Average the sizes whose running total lies between two bounds, weighted by size."""
    cdef double before = 0, total = 0, weight = 0, overlap
    cdef Py_ssize_t j
    for j in range(n):
        overlap = max(min(before + others[j], high) - max(before, low), 0.0)
        total += overlap * others[j]
        weight += overlap
        before += others[j]
    return total / weight if weight > 0 else others[n - 1]


cdef double mirror_ratio(double *atoms, Py_ssize_t n, double observed) noexcept:
    """Return the size of a positive value's mirror image, over its own.

    Going outward from zero, the two have the same partial mean behind them. Between two
    atoms the ratio is interpolated.
    """
    cdef Py_ssize_t j, stop, n_negative = 0
    cdef double before = 0, after, share, ratio = 1, last = 0, last_ratio = 0
    qsort(atoms, n, sizeof(double), ascending)
    cdef double tie = 1e-7 * (atoms[n - 1] - atoms[0])
    while n_negative < n and atoms[n_negative] < -tie:
        n_negative += 1
    for j in range((n_negative + 1) // 2):
        atoms[j], atoms[n_negative - 1 - j] = -atoms[n_negative - 1 - j], -atoms[j]
    j = n_negative
    while j < n and atoms[j] <= tie:
        j += 1
    while j < n and n_negative:
        stop, after = j, before
        while stop < n and atoms[stop] <= atoms[j] + tie:
            after += atoms[stop]
            stop += 1
        if stop == n or atoms[stop] > observed - tie:  # the next may lie beyond it
            ratio = mean_partner(atoms, n_negative, before, after) / atoms[j]
            if atoms[j] > observed - tie:
                if last > 0 and atoms[j] > observed + tie:
                    share = (atoms[j] - observed) / (atoms[j] - last)
                    ratio += share * (last_ratio - ratio)
                break
            last, last_ratio = atoms[j], ratio
        j, before = stop, after
    return ratio


def mirror_images(atoms, starts, observed):
    """Return the value of the other sign that each piece's observed one is paired with.

    Any law of mean zero is a mixture of laws on two values, each of mean zero (Pinelis,
    2009). In a symmetric law the two differ only in sign.
    """
    cdef Py_ssize_t i, j, n = len(observed)
    cdef const Py_ssize_t *bounds = integers(starts, n + 1)
    atoms, observed = np.array(atoms, dtype=float), contiguous(observed)
    cdef double *values = doubles(atoms, bounds[n])
    cdef const double *own = doubles(observed, n)
    cdef double *image
    images = zeros(&image, n)
    for i in range(n):
        if bounds[i] < 0 or not bounds[i] < bounds[i + 1] <= bounds[n]:
            raise ValueError("The arrays do not match.")
        if own[i] < 0:
            for j in range(bounds[i], bounds[i + 1]):
                values[j] = -values[j]
        image[i] = -own[i] * mirror_ratio(
            values + bounds[i], bounds[i + 1] - bounds[i], fabs(own[i])
        )
    return images


cdef class Tilt:
    """The law of independent pieces, weighted by exp(t atom + s' features)."""

    cdef const Sweeps *sweeps
    cdef const double *atoms  # a row for each piece
    cdef const double *chances
    cdef const double *features  # of each column
    cdef double *weights
    cdef double *means
    cdef double *variances
    cdef double *peaks
    cdef double *sums
    cdef Py_ssize_t n_pieces, width, chance_step
    cdef int m
    cdef double blur, observed

    cdef void weigh(self, const double *tilt) noexcept:
        cdef Py_ssize_t i, j, first
        cdef double peak
        for i in range(self.n_pieces):
            first, peak = i * self.width, -INFINITY
            for j in range(first, first + self.width):
                self.weights[j] = tilt[0] * self.atoms[j] + dot(
                    tilt + 1, self.features + (j - first) * self.m, self.m
                )
                peak = max(peak, self.weights[j])
            for j in range(first, first + self.width):
                self.weights[j] = max(self.weights[j] - peak, -200.0)
            self.peaks[i] = peak
        self.sweeps.exp(self.weights, self.n_pieces * self.width)

    cdef double rate(self, const double *tilt, double *gradient, double *root) noexcept:
        """Return t u - K(t, s), with its gradient and its curvature's lower triangle."""
        cdef int a, b, m = self.m, size = m + 1
        cdef Py_ssize_t i, j, first
        cdef double value = tilt[0] * (self.observed - 0.5 * self.blur * tilt[0])
        cdef double total, weight, linear, square, atom, weighted
        cdef double *sums = self.sums
        cdef double *products = sums + size
        cdef const double *feature
        clear(gradient, size)
        clear(root, size * size)
        gradient[0], root[0] = self.observed - self.blur * tilt[0], self.blur
        self.weigh(tilt)
        for i in range(self.n_pieces):
            first, total, linear, square = i * self.width, 0, 0, 0
            clear(sums, size + size * size)
            for j in range(first, first + self.width):
                atom = self.atoms[j]
                weight = self.weights[j] * self.chances[i * self.chance_step + j - first]
                total += weight
                linear += weight * atom
                square += weight * atom * atom
                feature = self.features + (j - first) * m
                for a in range(m):
                    weighted = weight * feature[a]
                    sums[a + 1] += weighted
                    products[(a + 1) * size] += weighted * atom
                    for b in range(a + 1):
                        products[(a + 1) * size + b + 1] += weighted * feature[b]
            sums[0], products[0] = linear, square
            rescale(sums, size + size * size, 1 / total)
            value -= self.peaks[i] + log(total)
            self.means[i] = sums[0]
            self.variances[i] = max(products[0] - sums[0] * sums[0], 0.0)
            for a in range(size):
                gradient[a] -= sums[a]
                for b in range(a + 1):
                    root[a * size + b] += products[a * size + b] - sums[a] * sums[b]
        for a in range(size):
            root[a * size + a] += 1e-12
        return value


def saddlepoint(atoms, chances, features, double blur, double observed):
    """Tilt the sum of the pieces and a normal `blur` until its mean is `observed`.

    `atoms` has a row for each piece. `chances` has the same shape, or is one row for all.
    `features` describes each column, and their totals are held at zero. Returns the tilt
    t, the rate t u - K, the log determinant of K's curvature, and each piece's tilted
    mean and variance.
    """
    cdef Tilt law = Tilt()
    cdef int a, m = features.shape[1], size = m + 1
    cdef Py_ssize_t n = len(atoms), width = atoms.shape[1]
    atoms, chances, features = contiguous(atoms), contiguous(chances), contiguous(features)
    law.sweeps, law.n_pieces, law.width, law.m = active_sweeps(), n, width, m
    law.blur, law.observed = blur, observed
    law.chance_step = width if chances.ndim == 2 else 0
    law.atoms, law.features = doubles(atoms, n * width), doubles(features, width * m)
    law.chances = doubles(chances, n * width if law.chance_step else width)
    cdef double *tilt
    means, variances = zeros(&law.means, n), zeros(&law.variances, n)
    _work = zeros(&tilt, 4 * size + 2 * size * size + n + n * width + PAD)
    cdef double *step = tilt + size
    cdef double *gradient = step + size
    cdef double *root = gradient + size
    law.sums = root + size * size
    law.peaks = law.sums + size + size * size
    law.weights = law.peaks + n

    cdef double value = 0, previous, decrement = 1, log_determinant = 0
    step[0] = observed  # right for a normal law of unit variance
    for _ in range(100):
        previous = value
        for a in range(size):
            tilt[a] += step[a]
        for _ in range(60):
            value = law.rate(tilt, gradient, root)
            # Close to the maximum, rounding could reject a good step.
            if cholesky(root, size) and (value >= previous or decrement < 1e-8):
                break
            rescale(step, size, 0.5)
            for a in range(size):
                tilt[a] -= step[a]
        copy(step, gradient, size)
        solve_factored(root, step, size)
        decrement = dot(step, gradient, size)
        if not decrement > 1e-10 * min(value, 1.0) + 1e-20:
            break
    for a in range(size):
        log_determinant += 2 * log(root[a * size + a])
    return tilt[0], value, log_determinant, means, variances


def inflation_deviances(squares, weights, variances):
    """Return the profile deviance of each tau, if square i has the mean s (1 + tau w_i)."""
    cdef Py_ssize_t i, j, n = len(weights), n_variances = len(variances)
    cdef double inflation, spread, determinant
    cdef double *deviances
    cdef const double *observed = doubles(squares, n)
    cdef const double *w = doubles(weights, n)
    cdef const double *taus = doubles(variances, n_variances)
    result = zeros(&deviances, n_variances)
    for j in range(n_variances):
        spread, determinant = 1e-300, 1
        for i in range(n):
            inflation = 1 + taus[j] * w[i]
            spread += observed[i] / inflation
            determinant *= inflation
            if determinant > 1e200:  # one logarithm serves many units
                deviances[j], determinant = deviances[j] + log(determinant), 1
        deviances[j] += log(determinant) + n * log(spread)
    return result
