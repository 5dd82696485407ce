"""A block's predictor by unit and by row, as its shuffles need them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from zibrmix._arrays import Array
from zibrmix.estimation.blocks.block import Block
from zibrmix.estimation.optimise.paths import Station
from zibrmix.estimation.problem import Problem
from zibrmix.estimation.random_terms import constant_columns, parent_levels
from zibrmix.estimation.rank import orthonormal
from zibrmix.estimation.row_scores import PartRows
from zibrmix.families.parts import PRECISION, Part
from zibrmix.inference.score.design_weights import DesignHessians
from zibrmix.inference.score.relabelling import Arrangement, Relabelling

_NEARLY_ALL = 0.95


@dataclass(frozen=True)
class Frame:
    """One predictor of a block. Units and rows are in the relabelling's order."""

    problem: Problem
    block: Block
    predictor: str
    is_alone: bool  # whether no other predictor's coefficients are projected out
    grouping: int | None  # None if the units are crossed, and have no rows of their own
    relabelling: Relabelling

    @cached_property
    def part(self) -> Part:
        """The part that has the predictor."""
        return self.problem.layout.part_of(self.predictor)

    @cached_property
    def units(self) -> Array:
        """The units' positions among the levels."""
        return self.relabelling.units(self.grouping)

    @cached_property
    def intercept(self) -> Array:
        """The direction that adds one to the predictor."""
        found = np.zeros(self.block.n_params)
        found[self.block.positions[self.predictor]] = self.block.project(
            self.predictor, 1.0
        )
        return found

    @cached_property
    def strata(self) -> Array | None:
        """Each unit's level of the next grouping out, if there is one."""
        if self.grouping is None:
            return None
        own = self.problem.groupings[self.grouping]
        coarser = (g for g in self.problem.groupings if len(g.levels) < len(own.levels))
        parents = [p for g in coarser if (p := parent_levels(own, g)) is not None]
        return max(parents, key=np.max)[self.units] if parents else None

    @cached_property
    def _design_hessians(self) -> DesignHessians | None:
        is_count = self.block.law.has_heavy_tails and self.is_alone
        if self.grouping is None or not (is_count or self.predictor == PRECISION):
            return None
        return DesignHessians(self.problem, self.block, self.predictor, self.grouping)

    def weighing_hessians(self, theta: Array, observed: Array) -> Array:
        """Return the Hessians that weigh the units: the observed ones, if those can."""
        if self._design_hessians is not None:
            return self._design_hessians.at(theta)
        if not self.block.is_mixture:
            return observed
        # A false null leaves a mixture's likelihood curving upward along the tested term.
        is_fixed = np.isin(np.arange(len(theta)), self.block.coefficient_positions)
        sizes, axes = np.linalg.eigh(observed * np.outer(is_fixed, is_fixed))
        return -(axes * abs(sizes)[:, None]) @ axes.swapaxes(1, 2)

    @cached_property
    def _in_theta(self) -> Array:
        """The predictor's derivative in theta, for each row of the data."""
        own = self.problem.layout.slices[self.predictor]
        return self.problem.design.fixed[self.predictor] @ self.block.matrix[own]

    @cached_property
    def _rows(self) -> PartRows:
        return PartRows.of(self.problem, self.part)

    def size(self, directions: Array) -> float:
        """Return the sum of squares of some directions' columns, over the part's rows."""
        return float(
            (((self._in_theta @ directions)[self.part.rows(self.problem.y)]) ** 2).sum()
        )

    @cached_property
    def _order(self) -> Arrangement:
        assert self.grouping is not None
        return self.relabelling.arrangement(self.grouping)

    @cached_property
    def _unit_columns(self) -> Array:
        """An orthonormal basis of the columns that are constant within units."""
        assert self.grouping is not None
        by_unit, is_constant = constant_columns(
            self.problem.design.fixed[self.predictor], self.problem.groupings[self.grouping]
        )
        return orthonormal(
            np.c_[np.ones(len(by_unit)), by_unit[self.units][:, is_constant]]
        )

    def compares_units(self, tested: Array, nuisance: Array) -> bool:
        """Tell whether unit-level columns explain the tested ones, given the others.

        They do for ``arm`` beside ``time``, even if some visits are missing.
        """
        if self.grouping is None:
            return False
        columns, basis = self._in_theta[self._order.rows], self._unit_columns
        others, own = orthonormal(columns @ nuisance), columns @ tested
        own = orthonormal(own - others @ (others.T @ own))
        rest = own - self._order.spread(basis @ (basis.T @ self._order.means(own)))
        return bool(np.vdot(rest, rest) < (1 - _NEARLY_ALL) * own.shape[1])

    def free_share(self, k: int) -> float:
        """Return the share of the units' df that covariates and strata leave."""
        n_strata = 1 if self.strata is None else len(np.unique(self.strata))
        n_units, n_columns = self._unit_columns.shape
        return 1 - min(max(n_columns - k + n_strata - 2, 0) / (n_units - 1), 1)

    def shuffled(
        self,
        station: Station,
        efficient: Array,
        scores: Array,
        informations: Array,
        compares_units: bool,
    ) -> tuple[Array | None, tuple[Array, Array]]:
        """Return the shuffles' sums, after the units' scores if those need another form."""
        order, residuals = self._order, scores @ self.intercept
        weights = np.maximum(informations @ self.intercept @ self.intercept, 1e-100)
        weights /= weights.sum()
        columns = (self._in_theta @ efficient)[order.rows]
        labels, within = order.means(columns), None
        if compares_units:
            labels = self._unit_columns @ (self._unit_columns.T @ labels)
        else:
            by_row = self._row_residuals(station, residuals)
            within = columns - order.spread(labels), by_row, order.starts
        if self.strata is None:
            labels = labels - weights @ labels
        else:
            shares = weights / stratum_totals(weights, self.strata)
            labels = labels - stratum_totals(shares[:, None] * labels, self.strata)
        # In this form equal labels tie, as they do in a permutation test.
        own = residuals[:, None] * labels if compares_units and self.is_alone else None
        return own, self.relabelling.shuffled(labels, residuals, weights, within)

    def _row_residuals(self, station: Station, of_units: Array) -> Array:
        """Return the rows' approximate derivatives, made to add up to their unit's."""
        order, own = self._order, self._rows
        residuals, is_used = np.zeros((2, len(self.problem.y)))
        scores = own.scores(self.block.matrix @ station.theta, station.posteriors)
        residuals[own.rows], is_used[own.rows] = scores[self.predictor], 1
        residuals, is_used = residuals[order.rows], is_used[order.rows]
        gaps = (of_units - order.totals(residuals)) / np.maximum(order.totals(is_used), 1)
        return residuals + order.spread(gaps) * is_used


def stratum_totals(values: Array, strata: Array) -> Array:
    """Give each unit the total of its stratum."""
    totals = np.zeros((strata.max() + 1, *values.shape[1:]))
    np.add.at(totals, strata, values)
    return totals[strata]
