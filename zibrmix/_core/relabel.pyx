"""The values that a score takes when its units' signs are flipped, or its columns shuffled.

The random numbers depend only on the seed and the units' sizes, so that every part of a
model meets the same shuffles.
"""

import numpy as np

cimport numpy as cnp
from libc.math cimport fabs
from libc.stdint cimport uint8_t, uint64_t

from .arrays cimport checked_start, doubles, integers, load_numpy, zeros
from .linalg cimport clear, dot, multiply
from .streams cimport next_below, open_stream
from .sweeps cimport MOST_SHIFTS, Sweeps, active_sweeps

load_numpy()


cdef enum:
    N_ORDERS = 60  # of each unit's rows; most numbers of visits divide it
    WIDTH = N_ORDERS + MOST_SHIFTS


cdef inline void permute(Py_ssize_t *order, Py_ssize_t n, uint64_t *state) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(n):
        j = next_below(state, i + 1)
        order[i] = order[j]
        order[j] = i


def flip(scores, others, overlaps, signs, noise, squares, scatters):
    """Fill each draw's squared sum of the scores, which are units by k, and their scatter.

    A byte of ``signs``, which is draws by bytes, flips eight units. The other coefficients
    are then fitted again by one Newton step: ``others`` has the units' whitened scores for
    them, and ``overlaps`` is units by those by k. ``noise``, draws by k, adds to the sums.
    """
    cdef Py_ssize_t n = len(scores), k = scores.shape[1], p = others.shape[1]
    cdef Py_ssize_t i, j, c, d, byte, n_draws = len(squares), step = signs.shape[1]
    cdef Py_ssize_t n_bytes = (n + 7) // 8, width = (k + 2 * p + 3) // 4 * 4
    if n_bytes > step or len(signs) < n_draws:
        raise ValueError("The arrays do not match the kernel.")
    cdef const uint8_t *bits = <uint8_t *>checked_start(signs, signs.size, cnp.NPY_UINT8)
    cdef const double *added = NULL if noise is None else doubles(noise, n_draws * k)
    cdef double *square = doubles(squares, n_draws)
    cdef double *scatter = doubles(scatters, n_draws)
    cdef double *table
    cdef double *sums
    cdef const double *entry
    cdef double four[4]
    columns = linear_in_signs(scores, others, overlaps, 8 * n_bytes, width)
    cdef const double *column = doubles(columns, 8 * n_bytes * width)
    cdef double fixed = dot(doubles(scores, n * k), doubles(scores, n * k), n * k)
    # The sums over eight units are tabulated for all of their signs.
    _work = zeros(&table, n_bytes * 256 * width), zeros(&sums, width)
    with nogil:
        for byte in range(n_bytes):
            tabulate(column + 8 * byte * width, table + 256 * byte * width, width)
        for d in range(n_draws):
            for c in range(0, width, 4):
                clear(four, 4)
                for byte in range(n_bytes):
                    entry = table + (256 * byte + bits[d * step + byte]) * width + c
                    for i in range(4):
                        four[i] += entry[i]
                for i in range(4):
                    sums[c + i] = four[i]
            for j in range(k if added else 0):
                sums[j] += added[d * k + j]
            square[d] = sums[0] * fabs(sums[0]) if k == 1 else dot(sums, sums, k)
            scatter[d] = fixed + dot(sums + k, sums + k + p, p)


cdef linear_in_signs(scores, others, overlaps, Py_ssize_t height, Py_ssize_t width):
    """Return each unit's scores, its share of the step, and that of the scatter's slope."""
    cdef Py_ssize_t i, a, b, n = len(scores), k = scores.shape[1], p = others.shape[1]
    cdef const double *own = doubles(scores, n * k)
    cdef const double *other = doubles(others, n * p)
    cdef const double *overlap = doubles(overlaps, n * p * k)
    cdef double *row
    cdef double *bends
    columns, _bends = zeros(&row, height, width), zeros(&bends, p, p)
    for i in range(n):
        for a in range(p):
            for b in range(p):
                bends[a * p + b] += dot(
                    overlap + (i * p + a) * k, overlap + (i * p + b) * k, k
                )
    for i in range(n):
        for a in range(k):
            row[a] = own[i * k + a]
        multiply(bends, other + i * p, row + k + p, p, p, 1, False)
        for a in range(p):
            row[k + a] = other[i * p + a]
            row[k + p + a] -= 2 * dot(overlap + (i * p + a) * k, own + i * k, k)
        row += width
    return columns


cdef void tabulate(const double *rows, double *table, Py_ssize_t width) noexcept nogil:
    """Fill the sums of eight rows, each negated where its bit is set."""
    cdef Py_ssize_t i, j, c
    for i in range(8):
        for c in range(width):
            table[c] += rows[i * width + c]
    for i in range(8):
        for j in range(1 << i):
            for c in range(width):
                table[((1 << i) + j) * width + c] = (
                    table[j * width + c] - 2 * rows[i * width + c]
                )


def reordered_scores(columns, residuals, starts, uint64_t seed):
    """Return each unit's score with its columns in other orders: units by k by orders.

    ``columns`` is rows by k. Each random order comes with its cyclic shifts, so that every
    pair of rows meets equally often. The first orders are repeated at the end.
    """
    cdef Py_ssize_t n_rows = len(columns), k = columns.shape[1]
    cdef Py_ssize_t i, j, t, s, n, shift, n_units = len(starts) - 1
    cdef const double *x = doubles(columns, n_rows * k)
    cdef const double *e = doubles(residuals, n_rows)
    cdef const Py_ssize_t *first = integers(starts, n_units + 1)
    for i in range(n_units):
        if not 0 <= first[i] <= first[i + 1] <= n_rows:
            raise ValueError("The arrays do not match the kernel.")
    work = np.zeros(n_rows, np.intp)
    cdef Py_ssize_t *order = integers(work, n_rows)
    cdef Py_ssize_t places[N_ORDERS]
    cdef uint64_t state
    cdef double total
    cdef double *out
    cdef double *twice  # each column in one order, written twice over for its shifts
    table, _twice = zeros(&out, n_units, k, WIDTH), zeros(&twice, 2 * k * n_rows)
    with nogil:
        for i in range(n_units):
            n, state = first[i + 1] - first[i], open_stream(seed, 2 * i)
            permute(places, N_ORDERS, &state)
            shift = 0
            for s in range(N_ORDERS if n else 0):
                if shift == 0:
                    permute(order, n, &state)
                    for j in range(k):
                        for t in range(n):
                            twice[2 * j * n + t] = x[(first[i] + order[t]) * k + j]
                            twice[(2 * j + 1) * n + t] = twice[2 * j * n + t]
                for j in range(k):
                    total = dot(twice + 2 * j * n + shift, e + first[i], n)
                    out[(i * k + j) * WIDTH + places[s]] = total
                    if places[s] < MOST_SHIFTS:
                        out[(i * k + j) * WIDTH + N_ORDERS + places[s]] = total
                shift = shift + 1 if shift + 1 < n else 0
    return table


def shuffle(labels, residuals, weights, table, uint64_t seed, squares, scatters):
    """Fill each draw's squared sum of the units' scores, and their sum of squares.

    ``labels`` is units by k. They are permuted, centred under ``weights``, which
    add up to 1, and multiplied by ``residuals``. Each unit then adds one of its
    `reordered_scores` from ``table``, unless that is None. A permutation serves with its
    cyclic shifts, which lie side by side in a vector.
    """
    cdef Py_ssize_t n = len(labels), k = labels.shape[1], n_draws = len(squares)
    cdef Py_ssize_t i, j, s, size, n_shifts = min(n, MOST_SHIFTS), done = 0
    cdef const Sweeps *sweeps = active_sweeps()
    cdef const double *c = doubles(labels, n * k)
    cdef const double *r = doubles(residuals, n)
    cdef const double *w = doubles(weights, n)
    cdef const double *within = NULL if table is None else doubles(table, n * k * WIDTH)
    cdef double *square = doubles(squares, n_draws)
    cdef double *scatter = doubles(scatters, n_draws)
    indices = np.zeros(2 * n, np.intp)
    cdef Py_ssize_t *order = integers(indices, 2 * n)
    cdef Py_ssize_t *picks = order + n
    cdef double *moved
    _work = zeros(&moved, n + MOST_SHIFTS)
    cdef double totals[MOST_SHIFTS]
    cdef double spreads[MOST_SHIFTS]
    cdef uint64_t state
    with nogil:
        clear(square, n_draws)
        clear(scatter, n_draws)
        while n and done < n_draws:
            size, state = min(n_shifts, n_draws - done), open_stream(seed, 2 * done + 1)
            permute(order, n, &state)
            for i in range(n if within else 0):
                picks[i] = i * k * WIDTH + next_below(&state, N_ORDERS)
            for j in range(k):
                for i in range(n + size):
                    moved[i] = c[order[i if i < n else i - n] * k + j]
                sweeps.shifted_sums(
                    moved, r, w, within + j * WIDTH if within else NULL, <ptrdiff_t *>picks,
                    n, size, totals, spreads,
                )
                for s in range(size):
                    square[done + s] += totals[s] * (
                        fabs(totals[s]) if k == 1 else totals[s]
                    )
                    scatter[done + s] += spreads[s]
            done += size
