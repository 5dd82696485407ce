"""The search for a block's maximum: climbs, and the boundary."""

from collections.abc import Callable
from functools import partial

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.steps import Point, maximise
from zibrmix.estimation import tolerances
from zibrmix.estimation.blocks.block import Block
from zibrmix.estimation.blocks.noise import with_least_power
from zibrmix.estimation.blocks.outer_block import OuterBlock
from zibrmix.estimation.integration.likelihood import Likelihood, Objective
from zibrmix.estimation.integration.rules import (
    Accuracy,
    make_rule,
)
from zibrmix.estimation.optimise.reml import reml_criterion
from zibrmix.estimation.optimise.starts import first_start
from zibrmix.estimation.optimise.strategies import (
    MixtureSearch,
    MixtureSetSearch,
    Search,
    SerialSearch,
    SetSearch,
)
from zibrmix.estimation.saem import Progress
from zibrmix.families.parts import POWER


def search_of(block: Block) -> Search:
    """Return what the search for a block's maximum must know."""
    if block.process:
        return SerialSearch(block)
    if isinstance(block, OuterBlock):
        return (MixtureSetSearch if block.is_mixture else SetSearch)(block)
    return (MixtureSearch if block.is_mixture else Search)(block)


def with_bounded_precision(block: Block, objective: Objective) -> Objective:
    """Stop a precision that grows without bound, before the search chases rounding.

    The test takes each mean to be near its y, so it suits a search but not the
    likelihood itself, which stays exact where they are far apart.
    """
    if POWER in block.positions:
        objective = partial(with_least_power, block, objective)
    return lambda x: Point.out_of_reach(x) if block.is_too_precise(x) else objective(x)


def climb(
    likelihood: Likelihood,
    objective: Objective,
    theta: Array,
    progress: Progress = None,
    refit_tolerance: float | None = None,
    is_penalised: bool = False,
    largest_sd: float = tolerances.RUNAWAY_SD,
    is_given_up: Callable[[Point], bool] = lambda point: False,
) -> list[Point]:
    """Alternate Newton steps with sharpening the rule, until neither has work left.

    It gives up when its budget of work is spent. A refit, whose curvature is not
    reported, names the gain at which it may stop.
    """
    can_extrapolate, is_refit = objective is likelihood, refit_tolerance is not None
    search = search_of(likelihood.block)

    def needs_one_short_step(point: Point) -> bool:
        is_quadratic = can_extrapolate and not point.has_other_step
        return is_quadratic and likelihood.is_last_step(*point.ascent, is_refit)

    budget = likelihood.work + 1

    def is_at_a_limit(point: Point) -> bool:
        if likelihood.work > budget or is_given_up(point):
            return True
        return search.runs_away(point, largest_sd) or search.nears_a_limit(point)

    def has_arrived(point: Point) -> bool:
        return (
            is_at_a_limit(point)
            or needs_one_short_step(point)
            or likelihood.is_outgrown(point)
        )

    if not is_penalised:
        objective = search.exact_steps(likelihood, objective)
    objective = with_bounded_precision(likelihood.block, objective)
    path = [objective(theta)]
    is_watchful = search.checks_nodes_often
    max_steps = 3 if is_watchful else 8
    if is_watchful and path[0].is_finite and likelihood.sharpen(path[0]):
        path = [objective(theta)]
    usual = tolerances.FINAL_GAIN
    if likelihood.block.closed_form:
        usual = usual if can_extrapolate else tolerances.FINAL_GAIN_CLOSED_FORM
    elif likelihood.block.q > 1:
        usual = tolerances.FINAL_GAIN_SEVERAL_EFFECTS
    is_near, n_failures = False, 0
    for round_number in range(16 * 8 // max_steps):
        tolerance = likelihood.gain_tolerance or refit_tolerance or usual
        steps = maximise(
            objective,
            path.pop(),
            tolerance if is_near else tolerances.FIRST_ROUND_GAIN,
            max_steps=max_steps,
            has_arrived=has_arrived,
            slack=max(likelihood.tolerance, 1e-13 * len(likelihood.n_nodes)),
        )
        path += steps
        if progress is not None:
            progress()
        if not path[-1].is_finite or is_at_a_limit(path[-1]) or search.has_stalled(path):
            break
        # Nodes can rise and fall for ever about a point from which no step gains.
        has_failed = len(steps) == 1 and path[-1].remaining_gain > tolerances.CONVERGED_GAIN
        n_failures = (n_failures + 1) * has_failed
        if is_watchful and n_failures > 2:
            break
        # More nodes would be wasted on the way, and are costly where the way is long.
        if not (is_near or is_watchful) and len(steps) > max_steps and round_number < 3:
            continue
        was_near, is_near = is_near, True
        step = path[-1].ascent[0] if likelihood.is_outgrown(path[-1]) else 0
        if likelihood.sharpen(path[-1]):
            path[-1] = objective(path[-1].theta + step)
        elif needs_one_short_step(path[-1]):
            path.append(likelihood.last_step(path[-1]))
            break
        elif path[-1].remaining_gain <= tolerance or (was_near and len(steps) <= max_steps):
            break
    return path


def climb_roughly(
    rough: Likelihood,
    theta: Array,
    tolerance: float,
    max_steps: int,
    has_arrived: Callable[[Point], bool] | None = None,
    objective: Objective | None = None,
) -> list[Point]:
    """Return Newton's path on a cheap rule, or on an objective made from it."""
    search = search_of(rough.block)
    objective = with_bounded_precision(rough.block, search.rough_steps(objective or rough))

    budget, path = rough.work + 1, []

    def ends(point: Point) -> bool:
        path.append(point)
        if rough.work > budget or search.has_stalled(path):
            return True
        return search.ends_rough_climb(point) or bool(has_arrived and has_arrived(point))

    return maximise(
        objective, objective(theta), tolerance, max_steps, tolerances.ROUGH_SLACK, ends
    )


def guide(
    likelihood: Likelihood, theta: Array, reml: bool = False
) -> tuple[list[Point], Array]:
    """Return the first steps, on a cheaper rule, and where the exact one should start."""
    if not likelihood.is_costly:
        return [], theta
    block = likelihood.block
    rough = make_rule(block, Accuracy.ROUGH)
    gain, max_steps, failure = tolerances.ROUGH_GAIN, 8, tolerances.ROUGH_GAIN
    if rough.is_guide:
        gain, max_steps, failure = tolerances.LAPLACE_GAIN, 30, tolerances.SCREENING_GAIN
    objective = reml_criterion(rough) if reml else None
    path = climb_roughly(rough, theta, gain, max_steps, objective=objective)
    if path[-1].remaining_gain > failure:
        return [], theta
    likelihood.take_over(rough, path[-1])
    start = path[-1].theta + path[-1].ascent[0]
    if rough.is_guide:  # which stays just above zero
        start[[j for j in block.diagonal if abs(start[j]) < tolerances.BOUNDARY_SIZE]] = 0
    return path, start


def climb_to_reml(
    likelihood: Likelihood, objective: Objective, theta: Array, progress: Progress = None
) -> list[Point]:
    """Climb the REML criterion from the ML estimates, unless it leads far from them."""
    block, path = likelihood.block, list[Point]()
    limit = max(tolerances.REML_LARGEST_SD, 3 * block.largest_factor(theta))
    if len(block.groupings) > 1:
        path, theta = guide(likelihood, theta, reml=True)
    limit = min(limit, tolerances.RUNAWAY_SD)
    return path + climb(likelihood, objective, theta, progress, largest_sd=limit)


def rough_maximum(block: Block, enough: float) -> Point:
    """Climb with few nodes to within about 1 of the maximum, or to a value ``enough``."""
    plain = fit_fixed_effects(block)
    if plain.value > enough:
        return plain
    rough, start = make_rule(block, Accuracy.ROUGH), first_start(block, plain.theta, None)
    return climb_roughly(
        rough, start, tolerances.SCREENING_GAIN, 10, lambda point: point.value > enough
    )[-1]


def settle_on_boundary(block: Block, objective: Objective, point: Point) -> list[Point]:
    """Move a maximum to a boundary or a limit that Newton's method is sending it to."""
    for theta in search_of(block).limits_near(point):
        if _is_no_worse(settled := objective(theta), point):
            return [settled, *_with_zero_variances(block, objective, settled)]
    return _with_zero_variances(block, objective, point)


def _is_no_worse(settled: Point, point: Point) -> bool:
    allowed = 2 * tolerances.BOUNDARY_LOSS
    return (
        settled.value > point.value - allowed
        and settled.remaining_gain < point.remaining_gain + allowed
    )


def _with_zero_variances(block: Block, objective: Objective, point: Point) -> list[Point]:
    losses = (0.5 * abs(point.hessian.diagonal()) * point.theta**2).tolist()
    zeroed, allowed = [], tolerances.BOUNDARY_LOSS
    for b, column in enumerate(block.factor_index.T.tolist()):
        if losses[column[b]] < allowed:
            zeroed += [j for j in column if j >= 0 and losses[j] < allowed]
    if not any(point.theta[j] for j in zeroed):
        return []
    theta = point.theta.copy()
    theta[zeroed] = 0
    if np.abs(point.theta[zeroed]).max() < tolerances.BOUNDARY_SIZE:
        moved = Point(theta, point.value, point.gradient, point.hessian, point.subjects)
        return [moved.with_ascent(*point.ascent) if point.has_other_step else moved]
    settled = objective(theta)
    return [settled] if _is_no_worse(settled, point) else []


def fit_fixed_effects(block: Block) -> Point:
    """Maximise with L held at zero, as closely as a start and a rival need."""
    factor, restriction = block.positions["factor"], block.restriction

    def objective(theta: Array) -> Point:
        if restriction:
            theta = restriction.confine(theta)
        value, gradient, hessian = block.without_effects(theta)
        if restriction:
            gradient, hessian = restriction.flatten(gradient, hessian)
        hessian[factor, factor] = -1  # nothing else depends on L, so this holds it
        return Point(theta, value, gradient, hessian)

    start = objective(block.moment_start())

    def is_close(point: Point) -> bool:
        # Separated rows show only once their logits are far out, which takes many steps.
        is_near = point.remaining_gain < tolerances.STARTING_GAIN
        return is_near and not block.may_separate(point.theta)

    return maximise(
        with_bounded_precision(block, objective),
        start,
        tolerances.FIXED_EFFECTS_GAIN,
        100,
        has_arrived=is_close,
    )[-1]
