"""The search in a zero-inflated mixture, whose posteriors have cliffs and two modes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.steps import Point
from zibrmix.estimation import tolerances
from zibrmix.estimation.integration.likelihood import Likelihood
from zibrmix.estimation.optimise.starts import is_singular, off_boundary
from zibrmix.estimation.searches.base import Lead, Search
from zibrmix.estimation.searches.sets import SetSearch
from zibrmix.families.parts import PRESENCE

# In log-likelihood for each subject. In real taxa, no steep climb made up as much as 0.3.
_HOPELESS_GAP = 0.35


@dataclass(frozen=True)
class MixtureSearch(Search):
    """It stops where the inflation vanishes, or is too steep for any grid."""

    checks_nodes_often = True

    def runs_away(self, point: Point, limit: float = tolerances.RUNAWAY_SD) -> bool:
        """Count as unbounded, too, a presence part that the finest grid cannot resolve."""
        block = self.block
        n_rows = block.pools[block.parts[0]].count.sum() / max(len(block.subjects), 1)
        resolved = max(
            tolerances.STEEPEST_INFLATION / max(n_rows, 1) ** 0.5, 2 * tolerances.STEEP_SD
        )
        is_steep = block.largest_factor_of(PRESENCE, point.theta) > resolved
        return is_steep or super().runs_away(point, limit)

    def ends_rough_climb(self, point: Point) -> bool:
        """Stop where few nodes would lead on to a false top."""
        return self.block.largest_factor_of(PRESENCE, point.theta) > 3 * tolerances.STEEP_SD

    def nears_a_limit(self, point: Point) -> bool:
        """Tell whether next to no excess zero is expected in all of the rows."""
        return self._excess_zeros(point.theta) < tolerances.NO_EXCESS_ZEROS

    def _excess_zeros(self, theta: Array) -> float:
        block = self.block
        pools = block.pools[block.parts[0]]
        logits = (
            block.columns[PRESENCE] @ theta[block.positions[PRESENCE]] + pools.offsets[-1]
        )
        log_odds = block.largest_factor_of(PRESENCE, theta) ** 2 / 2 - logits
        return float(pools.count @ np.exp(np.minimum(log_odds, 0)))

    def has_stalled(self, path: list[Point]) -> bool:
        """Tell whether steps keep promising a gain that the rule's own error takes away."""
        recent = path[-7:]
        promised = sum(point.remaining_gain for point in recent[:-1])
        rise = recent[-1].value - recent[0].value
        return (
            len(recent) == 7 and recent[-1].remaining_gain > 0.01 and rise < 0.02 * promised
        )

    def leads(self, top: Point, plain: Point | None, given: Sequence[Array]) -> list[Lead]:
        """Give up a steep climb, whose steps are costly, if it is far below ``top``."""
        floor = top.value - _HOPELESS_GAP * max(len(self.block.subjects), 50)

        def is_hopeless(point: Point) -> bool:
            sd = self.block.largest_factor_of(PRESENCE, point.theta)
            return (
                sd > tolerances.STEEP_SD and point.value + 2 * point.remaining_gain < floor
            )

        def or_hopeless(lead: Lead) -> Lead:
            return replace(
                lead, is_given_up=lambda p: lead.is_given_up(p) or is_hopeless(p)
            )

        return [or_hopeless(lead) for lead in super().leads(top, plain, given)]

    def heads_for(self, point: Point, known: Array) -> bool:
        """Go by all parameters, even with several factors: rivals differ in presence."""
        return Search.heads_for(self, point, known)

    def promise(self, likelihood: Likelihood, scout: Point, top: Point) -> float:
        """Ask the exact rule, since a rough climb's few nodes cannot tell."""
        # A steep scout has joined a steep top, and the limit without inflation is fitted
        # apart.
        sd = min(self.block.largest_factor_of(PRESENCE, p.theta) for p in (scout, top))
        is_vanishing = self._excess_zeros(scout.theta) < tolerances.FEW_EXCESS_ZEROS
        if sd > tolerances.STEEP_SD or is_vanishing:
            return -np.inf
        point = likelihood(scout.theta)
        return point.value + 2 * point.remaining_gain

    def last_start(self, top: Point) -> Array | None:
        """Leave a variance of zero, which can be a lower maximum close to a higher one."""
        if not is_singular(self.block, top.theta) or self.nears_a_limit(top):
            return None
        return off_boundary(self.block, top.theta, 2 * tolerances.NEARLY_SINGULAR_SD)


@dataclass(frozen=True)
class MixtureSetSearch(MixtureSearch, SetSearch):
    """The same with several grouping factors."""
