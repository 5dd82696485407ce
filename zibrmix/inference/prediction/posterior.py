"""Weighted draws from each subject's exact posterior, which can be far from normal."""

import numpy as np
from scipy import special, stats

from zibrmix._arrays import Array
from zibrmix._core.integrate import Grid
from zibrmix.estimation.blocks.block import Block
from zibrmix.estimation.integration.likelihood import FixedGrid
from zibrmix.estimation.integration.nodes import lattice_points
from zibrmix.estimation.problem import Problem
from zibrmix.estimation.solution import Solution

N_DRAWS = 1024
_PROPOSAL_DF = 5


def posterior_draws(
    problem: Problem, solution: Solution, subjects: Array
) -> tuple[Array, Array, Array]:
    """Return draws of z by draw and subject, their weights, and a normal draw for each.

    A negative subject is a new one, whose posterior is the prior.
    """
    q, is_known = problem.layout.q, subjects >= 0
    uniforms = lattice_points(q + 1)[:, :N_DRAWS].T / 2**32 + 0.5 / N_DRAWS
    standard = stats.t.ppf(uniforms[:, :q], _PROPOSAL_DF)
    means, covariances = solution.posteriors[0].means, solution.posteriors[0].covariances
    means = np.where(is_known[:, None], means[subjects], 0)
    covariances = np.where(is_known[:, None, None], covariances[subjects], np.eye(q))
    roots = np.linalg.cholesky(covariances + 1e-14 * np.eye(q))
    z = means + np.einsum("sab,kb->ksa", roots, standard)
    log_weights = (
        -0.5 * (z**2).sum(axis=2)
        - stats.t.logpdf(standard, _PROPOSAL_DF).sum(axis=1)[:, None]
    )

    for fit in (fit for fit in solution.blocks if fit.posteriors):
        block = Block(problem, fit.parts)
        has_rows = np.isin(subjects, block.subjects)
        members = block.subjects.searchsorted(subjects[has_rows])
        rule, theta = FixedGrid(block, 1), block.inverse @ solution.linear
        counts = np.isin(np.arange(len(block.subjects)), members).astype(np.intp)
        at_centre = Grid(np.zeros((block.q + 1, 1)), 0 * counts, counts)
        for k, own in enumerate(z[:, has_rows][:, :, block.effects]):
            rule.centres[members] = own
            joint = rule.integrate(theta, at_centre).values[members]
            log_weights[k, has_rows] += joint + 0.5 * (own**2).sum(axis=1)
    return z, special.softmax(log_weights, axis=0), special.ndtri(uniforms[:, q])


def weighted_quantiles(values: Array, weights: Array, levels: list[float]) -> Array:
    """Return the quantiles of each column, with one row for each column."""
    order = np.argsort(values, axis=0)
    values, weights = (np.take_along_axis(x, order, axis=0).T for x in (values, weights))
    middles = weights.cumsum(axis=1) - weights / 2
    found = [np.interp(levels, *pair) for pair in zip(middles, values, strict=True)]
    return np.reshape(found, (-1, len(levels)))
