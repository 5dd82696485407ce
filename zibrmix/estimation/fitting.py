"""The steps of a fit: starts, SAEM, Newton's method, and the record of each block."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.matrices import principal_axes
from zibrmix._core.steps import Point
from zibrmix.estimation import mixtures, tolerances
from zibrmix.estimation.blocks.block import Block, block_parts
from zibrmix.estimation.control import Control, QuadControl, SAEMControl
from zibrmix.estimation.integration.likelihood import Likelihood
from zibrmix.estimation.integration.outer_likelihood import Sets
from zibrmix.estimation.integration.rules import (
    Accuracy,
    check_control,
    exact_control,
    exact_point,
    make_rule,
)
from zibrmix.estimation.integration.units import posteriors_of, units_of
from zibrmix.estimation.optimise.reml import reml_criterion
from zibrmix.estimation.optimise.rivals import best_run, climb_rivals, refit
from zibrmix.estimation.optimise.search import (
    climb,
    climb_roughly,
    climb_to_reml,
    guide,
    search_of,
    settle_on_boundary,
)
from zibrmix.estimation.optimise.starts import first_start, is_singular
from zibrmix.estimation.optimise.strategies import Stop
from zibrmix.estimation.preparation import (
    prepare_block,
    separated_limit,
    with_reached_limits,
)
from zibrmix.estimation.problem import Layout, Problem
from zibrmix.estimation.saem import Progress, SaemRun, run_saem, starts_with_saem
from zibrmix.estimation.solution import BlockFit, Solution
from zibrmix.exceptions import ZIBRError
from zibrmix.families.count_parts import AllCounts
from zibrmix.families.parts import PREDICTORS, Form, Part


@dataclass(frozen=True)
class Settings:
    """All that decides the numbers of a fit, given the problem and the start."""

    control: Control
    reml: bool
    seed: int

    def __post_init__(self) -> None:
        if self.reml and isinstance(self.control, SAEMControl) and not self.control.refine:
            raise ZIBRError(
                "reml=True needs refine=True, since refinement does the REML step."
            )

    def for_refits(self, layout: Layout) -> "Settings":
        """Return those for many similar fits: the default becomes the fastest exact one."""
        is_default = self.control == SAEMControl()
        return replace(self, control=exact_control(layout.q)) if is_default else self

    def block_seed(self, parts: tuple[Part, ...]) -> list[int]:
        """Return the seed of a block's own stream, which other blocks do not disturb."""
        return [self.seed, *(PREDICTORS.index(part.name) for part in parts)]


def solve(
    problem: Problem,
    settings: Settings,
    start: Array | None = None,
    n_threads: int = 1,
    progress: Progress = None,
) -> Solution:
    """Fit every block. ``start`` is in linear form."""
    check_control(problem.layout, settings.control)
    blocks = [
        fit_block(problem, parts, settings, start, n_threads, progress)
        for parts in block_parts(problem.layout)
    ]
    return Solution(problem.layout, problem.n_levels, problem.unit_grouping, tuple(blocks))


def fit_block(
    problem: Problem,
    parts: tuple[Part, ...],
    settings: Settings,
    start: Array | None = None,
    n_threads: int = 1,
    progress: Progress = None,
) -> BlockFit:
    """Fit one block. The result has its rule, for refits."""
    if parts[0].form == Form.INFLATED:
        return _fit_mixture(problem, parts[0], settings, start, n_threads, progress)
    return _fit_from(problem, parts, settings, start, n_threads, progress)


def _fit_mixture(
    problem: Problem,
    part: Part,
    settings: Settings,
    start: Array | None,
    n_threads: int,
    progress: Progress,
) -> BlockFit:
    """Climb from each source's taking the zeros, and compare with no inflation at all."""

    def fit(part: Part, reml: bool, *starts: Array | None) -> BlockFit:
        first, *rivals = starts
        own = replace(settings, reml=reml)
        found = _fit_from(problem, (part,), own, first, n_threads, progress, rivals)
        return replace(found, rule=None)

    assert isinstance(part, AllCounts)
    plain = fit(AllCounts(part.law), False, start)
    starts = mixtures.starts(problem, plain)
    mixture = fit(part, False, *([] if start is None else [start]), *starts)
    if mixtures.is_no_better(problem, mixture, plain):
        plain = fit(AllCounts(part.law), True, start) if settings.reml else plain
        return mixtures.without_inflation(problem, part, plain)
    if settings.reml:
        mixture = fit(part, True, mixture.matrix @ mixture.theta)
    return mixtures.with_partial_limits(problem, mixture)


def _fit_from(
    problem: Problem,
    parts: tuple[Part, ...],
    settings: Settings,
    start: Array | None,
    n_threads: int,
    progress: Progress,
    rivals: Sequence[Array | None] = (),
) -> BlockFit:
    """Fit a block from a start, and see if any of the ``rivals`` leads higher."""
    control, seed = settings.control, settings.block_seed(parts)
    is_paper = isinstance(control, SAEMControl) and control.algorithm == "paper"
    block, separations, plain, is_checked = prepare_block(
        problem, parts, not is_paper, n_threads
    )
    needs_start = (block.q and len(block.subjects)) or block.is_mixture
    theta = first_start(block, plain.theta, start) if needs_start else plain.theta
    if isinstance(control, SAEMControl) and starts_with_saem(block, control):
        rng = np.random.default_rng(seed)
        likelihood = make_rule(block, control=control, seed=rng)
        run = run_saem(block, theta, control, rng, progress)
        refine = control.refine
        if not refine:
            run, path = best_run(likelihood, run, plain, control, rng, progress)
    else:
        likelihood = make_rule(block, control=control, seed=seed)
        run, refine = SaemRun(theta[None], 0), True
    has_rivals = True
    if refine:
        # Chains can wander from a mixture's start to a lower maximum.
        rivals = [start, *rivals] if rivals and run.n_explore else rivals
        others = [first_start(block, plain.theta, rival) for rival in rivals]
        path, has_rivals = _refine(likelihood, run, plain, others, settings.reml, progress)

    fit = replace(
        record(problem, block, likelihood, run, path, refine),
        has_rivals=has_rivals,
        is_separation_checked=is_checked,
        rule=None if separations or is_paper else likelihood,
    )
    if isinstance(control, QuadControl) and not control.is_exact and not settings.reml:
        fit = replace(
            fit, approximation_error=fit.llf - exact_point(block, fit.theta).value
        )
    for name, separation in separations.items():
        fit = replace(fit, base=fit.base + separated_limit(problem, name, separation, fit))
    return with_reached_limits(problem, fit)


def fit_under_restriction(
    problem: Problem,
    block: Block,
    full: BlockFit | None,
    start: Array,
    settings: Settings,
    is_exact: bool,
) -> BlockFit:
    """Fit a block that has a restriction by the fastest exact rule, from ``start``.

    Unless it ``is_exact``, it serves only a score test: it seeks no other maximum, and its
    log-likelihood is less exact.
    """
    is_quick = settings.control.is_exact and len(block.groupings) == 1
    control = exact_control(block.q) if is_quick else settings.control
    seed = settings.block_seed(block.parts)
    if is_exact:
        rule = make_rule(block, control=control, seed=seed)
    else:
        rule = make_rule(block, Accuracy.SCORES)
    if full and full.rule:
        rule.start_like(full.rule)

    def is_only_maximum(end: Point) -> bool:
        if full is None or not is_exact:
            return end.remaining_gain < tolerances.CONVERGED_GAIN
        return (
            not full.has_rivals
            and end.remaining_gain < tolerances.CONVERGED_GAIN
            # A variance near zero calls for further starts, unless the full fit had them.
            and (
                not is_singular(block, end.theta)
                or is_singular(block, block.inverse @ full.matrix @ full.theta)
            )
            and full.llf - end.value <= tolerances.NEAR_THE_FULL_MODEL
        )

    gain = tolerances.REFIT_GAIN if is_exact else tolerances.SCORES_GAIN
    path = refit(rule, start, gain=gain, is_only_maximum=is_only_maximum)
    path += settle_on_boundary(block, rule, path[-1])
    fit = record(problem, block, rule, SaemRun(start[None], 0), path, refined=True)
    if (
        not (full and is_exact)
        or control == settings.control
        or not full.mcse
        or not fit.is_stationary
    ):
        return fit
    # With the full fit's own draws, the two Monte Carlo errors largely cancel.
    sample = make_rule(block, control=settings.control, seed=seed)
    sample.centres, sample.scales = rule.centres, rule.scales
    point = sample.value_at(fit.theta)
    while sample.sharpen(point):
        point = sample.value_at(fit.theta)
    return replace(fit, llf=point.value, mcse=sample.mcse(point))


def _refine(
    likelihood: Likelihood,
    run: SaemRun,
    plain: Point,
    starts: list[Array],
    reml: bool,
    progress: Progress,
) -> tuple[list[Point], bool]:
    """Return Newton's path to the highest maximum, and whether another was seen."""
    block, theta = likelihood.block, run.iterates[-1]
    if reml and len(block.groupings) > 1:  # the ML maximum is only a start, and is costly
        rule = make_rule(block, Accuracy.ROUGH)
        path = climb_roughly(rule, theta, tolerances.ROUGH_GAIN, 30)
    else:
        rule, (path, theta) = likelihood, guide(likelihood, theta)
        path += climb(likelihood, likelihood, theta, progress)
    higher, has_rivals = climb_rivals(rule, path[-1], plain, progress, starts)
    path += higher
    objective = reml_criterion(likelihood) if reml else likelihood
    if reml:
        path += climb_to_reml(likelihood, objective, path[-1].theta, progress)
    return path + settle_on_boundary(block, objective, path[-1]), has_rivals


def _invert_information(hessian: Array) -> tuple[Array, Array]:
    """Return the covariance, and the directions in which there is none."""
    if not np.isfinite(hessian).all():
        return np.zeros_like(hessian), np.eye(len(hessian))
    curvature, axes = principal_axes(-hessian)
    curved = curvature > tolerances.FLAT_CURVATURE
    if curved.all():
        return axes / curvature @ axes.T, axes[:, :0]
    flat = np.where(np.abs(axes) < 1e-3, 0, axes)[:, ~curved]
    return axes[:, curved] / curvature[curved] @ axes[:, curved].T, flat


def record(
    problem: Problem,
    block: Block,
    likelihood: Likelihood,
    run: SaemRun,
    path: list[Point],
    refined: bool,
) -> BlockFit:
    """Describe the end of a path."""
    point = path[-1]
    llf, mcse, hessian = point.value, 0.0, point.hessian
    if run.sample is not None and run.hessian is not None and not refined:
        sampled = run.sample(point.theta)
        llf, mcse, hessian = sampled.value, run.sample.mcse(sampled), run.hessian
        likelihood = run.sample
    elif point.is_finite:
        mcse = likelihood.mcse(point)
    tolerance = (
        tolerances.CONVERGED_GAIN if refined else tolerances.CONVERGED_GAIN_UNREFINED
    )
    stop = search_of(block).why_stopped(point, tolerance)
    if point.remaining_gain >= tolerance and block.is_too_precise(point.theta, margin=1.0):
        hessian = hessian * np.nan  # the curvature reflects only where the search stopped
    covariance, flat = _invert_information(hessian)
    steps = [step.theta for step in path[1:]]
    subjects = point.subjects or likelihood.differentiate(point.theta)
    if isinstance(subjects, Sets) and subjects.mode is None:
        raise ZIBRError(
            "The likelihood cannot be evaluated here. Try fewer random effects."
        )
    return BlockFit(
        parts=block.parts,
        theta=point.theta,
        matrix=block.matrix,
        base=np.zeros(len(block.matrix)),
        covariance=covariance,
        separated=block.null,
        flat=block.matrix @ flat,
        llf=llf,
        mcse=mcse,
        remaining_gain=point.remaining_gain,
        approximation_error=0.0 if likelihood.is_accurate else likelihood.last_change,
        is_stationary=stop == Stop.MAXIMUM,
        is_accurate=likelihood.is_accurate,
        most_nodes=int(likelihood.n_nodes.max(initial=0)),
        iterates=np.array([*run.iterates, *steps]),
        phase_lengths=(1, run.n_explore, len(run.iterates) - 1 - run.n_explore, len(steps)),
        units=units_of(block, problem, subjects, problem.unit_grouping),
        posteriors=tuple(posteriors_of(block, subjects)),
        stop=stop.value,
    )
