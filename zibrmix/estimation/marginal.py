"""The whole model's log-likelihood and its derivatives, in natural parameters."""

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.steps import Point
from zibrmix.estimation.blocks.block import block_parts
from zibrmix.estimation.blocks.outer_block import make_block
from zibrmix.estimation.differences import two_derivatives
from zibrmix.estimation.integration.rules import (
    exact_point,
)
from zibrmix.estimation.problem import Problem


def evaluate(problem: Problem, natural: Array, derivatives: bool) -> Point:
    """Integrate tightly at any parameters."""
    layout, linear = problem.layout, problem.layout.to_linear(natural)
    value, gradient, hessian = 0.0, np.zeros(len(linear)), np.zeros((len(linear),) * 2)
    for parts in block_parts(layout):
        block = make_block(problem, parts)
        point = exact_point(block, block.inverse @ linear)
        if not point.is_finite or block.is_too_precise(point.theta):
            return Point(natural, np.nan, gradient * np.nan, hessian * np.nan)
        value += point.value
        gradient += point.gradient @ block.inverse
        hessian += block.inverse.T @ point.hessian @ block.inverse
    if not derivatives:
        return Point(natural, value, gradient * np.nan, hessian * np.nan)

    factor, cholesky = layout.in_factor, layout.cholesky
    jacobian, bend = np.eye(len(linear)), np.zeros_like(hessian)
    for j, parameter in layout.parameters.items():
        if natural[j] not in parameter.bounds:  # at a limit, the likelihood is flat
            jacobian[j, j] = 1 / parameter.slope(natural[j])
            bend[j, j] = (
                -gradient[j] * parameter.curvature(natural[j]) * jacobian[j, j] ** 3
            )
    # The factor is linear in each standard deviation, so a large step there is exact.
    room = np.linalg.eigvalsh(cholesky.correlation(natural[factor])).min(initial=1)
    steps = np.where(natural[factor] > 0, natural[factor] / 8, 0.125)
    steps[layout.q :] = 1e-3 * max(room, 1e-6)
    slopes, bends = two_derivatives(cholesky.to_linear, natural[factor], steps)
    jacobian[factor, factor] = slopes
    bend[factor, factor] = np.tensordot(gradient[factor], bends, 1)
    return Point(
        natural, value, gradient @ jacobian, jacobian.T @ hessian @ jacobian + bend
    )
