"""Real refits without a subject, where one Newton step is too far from them."""

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.steps import Point
from zibrmix.estimation import tolerances
from zibrmix.estimation.blocks.block import Block
from zibrmix.estimation.blocks.outer_block import make_block
from zibrmix.estimation.fitting import Settings
from zibrmix.estimation.integration.likelihood import Likelihood
from zibrmix.estimation.optimise.refits import refit
from zibrmix.estimation.optimise.reml import reml_criterion
from zibrmix.estimation.optimise.search import climb_to_reml
from zibrmix.estimation.preparation import prepare_block
from zibrmix.estimation.problem import Problem
from zibrmix.estimation.saem.chains import Progress
from zibrmix.estimation.schemes import exact_control, scheme_of
from zibrmix.estimation.searches.base import Stop
from zibrmix.estimation.solution import BlockFit
from zibrmix.inference.robust import shortcut_is_doubtful

_LEAST_CURVATURE = 1e-3  # below it, a coefficient rests on that subject or is separated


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
    likelihood = scheme_of(block).likelihood(
        exact_control(block.q), settings.block_seed(fit.parts)
    )
    to_block, to_fit = (
        block.inverse @ fit.matrix,
        np.linalg.pinv(block.inverse @ fit.matrix),
    )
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
    if scheme_of(block).search.why_stopped(end, tolerances.CONVERGED_GAIN) != Stop.MAXIMUM:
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
