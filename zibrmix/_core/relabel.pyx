"""The values that a score takes when its columns are shuffled.

The random numbers depend only on the seed and the units' sizes, so that every part of a
model meets the same shuffles.
"""

import numpy as np

from libc.stdint cimport uint64_t

from .arrays cimport doubles, integers, load_numpy, zeros
from .streams cimport next_below, open_stream

load_numpy()


cdef enum:
    N_ORDERS = 60  # of each unit's rows; most numbers of visits divide it
    MOST_SHIFTS = 32  # of one permutation of the units
    WIDTH = N_ORDERS + MOST_SHIFTS


cdef inline void shuffle(Py_ssize_t *order, Py_ssize_t n, uint64_t *state) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(n):
        j = next_below(state, i + 1)
        order[i] = order[j]
        order[j] = i


def reordered_scores(columns, residuals, starts, uint64_t seed):
    """Return each unit's score with its columns in other orders: units by k by orders.

    ``columns`` is rows by k. Each random order comes with its cyclic shifts, so that every
    pair of rows meets equally often. The first orders are repeated at the end.
    """
    cdef Py_ssize_t n_rows = len(columns), k = columns.shape[1]
    cdef Py_ssize_t i, j, t, s, n, other, n_units = len(starts) - 1
    cdef const double *x = doubles(columns, n_rows * k)
    cdef const double *e = doubles(residuals, n_rows)
    cdef const Py_ssize_t *first = integers(starts, n_units + 1)
    if first[0] or first[n_units] != n_rows or (np.diff(starts) < 0).any():
        raise ValueError("The arrays do not match the kernel.")
    work = np.zeros(n_rows, np.intp)
    cdef Py_ssize_t *order = integers(work, n_rows)
    cdef Py_ssize_t places[N_ORDERS]
    cdef uint64_t state
    cdef double total
    cdef double *out
    table = zeros(&out, n_units, k, WIDTH)
    with nogil:
        for i in range(n_units):
            n, state = first[i + 1] - first[i], open_stream(seed, 2 * i)
            shuffle(places, N_ORDERS, &state)
            for s in range(N_ORDERS if n else 0):
                if s % n == 0:
                    shuffle(order, n, &state)
                for j in range(k):
                    total, other = 0, s % n
                    for t in range(n):
                        total += x[(first[i] + order[other]) * k + j] * e[first[i] + t]
                        other = other + 1 if other + 1 < n else 0
                    out[(i * k + j) * WIDTH + places[s]] = total
                    if places[s] < MOST_SHIFTS:
                        out[(i * k + j) * WIDTH + N_ORDERS + places[s]] = total
    return table


def shuffled_sums(labels, residuals, weights, table, Py_ssize_t n_draws, uint64_t seed):
    """Return the score, k by draws, and each draw's sum of the units' squared scores.

    ``labels`` is units by k. They are permuted, centred under ``weights``, which
    add up to 1, and multiplied by ``residuals``. Each unit then adds one of its
    `reordered_scores` from ``table``, unless that is None. A permutation serves with its
    cyclic shifts, which lets the compiler vectorise over the draws.
    """
    cdef Py_ssize_t n = len(labels), k = labels.shape[1]
    cdef Py_ssize_t i, j, s, size, n_shifts = min(n, MOST_SHIFTS), done = 0
    cdef const double *c = doubles(labels, n * k)
    cdef const double *r = doubles(residuals, n)
    cdef const double *w = doubles(weights, n)
    cdef const double *within = NULL if table is None else doubles(table, n * k * WIDTH)
    indices = np.zeros(2 * n, np.intp)
    cdef Py_ssize_t *order = integers(indices, 2 * n)
    cdef Py_ssize_t *picks = order + n
    cdef double *sums
    cdef double *squares
    cdef double *moved
    results = zeros(&sums, k, n_draws), zeros(&squares, n_draws)
    _work = zeros(&moved, n + MOST_SHIFTS)
    cdef double mean[MOST_SHIFTS]
    cdef double total[MOST_SHIFTS]
    cdef double square[MOST_SHIFTS]
    cdef double nothing[MOST_SHIFTS]
    cdef const double *rest = nothing
    cdef double own
    cdef uint64_t state
    with nogil:
        while n and done < n_draws:
            size, state = min(n_shifts, n_draws - done), open_stream(seed, 2 * done + 1)
            shuffle(order, n, &state)
            for i in range(n):
                picks[i] = next_below(&state, N_ORDERS)
            for j in range(k):
                for i in range(n + size):
                    moved[i] = c[order[i if i < n else i - n] * k + j]
                for s in range(size):
                    mean[s] = total[s] = square[s] = nothing[s] = 0
                for i in range(n):
                    for s in range(size):
                        mean[s] += w[i] * moved[i + s]
                for i in range(n):
                    if within:
                        rest = within + (i * k + j) * WIDTH + picks[i]
                    for s in range(size):
                        own = r[i] * (moved[i + s] - mean[s]) + rest[s]
                        total[s] += own
                        square[s] += own * own
                for s in range(size):
                    sums[j * n_draws + done + s] = total[s]
                    squares[done + s] += square[s]
            done += size
    return results
