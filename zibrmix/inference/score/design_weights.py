"""The information that the design alone gives each unit, for laws with heavy tails.

A count's observed information is so uneven that one unit, weighed by it, would absorb its
own share of the variance.
"""

import numpy as np

from zibrmix._arrays import Array
from zibrmix.estimation.blocks.block import Block
from zibrmix.estimation.problem import Problem
from zibrmix.families.parts import PRECISION


class DesignHessians:
    """-X' W^-1 X for each unit, as in a linear model with a random intercept."""

    def __init__(self, problem: Problem, block: Block, grouping: int) -> None:
        self._problem, self._block, part = problem, block, block.parts[0]
        self._rows = rows = part.rows(problem.y)
        fixed = problem.design.fixed[part.name][rows]
        columns = fixed @ block.matrix[problem.layout.slices[part.name]]
        codes, n_units = problem.groupings[grouping].codes[rows], problem.n_levels[grouping]

        self._sizes = sizes = np.bincount(codes, minlength=n_units)
        columns = columns[codes.argsort(kind="stable")]
        firsts = (sizes.cumsum() - sizes)[sizes > 0]
        totals = np.zeros((n_units, block.n_params))
        totals[sizes > 0] = np.add.reduceat(columns, firsts)
        self._between = totals[:, :, None] * totals[:, None]
        self._products = np.zeros_like(self._between)
        for j in block.positions[part.name]:
            self._products[sizes > 0, j] = np.add.reduceat(
                columns * columns[:, [j]], firsts
            )

    def at(self, theta: Array) -> Array:
        """Return them with the variances between and within units that theta has."""
        design, layout, part = (
            self._problem.design,
            self._problem.layout,
            self._block.parts[0],
        )
        linear, rows = self._block.matrix @ theta, self._rows
        loadings = design.loadings(layout, linear, part.name)[rows]
        between = np.vdot(loadings, loadings) / len(loadings)
        eta = design.predictor(layout, linear, part.name)[rows]
        log_precision = np.full(len(eta), np.inf)
        if PRECISION in part.predictors:
            log_precision = design.predictor(layout, linear, PRECISION)[rows]
        within = part.law.residual_variance(eta, log_precision, design.trials)
        shared = between / (within + self._sizes * between)
        return (shared[:, None, None] * self._between - self._products) / within
