"""Quadrature over several effects, with few nodes in the directions of little variance."""

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.integrate import Nodes, ProductGrid
from zibrmix._core.steps import Point
from zibrmix.estimation.blocks.block import Block
from zibrmix.estimation.blocks.outer_block import InnerBlock
from zibrmix.estimation.integration.likelihood import Likelihood
from zibrmix.estimation.integration.nodes import MOST_GRID_NODES, quadrature_grids

# Where there is no variance, two nodes are exact for the value and for the curvature
# that tells whether the variance should rise.
_LADDER = (2, 3, 5, 7, 10, 14, 20, 28, 40, 56, 88, 136, 208)
_SIZES = np.array(_LADDER, dtype=np.intp)
_PRIOR_ALONE = 0.995  # a posterior scale above which the data say nothing of an effect


class AxisGrid(Likelihood):
    """Adaptive quadrature in which each axis gets nodes until more change nothing.

    An axis is a column of the covariance's Cholesky factor, so a singular covariance costs
    little more than one of lower dimension.
    """

    is_costly = True

    def __init__(
        self, block: Block | InnerBlock, tolerance: float, mode_tolerance: float = 1e-6
    ) -> None:
        super().__init__(block, mode_tolerance)
        self.tolerance = tolerance
        self._table, self._edges = quadrature_grids(1, _LADDER)
        self._checked: Array | None = None  # where the nodes were last found to suffice
        self._set_levels(np.ones((len(block.subjects), block.q), dtype=np.intp))

    def _set_levels(self, levels: Array) -> None:
        self._levels, self.n_nodes = levels, _SIZES[levels].prod(axis=1)
        self._present = self._grid(levels)

    def _grid(self, levels: Array, wanted: Array | bool = True) -> Nodes:
        sizes = _SIZES[levels]
        counts = sizes.prod(axis=1) * wanted
        return ProductGrid(self._table, self._edges[levels], sizes, counts)

    def nodes(self) -> Nodes:
        """Return the present rule."""
        return self._present

    def take_over(self, rough: Likelihood, point: Point) -> None:
        """Start where a search ended, with as many nodes as that needs."""
        self.centres = rough.centres
        self.sharpen(point)

    def sharpen(self, point: Point) -> bool:
        """Add nodes where they are too few at ``point``; tell whether any changed."""
        if self._checked is not None and np.abs(point.theta - self._checked).max() < 0.03:
            return False
        theta, levels, q = point.theta, self._levels.copy(), self.block.q
        values = self.integrate(theta, self._present).values
        is_idle = np.einsum("naa->na", self.scales) > _PRIOR_ALONE
        if self._checked is None:  # later, levels only rise, so that a search ends
            levels[is_idle] = 0
            values = self.integrate(theta, self._grid(levels)).values
        self._checked, self.last_change = theta, 0.0
        allowed = self.tolerance / min(max(len(levels), 1), 200)
        for axis in np.eye(q, dtype=np.intp):
            change, rising = np.zeros(len(levels)), np.ones(len(levels), dtype=bool)
            while (rising := rising & self._can_rise(levels, axis)).any():
                raised = levels + axis * rising[:, None]
                finer = self.integrate(theta, self._grid(raised, rising)).values
                change = np.where(rising, np.abs(finer - values), change)
                rising &= change > allowed
                levels += axis * rising[:, None]
                values = np.where(rising, finer, values)
            self.last_change += float(change.sum())
        limit = max(0.02, q * self.tolerance) * max(1, len(levels) / 200)
        self.is_accurate = self.last_change < limit
        changed = not np.array_equal(levels, self._levels)
        self._set_levels(levels)
        return changed

    @staticmethod
    def _can_rise(levels: Array, axis: Array) -> Array:
        has_room = _SIZES[levels].prod(axis=1) < MOST_GRID_NODES // 2
        return has_room & (levels @ axis < len(_LADDER) - 1)
