"""Fisher scoring in the variances, for the search with several grouping factors.

The likelihood is far from quadratic in the standard deviation of a factor with few
levels, and Newton's steps leap from side to side. Scoring in the variance is exact for a
balanced linear model, and stops cleanly at zero.
"""

import numpy as np
from scipy.linalg.lapack import dposv

from zibrmix._arrays import Array
from zibrmix._core.steps import Point
from zibrmix.estimation import tolerances
from zibrmix.estimation.blocks.outer_block import OuterBlock
from zibrmix.estimation.integration.likelihood import Objective
from zibrmix.estimation.integration.outer_likelihood import OuterRule
from zibrmix.estimation.integration.outer_mode import Mode, subject_roots
from zibrmix.families.parts import PRECISION

_LONGEST_STEP = 3.0


def with_scoring(block: OuterBlock, objective: Objective) -> Objective:
    """Return the objective with scoring's steps, and its variances just above zero."""

    def scored(theta: Array) -> Point:
        point = objective(_just_above_zero(block, theta))
        if not point.is_finite:
            return point
        return _scored(block, point, point.subjects.mode, tolerances.SCORING_LEAST_SD)

    return scored


def with_scoring_at_need(rule: OuterRule, objective: Objective) -> Objective:
    """Return the objective with Newton's steps, unless they change a variance by much."""
    block = rule.block
    if len(block.positions["factor"]) > block.q:  # scoring knows nothing of correlations
        return objective

    def scored(theta: Array) -> Point:
        point = objective(theta)
        if not point.is_finite or point.remaining_gain < tolerances.JACKKNIFE_GAIN:
            return point
        sd, step = point.theta[block.diagonal], point.ascent[0][block.diagonal]
        if (abs(step) <= 0.3 * abs(sd) + tolerances.BOUNDARY_SIZE).all():
            return point
        mode = rule.mode_at(_just_above_zero(block, point.theta))
        if mode is None:
            return point
        point = _scored(block, point, mode, 0.0)
        is_top = point.remaining_gain < tolerances.CONVERGED_GAIN / 2
        return _with_flat_variances_held(block, point) if is_top else point

    return scored


def _just_above_zero(block: OuterBlock, theta: Array) -> Array:
    theta, sd = theta.copy(), theta[block.diagonal]
    theta[block.diagonal] = np.copysign(
        np.maximum(abs(sd), tolerances.SCORING_LEAST_SD), sd
    )
    return theta


def _with_flat_variances_held(block: OuterBlock, point: Point) -> Point:
    """Accept a standard deviation near zero that has next to nothing to gain by rising.

    Its curvature may be slightly upward, which Newton's method takes for a deep saddle.
    """
    gradient, hessian = point.gradient.copy(), point.hessian.copy()
    for j in block.diagonal:
        if (curvature := hessian[j, j]) > 0 or abs(gradient[j]) > -0.02 * curvature:
            gradient[j] = hessian[j] = hessian[:, j] = 0
            hessian[j, j] = -abs(curvature)
    held = Point(point.theta, point.value, gradient, hessian, point.subjects)
    return held if held.remaining_gain < tolerances.CONVERGED_GAIN else point


def log_variance_information(block: OuterBlock, mode: Mode) -> Array:
    """Return the expected information on the effects' log variances.

    With C the posterior covariance of all standardised effects, an entry is half the sum of
    squares of the block of I - C that belongs to two effects.
    """
    inner, outer, owners = block.inner_effects, block.outer_effects, block.place_effects
    information = np.empty((block.q, block.q))
    explained = np.eye(block.dimension) - mode.root @ mode.root.swapaxes(1, 2)
    information[outer[:, None], outer] = (
        owners.swapaxes(1, 2) @ explained**2 @ owners
    ).sum(axis=0)

    # A subject's effects vary given u, and vary with u through these roots.
    given_u = np.eye(len(inner)) - mode.conditional.subjects.z_covariances
    roots = subject_roots(block, mode, mode.root)
    squares = np.array([block.sum_squares(roots[:, a]) for a in range(len(inner))])
    within = given_u * (given_u - 2 * roots @ roots.swapaxes(1, 2))
    flat = squares.reshape(len(inner), -1)
    information[inner[:, None], inner] = within.sum(axis=0) + flat @ flat.T
    mixed = np.einsum("asl,slj->aj", (mode.root @ squares * mode.root).sum(axis=3), owners)
    information[inner[:, None], outer], information[outer[:, None], inner] = mixed, mixed.T
    return information / 2


def _scored(block: OuterBlock, point: Point, mode: Mode, least_sd: float) -> Point:
    """Give a point scoring's step, if there is one. The mode has no variance of zero."""
    diagonal, information = np.array(block.diagonal), log_variance_information(block, mode)
    sd, scale = mode.theta[diagonal], np.ones(len(point.theta))
    scale[diagonal] = 0.5 / sd
    gradient, observed = point.gradient * scale, -point.hessian * scale * scale[:, None]
    at_zero = diagonal[abs(point.theta[diagonal]) < abs(sd)]
    gradient[at_zero] = point.hessian[at_zero, at_zero] / 2
    separate = observed.copy()
    separate[diagonal] = separate[:, diagonal] = 0
    among = diagonal[:, None], diagonal
    observed[among] = separate[among] = information / np.outer(sd, sd) ** 2
    lowest = np.full(len(gradient), -np.inf)
    lowest[diagonal] = least_sd**2 - sd**2
    # Far from the maximum, the observed links to the other parameters mislead.
    for share in (1.0, 0.0):
        curvature = separate + share * (observed - separate)
        # The margin keeps a nearly singular matrix from passing.
        if dposv(curvature + 0.1 * (curvature - separate), gradient)[2] == 0:
            break
    else:
        return point
    step = _bounded_maximum(gradient, curvature, lowest)
    gain = float(step @ (gradient - 0.5 * curvature @ step))
    moved = np.copysign(np.sqrt(np.maximum(sd**2 + step[diagonal], 0)), sd)
    step[diagonal] = moved - point.theta[diagonal]
    if len(precision := block.positions.get(PRECISION, ())) == 1:
        # The likelihood is like log(phi) - phi, for which this step is exact.
        unit = block.columns[PRECISION][0, 0]
        step[precision] = np.log1p(np.maximum(unit * step[precision], -0.95)) / unit
    return point.with_ascent(step / max(1.0, abs(step).max() / _LONGEST_STEP), max(gain, 0))


def _bounded_maximum(gradient: Array, curvature: Array, lowest: Array) -> Array:
    """Maximise a concave quadratic, by holding the entries that pass their bounds."""
    step = dposv(curvature, gradient)[1]
    held = np.zeros(len(step), dtype=bool)
    for _ in range(2 * len(step)):
        if (step < lowest).any():
            held[np.argmin((step - lowest) * np.sqrt(curvature.diagonal()))] = True
        elif (rising := held & (gradient > curvature @ step)).any():
            held[rising.argmax()] = False
        else:
            break
        step, free = np.where(held, lowest, 0), np.flatnonzero(~held)
        if free.size:
            rest = (gradient - curvature @ step)[free]
            step[free] = dposv(curvature[free[:, None], free], rest)[1]
    return np.maximum(step, lowest)
