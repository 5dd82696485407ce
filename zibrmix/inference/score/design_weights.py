"""The information that the design alone gives each unit, for scores with heavy tails.

The observed information of a count, or that for a precision, is so uneven that one unit,
weighed by it, would absorb its own share of the variance.
"""

import numpy as np

from zibrmix._arrays import Array
from zibrmix.estimation.blocks.block import Block
from zibrmix.estimation.problem import Problem
from zibrmix.families.parts import PRECISION

_PRECISION_VARIANCE = 2.0  # the inverse of a normal row's information for its log precision


class DesignHessians:
    """-X' W^-1 X for each unit, as in a linear model with a random intercept."""

    def __init__(
        self, problem: Problem, block: Block, predictor: str, grouping: int
    ) -> None:
        self._problem, self._block, self._predictor = problem, block, predictor
        self._rows = rows = problem.layout.part_of(predictor).rows(problem.y)
        fixed = problem.design.fixed[predictor][rows]
        columns = fixed @ block.matrix[problem.layout.slices[predictor]]
        codes, n_units = problem.groupings[grouping].codes[rows], problem.n_levels[grouping]

        self._sizes = sizes = np.bincount(codes, minlength=n_units)
        columns = columns[codes.argsort(kind="stable")]
        firsts = (sizes.cumsum() - sizes)[sizes > 0]
        totals = np.zeros((n_units, block.n_params))
        totals[sizes > 0] = np.add.reduceat(columns, firsts)
        self._between = totals[:, :, None] * totals[:, None]
        self._products = np.zeros_like(self._between)
        for j in block.positions[predictor]:
            self._products[sizes > 0, j] = np.add.reduceat(
                columns * columns[:, [j]], firsts
            )

    def at(self, theta: Array) -> Array:
        """Return them with the variances between and within units that theta has."""
        design, layout = self._problem.design, self._problem.layout
        linear = self._block.matrix @ theta
        loadings = design.loadings(layout, linear, self._predictor)[self._rows]
        between, within = np.vdot(loadings, loadings) / len(loadings), self._within(linear)
        shared = between / (within + self._sizes * between)
        return (shared[:, None, None] * self._between - self._products) / within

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
        return part.residual_variance(eta, design.trials)
