"""The subjects' integrals at many values of the outer effects.

If a subject feels only the sum of its outer intercepts, its integral is a smooth function
of that one *shift*. A polynomial through a few exact values then serves any number of
nodes, and its last coefficients bound its error.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.polynomial import chebyshev

from zibrmix._arrays import Array
from zibrmix.estimation.blocks.outer_block import OuterBlock
from zibrmix.estimation.integration.likelihood import Likelihood, Subjects
from zibrmix.estimation.integration.outer_mode import Mode, centres_near

CELLS_AT_ONCE = 2**20
_N_POINTS = (7, 10, 14, 20, 30, 46)
_NO_WIDTH = 1e-12

# From some nodes' outer effects b, and whether derivatives are wanted.
Evaluate = Callable[[Array, bool], Subjects]


class SubjectsAtNodes:
    """Chooses between the kernel and a polynomial that is within ``tolerance`` of it."""

    def __init__(self, block: OuterBlock, inner: Likelihood, tolerance: float) -> None:
        self.block, self.inner, self.tolerance = block, inner, tolerance
        self._rung = 0

    def exactly(self, mode: Mode, theta: Array) -> Evaluate:
        """Return the function that runs the kernel at each node."""
        return lambda outer, derivatives: self._run(
            mode, self.block.kernel_thetas(theta, outer), derivatives
        )

    def _run(self, mode: Mode, thetas: Array, derivatives: bool) -> Subjects:
        return self.inner.at_each(thetas, centres_near(mode, thetas), derivatives)

    def for_nodes(self, mode: Mode, outer: Array, derivatives: bool) -> Evaluate:
        """Return the cheapest function that serves all of these nodes."""
        block = self.block
        if not block.has_one_shift or not self._is_worthwhile(len(outer), mode):
            return self.exactly(mode, mode.theta)
        low, high = _range_of_shifts(block, outer)
        middle, half = (low + high) / 2, np.maximum((high - low) / 2, _NO_WIDTH)
        while self._is_worthwhile(len(outer), mode):
            points, to_coefficients = _chebyshev_points(_N_POINTS[self._rung])
            thetas = np.repeat(mode.thetas[None], len(points), axis=0)
            thetas[..., block.local] = 0
            thetas[..., block.local.start] = middle + half * points[:, None]
            found = self._run(mode, thetas, derivatives)
            # Symmetry can make the very last one vanish, so the one before counts too.
            before, last = np.abs(to_coefficients[-2:] @ found.values).sum(axis=1)
            if max(last, 0.1 * before) < self.tolerance:
                return _Polynomials(block, middle, half, to_coefficients, found)
            self._rung += 1
        return self.exactly(mode, mode.theta)

    def _is_worthwhile(self, n_nodes: int, mode: Mode) -> bool:
        if self._rung == len(_N_POINTS):
            return False
        n_points = _N_POINTS[self._rung]
        cells = n_points * mode.conditional.subjects.hessians.size
        return 2 * n_points <= n_nodes and cells <= 8 * CELLS_AT_ONCE


@lru_cache
def _chebyshev_points(n: int) -> tuple[Array, Array]:
    """Return the points, and the matrix that takes values there to coefficients."""
    points = chebyshev.chebpts1(n)
    return points, np.linalg.inv(chebyshev.chebvander(points, n - 1))


def _shifts(block: OuterBlock, outer: Array) -> Array:
    """Return the sum of each subject's outer effects, by subject and node."""
    by_place = np.ascontiguousarray(outer.reshape(len(outer), -1).T)
    first, *others = block.subject_sets * block.dimension + block.local_places.T
    return sum((by_place[places] for places in others), by_place[first])


def _range_of_shifts(block: OuterBlock, outer: Array) -> tuple[Array, Array]:
    size = max(1, CELLS_AT_ONCE // len(block.subjects))
    chunks = (_shifts(block, outer[k : k + size]) for k in range(0, len(outer), size))
    lows, highs = zip(*((c.min(axis=1), c.max(axis=1)) for c in chunks), strict=True)
    return np.min(lows, axis=0), np.max(highs, axis=0)


class _Polynomials:
    """Each subject's results, interpolated in its shift."""

    def __init__(
        self,
        block: OuterBlock,
        middle: Array,
        half: Array,
        to_coefficients: Array,
        found: Subjects,
    ) -> None:
        self.block, self.middle, self.half = block, middle[:, None], half[:, None]
        self.shapes = [x.shape[2:] for x in found.arrays]
        # By subject, degree and entry.
        self.coefficients = [
            to_coefficients
            @ x.reshape(*x.shape[:2], np.prod(shape, dtype=int)).swapaxes(0, 1)
            for x, shape in zip(found.arrays, self.shapes, strict=True)
        ]

    def __call__(self, outer: Array, derivatives: bool) -> Subjects:
        t = (_shifts(self.block, outer) - self.middle) / self.half
        unused = np.zeros(0)
        if not derivatives:
            values = _clenshaw(t, self.coefficients[0])
            return Subjects(values.T, *[unused] * 6)
        basis = chebyshev.chebvander(t, self.coefficients[0].shape[1] - 1)
        basis = np.ascontiguousarray(basis)
        values, scores, hessians, means, covariances = (
            (basis @ self.coefficients[j]).reshape(*t.shape, *self.shapes[j]).swapaxes(0, 1)
            for j in (0, 2, 3, 4, 5)
        )
        return Subjects(values, unused, scores, hessians, means, covariances, unused)


def _clenshaw(t: Array, coefficients: Array) -> Array:
    return chebyshev.chebval(t, coefficients.swapaxes(0, 1), tensor=False)
