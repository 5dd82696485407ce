"""Refits near a known maximum, and the look for a higher one.

Tests hold coefficients at a value, profiles add a penalty, and the jackknife leaves a
unit out. All start near the known maximum, and so need Newton's method alone.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.steps import Point
from zibrmix.estimation import tolerances
from zibrmix.estimation.blocks.block import Block
from zibrmix.estimation.control import SAEMControl
from zibrmix.estimation.integration.likelihood import Likelihood, Objective, sharpened
from zibrmix.estimation.integration.rules import (
    Accuracy,
    make_rule,
)
from zibrmix.estimation.optimise.search import (
    climb,
    climb_roughly,
    fit_fixed_effects,
    search_of,
    with_bounded_precision,
)
from zibrmix.estimation.optimise.starts import (
    off_boundary,
    other_starts,
)
from zibrmix.estimation.optimise.strategies import Lead
from zibrmix.estimation.saem import Progress, SaemRun, run_saem


def refit(
    likelihood: Likelihood,
    start: Array,
    *,
    objective: Objective | None = None,
    gain: float | None = None,
    least_sd: float = tolerances.REFIT_LEAST_SD,
    is_only_maximum: Callable[[Point], bool] = lambda end: False,
) -> list[Point]:
    """Return Newton's path from ``start`` to the highest maximum.

    Parameters
    ----------
    likelihood : Likelihood
        The rule of a block, which may have a restriction or units left out.
    start : array
    objective : callable, optional
        What to maximise in the likelihood's place.
    gain : float, optional
        The gain at which to stop; by default that of a full fit.
    least_sd : float
        Smaller standard deviations of the start are raised to it.
    is_only_maximum : callable
        Tells from the end of the first climb that no other start need be tried.
    """
    start = off_boundary(likelihood.block, start, least_sd)
    path = climb(
        likelihood,
        objective or likelihood,
        start,
        refit_tolerance=gain,
        is_penalised=bool(objective),
    )
    if not is_only_maximum(path[-1]):
        path += climb_rivals(likelihood, path[-1], None, None)[0]
    return path


def climb_rivals(
    likelihood: Likelihood,
    top: Point,
    plain: Point | None,
    progress: Progress,
    starts: Sequence[Array] = (),
) -> tuple[list[Point], bool]:
    """Return the path from any other start that leads higher, and if one ended elsewhere.

    ``plain`` is the fit without random effects, if it is already known. ``starts`` are
    tried beside the family's own.
    """
    block, path = likelihood.block, [top]
    if plain is None and (
        other_starts(block, top.theta) or not top.remaining_gain < tolerances.CONVERGED_GAIN
    ):
        plain = fit_fixed_effects(block)
    search, rivals = search_of(block), find_rivals(block, plain, top, starts)
    margin = search.margin(likelihood)

    def height() -> float:
        """Value the best so far, anew if it stopped before it had enough nodes."""
        if block.process and search.nears_a_limit(path[-1]):
            return likelihood.value_at(path[-1].theta).value
        return path[-1].value

    for rival in rivals:
        promise = rival.value + 2 * rival.remaining_gain
        if rival is not plain:
            promise = search.promise(likelihood, rival, path[-1])
        if not promise <= path[-1].value + margin:
            is_known = partial(search.rejoins, top=path[-1])
            other = climb(
                likelihood, likelihood, rival.theta, progress, is_given_up=is_known
            )
            if not (is_known(other[-1]) or height() >= other[-1].value - margin):
                path += other
    if (start := search.last_start(path[-1])) is not None:
        other = climb(likelihood, likelihood, start, progress)
        path += other if other[-1].value > height() + margin else []
    return path[1:], any(rival is not plain for rival in rivals)


def best_run(
    likelihood: Likelihood,
    run: SaemRun,
    plain: Point,
    control: SAEMControl,
    rng: np.random.Generator,
    progress: Progress,
) -> tuple[SaemRun, list[Point]]:
    """Without refinement, run SAEM again if it has settled on a lower maximum."""
    block, objective = (
        likelihood.block,
        with_bounded_precision(likelihood.block, likelihood),
    )
    point = sharpened(likelihood, objective(run.iterates[-1]))
    for rival in find_rivals(block, plain, point) if control.n_explore is None else []:
        if rival.value > point.value + point.remaining_gain + 0.1:
            again = run_saem(
                block, off_boundary(block, rival.theta), control, rng, progress
            )
            other = sharpened(likelihood, objective(again.iterates[-1]))
            if other.value > point.value:
                run, point = again, other
    return run, [point]


def find_rivals(
    block: Block, plain: Point | None, top: Point, given: Sequence[Array] = ()
) -> list[Point]:
    """Return points near the maxima that may lie away from ``top``."""
    if not block.q and not given:
        return []
    search, found = search_of(block), list[Point]()

    def follow(lead: Lead) -> None:
        def is_given_up(point: Point) -> bool:
            others = () if lead.is_apart_by_design else found
            is_known = any(search.heads_for(point, other.theta) for other in others)
            return is_known or lead.is_given_up(point)

        rough = make_rule(block, Accuracy.ROUGH)
        end = climb_roughly(rough, lead.start, lead.gain, lead.max_steps, is_given_up)[-1]
        distance = abs(abs(end.theta) - abs(top.theta)).max()
        is_apart = lead.is_apart_by_design or distance > tolerances.SAME_MAXIMUM
        if end.is_finite and is_apart and not is_given_up(end):
            found.append(end)

    for lead in search.leads(top, plain, given):
        follow(lead)
    best = max([top, *found], key=lambda point: point.value)
    for start in search.own_starts(best):
        follow(search.lead(start, top))
    found.sort(key=lambda point: -point.value)
    return found if plain is None else [plain, *found]
