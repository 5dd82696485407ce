"""A block's predictor by unit and by row, as its shuffles need them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.matrices import congruent, orthonormal_under
from zibrmix._core.relabel import reordered_scores, shuffle
from zibrmix._core.scores import UnitScores, projected
from zibrmix.estimation.blocks.block import Block
from zibrmix.estimation.optimise.paths import Station
from zibrmix.estimation.problem import Problem
from zibrmix.estimation.random_terms import parent_levels
from zibrmix.estimation.row_scores import PartRows
from zibrmix.families.parts import PRECISION, Part
from zibrmix.inference.score.design_weights import DesignHessians
from zibrmix.inference.score.relabelling import Relabelling, UnitDesign

_NEARLY_ALL = 0.95
_LEAST_SIZE = 1e-9  # of a sum of squares, in standardised columns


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
        return self.problem.design.fixed[self.predictor] @ self._to_columns

    @cached_property
    def _products(self) -> Array:
        own = self._in_theta[self.part.rows(self.problem.y)]
        return own.T @ own

    def size(self, directions: Array) -> float:
        """Return the sum of squares of some directions' columns, over the part's rows."""
        return float(np.vdot(directions, self._products.dot(directions)))

    @cached_property
    def _design(self) -> UnitDesign:
        assert self.grouping is not None
        return self.relabelling.design(self.problem, self.predictor, self.grouping)

    @property
    def _unit(self) -> float:
        """Scores are in the kernels' unit, which responses of any size can share."""
        return self.block.pools[self.part].unit if self.predictor == self.part.name else 1.0

    @cached_property
    def _to_columns(self) -> Array:
        return self.block.matrix[self.problem.layout.slices[self.predictor]] / self._unit

    def compares_units(self, tested: Array, nuisance: Array) -> bool:
        """Tell whether unit-level columns explain the tested ones, given the others.

        They do for ``arm`` beside ``time``, even if some visits are missing.
        """
        if self.grouping is None:
            return False
        design = self._design
        products = congruent(self._to_columns, design.products)
        own = projected(tested, nuisance, products)[0]
        own = self._to_columns.dot(orthonormal_under(own, products, _LEAST_SIZE))
        rest = design.unexplained.dot(own)
        return bool(np.vdot(rest, rest) < (1 - _NEARLY_ALL) * own.shape[1])

    def free_share(self, k: int) -> float:
        """Return the share of the units' df that covariates and strata leave."""
        n_strata = 1 if self.strata is None else len(np.unique(self.strata))
        n_taken = max(self._design.n_unit_columns - k + n_strata - 2, 0)
        return 1 - min(n_taken / (len(self.units) - 1), 1)

    def shuffle(
        self,
        station: Station,
        directions: Array,
        found: UnitScores,
        compares_units: bool,
        out: Array,
    ) -> Array | None:
        """Fill the shuffles' draws. Return the units' scores, if they need another form."""
        design, seed = self._design, self.relabelling.seed
        residuals, weights = found.residuals, found.weights
        efficient, table = self._to_columns.dot(directions), None
        if compares_units:
            labels = design.explained.dot(efficient)
        else:
            labels, by_row = (
                design.means.dot(efficient),
                self._row_residuals(station, residuals),
            )
            within = design.within.dot(efficient)
            table = reordered_scores(within, by_row, design.order.starts, seed)
        if self.strata is None:
            labels -= weights.dot(labels)
        else:
            shares = weights / stratum_totals(weights, self.strata)
            labels -= stratum_totals(shares[:, None] * labels, self.strata)
        shuffle(labels, residuals, weights, table, seed, out[0], out[1])
        # In this form equal labels tie, as they do in a permutation test.
        return residuals[:, None] * labels if compares_units and self.is_alone else None

    @cached_property
    def _rows(self) -> tuple[PartRows, Array, Array, Array]:
        """The part's rows, their places in the arrangement, their units, and the sizes."""
        own, order = PartRows(self.problem, self.part), self._design.order
        places = order.rows.argsort()[own.rows]
        units = order.starts.searchsorted(places, "right") - 1
        return own, places, units, np.maximum(np.bincount(units, None, len(self.units)), 1)

    def _row_residuals(self, station: Station, of_units: Array) -> Array:
        """Return the rows' approximate derivatives, made to add up to their unit's."""
        own, places, units, sizes = self._rows
        linear = self.block.matrix.dot(station.theta)
        scores = own.scores(linear, station.posteriors)[self.predictor] * self._unit
        gaps = (of_units - np.bincount(units, scores, len(sizes))) / sizes
        residuals = np.zeros(len(self.problem.y))
        residuals[places] = scores + gaps.take(units)
        return residuals


def stratum_totals(values: Array, strata: Array) -> Array:
    """Give each unit the total of its stratum."""
    totals = np.zeros((strata.max() + 1, *values.shape[1:]))
    np.add.at(totals, strata, values)
    return totals[strata]
