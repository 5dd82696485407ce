"""Whether an estimate rests on a few subjects."""

import copy

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.steps import maximise
from zibrmix.estimation import tolerances
from zibrmix.estimation.blocks.block import Block
from zibrmix.estimation.optimise.search import with_bounded_precision
from zibrmix.estimation.optimise.starts import off_boundary
from zibrmix.estimation.problem import Problem
from zibrmix.estimation.schemes import scheme_of
from zibrmix.estimation.solution import BlockFit

N_LEFT_OUT = 3
_FEWEST_UNITS = 12  # among fewer, any three are a large part of the study
_LEAST_CHANGE = np.log(2)
_USUAL_CHANGE = 1.2  # standard errors; normal data lose about one with their three highest
_ONE_STEP_SHARE = 0.5  # of the change, that a single Newton step is sure to show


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
    rule = scheme_of(smaller).path_likelihood()
    objective = with_bounded_precision(smaller, rule)
    start = off_boundary(block, block.inverse @ full.matrix @ full.theta)
    gain = tolerances.PATH_GAIN
    end = maximise(objective, objective(start), gain, max_steps=12, slack=gain)[-1]
    without = contrast @ block.matrix @ (end.theta + end.ascent[0]) - null_value
    return bool((estimate - without) * np.sign(estimate) > needed)
