"""Covariances that hold when subjects are independent but the model is wrong."""

from collections.abc import Callable

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.steps import Point
from zibrmix.estimation import tolerances
from zibrmix.estimation.blocks.block import Block
from zibrmix.estimation.blocks.outer_block import make_block
from zibrmix.estimation.fitting import Settings
from zibrmix.estimation.integration.likelihood import Likelihood
from zibrmix.estimation.integration.rules import (
    make_rule,
)
from zibrmix.estimation.optimise.reml import reml_criterion
from zibrmix.estimation.optimise.rivals import refit
from zibrmix.estimation.optimise.search import climb_to_reml, search_of
from zibrmix.estimation.optimise.strategies import Stop
from zibrmix.estimation.preparation import prepare_block
from zibrmix.estimation.problem import Problem
from zibrmix.estimation.saem import Progress
from zibrmix.estimation.solution import BlockFit, Solution, block_diagonal

# The least share of the information that must remain without a subject. Below it the
# quadratic approximation says nothing, as happens near a variance of zero.
_LEAST_REMAINING = 0.1
_NOTHING_REMAINING = 1e-3
_FEW_SUBJECTS = 30  # of whom any can move the fit far
_FAR_MOVE = 1.0  # in standard errors
_LARGE_LOSS = 0.4  # as a share of the information
_LEAST_CURVATURE = 1e-3  # below it, a coefficient rests on that subject or is separated


def _root(covariance: Array) -> Array:
    variances, axes = np.linalg.eigh(covariance)
    kept = variances > 1e-15 * variances.max(initial=0)
    return axes[:, kept] * np.sqrt(variances[kept])


def unit_influences(
    solution: Solution,
    leave_out: bool,
    improve: Callable[[BlockFit, Array], Array] | None = None,
) -> tuple[Array, Array]:
    """Return each unit's influence on theta, and the variance that none of them shows.

    ``improve`` may replace a block's influences with better ones.
    """
    moves, unseen = [], []
    for block in solution.blocks:
        assert block.units is not None
        rows = [block.matrix[solution.layout.slices[name]] for name in block.locations]
        is_coefficient = np.abs(np.vstack(rows)).sum(axis=0) > 0
        units = block.units
        influences, missed = _block_influences(
            units.scores, units.hessians, block.covariance, is_coefficient, leave_out
        )
        moves.append(np.zeros((solution.n_units, len(block.theta))))
        moves[-1][units.levels] = improve(block, influences) if improve else influences
        # At a standard deviation of zero, every subject's score for it is zero too.
        is_modelled = block.theta == 0
        if units.unseen is not None:  # crossed factors' shares lack their variances
            is_modelled |= block.matrix[solution.layout.n_fixed :].any(axis=0)
            missed = block.covariance @ units.unseen @ block.covariance
        unseen.append(missed + block.covariance * np.outer(is_modelled, is_modelled))
    return np.hstack(moves), block_diagonal(unseen)


def _block_influences(
    scores: Array,
    hessians: Array,
    covariance: Array,
    is_coefficient: Array,
    leave_out: bool,
) -> tuple[Array, Array]:
    """Return how far each subject moves theta, and the variance that no move can show.

    With ``leave_out`` a move is one Newton step toward the fit without that subject.
    A subject that alone determines a coefficient has no residual there, so that
    direction keeps its model-based variance.
    """
    root = _root(covariance)
    influences = scores @ root
    if leave_out:
        remaining, axes = np.linalg.eigh(np.eye(root.shape[1]) + root.T @ hessians @ root)
        along = np.einsum("ijk,ij->ik", axes, influences) / np.maximum(
            remaining, _LEAST_REMAINING
        )
        influences = np.einsum("ijk,ik->ij", axes, along)
    return influences @ root.T, _single_subject_variance(hessians, is_coefficient)


def shortcut_is_doubtful(scores: Array, hessians: Array, covariance: Array) -> Array:
    """Mask the subjects without which the fit moves far, or loses much information."""
    if len(scores) <= _FEW_SUBJECTS:
        return np.ones(len(scores), dtype=bool)
    root = _root(covariance)
    distances = np.linalg.norm(scores @ root, axis=1)
    losses = np.linalg.norm(root.T @ hessians @ root, axis=(1, 2))
    strains = np.maximum(distances / _FAR_MOVE, losses / _LARGE_LOSS)
    # Where the shortcut fails for one subject, the model is suspect for others too.
    return strains > (0.7 if strains.max() > 1 else 1)


def _single_subject_variance(hessians: Array, is_coefficient: Array) -> Array:
    own = -hessians[:, is_coefficient][:, :, is_coefficient]
    root = _root(np.linalg.pinv(own.sum(axis=0), hermitian=True))
    leverage = root.T @ own @ root
    suspects = np.einsum("ijk,ijk->i", leverage, leverage) > 0.9
    shares, axes = np.linalg.eigh(leverage[suspects])
    sole = axes.swapaxes(1, 2)[np.abs(1 - shares) < _NOTHING_REMAINING]
    directions = np.zeros((len(sole), len(is_coefficient)))
    directions[:, is_coefficient] = sole @ root.T
    return directions.T @ directions


def robust_covariance(influences: Array, jackknife: bool) -> Array:
    """Return the jackknife covariance, or the sandwich with the factor G / (G - 1)."""
    n_groups = len(influences)
    centred = influences - influences.mean(axis=0)
    factor = (n_groups - 1) / n_groups
    return centred.T @ centred * (factor if jackknife else 1 / factor)


def refitted_influences(
    problem: Problem,
    fit: BlockFit,
    settings: Settings,
    influences: Array,
    progress: Progress,
) -> Array:
    """Return each unit's influence on theta, with the doubtful ones from real refits."""
    assert fit.units is not None
    doubtful = shortcut_is_doubtful(fit.units.scores, fit.units.hessians, fit.covariance)
    if problem.unit_grouping is None:  # crossed levels cannot be left out one by one
        return influences
    if not (doubtful.any() and fit.is_stationary and settings.control.is_exact):
        return influences
    block = (
        prepare_block(problem, fit.parts)[0]
        if fit.separated.size
        else make_block(problem, fit.parts)
    )
    likelihood = make_rule(block, seed=settings.block_seed(fit.parts))
    to_block = block.inverse @ fit.matrix
    to_fit = np.linalg.pinv(to_block)
    holders = block.summand_levels(problem, problem.unit_grouping)
    theta, influences = to_block @ fit.theta, influences.copy()
    for unit in np.flatnonzero(doubtful).tolist():
        block.left_out = holders == fit.units.levels[unit]
        if (end := _without_unit(likelihood, theta, settings.reml)) is not None:
            influences[unit] = to_fit @ (theta - _with_signs_of(theta, end.theta, block))
        if progress is not None:
            progress()
    return influences


def _without_unit(likelihood: Likelihood, theta: Array, reml: bool) -> Point | None:
    block = likelihood.block
    path = refit(likelihood, theta, gain=tolerances.JACKKNIFE_GAIN)
    if reml:
        path += climb_to_reml(likelihood, reml_criterion(likelihood), path[-1].theta)
    end = path[-1]
    if search_of(block).why_stopped(end, tolerances.CONVERGED_GAIN) != Stop.MAXIMUM:
        return None
    k = len(block.coefficient_positions)
    is_determined = (
        np.linalg.eigvalsh(-end.hessian[:k, :k]).min(initial=1) > _LEAST_CURVATURE
    )
    return end if is_determined else None


def _with_signs_of(model: Array, theta: Array, block: Block) -> Array:
    """Flip columns of L, whose signs are free, to agree with another theta's."""
    theta = theta.copy()
    for column in block.factor_index.T:
        entries = column[column >= 0]
        if theta[entries] @ model[entries] < 0:
            theta[entries] *= -1
    return theta
