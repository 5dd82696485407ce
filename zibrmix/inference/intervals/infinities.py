"""Contrasts whose estimates are infinite, and the signs that those have."""

import numpy as np
from scipy.optimize import nnls

from zibrmix._arrays import Array
from zibrmix.estimation.rank import is_estimable, orthonormal
from zibrmix.inference.fit import Fit

_HUGE_CHANGE = 300.0  # on the link's scale, over one standard deviation of a column
_OUTSIDE_THE_CONE = 0.01  # the sine of an angle, which a time between two rows can open


def is_as_good_as_infinite(fit: Fit, predictor: str, row: Array) -> bool:
    """Tell whether rows that are all but separated have taken a contrast beyond meaning.

    A spline does that where it can dive between a few zeros and a few non-zero values.
    """
    if not fit.layout.part_of(predictor).law.can_separate:
        return False
    own = fit.layout.slices[predictor]
    weights, coefficients = row[own], fit.solution.linear[own]
    if abs(estimate := weights @ coefficients) < _HUGE_CHANGE:
        return False
    spreads = fit.problem.design.fixed[predictor].std(axis=0)
    steps = abs(weights) / np.where(spreads > 0, spreads, 1)
    return bool(abs(estimate) > _HUGE_CHANGE * steps.max())


def sign_of_infinity(fit: Fit, predictor: str, row: Array) -> float:
    """Return the sign that a contrast has on every way to the maximum, or else 0.

    Every way takes the separated rows further out. By Farkas's lemma, it raises the
    contrast too if that is a positive sum of those rows. Two arms that both run to one
    give no sign to their difference.
    """
    layout, solution, own = fit.layout, fit.solution, fit.layout.slices[predictor]
    if is_estimable(row, solution.separated):
        return float(np.sign(row @ solution.linear))
    rows = layout.part_of(predictor).rows(fit.problem.y)
    matrix = np.unique(fit.problem.design.fixed[predictor][rows], axis=0)
    ways = orthonormal(solution.separated[own])
    moves, target = matrix @ ways, row[own] @ ways
    is_separated = (abs(moves) > 1e-6 * abs(matrix) @ abs(ways)).any(axis=1)
    outward = (moves * np.sign(matrix @ solution.linear[own])[:, None])[is_separated]
    if not len(outward):
        return 0.0
    outward /= np.linalg.norm(outward, axis=1, keepdims=True)
    for sign in (1.0, -1.0):
        distance = nnls(outward.T, sign * target / np.linalg.norm(target))[1]
        if distance < _OUTSIDE_THE_CONE:
            return sign
    return 0.0
