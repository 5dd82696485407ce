"""Limits at which one parameter is held: a process that takes all the noise, or a power.

With such a process the likelihood is finite, but a precision grows without bound. For yes
or no, the process does, and all coefficients with it.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import logit

from zibrmix._arrays import Array
from zibrmix._core.steps import Point
from zibrmix.estimation import tolerances
from zibrmix.estimation.blocks.block import Block
from zibrmix.families.parts import POWER, PRECISION


def confine(block: Block, theta: Array) -> Array:
    """Keep the standard deviation of a process behind yes or no within its bound."""
    assert block.process
    j, most = block.process.sd_position, tolerances.LARGEST_BINARY_PROCESS
    if not block.is_binary or abs(theta[j]) <= most:
        return theta
    theta = theta.copy()
    theta[j] = np.copysign(most, theta[j])
    return theta


def within_limit(block: Block, point: Point) -> Point:
    """Return the point with a step that stops at the limit, or holds it."""
    return _short_of_constant(block, _within_noise_limit(block, point))


def _short_of_constant(block: Block, point: Point) -> Point:
    """Approach a correlation of 1 by small steps, since its grids grow without end."""
    assert block.process
    (step, gain), j, decay = point.ascent, block.process.rho_position, block.process.decay
    least = min(decay(point.theta[j]), tolerances.NEARLY_CONSTANT) / 3
    shorter = step.copy()
    while decay(point.theta[j] + shorter[j]) < least:
        shorter[j] *= 0.8
    return point.with_ascent(shorter, gain) if abs(shorter[j]) < abs(step[j]) else point


def _within_noise_limit(block: Block, point: Point) -> Point:
    if not block.is_binary:
        j = _vanished_precision(block, point)
        return _with_long_step(block, point) if j is None else _holding(point, j)
    assert block.process
    j, most = block.process.sd_position, tolerances.LARGEST_BINARY_PROCESS
    (step, gain), sd = point.ascent, point.theta[j]
    if abs(sd) == most:
        held = _holding(point, j)
        # Its slope once the other parameters have followed.
        slope = point.gradient[j] + point.hessian[j] @ held.ascent[0]
        is_off_the_ridge = held.remaining_gain > tolerances.FINAL_GAIN_SERIAL
        return held if slope * sd > 0 or is_off_the_ridge else point
    if abs(sd + step[j]) <= most:
        return point
    share = (np.copysign(most, step[j]) - sd) / step[j]
    return point.with_ascent(step * share * (1 + 1e-9), gain)


def with_least_power(
    block: Block, objective: Callable[[Array], Point], theta: Array
) -> Point:
    """Evaluate with a Tweedie's power within its bound, and hold it if it presses there."""
    (j,) = block.positions[POWER]
    least = logit(tolerances.LEAST_POWER - 1) / block.columns[POWER][0, 0]
    theta = theta.copy()
    theta[j] = max(theta[j], least)
    point = objective(theta)
    if not point.is_finite or theta[j] > least or point.ascent[0][j] > 0:
        return point
    return _holding(point, j)


def _with_long_step(block: Block, point: Point) -> Point:
    """Lengthen the step of a constant precision that is far from its maximum.

    The likelihood is then exponential in the log precision, so Newton's steps are all 1.
    """
    if len(block.positions.get(PRECISION, ())) != 1:
        return point
    (step, gain), (j,) = point.ascent, block.positions[PRECISION]
    unit = block.columns[PRECISION][0, 0]
    change, share = unit * step[j], step[j] * point.gradient[j] / max(2 * gain, 1e-300)
    if not 0.8 < abs(change) < 1.2 or share < 0.5 or (change > 0 and gain > 1):
        return point
    step = step.copy()
    step[j] *= 3
    if block.is_too_precise(point.theta + step):
        return point
    return point.with_ascent(step, gain)


def _holding(point: Point, j: int) -> Point:
    gradient, hessian = point.gradient.copy(), point.hessian.copy()
    gradient[j] = hessian[j] = hessian[:, j] = 0
    hessian[j, j] = -tolerances.NO_NOISE_GAIN
    return Point(point.theta, point.value, gradient, hessian, point.subjects)


def _vanished_precision(block: Block, point: Point) -> int | None:
    """Return the position of a constant precision that has no more to give."""
    if not block.is_too_precise(point.theta, tolerances.NEAR_NO_NOISE):
        return None
    j, *others = block.positions[PRECISION]
    is_flat = abs(point.gradient[j]) < tolerances.NO_NOISE_GAIN
    is_flat &= abs(point.hessian[j, j]) < tolerances.LEAST_PRECISION_PEAK
    return j if is_flat and not others else None
