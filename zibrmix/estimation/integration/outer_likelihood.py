"""The likelihood of a block with several grouping factors, set by set."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import softmax

from zibrmix._arrays import Array
from zibrmix._core.steps import Point
from zibrmix.estimation.blocks.outer_block import OuterBlock
from zibrmix.estimation.integration.likelihood import Likelihood, Subjects
from zibrmix.estimation.integration.outer_mode import (
    Mode,
    coefficient_information,
    find_mode,
    move_near,
    times,
)
from zibrmix.estimation.integration.outer_nodes import (
    CELLS_AT_ONCE,
    Evaluate,
    SubjectsAtNodes,
)


@dataclass(slots=True)
class Sets(Subjects):
    """What integration gives for each set; ``z`` are its outer effects."""

    mode: Mode | None = None
    inner: Subjects | None = None  # each subject's, averaged over the outer effects


class OuterRule(Likelihood):
    """Weighted nodes about each set's mode, with a rule for the subjects at each."""

    gain_tolerance = 1e-6
    is_costly = True
    x: Array  # standardised nodes, by node, set and dimension
    log_weights: Array
    n_differentiated: int  # the first nodes, which alone give the derivatives

    def __init__(self, block: OuterBlock, inner: Likelihood) -> None:
        self.block: OuterBlock = block
        self.inner, self.n_nodes = inner, np.ones(block.n_sets, dtype=np.intp)
        self.at_nodes = SubjectsAtNodes(block, inner, 0.0)
        self._last: Mode | None = None

    def mode_at(self, theta: Array, **options: Any) -> Mode | None:
        """Find the mode, starting from the last one."""
        start = np.zeros((self.block.n_sets, self.block.dimension))
        if self._last is not None:
            last, block = self._last, self.block
            start = last.u + (self._predict(theta) - last.u).clip(-2, 2)
            thetas = block.kernel_thetas(theta, block.loadings.times(theta, start))
            moves = (thetas - last.thetas)[:, None] @ last.conditional.subjects.z_slopes
            self.inner.centres = last.centres + moves[:, 0].clip(-1, 1)
        self._last = find_mode(self.block, self.inner, theta, start, **options)
        return self._last

    def _predict(self, theta: Array) -> Array:
        assert self._last is not None
        try:
            return self._last.far_at(self.block, theta)
        except np.linalg.LinAlgError:
            return self._last.u

    def take_over(self, rough: Likelihood, point: Point) -> None:
        """Start from the mode that a search found, with enough nodes for its subjects."""
        self._last = point.subjects.mode
        self._sharpen_inner(point.subjects.mode)

    def start_like(self, other: Likelihood) -> bool:
        """Start from the mode that a finished fit's rule last found."""
        assert isinstance(other, OuterRule)
        self._last = other._last
        return False

    def information_near(self, point: Point) -> Callable[[Array], Array]:
        """Return the exact information at ``point``, plus the change in Laplace's."""
        block, mode = self.block, point.subjects.mode
        kept = slice(None) if block.left_out is None else ~block.left_out

        def by_laplace(theta: Array) -> Array:
            return coefficient_information(block, self.inner, mode, theta)[kept].sum(axis=0)

        if self.is_guide or block.closed_form:
            return by_laplace
        k = len(block.coefficient_positions)
        error = by_laplace(point.theta) + point.hessian[:k, :k]
        return lambda theta: by_laplace(theta) - error

    def log_joint(self, mode: Mode, x: Array) -> Array:
        """Return each set's log integrand at some nodes, without derivatives."""
        u = mode.u + _spread(mode, x)
        outer = self.block.loadings.times(mode.theta, u)
        return self._values_at(mode, self.at_nodes.for_nodes(mode, outer, False), u, outer)

    def _values_at(self, mode: Mode, evaluate: Evaluate, u: Array, outer: Array) -> Array:
        values = -0.5 * np.einsum("ksa,ksa->ks", u, u)
        size = max(1, CELLS_AT_ONCE // 4 // max(mode.thetas.size, 1))
        for first in range(0, len(u), size):
            chunk = slice(first, first + size)
            values[chunk] += self.block.sum_values(evaluate(outer[chunk], False).values)
        return values

    def derivatives_at(
        self, mode: Mode, theta: Array, u: Array, evaluate: Evaluate
    ) -> tuple[Array, Array, Array, Subjects]:
        """Return each set's log integrand, score and Hessian at some values of u."""
        block = self.block
        found = evaluate(block.loadings.times(theta, u), True)
        values = block.sum_values(found.values) - 0.5 * np.einsum("ksa,ksa->ks", u, u)
        wide = block.sum_derivatives(found.scores, found.hessians)
        return values, *block.loadings.follow_mode(theta, mode.slopes, u, *wide), found

    def differentiate(self, theta: Array) -> Subjects:
        """Return each set's value, score and Hessian, by Louis's identity."""
        if (mode := self.mode_at(theta)) is None:
            return undefined(self.block)
        u = mode.u + _spread(mode, self._nodes_about(mode))
        block, n = self.block, self.n_differentiated
        outer = block.loadings.times(theta, u)
        cells = max(
            mode.conditional.hessians.size, mode.conditional.subjects.hessians.size, 1
        )
        peak = mode.conditional.values - 0.5 * (mode.u**2).sum(axis=1)
        sums, size = _Sums(block), max(1, CELLS_AT_ONCE // 4 // cells)
        with np.errstate(all="ignore"):
            evaluate = self.at_nodes.for_nodes(mode, outer, True)
            for first in range(0, n, size):
                chunk = slice(first, min(first + size, n))
                values, scores, hessians, subjects = self.derivatives_at(
                    mode, theta, u[chunk], evaluate
                )
                weights = np.exp(values + self.log_weights[chunk] - peak)
                sums.add(weights, u[chunk], scores, hessians, subjects)
            rest = self._values_at(mode, evaluate, u[n:], outer[n:]) + self.log_weights[n:]
            weights = np.vstack([*sums.weights, np.exp(rest - peak)])
            values = peak + np.log(weights.sum(axis=0)) + mode.log_volume
            found = sums.finish(values, self._variances(weights), mode)
            self._steady(found, mode)
            return found

    def weighted_nodes(self, mode: Mode) -> Iterator[tuple[Array, Array]]:
        """Yield each node's posterior weight by set, and the kernel's parameters there."""
        x = self._nodes_about(mode)
        weights = softmax(self.log_joint(mode, x) + self.log_weights, axis=0)
        for weight, node in zip(weights, x, strict=True):
            outer = times(mode.loading, mode.u + times(mode.root, node))
            thetas = self.block.kernel_thetas(mode.theta, outer)
            move_near(self.inner, mode, thetas)
            yield weight, thetas

    def _nodes_about(self, mode: Mode) -> Array:
        return self.x

    def _steady(self, found: Sets, mode: Mode) -> None:
        """Take out of the derivatives any error of the nodes that is known."""

    def _variances(self, weights: Array) -> Array:
        return np.zeros(self.block.n_sets)

    def sharpen(self, point: Point) -> bool:
        """Add nodes where they are too few at ``point``; tell whether any changed."""
        changed = self._sharpen_inner(point.subjects.mode)
        changed |= self._sharpen_outer(point)
        self.is_accurate &= self.inner.is_accurate
        return changed

    def _sharpen_inner(self, mode: Mode) -> bool:
        self.inner.centres = mode.centres.copy()
        found = mode.conditional.subjects
        return self.inner.sharpen(Point.without_derivatives(mode.thetas, 0.0, found))

    def _sharpen_outer(self, point: Point) -> bool:
        return False

    def is_last_step(self, step: Array, gain: float, is_refit: bool) -> bool:
        """Evaluate every step, so that the modes belong to the estimates."""
        return False


def _spread(mode: Mode, x: Array) -> Array:
    """Return how far standardised nodes are from the mode, in u."""
    return (x.swapaxes(0, 1) @ mode.root.swapaxes(1, 2)).swapaxes(0, 1)


class _Sums:
    """Weighted sums over the nodes, which arrive a few at a time."""

    def __init__(self, block: OuterBlock) -> None:
        self.block = block
        self.weights: list[Array] = []
        self.scores: list[Array] = []
        self.u: list[Array] = []
        self.hessian: Any = 0.0
        self.inner: Any = [0.0, 0.0, 0.0]  # the subjects' scores, z and z z'

    def add(
        self,
        weights: Array,
        u: Array,
        scores: Array,
        hessians: Array,
        subjects: Subjects,
    ) -> None:
        self.weights.append(weights)
        self.scores.append(scores)
        self.u.append(u)
        self.hessian += np.einsum("ks,ksij->sij", weights, hessians)
        by_subject = weights[:, self.block.subject_sets]
        z = subjects.z_means
        squares = subjects.z_covariances + z[..., None] * z[..., None, :]
        for j, values in enumerate([subjects.scores, z, squares]):
            self.inner[j] += np.einsum("kn,kn...->n...", by_subject, values)

    def finish(self, values: Array, variances: Array, mode: Mode) -> Sets:
        weights, p = np.vstack(self.weights), self.block.n_params
        total = weights.sum(axis=0)
        both = np.concatenate([np.vstack(self.scores), np.vstack(self.u)], axis=2).swapaxes(
            0, 1
        )
        shares = (weights / total).T[:, :, None]
        means = (shares * both).sum(axis=1)
        centred = both - means[:, None]
        spread = (shares * centred).swapaxes(1, 2) @ centred
        hessians = self.hessian / total[:, None, None] + spread[:, :p, :p]
        slopes = mode.slopes.swapaxes(1, 2) + spread[:, :p, p:]

        scores, z, squares = ((x.T / total[self.block.subject_sets]).T for x in self.inner)
        at_mode = mode.conditional.subjects
        covariances = squares - z[:, :, None] * z[:, None]
        inner = Subjects(
            at_mode.values,
            at_mode.variances,
            scores,
            at_mode.hessians,
            z,
            covariances,
            at_mode.z_slopes,
        )
        return Sets(
            values,
            variances,
            means[:, :p],
            hessians,
            means[:, p:],
            spread[:, p:, p:],
            slopes,
            mode,
            inner,
        )


def undefined(block: OuterBlock) -> Sets:
    """Return the result of a point at which no mode is found."""
    n, p, nothing = block.n_sets, block.n_params, np.zeros(0)
    values = np.full(n, np.nan)
    return Sets(
        values, values, np.zeros((n, p)), np.zeros((n, p, p)), nothing, nothing, nothing
    )
