"""The algebra of outer effects, b = Lambda u, for each set of linked levels.

Derivatives are *wide* if they are in (theta, b). Arrays go by node, if there are nodes,
and then by set.
"""

import numpy as np

from .arrays cimport contiguous, doubles, integers, load_numpy, zeros
from .linalg cimport clear, copy, dot

load_numpy()


def linked_sets(first, second, Py_ssize_t n):
    """Number the connected sets of n items, of which `first[k]` and `second[k]` are linked.

    Sets are numbered in the order of their first items.
    """
    cdef Py_ssize_t k, a, b, n_sets = 0, n_links = len(first)
    cdef const Py_ssize_t *left = integers(first, n_links)
    cdef const Py_ssize_t *right = integers(second, n_links)
    sets = np.arange(n, dtype=np.intp)
    cdef Py_ssize_t *parent = integers(sets, n)  # never a later item
    for k in range(n_links):
        a, b = first_in_set(parent, left[k]), first_in_set(parent, right[k])
        parent[max(a, b)] = min(a, b)
    for k in range(n):
        if parent[k] == k:
            parent[k], n_sets = n_sets, n_sets + 1
        else:
            parent[k] = parent[parent[k]]
    return n_sets, sets


cdef Py_ssize_t first_in_set(Py_ssize_t *parent, Py_ssize_t item) noexcept:
    while parent[item] != item:
        parent[item] = parent[parent[item]]
        item = parent[item]
    return item


def add_by_set(scores, hessians, places, sets, Py_ssize_t n_sets, Py_ssize_t width):
    """Return each set's score and Hessian in `width` parameters, node after node.

    A subject's parameter j is its set's parameter `places[subject, j]`.
    """
    cdef Py_ssize_t subject, i, j, row, node, n = places.shape[0], p = places.shape[1]
    cdef Py_ssize_t n_nodes = len(scores) if scores.ndim == 3 else 1
    scores, hessians = contiguous(scores), contiguous(hessians)
    cdef const double *own_score = doubles(scores, n_nodes * n * p)
    cdef const double *own_hessian = doubles(hessians, n_nodes * n * p * p)
    cdef const Py_ssize_t *place = integers(places, n * p)
    cdef const Py_ssize_t *holder = integers(sets, n)
    cdef double *score
    cdef double *hessian
    sums = (
        zeros(&score, n_nodes * n_sets, width),
        zeros(&hessian, n_nodes * n_sets, width, width),
    )
    for node in range(n_nodes):
        for subject in range(n):
            for i in range(p):
                row = (node * n_sets + holder[subject]) * width + place[subject * p + i]
                score[row] += own_score[i]
                for j in range(p):
                    hessian[row * width + place[subject * p + j]] += own_hessian[i * p + j]
            own_score += p
            own_hessian += p * p
    return sums


cdef inline void add_scaled(
    double *target, const double *source, double factor, Py_ssize_t n
) noexcept:
    cdef Py_ssize_t i
    for i in range(n):
        target[i] += factor * source[i]


cdef class Loadings:
    """Where each set's Lambda has which parameter. All its other entries are zero."""

    cdef const Py_ssize_t *starts  # of each set's entries
    cdef const Py_ssize_t *rows
    cdef const Py_ssize_t *columns
    cdef const Py_ssize_t *positions  # in theta
    cdef Py_ssize_t n_sets, d, p
    cdef tuple arrays  # which the pointers read

    def __init__(self, starts, rows, columns, positions, Py_ssize_t d, Py_ssize_t p):
        self.arrays = starts, rows, columns, positions
        self.n_sets, self.d, self.p = len(starts) - 1, d, p
        self.starts, self.rows = integers(starts, len(starts)), integers(rows, len(rows))
        self.columns = integers(columns, len(rows))
        self.positions = integers(positions, len(rows))

    def __reduce__(self):
        return Loadings, (*self.arrays, self.d, self.p)

    cdef void multiply(
        self, Py_ssize_t s, const double *theta, bint is_transposed,
        const double *x, Py_ssize_t step, Py_ssize_t n, double *out,
    ) noexcept:
        """Set `out` to Lambda x, or Lambda' x; x has n columns, and rows `step` apart."""
        cdef const Py_ssize_t *into = self.columns if is_transposed else self.rows
        cdef const Py_ssize_t *out_of = self.rows if is_transposed else self.columns
        cdef Py_ssize_t e
        clear(out, self.d * n)
        for e in range(self.starts[s], self.starts[s + 1]):
            add_scaled(out + into[e] * n, x + out_of[e] * step, theta[self.positions[e]], n)

    def times(self, theta, u):
        """Return b."""
        cdef Py_ssize_t k, d = self.d, n = u.size // d
        theta, u = contiguous(theta), contiguous(u)
        cdef const double *at = doubles(theta, self.p)
        cdef const double *source = doubles(u, n * d)
        cdef double *out
        b = zeros(&out, n * d)
        for k in range(n):
            self.multiply(k % self.n_sets, at, False, source + k * d, 1, 1, out + k * d)
        return b.reshape(u.shape)

    def curvature(self, theta, hessians):
        """Return the curvature of the posterior of u, I - Lambda' H Lambda."""
        cdef Py_ssize_t s, a, e, d = self.d, p = self.p, w = p + d
        theta, hessians = contiguous(theta), contiguous(hessians)
        cdef const double *at = doubles(theta, p)
        cdef const double *wide = doubles(hessians, self.n_sets * w * w)
        cdef double *out
        cdef double *half
        cdef double entry
        curvatures, _half = zeros(&out, self.n_sets, d, d), zeros(&half, d, d)
        for s in range(self.n_sets):
            self.multiply(s, at, True, wide + (s * w + p) * w + p, w, d, half)
            for a in range(d):
                out[a] = 1
                for e in range(self.starts[s], self.starts[s + 1]):
                    entry = at[self.positions[e]]
                    out[self.columns[e]] -= half[a * d + self.rows[e]] * entry
                out += d
        return curvatures

    def newton_step(self, theta, u, scores, root):
        """Return the step to the mode, and the largest decrement of a set."""
        cdef Py_ssize_t s, a, d = self.d, p = self.p, n = self.n_sets
        theta, u, root = contiguous(theta), contiguous(u), contiguous(root)
        cdef const double *at = doubles(theta, p)
        cdef const double *place = doubles(u, n * d)
        cdef const double *wide = doubles(scores, n * (p + d))
        cdef const double *roots = doubles(root, n * d * d)
        cdef double *step
        cdef double *slope
        cdef double largest = 0
        steps, _slope = zeros(&step, n, d), zeros(&slope, 2 * d)
        cdef double *turned = slope + d
        for s in range(n):
            self.multiply(s, at, True, wide + s * (p + d) + p, 1, 1, slope)
            clear(turned, d)
            for a in range(d):
                add_scaled(turned, roots + (s * d + a) * d, slope[a] - place[s * d + a], d)
            for a in range(d):
                step[s * d + a] = dot(roots + (s * d + a) * d, turned, d)
            largest = max(largest, dot(turned, turned, d))
        return steps, largest

    def mixed(self, theta, u, scores, hessians):
        """Return the log posterior's second derivatives in u and theta."""
        cdef Py_ssize_t s, a, e, d = self.d, p = self.p, w = p + d, n = self.n_sets
        theta, u = contiguous(theta), contiguous(u)
        cdef const double *at = doubles(theta, p)
        cdef const double *place = doubles(u, n * d)
        cdef const double *score = doubles(scores, n * w)
        cdef const double *wide = doubles(hessians, n * w * w)
        cdef const double *row
        cdef double *out
        cdef double *of_b
        found, _of_b = zeros(&out, n, d, p), zeros(&of_b, d, p)
        for s in range(n):
            for a in range(d):
                row = wide + (s * w + p + a) * w
                copy(of_b + a * p, row, p)
                for e in range(self.starts[s], self.starts[s + 1]):
                    of_b[a * p + self.positions[e]] += (
                        row[p + self.rows[e]] * place[s * d + self.columns[e]]
                    )
            self.multiply(s, at, True, of_b, p, p, out)
            for e in range(self.starts[s], self.starts[s + 1]):
                a = self.columns[e]
                out[a * p + self.positions[e]] += score[s * w + p + self.rows[e]]
            out += d * p
        return found

    def follow_mode(self, theta, mode_slopes, u, scores, hessians):
        """Turn wide derivatives into those in theta, for nodes that move with the mode.

        They include the prior of u.
        """
        cdef Py_ssize_t k, s, a, e, i, j, d = self.d, p = self.p, w = p + d
        cdef Py_ssize_t n = u.size // d
        theta, u, mode_slopes = contiguous(theta), contiguous(u), contiguous(mode_slopes)
        scores, hessians = contiguous(scores), contiguous(hessians)
        cdef const double *at = doubles(theta, p)
        cdef const double *all_slopes = doubles(mode_slopes, self.n_sets * d * p)
        cdef const double *place = doubles(u, n * d)
        cdef const double *wide_score = doubles(scores, n * w)
        cdef const double *wide = doubles(hessians, n * w * w)
        cdef const double *slopes
        cdef double *score
        cdef double *hessian
        cdef double *moves  # of b with theta
        cdef double *half
        cdef double bend
        found = zeros(&score, n, p), zeros(&hessian, n, p, p)
        _scratch = zeros(&moves, d, p), zeros(&half, p, w)
        for k in range(n):
            s = k % self.n_sets
            slopes = all_slopes + s * d * p
            self.multiply(s, at, False, slopes, p, p, moves)
            for e in range(self.starts[s], self.starts[s + 1]):
                moves[self.rows[e] * p + self.positions[e]] += place[self.columns[e]]
            copy(score, wide_score, p)
            copy(half, wide, p * w)
            for a in range(d):
                add_scaled(score, moves + a * p, wide_score[p + a], p)
                add_scaled(score, slopes + a * p, -place[a], p)
                for i in range(p):
                    add_scaled(half + i * w, wide + (p + a) * w, moves[a * p + i], w)
            for i in range(p):
                copy(hessian + i * p, half + i * w, p)
                for a in range(d):
                    add_scaled(hessian + i * p, moves + a * p, half[i * w + p + a], p)
                    add_scaled(hessian + i * p, slopes + a * p, -slopes[a * p + i], p)
            for e in range(self.starts[s], self.starts[s + 1]):
                i = self.positions[e]
                for j in range(p):
                    bend = wide_score[p + self.rows[e]] * slopes[self.columns[e] * p + j]
                    hessian[i * p + j] += bend
                    hessian[j * p + i] += bend
            place += d
            wide_score += w
            wide += w * w
            score += p
            hessian += p * p
        shape = u.shape[: u.ndim - 1]
        return found[0].reshape(*shape, p), found[1].reshape(*shape, p, p)

    def volume_derivatives(self, theta, root, hessians):
        """Return the score and Hessian of -log det(curvature) / 2, with H held as it is."""
        cdef Py_ssize_t s, e, f, a, d = self.d, p = self.p, w = p + d, n = self.n_sets
        cdef Py_ssize_t i, j, k, m
        covariances = root @ root.swapaxes(1, 2)
        theta, hessians = contiguous(theta), contiguous(hessians)
        cdef const double *at = doubles(theta, p)
        cdef const double *covariance = doubles(covariances, n * d * d)
        cdef const double *wide
        cdef const double *all_wide = doubles(hessians, n * w * w)
        cdef double *half  # Lambda' H
        cdef double *score
        cdef double *hessian
        halves = zeros(&half, n, d, d)
        for s in range(n):
            wide = all_wide + (s * w + p) * w + p
            self.multiply(s, at, True, wide, w, d, half + s * d * d)
        gains = covariances @ halves
        fulls = halves.swapaxes(1, 2) @ gains
        cdef const double *gain = doubles(gains, n * d * d)
        cdef const double *full = doubles(fulls, n * d * d)
        found = zeros(&score, n, p), zeros(&hessian, n, p, p)
        for s in range(n):
            wide = all_wide + (s * w + p) * w + p
            for e in range(self.starts[s], self.starts[s + 1]):
                i, j, a = self.rows[e], self.columns[e], self.positions[e]
                score[a] += gain[j * d + i]
                for f in range(self.starts[s], self.starts[s + 1]):
                    k, m = self.rows[f], self.columns[f]
                    hessian[a * p + self.positions[f]] += (
                        covariance[j * d + m] * (wide[i * w + k] + full[i * d + k])
                        + gain[j * d + k] * gain[m * d + i]
                    )
            covariance += d * d
            gain += d * d
            full += d * d
            score += p
            hessian += p * p
        return found

    def total_score(self, theta, mode_slopes, u, scores):
        """Turn wide scores at the mode into those in theta, without the prior."""
        cdef Py_ssize_t s, e, d = self.d, p = self.p, w = p + d, n = self.n_sets
        theta, u, mode_slopes = contiguous(theta), contiguous(u), contiguous(mode_slopes)
        cdef const double *at = doubles(theta, p)
        cdef const double *slopes = doubles(mode_slopes, n * d * p)
        cdef const double *place = doubles(u, n * d)
        cdef const double *wide = doubles(scores, n * w)
        cdef double *score
        cdef double in_b
        found = zeros(&score, n, p)
        for s in range(n):
            copy(score, wide + s * w, p)
            for e in range(self.starts[s], self.starts[s + 1]):
                in_b = wide[s * w + p + self.rows[e]]
                score[self.positions[e]] += in_b * place[s * d + self.columns[e]]
                add_scaled(
                    score,
                    slopes + (s * d + self.columns[e]) * p,
                    in_b * at[self.positions[e]],
                    p,
                )
            score += p
        return found
