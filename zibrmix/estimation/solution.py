"""What a fit found, block by block, and the same in the model's parameters."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from zibrmix._arrays import Array
from zibrmix.estimation.integration.likelihood import Likelihood
from zibrmix.estimation.problem import Layout
from zibrmix.families.parts import Part

COV_TYPES = ("nonrobust", "cluster", "jackknife")
PHASES = ("start", "explore", "smooth", "newton")


def block_diagonal(blocks: list[Array]) -> Array:
    """Join square blocks; SciPy's block_diag would be a noticeable share of a small fit."""
    matrix, first = np.zeros((sum(map(len, blocks)),) * 2), 0
    for block in blocks:
        stretch = slice(first, first + len(block))
        matrix[stretch, stretch] = block
        first += len(block)
    return matrix


@dataclass(frozen=True)
class Units:
    """The score and Hessian of each independent unit that has rows in a block."""

    levels: Array
    scores: Array
    hessians: Array
    unseen: Array | None = None  # variance of the score that its shares do not show

    @classmethod
    def added_up(
        cls, levels: Array, scores: Array, hessians: Array, unseen: Array | None = None
    ) -> "Units":
        """Add up the scores and Hessians that share a level."""
        distinct, which = np.unique(levels, return_inverse=True)
        totals = [np.zeros((len(distinct), *x.shape[1:])) for x in (scores, hessians)]
        np.add.at(totals[0], which, scores)
        np.add.at(totals[1], which, hessians)
        return cls(distinct, totals[0], totals[1], unseen)

    @cached_property
    def hessian(self) -> Array:
        """That of all units together."""
        return np.add.reduce(self.hessians)

    def after(self, step: Array) -> "Units":
        """Return them after a step so short that the Hessians give the new scores."""
        scores = self.scores + self.hessians.dot(step)
        return Units(self.levels, scores, self.hessians, self.unseen)

    def spread_over(self, n_units: int) -> tuple[Array, Array]:
        """Return the scores and Hessians with a row for every unit."""
        if len(self.levels) == n_units:
            return self.scores, self.hessians
        scores = np.zeros((n_units, *self.scores.shape[1:]))
        hessians = np.zeros((n_units, *self.hessians.shape[1:]))
        scores[self.levels], hessians[self.levels] = self.scores, self.hessians
        return scores, hessians


@dataclass(frozen=True)
class Posterior:
    """What the data say of some standardised effects z, at some levels of a grouping."""

    grouping: int
    levels: Array
    effects: tuple[int, ...]
    means: Array
    covariances: Array
    slopes: Array  # derivative of the means in each entry of theta
    # With several groupings, levels of one set have the covariance roots @ roots.T.
    sets: Array | None = None
    roots: Array | None = None


@dataclass(frozen=True)
class BlockFit:
    """One block at its estimates. The linear vector gets ``matrix @ theta + base``."""

    parts: tuple[Part, ...]
    theta: Array
    matrix: Array
    base: Array  # not zero under separation
    covariance: Array  # of theta, and zero along undetermined directions
    separated: Array  # directions of the linear vector with infinite estimates
    flat: Array  # directions of the linear vector with no curvature
    llf: float
    mcse: float
    remaining_gain: float  # the gain that the score still promises
    # llf less the exact value, for a set number of nodes; its size, if not is_accurate
    approximation_error: float
    is_stationary: bool
    is_accurate: bool
    most_nodes: int
    iterates: Array
    phase_lengths: tuple[int, ...]  # rows of `iterates` in each of PHASES
    units: Units | None  # None once the data are removed
    posteriors: tuple[Posterior, ...]
    is_separation_checked: bool = True
    stop: str = ""  # why the search stopped; empty if an earlier release saved the fit
    has_rivals: bool = True  # False if other starts are known to lead here too
    rule: Likelihood | None = None  # kept only for a while: it cannot be pickled or shared

    @property
    def predictors(self) -> list[str]:
        """The names of its linear predictors."""
        return [name for part in self.parts for name in part.predictors]

    @property
    def locations(self) -> list[str]:
        """The predictors whose coefficients are fixed effects."""
        return [name for part in self.parts for name in part.locations]

    @property
    def is_usable(self) -> bool:
        """Whether its llf can enter a test; unrefined SAEM has a looser bar for that."""
        return self.is_accurate and (self.is_stationary or self.is_near_by_design)

    @property
    def is_near_by_design(self) -> bool:
        """Whether it stopped a little short only because refinement was turned off."""
        return (
            self.phase_lengths[-1] == 0
            and self.phase_lengths[-2] > 0
            and self.remaining_gain < 0.5
        )


@dataclass(frozen=True)
class Solution:
    """All blocks together; ``theta`` is their own vectors end to end."""

    layout: Layout
    n_levels: tuple[int, ...]  # of each grouping
    unit_grouping: int | None  # whose levels are independent; None if they are crossed
    blocks: tuple[BlockFit, ...]
    covariances: dict[str, Array] = field(default_factory=dict)  # by type, as computed

    @property
    def n_units(self) -> int:
        """The number of independent units: the levels of all groupings, if crossed."""
        return (
            sum(self.n_levels)
            if self.unit_grouping is None
            else self.n_levels[self.unit_grouping]
        )

    @cached_property
    def matrix(self) -> Array:
        """Derivative of the linear vector in theta."""
        return np.hstack([block.matrix for block in self.blocks])

    @cached_property
    def linear(self) -> Array:
        """The estimates in linear form."""
        return np.add.reduce([b.matrix @ b.theta + b.base for b in self.blocks])

    @property
    def finite_linear(self) -> Array:
        """The same without the placeholders for infinite estimates, as a start."""
        return np.add.reduce([block.matrix @ block.theta for block in self.blocks])

    @cached_property
    def separated(self) -> Array:
        """Directions of the linear vector with infinite estimates."""
        return np.hstack([block.separated for block in self.blocks])

    @cached_property
    def undetermined(self) -> Array:
        """Directions of the linear vector that have no standard error."""
        return np.hstack([self.separated, *(block.flat for block in self.blocks)])

    @property
    def llf(self) -> float:
        """The maximised log-likelihood."""
        return sum(block.llf for block in self.blocks)

    @property
    def mcse(self) -> float:
        """Its Monte Carlo error."""
        return float(np.sqrt(sum(block.mcse**2 for block in self.blocks)))

    @property
    def converged(self) -> bool:
        """Whether every block is at a stationary point of an accurate integral."""
        return all(block.is_stationary and block.is_accurate for block in self.blocks)

    @cached_property
    def model_covariance(self) -> Array:
        """The model-based covariance of theta."""
        return block_diagonal([block.covariance for block in self.blocks])

    @cached_property
    def posteriors(self) -> list[Posterior]:
        """The posterior of all effects at all levels, for each grouping."""
        return [self._gather(grouping) for grouping in range(len(self.n_levels))]

    def _gather(self, grouping: int) -> Posterior:
        effects, n = self.layout.effects_over(grouping), self.n_levels[grouping]
        means = np.zeros((n, len(effects)))
        covariances = np.tile(np.eye(len(effects)), (n, 1, 1))
        slopes = np.zeros((n, self.matrix.shape[1], len(effects)))
        first = 0
        for block in self.blocks:
            positions = np.arange(first, first + len(block.theta))
            first += len(block.theta)
            for piece in block.posteriors:
                if piece.grouping == grouping:
                    columns = np.searchsorted(effects, piece.effects)
                    means[np.ix_(piece.levels, columns)] = piece.means
                    covariances[np.ix_(piece.levels, columns, columns)] = piece.covariances
                    slopes[np.ix_(piece.levels, positions, columns)] = piece.slopes
        return Posterior(grouping, np.arange(n), tuple(effects), means, covariances, slopes)

    def without_rules(self) -> "Solution":
        """Return it as plain data, which users can pickle and share between threads."""
        return replace(self, blocks=tuple(replace(b, rule=None) for b in self.blocks))

    def history(self) -> tuple[list[str], Array]:
        """Return each iteration's phase and linear vector.

        Blocks run apart, so one that ends a phase early holds its value.
        """
        lengths = np.array([block.phase_lengths for block in self.blocks])
        longest = lengths.max(axis=0)
        linear = np.zeros((longest.sum(), self.layout.n_params))
        for block, own in zip(self.blocks, lengths, strict=True):
            stops = np.cumsum(own)
            rows = [
                np.minimum(stop - length + np.arange(span), stop - 1)
                for stop, length, span in zip(stops, own, longest, strict=True)
            ]
            linear += block.iterates[np.concatenate(rows)] @ block.matrix.T + block.base
        return np.repeat(PHASES, longest).tolist(), linear
