"""The mode of the outer effects, and integrands about it that follow theta.

Nodes stand at u = mode + root x. As theta moves they move with the mode, which leaves
the integral as it is and takes most of the variance out of Louis's identity.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dtrtri

from zibrmix._arrays import Array
from zibrmix.estimation.blocks.outer_block import OuterBlock
from zibrmix.estimation.integration.likelihood import Likelihood, Subjects

_NEAR_THE_MODE = 0.01  # a Newton decrement, after which one more step is taken unchecked


@dataclass(frozen=True)
class Conditional:
    """Each set's log-likelihood given its outer effects, and derivatives in (theta, b)."""

    values: Array
    scores: Array
    hessians: Array
    subjects: Subjects


@dataclass(frozen=True)
class Mode:
    """A normal approximation of each set's posterior."""

    theta: Array
    loading: Array
    u: Array
    root: Array
    log_volume: Array  # log det root
    slopes: Array  # derivative of u in theta
    # The last evaluation, from which the subjects' own modes at any node are predicted.
    evaluated_u: Array
    thetas: Array
    centres: Array
    conditional: Conditional

    def at(self, theta: Array) -> Array:
        """Predict the mode at another theta."""
        return self.u + self.slopes @ (theta - self.theta)

    def far_at(self, block: OuterBlock, theta: Array) -> Array:
        """Predict it from the quadratic approximation in b, which holds for any Lambda."""
        p, found = block.n_params, self.conditional
        to_zero = np.empty_like(found.scores)
        to_zero[:, :p] = theta - self.theta
        to_zero[:, p:] = -block.loadings.times(self.theta, self.evaluated_u)
        slopes = (found.scores + times(found.hessians, to_zero))[:, None, p:]
        curvature = block.loadings.curvature(theta, found.hessians)
        gradient = (slopes @ block.loading(theta)).swapaxes(1, 2)
        return np.linalg.solve(curvature, gradient)[..., 0]


def times(matrices: Array, vectors: Array) -> Array:
    """Multiply each matrix by its vector."""
    return (matrices @ vectors[..., None])[..., 0]


def condition(block: OuterBlock, inner: Likelihood, thetas: Array) -> Conditional:
    """Integrate the subjects' own effects out."""
    subjects = inner.differentiate(thetas)
    derivatives = block.sum_derivatives(subjects.scores, subjects.hessians)
    return Conditional(block.sum_values(subjects.values), *derivatives, subjects)


def curvature_root(block: OuterBlock, theta: Array, hessians: Array) -> tuple[Array, Array]:
    """Return a root of the inverse curvature in u, and its log determinant."""
    d, curvature = block.dimension, block.loadings.curvature(theta, hessians)
    if d == 1:
        root = np.maximum(curvature, 0.5) ** -0.5
        return root, np.log(root[:, 0, 0])
    try:
        lower = np.linalg.cholesky(curvature)
    except np.linalg.LinAlgError:  # a Beta likelihood is not log-concave far out
        sizes, axes = np.linalg.eigh(curvature)
        lower = np.linalg.cholesky(
            axes * np.maximum(sizes, 1)[:, None] @ axes.swapaxes(1, 2)
        )
    log_volume = -np.log(np.diagonal(lower, axis1=1, axis2=2)).sum(axis=1)
    if len(lower) > 1:
        return np.linalg.inv(lower).swapaxes(1, 2), log_volume
    return dtrtri(lower[0].T)[0][None], log_volume  # far faster for one large set


def find_mode(
    block: OuterBlock,
    inner: Likelihood,
    theta: Array,
    start: Array,
    tolerance: float = _NEAR_THE_MODE,
) -> Mode | None:
    """Run Newton's method in all sets at once; None if the likelihood is not finite."""
    loadings = block.loadings
    u, step, best = start, start, -np.inf
    for _ in range(60):
        thetas = block.kernel_thetas(theta, loadings.times(theta, u))
        found = condition(block, inner, thetas)
        values = found.values - 0.5 * np.einsum("sa,sa->s", u, u)
        is_better = (values > best - 1e-3) & np.isfinite(found.hessians.sum(axis=(1, 2)))
        if not is_better.all():
            step = step / 2
            u = u - step * ~is_better[:, None]
            continue
        root, log_volume = curvature_root(block, theta, found.hessians)
        (step, decrement), best = loadings.newton_step(theta, u, found.scores, root), values
        if decrement < tolerance:
            break
        if decrement > 4:  # or else no step is that long
            step /= np.maximum(np.abs(step).max(axis=1, keepdims=True) / 3, 1)
        u = u + step
    else:
        return None
    mixed = loadings.mixed(theta, u, found.scores, found.hessians)
    return Mode(
        theta,
        block.loading(theta),
        u + step,
        root,
        log_volume,
        root @ (root.swapaxes(1, 2) @ mixed),
        u,
        thetas,
        inner.centres.copy(),
        found,
    )


def centres_near(mode: Mode, thetas: Array) -> Array:
    """Predict the subjects' own modes, for the kernel's parameters at several nodes."""
    moves = (thetas - mode.thetas).swapaxes(0, 1) @ mode.conditional.subjects.z_slopes
    return np.ascontiguousarray(moves.swapaxes(0, 1) + mode.centres)


def move_near(inner: Likelihood, mode: Mode, thetas: Array) -> None:
    """Put the subjects' nodes where their modes are predicted, at one node."""
    slopes = mode.conditional.subjects.z_slopes
    inner.centres = mode.centres + np.einsum("np,npa->na", thetas - mode.thetas, slopes)


def subject_roots(block: OuterBlock, mode: Mode, directions: Array) -> Array:
    """Return how each subject's mean z follows some directions of its set's u."""
    outer = (mode.loading @ directions)[block.subject_sets[:, None], block.local_places]
    return mode.conditional.subjects.z_slopes[:, block.local].swapaxes(1, 2) @ outer
