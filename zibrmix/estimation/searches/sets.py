"""The search with several grouping factors, whose variances are often barely determined."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.steps import Point
from zibrmix.estimation import tolerances
from zibrmix.estimation.blocks.outer_block import OuterBlock
from zibrmix.estimation.integration.likelihood import Likelihood, Objective
from zibrmix.estimation.integration.outer_likelihood import OuterRule
from zibrmix.estimation.optimise.scoring import with_scoring, with_scoring_at_need
from zibrmix.estimation.searches.base import Lead, Search


@dataclass(frozen=True)
class SetSearch(Search):
    """Fisher scoring in the variances, and a try at zero for each weak one."""

    block: OuterBlock

    def exact_steps(self, likelihood: Likelihood, objective: Objective) -> Objective:
        """Take scoring's steps where Newton's would change a variance by much."""
        assert isinstance(likelihood, OuterRule)
        return with_scoring_at_need(likelihood, objective)

    def rough_steps(self, objective: Objective) -> Objective:
        """Take scoring's steps."""
        return with_scoring(self.block, objective)

    def own_starts(self, theta: Array) -> list[Array]:
        """Return none: the tries at zero take their place."""
        return []

    def heads_for(self, point: Point, known: Array) -> bool:
        """Go by the precision, in which rivals differ, since scoring's steps are sure."""
        after = self.block.mean_log_precision(point.theta + point.ascent[0])
        return abs(after - self.block.mean_log_precision(known)) < tolerances.SAME_PRECISION

    def leads(self, top: Point, plain: Point | None, given: Sequence[Array]) -> list[Lead]:
        """Also leave out each effect that the data barely need, to see if it stays out."""
        leads = super().leads(top, plain, given)
        if not top.is_finite:
            return leads
        covariance = np.linalg.pinv(-top.hessian, hermitian=True)
        for j, column in zip(self.block.diagonal, self.block.factor_index.T, strict=True):
            size, variance = top.theta[j], covariance[j, j]
            is_weak = not 0 < tolerances.WEAK_WALD * variance < size**2
            if not is_weak or abs(size) < tolerances.BOUNDARY_SIZE:
                continue
            start = top.theta - np.clip(covariance[j] * size / variance, -0.5, 0.5)
            start[column[column >= 0]] = 0

            def rises(point: Point, j: int = j) -> bool:
                return abs(point.theta[j] + point.ascent[0][j]) > tolerances.BOUNDARY_SIZE

            leads.append(Lead(start, rises, tolerances.LAPLACE_GAIN, 10, True))
        return leads
