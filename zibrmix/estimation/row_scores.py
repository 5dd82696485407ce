"""Each row's derivative in its predictors, at the posterior means of the random effects."""

from collections.abc import Sequence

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


class PartRows:
    """A part's rows, unpooled."""

    def __init__(self, problem: Problem, part: Part) -> None:
        self._problem, self.part = problem, part
        self.rows = rows = np.flatnonzero(part.rows(problem.y))
        self._design, names, law = (
            problem.design.take(rows),
            part.kernel_predictors,
            part.law,
        )
        self._offsets = np.array([predictor_offset(problem, part, n)[rows] for n in names])
        self._codes = [grouping.codes[rows] for grouping in problem.groupings]
        columns = np.zeros((1 + N_STATISTICS + len(names), len(rows)))
        statistics = law.statistics(problem.response(part), np.arange(len(rows)))
        columns[0] = 1 if problem.weights is None else problem.weights[rows]
        columns[1 : 1 + len(statistics)] = statistics
        packed = PackedPart.of(part, np.array([0, len(rows)]), [], [], columns)
        self._kernel = Kernel([packed], 0, 0, 1)

    def scores(self, linear: Array, posteriors: Sequence[Posterior]) -> dict[str, Array]:
        """Return the rows' derivatives in each of the part's predictors."""
        layout, design, part = self._problem.layout, self._design, self.part
        effects, factor = np.zeros((len(self.rows), layout.q)), layout.factor(linear).T
        for each in posteriors:
            by_level = np.zeros((self._problem.n_levels[each.grouping], layout.q))
            by_level[each.levels] = each.means.dot(factor.take(each.effects, axis=0))
            effects += by_level.take(self._codes[each.grouping], axis=0)
        predictors = self._offsets.copy()
        for name, predictor in zip(part.kernel_predictors, predictors, strict=True):
            if name in part.predictors:
                predictor += design.fixed[name].dot(linear[layout.slices[name]])
            if name in design.random:
                for column, a in zip(
                    design.random[name].T, layout.effects_of(name), strict=True
                ):
                    predictor += column * effects[:, a]
        derivatives = row_derivatives(self._kernel, predictors)
        return dict(zip(part.kernel_predictors, derivatives, strict=True))
