"""Sorting rows by subject, and finding those with equal covariates."""

import numpy as np

from libc.math cimport sqrt

from .arrays cimport doubles, integers, load_numpy, zeros

load_numpy()


def merge_rows(columns, codes):
    """Return the rows in order, the pool of each of those, and each pool's first row."""
    cdef Py_ssize_t j, k, n_pools = 0, width = len(columns), n = len(codes)
    cdef const double *values = doubles(columns, width * n)
    cdef const Py_ssize_t *code = integers(codes, n)
    cdef double *key
    keys = zeros(&key, n)
    # Any key puts equal rows side by side; rows are merged only if they are equal.
    for j in range(width):
        for k in range(n):
            key[k] += values[j * n + k] * sqrt(j + 2)
    results = np.lexsort((keys, codes)), np.empty(n, np.intp), np.empty(n, np.intp)
    cdef const Py_ssize_t *order = integers(results[0], n)
    cdef Py_ssize_t *pool = integers(results[1], n)
    cdef Py_ssize_t *first = integers(results[2], n)
    cdef bint differs
    for k in range(n):
        differs = k == 0 or code[order[k]] != code[order[k - 1]]
        for j in range(width):
            differs = differs or values[j * n + order[k]] != values[j * n + order[k - 1]]
        if differs:
            first[n_pools] = order[k]
            n_pools += 1
        pool[k] = n_pools - 1
    return results[0], results[1], results[2][:n_pools]
