"""A block's predictors by unit and by row, as its shuffles need them."""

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
from zibrmix.inference.score.design_weights import DesignHessians, stand_in_hessians
from zibrmix.inference.score.relabelling import Arrangement, Relabelling

_NEARLY_ALL = 0.95


@dataclass(frozen=True)
class Frame:
    """Some predictors of a block. Units and rows are in the relabelling's order."""

    problem: Problem
    block: Block
    predictors: tuple[str, ...]
    grouping: int | None  # None if the units are crossed, and have no rows of their own
    relabelling: Relabelling

    @cached_property
    def units(self) -> Array:
        """The units' positions among the levels."""
        return self.relabelling.units(self.grouping)

    @cached_property
    def intercepts(self) -> Array:
        """The direction that adds one to each predictor."""
        found = np.zeros((self.block.n_params, len(self.predictors)))
        for column, name in zip(found.T, self.predictors, strict=True):
            column[self.block.positions[name]] = self.block.project(name, 1.0)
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
    def design_hessians(self) -> DesignHessians | None:
        """What weighs the units, if their observed Hessians cannot."""
        return stand_in_hessians(self.problem, self.block, self.predictors, self.grouping)

    @cached_property
    def products(self) -> dict[str, Array]:
        """X'X of each predictor's columns in theta, over the rows of its part."""
        layout, y = self.problem.layout, self.problem.y
        own = (
            self._in_theta(name)[layout.part_of(name).rows(y)] for name in self.predictors
        )
        return {name: x.T @ x for name, x in zip(self.predictors, own, strict=True)}

    def _in_theta(self, name: str) -> Array:
        layout = self.problem.layout
        return self.problem.design.fixed[name] @ self.block.matrix[layout.slices[name]]

    @cached_property
    def _order(self) -> Arrangement:
        assert self.grouping is not None
        return self.relabelling.arrangement(self.grouping)

    @cached_property
    def _columns(self) -> Array:
        """Rows by predictors by theta."""
        return np.stack([*map(self._in_theta, self.predictors)], axis=1)[self._order.rows]

    @cached_property
    def _labels(self) -> tuple[Array, Array]:
        """The units' mean columns, and their fit by the unit-level columns."""
        assert self.grouping is not None
        means = self._order.totals(self._columns) / self._order.sizes[:, None, None]
        fixed = np.hstack([self.problem.design.fixed[name] for name in self.predictors])
        by_unit, is_constant = constant_columns(
            fixed, self.problem.groupings[self.grouping]
        )
        basis = orthonormal(np.c_[np.ones(len(means)), by_unit[self.units][:, is_constant]])
        flat = means.reshape(len(means), -1)
        return means, (basis @ (basis.T @ flat)).reshape(means.shape)

    @cached_property
    def _parts(self) -> list[PartRows]:
        return [PartRows.of(self.problem, part) for part in self.block.parts]

    def shuffled(
        self, station: Station, efficient: Array, scores: Array, informations: Array
    ) -> tuple[Array, tuple[Array, Array]]:
        """Return the units' scores as the shuffles form them, and the shuffles' sums."""
        order, residuals = self._order, scores @ self.intercepts
        weights = (
            (informations @ self.intercepts * self.intercepts).sum(axis=1).clip(1e-100)
        )
        weights /= weights.sum(axis=0)
        columns = self._columns @ efficient
        means, labels = (each @ efficient for each in self._labels)
        rest = columns - order.spread(labels)
        # A comparison of units then has ties where its labels do, whatever visits it lacks.
        if np.vdot(rest, rest) < (1 - _NEARLY_ALL) * np.vdot(columns, columns):
            labels = self._centred(labels, weights)
            own = (residuals[:, None] @ labels)[:, 0]
            return own, self.relabelling.shuffled(labels, residuals, weights, None)
        by_row = self._row_residuals(station, residuals)
        within = columns - order.spread(means), by_row, order.starts
        labels = self._centred(means, weights)
        return scores @ efficient, self.relabelling.shuffled(
            labels, residuals, weights, within
        )

    def _centred(self, labels: Array, weights: Array) -> Array:
        if self.strata is None:
            return labels - (weights[..., None] * labels).sum(axis=0)
        totals = stratum_totals(weights[..., None] * labels, self.strata)
        return labels - totals / stratum_totals(weights, self.strata)[..., None]

    def _row_residuals(self, station: Station, of_units: Array) -> Array:
        """Return the rows' approximate derivatives, made to add up to their unit's."""
        residuals, is_used = np.zeros((2, len(self.problem.y), len(self.predictors)))
        for own in self._parts:
            scores = own.scores(self.block.matrix @ station.theta, station.posteriors)
            for a, name in enumerate(self.predictors):
                if name in own.part.predictors:
                    residuals[own.rows, a], is_used[own.rows, a] = scores[name], 1
        order = self._order
        residuals, is_used = residuals[order.rows], is_used[order.rows]
        gaps = (of_units - order.totals(residuals)) / np.maximum(order.totals(is_used), 1)
        return residuals + order.spread(gaps) * is_used


def stratum_totals(values: Array, strata: Array) -> Array:
    """Give each unit the total of its stratum."""
    totals = np.zeros((strata.max() + 1, *values.shape[1:]))
    np.add.at(totals, strata, values)
    return totals[strata]
