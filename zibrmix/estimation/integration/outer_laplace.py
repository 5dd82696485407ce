"""Laplace's approximation for the outer effects: a guide for the search, never a result.

With H the Hessian of the conditional log-likelihood in b, it adds to the value at the
mode a *log volume*, -log det(I - Lambda' H Lambda) / 2. The subjects' own effects are
still integrated by quadrature.
"""

from functools import lru_cache

import numpy as np

from zibrmix._arrays import Array
from zibrmix.estimation.blocks.outer_block import OuterBlock
from zibrmix.estimation.integration.likelihood import Likelihood
from zibrmix.estimation.integration.outer_mode import (
    Mode,
    move_near,
    times,
)

_PROBE = 0.05  # in conditional standard deviations: well above the quadrature's noise


def volume_derivatives(block: OuterBlock, mode: Mode) -> tuple[Array, Array]:
    """Return each set's score and Hessian of the log volume, as far as Lambda changes."""
    return block.loadings.volume_derivatives(
        mode.theta, mode.root, mode.conditional.hessians
    )


def sampled_volume_derivatives(
    block: OuterBlock, mode: Mode, x: Array
) -> tuple[Array, Array]:
    """Return what Louis's identity makes of those with the draws x, in Lambda's entries.

    If the posterior is normal, the score at x exceeds that at the mode by x' B[j] x / 2,
    and the Hessian by (N[j] x)' H (N[k] x), where N is the derivative of Lambda root. The
    difference from the exact values is a control variate for the draws.
    """
    moves, draws = block.patterns @ mode.root, x.transpose(1, 2, 0)
    hessian = mode.conditional.hessians[:, block.n_params :, block.n_params :]
    moved = moves @ draws
    pulled = hessian @ (mode.loading @ (mode.root @ draws))
    scores = np.einsum("jsan,san->sjn", moved, pulled)
    score = scores.mean(axis=2)
    centred = scores - score[..., None]
    hessians = np.einsum("jsan,ksan->sjk", moved, hessian @ moved)
    return score, (hessians + centred @ centred.swapaxes(1, 2)) / len(x)


def at_the_mode(block: OuterBlock, mode: Mode) -> tuple[Array, Array, Array]:
    """Return each set's log integrand at its mode, and the derivatives as that moves."""
    found, u, p = mode.conditional, mode.evaluated_u, block.n_params
    step = block.loadings.times(mode.theta, mode.u - u)
    scores = found.scores + times(found.hessians[..., p:], step)
    rise = 0.5 * ((found.scores + scores)[:, p:] * step).sum(axis=1)
    values = found.values + rise - 0.5 * (mode.u**2).sum(axis=1)
    return values, *block.loadings.follow_mode(
        mode.theta, mode.slopes, mode.u, scores, found.hessians
    )


@lru_cache(maxsize=8)
def _directions(shape: tuple[int, ...]) -> Array:
    return np.random.default_rng(0).standard_normal(shape)


def score_through_curvature(block: OuterBlock, inner: Likelihood, mode: Mode) -> Array:
    """Return the log volume's score in (theta, b), as far as it comes from changes in H.

    For a subject whose outer effects have the posterior covariance S, it is tr(S dH) / 2.
    One direction v stands for them all, as tr(S H) v' dH v / v' H v. That is exact for
    nested intercepts, where H has rank one, and errs little in a sum over subjects.
    """
    local, places, sets = block.local, block.local_places, block.subject_sets
    root = mode.loading @ mode.root
    covariance = root @ root.swapaxes(1, 2)
    own = covariance[sets[:, None, None], places[:, :, None], places[:, None]]
    before = mode.conditional.subjects.hessians[:, :, local]
    v = np.sqrt(np.einsum("naa->na", own)) * _directions(places.shape)
    along_v = np.einsum("na,nab,nb->n", v, before[:, local], v)
    size = np.sqrt(np.maximum(np.abs(along_v), 1e-12))
    v *= (_PROBE / size)[:, None]
    thetas = mode.thetas.copy()
    thetas[:, local] += v
    move_near(inner, mode, thetas)
    after = inner.differentiate(thetas)
    share = np.einsum("nab,nab->n", own, before[:, local]) * np.sign(along_v)
    by_subject = times(after.hessians[:, :, local] - before, v) * share[:, None]
    return block.sum_derivatives(by_subject / (2 * _PROBE**2), after.hessians)[0]


def coefficient_information(
    block: OuterBlock, inner: Likelihood, mode: Mode, theta: Array
) -> Array:
    """Return each set's information on the coefficients, at a theta near a mode's.

    The mode is predicted and not sought, so that this is smooth enough to difference.
    """
    k, p = len(block.coefficient_positions), block.n_params
    thetas = block.kernel_thetas(theta, block.loadings.times(theta, mode.at(theta)))
    move_near(inner, mode, thetas)
    found = inner.differentiate(thetas)
    hessians = block.sum_derivatives(found.scores, found.hessians)[1]
    curvature = block.loadings.curvature(theta, hessians)
    mixed = block.loading(theta).swapaxes(1, 2) @ hessians[:, p:, :k]
    return -hessians[:, :k, :k] - mixed.swapaxes(1, 2) @ np.linalg.solve(curvature, mixed)
