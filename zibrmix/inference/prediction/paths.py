"""The posterior of a subject's serial process, at any time.

Between or beyond a subject's own times, the Markov property makes it a weighted sum of
the process at the two nearest of them, plus independent noise.
"""

from dataclasses import dataclass, replace

import numpy as np

from zibrmix._arrays import Array
from zibrmix.estimation.blocks.outer_block import make_block
from zibrmix.estimation.blocks.process import Points
from zibrmix.estimation.covariance.serial import SerialTerm
from zibrmix.estimation.integration.units import paths_of
from zibrmix.estimation.solution import Posterior
from zibrmix.exceptions import DataError
from zibrmix.inference.fit import Fit
from zibrmix.inference.prediction.random_effects import MISSING_LEVEL, linked_errors


@dataclass(frozen=True)
class PathPosterior:
    """What the data say of one process in some rows."""

    effect: int
    means: Array
    slopes: Array  # derivative of the means in the linear vector
    variances: Array
    others: list[int]  # the effects that it is correlated with
    covariances: Array
    # The posteriors of coarser groupings, and each row's set and loading on its errors.
    outer: tuple[Posterior, ...] = ()
    sets: Array | None = None
    roots: Array | None = None

    def added_variance(self, levels: list[Array], slopes: Array) -> Array:
        """Return what it adds to the variance of each row's ``slopes @ z``.

        That variance starts from the prior's, which is 1.
        """
        own = slopes[:, self.effect]
        shared = (slopes[:, self.others] * self.covariances).sum(axis=1)
        for piece in self.outer:
            sets, roots = linked_errors(piece, levels[piece.grouping], slopes)
            shared += (sets == self.sets) * (roots * self.roots).sum(axis=1)
        return own**2 * (self.variances - 1) + 2 * own * shared


def path_posterior(
    fit: Fit, term: SerialTerm, subjects: Array, times: Array
) -> PathPosterior:
    """Return it for rows of these subjects; a negative one is new, or missing."""
    layout, linear = fit.layout, fit.solution.linear
    block = make_block(fit.problem, (layout.part_of(term.part),))
    assert block.process is not None
    paths = paths_of(block, block.inverse @ linear)
    rho = float(linear[layout.rho_position(term)])
    points = block.process.points_at(rho)
    owners = np.minimum(block.subjects.searchsorted(subjects), len(block.subjects) - 1)
    is_known = (block.subjects[owners] == subjects) & ~np.isnan(times)
    nearest, gaps = _neighbours(points, owners, np.nan_to_num(times))

    if term.rho.takes_whole_steps and (abs(gaps - gaps.round()) > 1e-8)[:, is_known].any():
        raise DataError(
            "ar1() has no value between whole steps, so a subject's path cannot be "
            "followed there. Fit ou() for that."
        )

    def weights_at(rho: float) -> tuple[Array, Array]:
        correlations = term.rho.over(rho, np.nan_to_num(gaps))[0]
        before, after = correlations * (~np.isnan(gaps) & is_known)
        shared = np.maximum(1 - (before * after) ** 2, 1e-300)
        weights = np.array([before * (1 - after**2), after * (1 - before**2)]) / shared
        return weights, (1 - before**2) * (1 - after**2) / shared

    weights, noise = weights_at(rho)
    means = paths.means[nearest]
    slopes = (weights[..., None] * paths.slopes[nearest]).sum(axis=0) @ block.inverse
    change = (weights_at(rho + 1e-5)[0] - weights_at(rho - 1e-5)[0]) / 2e-5
    slopes[:, layout.rho_position(term)] += (change * means).sum(axis=0)
    variances = noise + (weights**2 * paths.variances[nearest]).sum(axis=0)
    variances += 2 * weights.prod(axis=0) * paths.with_next[nearest[0]]
    is_missing = (subjects == MISSING_LEVEL) | np.isnan(times)
    posterior = PathPosterior(
        block.effects[-1],
        np.where(is_missing, np.nan, (weights * means).sum(axis=0)),
        slopes,
        variances,
        block.subject_effects[:-1],
        (weights[..., None] * paths.with_others[nearest]).sum(axis=0),
    )
    if paths.sets is None or paths.roots is None:
        return posterior
    (fitted,) = (each for each in fit.solution.blocks if each.parts == block.parts)
    return replace(
        posterior,
        outer=fitted.posteriors[1:],
        sets=paths.sets[points.bounds[owners]],
        roots=(weights[..., None] * paths.roots[nearest]).sum(axis=0),
    )


def _neighbours(points: Points, owners: Array, times: Array) -> tuple[Array, Array]:
    """Return each row's last point so far and its next, and the gaps; NaN if none."""
    distinct, ranks = np.unique(np.r_[points.times, times], return_inverse=True)
    keys = np.r_[points.owners, owners] * len(distinct) + ranks
    after = keys[: len(points.times)].searchsorted(keys[len(points.times) :], "right")
    nearest = np.array([after - 1, after])
    exists = (nearest >= points.bounds[owners]) & (nearest < points.bounds[owners + 1])
    nearest = np.where(exists, nearest, 0)
    return nearest, np.where(exists, abs(times - points.times[nearest]), np.nan)
