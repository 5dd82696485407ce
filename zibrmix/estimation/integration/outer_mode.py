"""The mode of the outer effects, and Laplace's approximation there.

Nodes stand at u = mode + root x. As theta moves they move with the mode, which leaves
the integral as it is and takes most of the variance out of Louis's identity.

With H the Hessian of the conditional log-likelihood in b, Laplace's approximation adds
a *log volume*, -log det(I - Lambda' H Lambda) / 2, to the value at the mode. The
subjects' own effects are still integrated by quadrature.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg.lapack import dtrtri

from zibrmix._arrays import Array
from zibrmix.estimation.blocks.outer_block import OuterBlock
from zibrmix.estimation.integration.likelihood import Likelihood, Subjects

_NEAR_THE_MODE = 0.01  # a Newton decrement, after which one more step is taken unchecked
_PROBE = 0.05  # in conditional standard deviations: well above the quadrature's noise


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
