"""The information that the design alone gives each unit, for scores with heavy tails.

The observed information of a count, or that for a precision, is so uneven that one unit,
weighed by it, would absorb its own share of the variance. A single spike at one visit
would then give every unit's score the same sign.
"""

import numpy as np

from zibrmix._arrays import Array
from zibrmix.estimation.blocks.block import Block
from zibrmix.estimation.problem import Problem
from zibrmix.families.parts import PRECISION

_PRECISION_VARIANCE = 2.0  # the inverse of a normal row's information for its log precision


class DesignHessians:
    """-X' W^-1 X for each unit, as in a linear model with the same random effects.

    With the loadings L and the variance s within units, W is s I + L L'. All of a row's
    effects count as its unit's.
    """

    def __init__(
        self, problem: Problem, block: Block, predictor: str, grouping: int
    ) -> None:
        self._problem, self._block, self._predictor = problem, block, predictor
        self._rows = rows = problem.layout.part_of(predictor).rows(problem.y)
        fixed = problem.design.fixed[predictor][rows]
        x = fixed @ block.matrix[problem.layout.slices[predictor]]
        z = problem.design.random.get(predictor, np.zeros((len(rows), 0)))[rows]
        codes, n_units = problem.groupings[grouping].codes[rows], problem.n_levels[grouping]
        self._xx, self._zx, self._zz = (
            _products_by_unit(*pair, codes, n_units) for pair in ((x, x), (z, x), (z, z))
        )

    def at(self, theta: Array) -> Array:
        """Return them with the variances that theta has, by Woodbury's identity."""
        layout, linear = self._problem.layout, self._block.matrix @ theta
        within = self._within(linear)
        if not (q := self._zz.shape[1]):
            return -self._xx / within
        factor = layout.factor(linear)[layout.effects_of(self._predictor)]
        covariance = factor @ factor.T
        inner = within * np.eye(q) + covariance @ self._zz
        shared = covariance / inner if q == 1 else np.linalg.inv(inner) @ covariance
        return (self._zx.swapaxes(1, 2) @ (shared @ self._zx) - self._xx) / within

    def _within(self, linear: Array) -> float:
        if self._predictor == PRECISION:
            return _PRECISION_VARIANCE
        design, layout = self._problem.design, self._problem.layout
        part = layout.part_of(self._predictor)
        eta = {
            name: design.predictor(layout, linear, name)[self._rows]
            for name in part.predictors
        }
        eta.setdefault(PRECISION, np.full(self._rows.sum(), np.inf))
        # That of the mean count, which rows that are sure to be zero cannot drag down.
        own = eta[part.name]
        own[:] = own.max() + np.log(np.exp(own - own.max()).mean())
        return part.residual_variance(eta, design.trials)


def _products_by_unit(left: Array, right: Array, codes: Array, n_units: int) -> Array:
    """Return left' right over the rows of each unit."""
    products = np.zeros((n_units, left.shape[1], right.shape[1]))
    for i in np.flatnonzero(left.any(axis=0)):
        for j in np.flatnonzero(right.any(axis=0)):
            products[:, i, j] = np.bincount(codes, left[:, i] * right[:, j], n_units)
    return products
