"""A block's marginal likelihood, by quadrature or by importance sampling."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.integrate import (
    N_REPLICATES,
    TABLE_SIZE,
    Draws,
    Grid,
    Nodes,
    add_up,
    integrate,
)
from zibrmix._core.steps import Point
from zibrmix.estimation.blocks import noise
from zibrmix.estimation.blocks.block import Block
from zibrmix.estimation.blocks.outer_block import InnerBlock
from zibrmix.estimation.control import SAEMControl
from zibrmix.estimation.deadline import check_deadline
from zibrmix.estimation.differences import two_derivatives
from zibrmix.estimation.integration.nodes import (
    LATTICE_BITS,
    lattice_points,
    proposal_table,
    quadrature_grids,
)

Objective = Callable[[Array], Point]

# Nodes for each random effect, by the number of effects.
LADDERS = {
    1: (8, 16, 32, 64, 128, 256, 512, 1024),
    2: (6, 10, 16, 24, 36, 56, 88, 136, 208),
    3: (5, 7, 10, 14, 20, 28, 40, 56),
    4: (4, 6, 8, 11, 15, 20),
}
_FOR_COUNTS = (4096, 16384)  # further rungs for one effect: zeros make a steep integrand
# First draws and the proposal's width in posterior scales, by the number of effects.
# A wide proposal makes the weights fade smoothly, which a lattice integrates far better.
_SAMPLERS = {1: (64, 2.5), 2: (256, 2.0), 3: (1024, 2.0), 4: (2048, 1.5), 5: (4096, 1.2)}
_SAMPLER_FOR_MORE = (4096, 1.0)
_MANY_DRAWS = 2048  # beyond, steps that gain far less than the error are too costly
_LARGEST_FACTOR = 200.0  # beyond this, no rule resolves the integrand


@dataclass(slots=True)
class Subjects:
    """What integration gives for each subject; ``z`` are its standardised effects."""

    values: Array
    variances: Array  # Monte Carlo variance of each value
    scores: Array
    hessians: Array
    z_means: Array
    z_covariances: Array
    z_slopes: Array  # derivative of z_means in each parameter

    @property
    def arrays(self) -> tuple[Array, ...]:
        """The fields above, in their order."""
        return tuple(getattr(self, name) for name in Subjects.__slots__)


class Likelihood:
    """An integration rule for each subject of a block. Calling it gives a `Point`."""

    tolerance = 1e-9  # how far the value may be from the integral
    gain_tolerance: float | None = None  # for Newton's method, if the rule is too noisy
    is_accurate = True
    last_change = 0.0  # of the value, from the last rise in a grid's nodes
    is_costly = False  # whether a search should find the way with a rougher rule
    is_guide = False  # whether it only finds the way, by scoring, and is never reported
    pilot: Nodes | None = None  # whose moments place the nodes of a subject with more
    work = 0.0  # so far, in budgets of one climb; counted where a value's cost has no bound
    n_nodes: Array  # of each term of the sum

    def __init__(self, block: Any, mode_tolerance: float = 1e-6) -> None:
        self.block, self.mode_tolerance = block, mode_tolerance if block.q else 0.0
        self.follow_mode, self.widen_zeros = self.mode_tolerance > 0, block.is_mixture
        self.centres = np.zeros((len(block.subjects), block.q))
        self.scales = np.zeros((len(block.subjects), block.q, block.q))
        for a in range(block.q):
            self.scales[:, a, a] = 1

    def nodes(self) -> Nodes:
        """Return the present rule."""
        raise NotImplementedError

    def sharpen(self, point: Point) -> bool:
        """Add nodes where they are too few at ``point``; tell whether any changed."""
        return False

    def mcse(self, point: Point) -> float:
        """Return the Monte Carlo error of the value."""
        return 0.0

    def integrate(self, theta: Array, nodes: Nodes, derivatives: bool = False) -> Subjects:
        """Run the kernel."""
        arrays = integrate(
            self.block.kernel,
            theta,
            nodes,
            self.centres,
            self.scales,
            mode_tolerance=self.mode_tolerance,
            follow_mode=self.follow_mode,
            derivatives=derivatives,
            widen_zeros=self.widen_zeros and self.follow_mode,
            pilot=self.pilot,
        )
        return Subjects(*arrays)

    def differentiate(self, theta: Array) -> Subjects:
        """Return each subject's value, score and Hessian."""
        return self.integrate(theta, self.nodes(), derivatives=True)

    def at_each(self, thetas: Array, centres: Array, derivatives: bool) -> Subjects:
        """Integrate at several thetas for each subject; the results get a first axis."""
        self.centres = centres
        found = self.integrate(thetas, self.nodes(), derivatives)
        self.centres = centres[-1]
        return Subjects(
            *(
                x.reshape(len(thetas), len(x) // len(thetas), *x.shape[1:])
                for x in found.arrays
            )
        )

    def _one_by_one(self, thetas: Array, centres: Array, derivatives: bool) -> Subjects:
        """Do `at_each` for a kernel that takes one theta at a time."""
        found = []
        for theta, self.centres in zip(thetas, centres, strict=True):
            found.append(
                self.differentiate(theta)
                if derivatives
                else self.integrate(theta, self.nodes())
            )
        return Subjects(*map(np.array, zip(*(each.arrays for each in found), strict=True)))

    def value_at(self, theta: Array) -> Point:
        """Return a point without derivatives."""
        subjects = self.integrate(theta, self.nodes())
        return Point.without_derivatives(theta, subjects.values.sum(), subjects)

    def is_last_step(self, step: Array, gain: float, is_refit: bool) -> bool:
        """Tell whether a Newton step is short enough for `last_step`.

        That leaves the curvature as it was, which matters only to a fit that is reported.
        """
        longest = 2e-3 if is_refit else 1e-4
        return gain < 5e-5 and bool(step @ step < longest**2)

    def take_over(self, rough: "Likelihood", point: Point) -> None:
        """Start from what a rougher rule has learnt on its way to ``point``."""
        self.centres = rough.centres

    def start_like(self, other: "Likelihood") -> bool:
        """Start from the rule of a finished fit; tell whether its nodes were taken over."""
        if self.mode_tolerance and other.mode_tolerance:
            self.centres = other.centres.copy()
        return False

    def information_near(self, point: Point) -> Callable[[Array], Array]:
        """Return the information on the coefficients, as a function of a nearby theta."""
        k = len(self.block.coefficient_positions)
        return lambda theta: -self(theta).hessian[:k, :k]

    def is_outgrown(self, point: Point) -> bool:
        """Tell whether more steps are wasted, since the rule is about to be replaced."""
        return False

    def last_step(self, point: Point) -> Point:
        """Take a Newton step so short that the derivatives say all that it changes."""
        (step, gain), found = point.ascent, point.subjects
        scores = found.scores + found.hessians @ step
        values = found.values + (found.scores + scores) @ step / 2
        moved = replace(
            found,
            values=values,
            scores=scores,
            z_means=found.z_means + step @ found.z_slopes,
        )
        gradient = point.gradient + point.hessian @ step
        return Point(point.theta + step, point.value + gain, gradient, point.hessian, moved)

    def __call__(self, theta: Array) -> Point:
        """Sum over the subjects."""
        check_deadline()
        if self.block.largest_factor(theta) > _LARGEST_FACTOR:
            return Point.out_of_reach(theta)
        if restriction := self.block.restriction:
            theta = restriction.confine(theta)
        if self.block.process:
            theta = noise.confine(self.block, theta)
        subjects = self.differentiate(theta)
        value, gradient, hessian = add_up(
            subjects.values, subjects.scores, subjects.hessians
        )
        if (left_out := self.block.left_out) is not None:
            value -= subjects.values[left_out].sum()
            gradient -= subjects.scores[left_out].sum(axis=0)
            hessian -= subjects.hessians[left_out].sum(axis=0)
        if restriction:
            gradient, hessian = restriction.flatten(gradient, hessian)
        point = Point(theta, value, gradient, hessian, subjects)
        if self.block.process and point.is_finite:
            return noise.within_limit(self.block, point)
        return point


class ClosedForm(Likelihood):
    """No rule at all, where the family's own kernel has the integral."""

    def __init__(self, block: Block | InnerBlock) -> None:
        super().__init__(block)
        self.n_nodes = np.zeros(len(block.subjects), dtype=np.intp)

    def differentiate(self, theta: Array) -> Subjects:
        """Return each subject's value, score and Hessian."""
        assert self.block.closed_form is not None
        return Subjects(*self.block.closed_form(self.block.kernel, theta))

    def at_each(self, thetas: Array, centres: Array, derivatives: bool) -> Subjects:
        """Integrate at several thetas for each subject."""
        return self._one_by_one(thetas, centres, True)


class FixedGrid(Likelihood):
    """The same nodes for every subject. One node gives the fixed-effects likelihood."""

    def __init__(
        self, block: Block | InnerBlock, n_nodes: int, mode_tolerance: float = 0.0
    ) -> None:
        super().__init__(block, mode_tolerance)
        table, edges = quadrature_grids(block.q, (n_nodes,))
        self.n_nodes = np.full(len(block.subjects), edges[1])
        self._grid = Grid(table, 0 * self.n_nodes, self.n_nodes)

    def nodes(self) -> Nodes:
        """Return the present rule."""
        return self._grid


class AdaptedGrid(FixedGrid):
    """A set number of adapted nodes; one is the Laplace approximation.

    With few nodes Louis's identity does not differentiate the approximation that is
    being maximised, so finite differences do.
    """

    tolerance = 1e-7

    def __init__(self, block: Block, n_nodes: int) -> None:
        super().__init__(block, n_nodes, mode_tolerance=1e-22)
        self.widen_zeros = False

    def differentiate(self, theta: Array) -> Subjects:
        """Return each subject's value, score and Hessian."""
        subjects = super().differentiate(theta)
        modes, scales = self.centres.copy(), self.scales.copy()
        steps = np.full(len(theta), 2e-4)
        scores, hessians = two_derivatives(
            lambda x: self.integrate(x, self._grid).values, theta, steps
        )
        subjects = replace(subjects, scores=scores, hessians=hessians)
        if self.n_nodes.max(initial=0) > 1:
            return subjects
        return replace(
            subjects, z_means=modes, z_covariances=scales.swapaxes(1, 2) @ scales
        )


class StableGrid(Likelihood):
    """Adaptive quadrature in which each subject's nodes rise until its value is stable."""

    def __init__(
        self, block: Block | InnerBlock, tolerance: float, mode_tolerance: float
    ) -> None:
        super().__init__(block, mode_tolerance)
        self.tolerance = tolerance
        self.is_costly = block.q <= 2 and not block.is_mixture  # which few nodes mislead
        more = _FOR_COUNTS if block.q == 1 and block.law.has_heavy_tails else ()
        self._table, self._edges = quadrature_grids(
            block.q, LADDERS[block.q] + more, block.is_mixture
        )
        self._checked: Array | None = None  # where the nodes were last found to suffice
        self._sizes = self._edges[1:] - self._edges[:-1]
        self._set_levels(np.ones(len(block.subjects), dtype=int))
        if block.is_mixture and block.q <= 2:
            self.pilot = self._grid(self._levels + block.q)  # the first even grid

    def start_like(self, other: Likelihood) -> bool:
        """Take the centres of another rule of the block, and a grid's numbers of nodes."""
        super().start_like(other)
        if is_alike := type(other) is StableGrid and not self.block.is_mixture:
            self._set_levels(other._levels)
        return is_alike

    def _set_levels(self, levels: Array) -> None:
        self._levels, self.n_nodes = levels, self._sizes[levels]
        self._present = self._grid(levels)

    def _grid(self, levels: Array, wanted: Array | bool = True) -> Grid:
        return Grid(self._table, self._edges[levels], self._sizes[levels] * wanted)

    def nodes(self) -> Nodes:
        """Return the present rule."""
        return self._present

    def sharpen(self, point: Point) -> bool:
        """Add nodes where they are too few at ``point``; tell whether any changed."""
        if self._checked is not None and np.abs(point.theta - self._checked).max() < 0.03:
            return False
        self._checked = point.theta
        levels, top = self._levels, len(self._edges) - 2
        allowed = self.tolerance / min(max(len(levels), 1), 200)
        values = point.subjects.values
        change = np.abs(values - self.integrate(point.theta, self._grid(levels - 1)).values)
        changed = False
        # A mixture's search passes through steep places, and must not keep their nodes.
        has_spare = (change < 0.01 * allowed) & (levels > 1) & self.block.is_mixture
        while (rising := (change > allowed) & (levels < top)).any():
            levels, changed = levels + rising, True
            finer = self.integrate(point.theta, self._grid(levels, rising)).values
            change = np.where(rising, np.abs(finer - values), change)
            values = np.where(rising, finer, values)
        self.last_change = float(change.sum())
        self.is_accurate = self.last_change < max(0.02, self.tolerance) * max(
            1, len(levels) / 200
        )
        if changed or has_spare.any():
            self._set_levels(levels - has_spare)
        return changed


class FrugalGrid(StableGrid):
    """The coarser of the two grids that agree, for a rule that is run at many nodes."""

    def _set_levels(self, levels: Array) -> None:
        super()._set_levels(levels)
        self._present = self._grid(levels - 1)

    def sharpen(self, point: Point) -> bool:
        """Add nodes where they are too few at ``point``; tell whether any changed."""
        finer = self.integrate(point.theta, self._grid(self._levels))
        return super().sharpen(Point.without_derivatives(point.theta, point.value, finer))


class ImportanceSample(Likelihood):
    """Stratified Student t draws, doubled for each subject until the total is precise."""

    def __init__(
        self, block: Block, control: SAEMControl, rng: np.random.Generator
    ) -> None:
        super().__init__(block)
        n_subjects, self.is_costly = len(block.subjects), block.q == 2
        default = 0.001 if block.q == 1 else 0.0015 * block.q
        if block.q == 2 and len(block.random_predictors) == 2:
            default = 0.0012  # as for a model whose two parts are integrated apart
        self.tolerance = (control.mcse_tolerance or default) * max(
            1, n_subjects / 200
        ) ** 0.5
        draws, width = _SAMPLERS.get(block.q, _SAMPLER_FOR_MORE)
        size = 2 ** (max(control.n_importance or draws, 4 * N_REPLICATES) - 1).bit_length()
        self.n_nodes = np.full(n_subjects, size, dtype=np.intp)
        self._points: Array | None = lattice_points(block.q)
        self._table = proposal_table(control.df, TABLE_SIZE, width)
        self._rng = rng
        self._redraw()

    def is_last_step(self, step: Array, gain: float, is_refit: bool) -> bool:
        """Allow a refit's step, which changes the curvature less than the draws do."""
        return super().is_last_step(step, gain, is_refit=True)

    def _redraw(self) -> None:
        self._seed = int(self._rng.integers(2**63))

    def _draws(self, counts: Array) -> Draws:
        return Draws(self.block.q, self._points, self._table, counts, self._seed)

    def nodes(self) -> Nodes:
        """Return the present rule."""
        return self._draws(self.n_nodes)

    def mcse(self, point: Point) -> float:
        """Return the Monte Carlo error of the value."""
        return float(np.sqrt(point.subjects.variances.sum()))

    def sharpen(self, point: Point) -> bool:
        """Add draws where they are too few at ``point``; tell whether any changed."""
        variances, changed = point.subjects.variances, False
        self.is_accurate = self.mcse(point) <= 2 * self.tolerance
        # Aim below the tolerance: subjects that pass by luck understate the error.
        aim = self.tolerance * (0.6 if self.block.q == 1 else 1)  # one effect is cheap
        target = aim**2 * (0.3 if self.mcse(point) > aim else 1)
        while variances.sum() > target:
            worth = variances / self.n_nodes * (self.n_nodes < N_REPLICATES << LATTICE_BITS)
            if variances[worth == 0].sum() > 0.5 * variances.sum():
                break
            rising = worth > 0.5 * worth.mean()
            self.n_nodes, changed = self.n_nodes << rising, True
            finer = self.integrate(point.theta, self._draws(self.n_nodes * rising))
            variances = np.where(rising, finer.variances, variances)
        if changed:
            self._redraw()
            if self.n_nodes.mean() > _MANY_DRAWS:
                self.gain_tolerance = 0.1 * self.tolerance
        return changed


class IndependentSample(ImportanceSample):
    """The paper's sampler: independent draws about given centres and scales."""

    def __init__(
        self,
        block: Block,
        control: SAEMControl,
        rng: np.random.Generator,
        centres: Array,
        scales: Array,
    ) -> None:
        super().__init__(block, control, rng)
        self.centres, self.scales, self.mode_tolerance = centres, scales, 0.0
        self.n_nodes[:] = -(-(control.n_importance or 500) // N_REPLICATES) * N_REPLICATES
        self._points, self._table = None, proposal_table(control.df, TABLE_SIZE)


def sharpened(likelihood: Likelihood, point: Point) -> Point:
    """Evaluate again at the same theta until the rule has enough nodes."""
    while point.is_finite and likelihood.sharpen(point):
        point = likelihood(point.theta)
    return point
