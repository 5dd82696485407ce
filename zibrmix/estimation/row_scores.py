"""Each row's derivative in its predictors, at the posterior means of the random effects."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.kernel import Kernel
from zibrmix._core.plain import row_derivatives
from zibrmix.estimation.blocks.block import PackedPart
from zibrmix.estimation.blocks.pooling import predictor_offset
from zibrmix.estimation.problem import Problem
from zibrmix.estimation.solution import Posterior
from zibrmix.families.laws import N_STATISTICS
from zibrmix.families.parts import Part


@dataclass(frozen=True)
class PartRows:
    """A part's rows, unpooled."""

    problem: Problem
    part: Part
    rows: Array  # their positions in the problem
    leading: Array  # the counts, statistics and offsets, as the kernel reads them

    @classmethod
    def of(cls, problem: Problem, part: Part) -> "PartRows":
        """Gather what does not depend on the parameters."""
        rows, names = np.flatnonzero(part.rows(problem.y)), part.kernel_predictors
        leading = np.zeros((1 + N_STATISTICS + len(names), len(rows)))
        statistics = part.law.statistics(problem.response(part), np.arange(len(rows)))
        leading[0] = 1 if problem.weights is None else problem.weights[rows]
        leading[1 : 1 + len(statistics)] = statistics
        for k, name in enumerate(names, 1 + N_STATISTICS):
            leading[k] = predictor_offset(problem, part, name)[rows]
        return cls(problem, part, rows, leading)

    def scores(self, linear: Array, posteriors: Sequence[Posterior]) -> dict[str, Array]:
        """Return the rows' derivatives in each of the part's predictors."""
        problem, part, rows = self.problem, self.part, self.rows
        layout, design = problem.layout, problem.design
        effects = np.zeros((len(rows), layout.q))
        for posterior in posteriors:
            grouping = problem.groupings[posterior.grouping]
            means = np.zeros((len(grouping.levels), len(posterior.effects)))
            means[posterior.levels] = posterior.means
            effects[:, posterior.effects] = means[grouping.codes[rows]]
        columns = self.leading.copy()
        for k, name in enumerate(part.kernel_predictors, 1 + N_STATISTICS):
            if name in part.predictors:
                columns[k] += (design.fixed[name] @ linear[layout.slices[name]])[rows]
            if name in design.random:
                loadings = design.loadings(layout, linear, name)[rows]
                columns[k] += (loadings * effects).sum(axis=1)
        law, starts = part.law, np.array([0, len(rows)])
        packed = PackedPart(
            law.density,
            law.link.number,
            law.has_precision,
            part.form,
            starts,
            [],
            [],
            columns,
        )
        derivatives = row_derivatives(Kernel([packed], 0, 0, 1))
        return dict(zip(part.kernel_predictors, derivatives.T, strict=False))
