"""Each row's derivative in its predictors, at the posterior means of the random effects."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.kernel import Kernel
from zibrmix._core.plain import row_derivatives
from zibrmix.estimation.blocks.block import Block, PackedPart
from zibrmix.estimation.blocks.pooling import predictor_offset
from zibrmix.estimation.problem import Problem
from zibrmix.estimation.solution import Posterior
from zibrmix.families.laws import N_STATISTICS
from zibrmix.families.parts import Part


@dataclass(frozen=True)
class Series:
    """A part's rows, unpooled and in the order of their subjects."""

    part: Part
    rows: Array  # their positions in the problem
    starts: Array  # of each subject's rows, and where the last end
    sizes: Array
    row_subjects: Array
    units: Array  # the independent unit that holds each subject, in ascending order
    row_units: Array
    columns: Array  # rows by predictors by theta
    leading: Array  # the counts, statistics and offsets, as the kernel reads them

    @classmethod
    def of(cls, problem: Problem, block: Block, part: Part, grouping: int) -> "Series":
        """Arrange a part's rows, for units that are the levels of a grouping."""
        rows = np.flatnonzero(part.rows(problem.y))
        subjects, units = (
            problem.groupings[each].codes[rows] for each in (block.groupings[0], grouping)
        )
        order = np.lexsort((subjects, units))
        rows, subjects, units = rows[order], subjects[order], units[order]
        is_first = np.diff(subjects, prepend=-1) != 0
        starts = np.append(np.flatnonzero(is_first), len(rows))

        names, slices = part.kernel_predictors, problem.layout.slices
        columns = np.zeros((len(rows), len(names), block.n_params))
        leading = np.zeros((1 + N_STATISTICS + len(names), len(rows)))
        statistics = part.law.statistics(
            problem.response(part)[order], np.arange(len(rows))
        )
        leading[0], leading[1 : 1 + len(statistics)] = 1, statistics
        if problem.weights is not None:
            leading[0] = problem.weights[rows]
        for k, name in enumerate(names):
            leading[1 + N_STATISTICS + k] = predictor_offset(problem, part, name)[rows]
            if name in part.predictors:
                columns[:, k] = (
                    problem.design.fixed[name][rows] @ block.matrix[slices[name]]
                )
        return cls(
            part,
            rows,
            starts,
            np.diff(starts),
            is_first.cumsum() - 1,
            units[is_first],
            units,
            columns,
            leading,
        )

    def totals(self, values: Array) -> Array:
        """Add up each subject's rows."""
        return np.add.reduceat(values, self.starts[:-1])

    def centred(self, values: Array) -> Array:
        """Subtract each subject's mean from its rows."""
        return values - (self.totals(values).T / self.sizes).T[self.row_subjects]

    def by_unit(self, values: Array, n_units: int) -> Array:
        """Add up each unit's rows."""
        totals = np.zeros((n_units, *values.shape[1:]))
        np.add.at(totals, self.units, self.totals(values))
        return totals


def row_scores(
    problem: Problem,
    block: Block,
    series: Series,
    theta: Array,
    posteriors: Sequence[Posterior],
) -> Array:
    """Return a row of derivatives for each row of the series."""
    part, layout, linear = series.part, problem.layout, block.matrix @ theta
    effects = np.zeros((len(series.rows), layout.q))
    for posterior in posteriors:
        grouping = problem.groupings[posterior.grouping]
        means = np.zeros((len(grouping.levels), len(posterior.effects)))
        means[posterior.levels] = posterior.means
        effects[:, posterior.effects] = means[grouping.codes[series.rows]]
    columns = series.leading.copy()
    predictors = columns[1 + N_STATISTICS :]
    predictors += (series.columns @ theta).T
    for k, name in enumerate(part.kernel_predictors):
        if name in problem.design.random:
            loadings = problem.design.loadings(layout, linear, name)[series.rows]
            predictors[k] += (loadings * effects).sum(axis=1)
    law, starts = part.law, np.arange(len(series.rows) + 1)
    packed = PackedPart(
        law.density, law.link.number, law.has_precision, part.form, starts, [], [], columns
    )
    return row_derivatives(Kernel([packed], 0, 0, 1))
