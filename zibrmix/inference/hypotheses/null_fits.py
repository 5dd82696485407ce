"""A fit's blocks refitted without a term, which ratio tests and score tests both need."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.matrices import inverse_root, principal_axes
from zibrmix._core.steps import Point, Restriction
from zibrmix.estimation.blocks.block import Block, block_parts
from zibrmix.estimation.blocks.outer_block import make_block
from zibrmix.estimation.control import QuadControl
from zibrmix.estimation.fitting import fit_block, fit_under_restriction
from zibrmix.estimation.integration.rules import (
    Accuracy,
    exact_point,
)
from zibrmix.estimation.integration.units import posteriors_of, units_of
from zibrmix.estimation.optimise.paths import Station
from zibrmix.estimation.optimise.search import fit_fixed_effects
from zibrmix.estimation.optimise.starts import first_start
from zibrmix.estimation.problem import Problem
from zibrmix.estimation.rank import orthonormal
from zibrmix.estimation.solution import BlockFit
from zibrmix.families.parts import ABUNDANCE, Part
from zibrmix.formula.structure import find_structure
from zibrmix.inference.fit import Fit
from zibrmix.inference.hypotheses.terms import Columns

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Null:
    """One block under a null hypothesis. Directions and theta are the full block's."""

    block: Block
    full: BlockFit
    reduced: BlockFit
    columns: Columns
    tested: Array  # orthonormal directions, one for each degree of freedom
    theta: Array

    def station(self, problem: Problem, grouping: int | None) -> Station:
        """Return the null's fit, with each unit's score and Hessian of the full model."""
        reduced = self.reduced
        if reduced.matrix is self.block.matrix and grouping == problem.unit_grouping:
            return Station(0.0, self.theta, reduced.units, reduced.posteriors)
        if not (point := self._point).is_finite:
            return Station(0.0, self.theta, None)
        units = units_of(self.block, problem, point.subjects, grouping)
        return Station(0.0, self.theta, units, posteriors_of(self.block, point.subjects))

    @cached_property
    def _point(self) -> Point:
        return exact_point(self.block, self.theta, Accuracy.FIT)


@dataclass(frozen=True)
class NullFits:
    """Fits only the blocks that a hypothesis touches, and each reduced block once.

    Score tests need neither the highest maximum nor its exact value. Fits that are
    ``for_scores`` take the maximum next to the full model's, with fewer nodes. They
    need no full fit at all, so the ``fit`` may be one that was never run.
    """

    fit: Fit
    for_scores: bool = False
    bases: dict[str, Array] = field(default_factory=dict)  # that multiply some designs
    # All that the tests of one response have worked out, in any family or coding.
    cache: dict[Hashable, Any] = field(default_factory=dict)

    def kept(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return what is in the cache, and make it first if need be."""
        if (found := self.cache.get(key, self)) is self:
            found = self.cache[key] = make()
        return found

    @cached_property
    def _full_fits(self) -> dict[tuple[Part, ...], BlockFit | None]:
        fitted = {block.parts: block for block in self.fit.solution.blocks}
        return dict(fitted) or dict.fromkeys(block_parts(self.fit.layout))

    def under(self, columns: Columns, values: Array | None = None) -> list[Null]:
        """Return the blocks that change, with the columns' coefficients held at zero.

        ``values`` holds those of the abundance part elsewhere.
        """
        found = []
        for parts, full in self._full_fits.items():
            names = (name for part in parts for name in part.predictors)
            touched = {name: columns[name] for name in names if name in columns}
            if not touched:
                continue
            shift = values if ABUNDANCE in touched else None
            held = [(name, *positions) for name, positions in touched.items()]
            arrays = [*self.bases.values(), *([] if shift is None else [shift])]
            key = (parts, *held, *(each.tobytes() for each in arrays))
            if null := self.kept(key, partial(self._fit_null, parts, full, touched, shift)):
                found.append(null)
        return found

    def directions(self, block: Block, predictor: str) -> Array:
        """Return the direction in theta of each column of a design, dropped or not."""
        inverse = block.inverse[:, self.fit.layout.slices[predictor]]
        if self.fit.structure.null[predictor].size:
            inverse = inverse @ self.fit.structure.aliases(predictor)
        return inverse @ self.bases[predictor] if predictor in self.bases else inverse

    def _fit_null(
        self,
        parts: tuple[Part, ...],
        full: BlockFit | None,
        columns: Columns,
        values: Array | None,
    ) -> Null | None:
        fit, settings = self.fit, self.fit.settings
        if full and full.rule:
            block = full.rule.block
        else:
            block = self.kept(parts, partial(make_block, fit.problem, parts))
        tested, anchor = np.zeros((block.n_params, 0)), np.zeros(block.n_params)
        for name, positions in columns.items():
            directions = self.directions(block, name)
            others = orthonormal(without_columns(directions, positions))
            own = np.zeros(block.n_params)
            own[block.positions[name]] = 1
            sizes, axes = principal_axes(np.diag(own) - others @ others.T)
            axes = axes[:, sizes > 0.5]
            # A score then has the sign of the coefficient's distance from its null value.
            axes = axes * np.where(directions[:, positions[0]] @ axes < 0, -1, 1)
            tested = np.concatenate([tested, axes], axis=1)
            if values is not None and name == ABUNDANCE:
                anchor = directions[:, positions] @ values
        if not tested.size:
            return None

        if full is None:
            return self._null_alone(block, columns, tested)
        is_refined = isinstance(settings.control, QuadControl) or settings.control.refine
        # A mixture's other maxima, and its limits, are found only by a whole fit.
        has_same_maxima = not full.separated.size and (
            self.for_scores or not block.is_mixture
        )
        if values is not None or self.bases or (is_refined and has_same_maxima):
            smaller = block.under(Restriction(tested, anchor))
            start = _nearest_likely(block, full, fit.solution.linear, tested, anchor)
            reduced = fit_under_restriction(
                fit.problem, smaller, full, start, settings, not self.for_scores
            )
            return Null(block, full, reduced, columns, tested, reduced.theta)
        return Null(block, full, *self._fit_afresh(block, columns, tested))

    def _null_alone(self, block: Block, columns: Columns, tested: Array) -> Null:
        """Fit the smaller model from scratch; it stands in for the full one."""
        if block.is_mixture:
            reduced, _, _, theta = self._fit_afresh(block, columns, tested)
            return Null(block, reduced, reduced, columns, tested, theta)
        smaller = block.under(Restriction(tested, np.zeros(block.n_params)))
        start = first_start(smaller, fit_fixed_effects(smaller).theta, None)
        reduced = fit_under_restriction(
            self.fit.problem, smaller, None, start, self.fit.settings, False
        )
        return Null(block, reduced, reduced, columns, tested, reduced.theta)

    def _fit_afresh(
        self, block: Block, columns: Columns, tested: Array
    ) -> tuple[BlockFit, Columns, Array, Array]:
        """Fit the smaller model as any other, since it may separate other rows."""
        fit = self.fit
        structure = find_structure(
            fit.spec, fit.data, columns, ABUNDANCE in fit.layout.sizes
        )
        settings = replace(fit.settings, reml=False)
        reduced = fit_block(structure.problem(fit.data), block.parts, settings)
        linear = reduced.matrix @ reduced.theta + reduced.base
        theta = block.inverse[:, fit.layout.n_fixed :] @ linear[structure.layout.n_fixed :]
        for name in reduced.predictors:
            directions = self.directions(block, name)[:, structure.kept[name]]
            theta += directions @ linear[structure.layout.slices[name]]
        return reduced, columns, tested, theta


def without_columns(matrix: Array, columns: list[int]) -> Array:
    """Return the other columns."""
    return matrix[:, [j for j in range(matrix.shape[1]) if j not in columns]]


def _nearest_likely(
    block: Block, full: BlockFit, linear: Array, tested: Array, anchor: Array
) -> Array:
    """Return the maximum under the null of the likelihood's quadratic approximation."""
    theta = block.inverse @ linear
    excess = tested.T @ (theta - anchor)
    if full.covariance.shape[0] != len(theta) or not full.is_stationary:
        return first_start(block, block.moment_start(), None)
    covariances = full.covariance @ tested
    root = inverse_root(tested.T @ covariances, 1e-14)
    move = covariances @ root @ (excess @ root)
    move[block.positions["factor"]] = 0  # a missing term adds to them, whatever its sign
    return theta - move
