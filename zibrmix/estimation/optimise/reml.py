"""The REML criterion: a Laplace approximation over the fixed effects."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.steps import Point
from zibrmix.estimation.differences import two_derivatives
from zibrmix.estimation.integration.likelihood import Likelihood, Objective


class _Expansion(NamedTuple):
    at: Array
    slope: Array
    bend: Array


def _differences(
    function: Callable[[Array], Array], steps: Array, slope_only: bool
) -> tuple[Array, Array, Array]:
    """Return the value, gradient and Hessian at zero."""
    origin = np.zeros_like(steps)
    value = function(origin)
    if slope_only:
        slope = [(function(move) - value) / move.sum() for move in np.diag(steps / 50)]
        return value, np.array(slope), np.diag(origin)
    return value, *two_derivatives(function, origin, steps, value)


def reml_criterion(likelihood: Likelihood) -> Objective:
    """Add the log volume of the fixed effects' likelihood at their conditional maximum.

    That maximum is reached by one Newton step from theta, which makes the criterion
    a function of all of theta with the right stationary point.
    """
    block = likelihood.block
    fixed = block.coefficient_positions
    k = len(fixed)
    # The flat prior is on the user's coefficients, not on the standardised ones.
    scaling = block.matrix[:, fixed]
    log_jacobian = np.linalg.slogdet(scaling[scaling.any(axis=1)])[1] if k else 0.0

    def log_volume(information: Array) -> Array:
        sign, log_det = np.linalg.slogdet(information)
        volume = 0.5 * (k * np.log(2 * np.pi) - log_det) + log_jacobian
        return np.array(volume if sign > 0 else np.nan)

    last: _Expansion | None = None

    def objective(theta: Array) -> Point:
        nonlocal last
        point = likelihood(theta)
        if not point.is_finite:
            return point
        slopes = np.column_stack([point.gradient[:k], point.hessian[:k, k:]])
        moves = np.linalg.lstsq(-point.hessian[:k, :k], slopes, rcond=None)[0]
        centre = theta + np.r_[moves[:, 0], np.zeros(len(theta) - k)]
        tangents = np.vstack([moves[:, 1:], np.eye(len(theta) - k)])
        steps = 0.1 / np.sqrt(25 + np.abs(np.diag(point.hessian)[k:]))
        if block.closed_form and not likelihood.is_guide:  # it has no noise to step over
            steps /= 20
        information = likelihood.information_near(point)

        def along(move: Array) -> Array:
            return log_volume(information(centre + tangents @ move))

        # Where the rule is noisy anyway, a step within the differences needs no new ones.
        can_reuse = likelihood.gain_tolerance is not None and not block.closed_form
        if last and can_reuse and (abs(theta[k:] - last.at) < steps).all():
            slope, bend = last.slope + last.bend @ (theta[k:] - last.at), last.bend
            volume = along(0 * steps)
        else:
            volume, slope, bend = _differences(along, steps, likelihood.is_guide)
            last = _Expansion(theta[k:], slope, bend)
        gradient, hessian = point.gradient.copy(), point.hessian.copy()
        gradient[k:] += slope
        hessian[k:, k:] += bend
        return Point(theta, point.value + float(volume), gradient, hessian, point.subjects)

    return objective
