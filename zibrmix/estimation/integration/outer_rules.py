"""The rules for the outer effects: Laplace's, a closed form, a grid and a sample."""

from dataclasses import replace

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.steps import Point
from zibrmix.estimation.blocks.outer_block import OuterBlock
from zibrmix.estimation.differences import two_derivatives
from zibrmix.estimation.integration.likelihood import Likelihood, Subjects
from zibrmix.estimation.integration.nodes import quadrature_grids, spherical_draws
from zibrmix.estimation.integration.outer_likelihood import OuterRule, Sets, undefined
from zibrmix.estimation.integration.outer_mode import (
    Mode,
    at_the_mode,
    condition,
    curvature_root,
    sampled_volume_derivatives,
    score_through_curvature,
    subject_roots,
    times,
    volume_derivatives,
)
from zibrmix.estimation.integration.outer_nodes import SubjectsAtNodes

GRID_LADDERS = {
    1: (3, 5, 7, 11, 17, 27, 41, 65, 101, 161, 257),
    2: (3, 5, 7, 10, 14, 20, 28),
}
_FEWEST_DRAWS, _MOST_DRAWS = 32, 2**16
_MANY_DRAWS, _MOST_DIFFERENTIATED = 1024, 2**13
_CHEAP_DRAWS = 256  # the fewest, where polynomials serve them all
# The squared score, in standard errors, beyond which a costly term cannot change the way.
# Each outer effect adds to that term, so the bound grows with their number.
_FAR_SCORE, _FAR_SCORE_PER_EFFECT = 16.0, 0.5
# A sample mostly lacks the rare large weights, and so understates its error. Over seeds,
# the true error is up to this many times the sample's: see `benchmarks.groupings_speed`.
_UNSEEN_TAIL = 1.3
_MOST_ROW_DRAWS = 5e7  # rows times draws, which bounds the time of one evaluation


class OuterLaplace(OuterRule):
    """Laplace's approximation, which finds the way at the cost of two nodes."""

    is_guide = True

    def differentiate(self, theta: Array) -> Subjects:
        """Return each set's value and score, and most of its Hessian."""
        block, nothing = self.block, np.zeros(0)
        if (mode := self.mode_at(theta)) is None:
            return undefined(block)
        values, scores, hessians = at_the_mode(block, mode)
        score, hessian = volume_derivatives(block, mode)
        scores += score
        hessians += hessian
        slope, bend = scores.sum(axis=0), np.einsum("sjj->j", hessians)
        far = max(_FAR_SCORE, _FAR_SCORE_PER_EFFECT * mode.u.size)
        if (slope**2 < far * (abs(bend) + 1)).all():
            wide = score_through_curvature(block, self.inner, mode)
            scores += block.loadings.total_score(theta, mode.slopes, mode.u, wide)
        values += mode.log_volume
        return Sets(values, 0 * values, scores, hessians, nothing, nothing, nothing, mode)


class OuterClosedForm(OuterRule):
    """A linear mixed model, whose outer effects have a normal posterior too."""

    gain_tolerance = 1e-8

    def differentiate(self, theta: Array) -> Subjects:
        """Return each set's value, score and Hessian."""
        block = self.block
        if (mode := self.mode_at(theta, tolerance=1e-12)) is None:
            return undefined(block)
        values, scores, hessians = at_the_mode(block, mode)
        values += mode.log_volume

        # The log determinant depends on the variances alone, and smoothly.
        k = len(block.coefficient_positions)

        def log_volume(variances: Array) -> Array:
            moved = np.r_[theta[:k], variances]
            there = condition(block, self.inner, block.kernel_thetas(moved, np.zeros(1)))
            return curvature_root(block, moved, there.hessians)[1]

        slope, bend = two_derivatives(log_volume, theta[k:], np.full(len(theta) - k, 1e-4))
        scores[:, k:] += slope
        hessians[:, k:, k:] += bend
        covariances, inner = mode.root @ mode.root.swapaxes(1, 2), mode.conditional.subjects
        roots = subject_roots(block, mode, mode.root)
        inner = replace(
            inner, z_covariances=inner.z_covariances + roots @ roots.swapaxes(1, 2)
        )
        return Sets(
            values,
            0 * values,
            scores,
            hessians,
            mode.u,
            covariances,
            mode.slopes.swapaxes(1, 2),
            mode,
            inner,
        )


class OuterGrid(OuterRule):
    """Adaptive quadrature for sets of one or two effects, raised until it is stable."""

    def __init__(self, block: OuterBlock, inner: Likelihood, tolerance: float) -> None:
        super().__init__(block, inner)
        self.tolerance = tolerance * max(1, block.n_sets / 200)
        self.at_nodes = SubjectsAtNodes(block, inner, 0.1 * self.tolerance)
        self._ladder, self._error = GRID_LADDERS[block.dimension], 0.0
        self._checked: Array | None = None  # where the nodes were last found to suffice
        self._use(0)

    def _nodes(self, level: int) -> tuple[Array, Array]:
        table = quadrature_grids(self.block.dimension, (self._ladder[level],))[0]
        return table[:-1].T[:, None], table[-1][:, None]

    def _use(self, level: int) -> None:
        self._level, (self.x, self.log_weights) = level, self._nodes(level)
        self.n_differentiated = self.n_nodes[:] = len(self.x)

    def mcse(self, point: Point) -> float:
        """Return the last change in the value, if the nodes did not suffice."""
        return 0.0 if self._error <= self.tolerance else self._error

    def take_over(self, rough: Likelihood, point: Point) -> None:
        """Start where a search ended, with as many nodes as that needs."""
        super().take_over(rough, point)
        mode = point.subjects.mode
        self._raise_nodes(mode, self._values(mode, self._level))

    def _values(self, mode: Mode, level: int) -> Array:
        x, log_weights = self._nodes(level)
        terms = self.log_joint(mode, x) + log_weights
        return np.logaddexp.reduce(terms, axis=0) + mode.log_volume

    def _sharpen_outer(self, point: Point) -> bool:
        if self._checked is not None and abs(point.theta - self._checked).max() < 0.03:
            return False
        return self._raise_nodes(point.subjects.mode, point.subjects.values)

    def _raise_nodes(self, mode: Mode, values: Array) -> bool:
        self._checked, level = mode.theta, self._level
        while level + 1 < len(self._ladder):
            finer = self._values(mode, level + 1)
            self._error = float(np.abs(finer - values).sum())
            if not self._error > self.tolerance:
                break
            values, level = finer, level + 1
        self.is_accurate = self._error < 0.02 * max(1, self.block.n_sets / 200)
        changed = level != self._level
        self._use(level)
        return changed


class OuterSample(OuterRule):
    """Importance sampling for larger sets, with as many draws as the tolerance needs."""

    gain_tolerance = 2e-4

    def __init__(
        self,
        block: OuterBlock,
        inner: Likelihood,
        tolerance: float,
        rng: np.random.Generator,
        most_draws: int | None = None,
    ) -> None:
        super().__init__(block, inner)
        self._target = tolerance * max(1, len(block.subjects) / 200) ** 0.5
        self.at_nodes = SubjectsAtNodes(block, inner, 0.1 * self._target)
        self._rng = rng
        n_rows = sum(len(pools.codes) for pools in block.pools.values())
        affordable = min(_MOST_ROW_DRAWS / n_rows, 2**23 / (block.n_sets * block.dimension))
        self._most = int(np.clip(affordable, _FEWEST_DRAWS, most_draws or _MOST_DRAWS))
        self._fewest = (
            min(_CHEAP_DRAWS, self._most) if block.has_one_shift else _FEWEST_DRAWS
        )
        self.x, self.tolerance = np.zeros(0), 0.05  # drawn when they are first needed

    def take_over(self, rough: Likelihood, point: Point) -> None:
        """Start where a search ended, with draws that may be enough to finish with."""
        super().take_over(rough, point)
        if len(self.x) < self._fewest:
            self._draw(self._fewest)

    def _nodes_about(self, mode: Mode) -> Array:
        """Centre the draws on the mean, which skewness moves, for more even weights."""
        if not len(self.x):
            self._draw(8)
        slope = score_through_curvature(self.block, self.inner, mode)[
            :, self.block.n_params :
        ]
        shift = times((mode.loading @ mode.root).swapaxes(1, 2), slope)
        return self.x + np.clip(np.nan_to_num(shift), -0.5, 0.5)

    def _steady(self, found: Sets, mode: Mode) -> None:
        block, x, outer = (
            self.block,
            self.x[: self.n_differentiated],
            self.block.outer_positions,
        )
        score, hessian = volume_derivatives(block, mode)
        found.scores += score
        found.hessians += hessian
        score, hessian = sampled_volume_derivatives(block, mode, x)
        found.scores[:, outer] -= score
        found.hessians[:, outer[:, None], outer] -= hessian
        # The likelihood is even in a column of L, so at zero only its curvature remains.
        for column in block.factor_index.T:
            entries = column[column >= 0]
            if not mode.theta[entries].any():
                own = found.hessians[:, entries[:, None], entries]
                found.scores[:, entries] = found.hessians[:, entries] = found.hessians[
                    ..., entries
                ] = 0
                found.hessians[:, entries[:, None], entries] = own

    def _draw(self, n_draws: int) -> None:
        block = self.block
        self.x, self._replicate_size = spherical_draws(
            n_draws, block.n_sets, block.dimension, self._rng
        )
        self.n_nodes[:] = len(self.x)
        # Many draws mean heavy-tailed weights, from which the curvature suffers most.
        share = max(_FEWEST_DRAWS, len(self.x) // 8, len(self.x) - _MANY_DRAWS)
        wanted = -(-min(share, _MOST_DIFFERENTIATED) // self._replicate_size)
        self.n_differentiated = min(len(self.x), wanted * self._replicate_size)
        self.log_weights = 0.5 * (self.x**2).sum(axis=2) - np.log(len(self.x))

    def _variances(self, weights: Array) -> Array:
        # Too few replicates give a poor variance; antithetic pairs give a cautious one.
        size = self._replicate_size if len(weights) >= 16 * self._replicate_size else 2
        means = weights.reshape(-1, size, weights.shape[1]).mean(axis=1)
        deviations = means / means.mean(axis=0) - 1
        if size == 2:  # what a pair's distance explains is balanced by the stratification
            distances = self.log_weights[::2] - self.log_weights[::2].mean(axis=0)
            slopes = (distances * deviations).sum(axis=0) / (distances**2).sum(axis=0)
            deviations -= slopes * distances
        variances = (deviations**2).sum(axis=0) / ((len(means) - 2) * len(means))
        return _UNSEEN_TAIL**2 * variances

    def mcse(self, point: Point) -> float:
        """Return the Monte Carlo error of the value."""
        return float(np.sqrt(point.subjects.variances.sum()))

    def is_last_step(self, step: Array, gain: float, is_refit: bool) -> bool:
        """Allow a step that changes less than other draws would."""
        return gain < min(5e-3, self._target) and bool(step @ step < 0.02**2)

    def is_outgrown(self, point: Point) -> bool:
        """Tell whether the maximum is near, and the draws are too few to finish with."""
        return point.remaining_gain < 0.01 and self._needs_draws(self.mcse(point))

    def _needs_draws(self, error: float) -> bool:
        n_draws = len(self.x)
        return n_draws < self._most and (n_draws < self._fewest or error > self._target)

    def _sharpen_outer(self, point: Point) -> bool:
        error, n_draws = self.mcse(point), len(self.x)
        self.tolerance = min(max(error, 1e-3), 0.05)
        self.is_accurate = error <= 2 * self._target
        if not self._needs_draws(error):
            return False
        # Aim below the target: a sample that passes by luck understates its error.
        needed = n_draws * np.clip(1.5 * (error / self._target) ** 2, 2, 16)
        self._draw(int(np.clip(needed, self._fewest, self._most)))
        return True
