"""Estimates not to be taken at face value: infinite ones, and those of a few subjects."""

import copy

import numpy as np
from scipy.optimize import nnls

from zibrmix._arrays import Array
from zibrmix._core.steps import maximise
from zibrmix.estimation import tolerances
from zibrmix.estimation.blocks.block import Block
from zibrmix.estimation.integration.rules import (
    Accuracy,
    make_rule,
)
from zibrmix.estimation.optimise.search import with_bounded_precision
from zibrmix.estimation.optimise.starts import off_boundary
from zibrmix.estimation.problem import Problem
from zibrmix.estimation.rank import is_estimable, orthonormal
from zibrmix.estimation.solution import BlockFit
from zibrmix.inference.fit import Fit

_HUGE_CHANGE = 300.0  # on the link's scale, over one standard deviation of a column
_OUTSIDE_THE_CONE = 0.01  # the sine of an angle, which a time between two rows can open
N_LEFT_OUT = 3
_FEWEST_UNITS = 12  # among fewer, any three are a large part of the study
_LEAST_CHANGE = np.log(2)
_USUAL_CHANGE = 1.2  # standard errors; normal data lose about one with their three highest
_ONE_STEP_SHARE = 0.5  # of the change, that a single Newton step is sure to show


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


def few_units_decide(
    problem: Problem, block: Block, full: BlockFit, contrast: Array, null_value: float
) -> bool:
    """Tell whether a contrast loses most of its size without three of the units.

    ``contrast`` has weights on the linear vector. The three are those that pull hardest.
    """
    units, grouping = full.units, problem.unit_grouping
    if units is None or grouping is None or len(units.levels) < _FEWEST_UNITS:
        return False
    gradient = contrast @ full.matrix
    estimate = gradient @ full.theta - null_value
    std_err = np.sqrt(max(gradient @ full.covariance @ gradient, 0))
    needed = max(abs(estimate) / 2, _LEAST_CHANGE, _USUAL_CHANGE * std_err)
    pulls = units.scores @ (full.covariance @ gradient) * np.sign(estimate)
    hardest = pulls.argsort()[-N_LEFT_OUT:]
    if abs(estimate) < _LEAST_CHANGE or pulls[hardest].sum() < _ONE_STEP_SHARE * needed:
        return False
    if full.separated.size or (holders := block.summand_levels(problem, grouping)) is None:
        return bool(pulls[hardest].sum() > needed)

    smaller = copy.copy(block)
    smaller.left_out = np.isin(holders, units.levels[hardest])
    rule = make_rule(smaller, Accuracy.SCORES)
    objective = with_bounded_precision(smaller, rule)
    start = off_boundary(block, block.inverse @ full.matrix @ full.theta)
    gain = tolerances.PATH_GAIN
    end = maximise(objective, objective(start), gain, max_steps=12, slack=gain)[-1]
    without = contrast @ block.matrix @ (end.theta + end.ascent[0]) - null_value
    return bool((estimate - without) * np.sign(estimate) > needed)
