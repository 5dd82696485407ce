"""The steps of a fit: starts, SAEM, Newton's method, and the record of each block."""

from dataclasses import dataclass, replace

import numpy as np

from zibrmix._arrays import Array
from zibrmix.estimation.block import Block, block_parts
from zibrmix.estimation.control import Control, QuadControl, SAEMControl
from zibrmix.estimation.likelihood import Likelihood
from zibrmix.estimation.newton import Point
from zibrmix.estimation.outer_block import make_block
from zibrmix.estimation.outer_likelihood import Sets
from zibrmix.estimation.problem import Problem
from zibrmix.estimation.reml import restricted
from zibrmix.estimation.rules import exact_control, exact_point, make_likelihood
from zibrmix.estimation.saem import Progress, SaemRun
from zibrmix.estimation.search import (
    approach,
    best_run,
    climb,
    climb_rivals,
    first_start,
    fit_fixed_effects,
    is_singular,
    off_boundary,
    run_saem,
    settle_on_boundary,
)
from zibrmix.estimation.separation import (
    Separation,
    UncheckedError,
    find_separation,
    stand_in_for_infinity,
)
from zibrmix.estimation.solution import BlockFit, Solution
from zibrmix.estimation.units import find_posteriors, units_by
from zibrmix.exceptions import ZIBRError
from zibrmix.families.parts import PREDICTORS, Part

_CONVERGED_GAIN = 1e-3
_CONVERGED_GAIN_UNREFINED = 0.05
_NEAR_THE_FULL_MODEL = 4.0  # in log-likelihood
_FLAT_CURVATURE = 1e-7
RUNAWAY_SD = 30.0  # on the logit scale; the likelihood is all but flat out there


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

    def rng(self, parts: tuple[Part, ...]) -> np.random.Generator:
        """Return a block's own stream, which other blocks do not disturb."""
        numbers = [PREDICTORS.index(part.name) for part in parts]
        return np.random.default_rng([self.seed, *numbers])


def solve(
    problem: Problem,
    settings: Settings,
    start: Array | None = None,
    n_threads: int = 1,
    progress: Progress = None,
) -> Solution:
    """Fit every block. ``start`` is in linear form."""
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
    """Fit one block."""
    control, rng = settings.control, settings.rng(parts)
    is_paper = isinstance(control, SAEMControl) and control.algorithm == "paper"
    block, separation, plain, is_checked = prepare_block(
        problem, parts, not is_paper, n_threads
    )
    likelihood = make_likelihood(block, control, rng)
    objective = restricted(likelihood) if settings.reml else likelihood
    is_random = block.q > 0 and len(block.subjects) > 0
    theta = first_start(block, plain.theta, start) if is_random else plain.theta

    run = SaemRun(theta[None], 0)
    is_simulated = is_random and not block.closed_form
    if isinstance(control, SAEMControl) and is_simulated:
        run = run_saem(block, theta, control, rng, progress)
    has_rivals = True
    refine = isinstance(control, QuadControl) or control.refine or not is_simulated
    if refine:
        path = approach(likelihood, run.iterates[-1], progress)
        higher, has_rivals = climb_rivals(likelihood, path[-1], plain, progress)
        path += higher
        if settings.reml:
            path += climb(likelihood, objective, path[-1].theta, progress)[1:]
        path += settle_on_boundary(block, objective, path[-1])
    else:
        assert isinstance(control, SAEMControl)
        run, path = best_run(likelihood, run, plain, control, rng, progress)
    fit = replace(
        _record(problem, block, likelihood, run, path, refine),
        has_rivals=has_rivals,
        is_separation_checked=is_checked,
    )

    if isinstance(control, QuadControl) and not control.is_exact and not settings.reml:
        fit = replace(
            fit, approximation_error=fit.llf - exact_point(block, fit.theta).value
        )
    if separation is not None:
        fit = replace(fit, base=_limit(problem, parts[-1], separation, fit))
    return fit


def refit_restricted(
    problem: Problem, block: Block, full: BlockFit, theta: Array, settings: Settings
) -> BlockFit:
    """Fit a restricted block by Newton's method alone, from the full model's theta."""
    is_quick = settings.control.is_exact and len(block.groupings) == 1
    control = exact_control(block.q) if is_quick else settings.control
    likelihood = make_likelihood(block, control, settings.rng(block.parts))
    path = climb(likelihood, likelihood, off_boundary(block, theta, 0.1), tolerance=1e-7)
    # A second maximum close to the full model's would have shown in the full model too.
    is_plain = path[-1].remaining_gain < _CONVERGED_GAIN and not is_singular(
        block, path[-1].theta
    )
    if full.has_rivals or not is_plain or full.llf - path[-1].value > _NEAR_THE_FULL_MODEL:
        path += climb_rivals(likelihood, path[-1], None, None)[0]
    path += settle_on_boundary(block, likelihood, path[-1])
    fit = _record(problem, block, likelihood, SaemRun(theta[None], 0), path, refined=True)
    if control == settings.control or not full.mcse or not fit.is_stationary:
        return fit
    # With the full fit's own draws, the two Monte Carlo errors largely cancel.
    sample = make_likelihood(block, settings.control, settings.rng(block.parts))
    sample.centres, sample.scales = likelihood.centres, likelihood.scales
    point = sample.value_at(fit.theta)
    while sample.sharpen(point):
        point = sample.value_at(fit.theta)
    return replace(fit, llf=point.value, mcse=sample.mcse(point))


def prepare_block(
    problem: Problem, parts: tuple[Part, ...], rotate: bool = True, n_threads: int = 1
) -> tuple[Block, Separation | None, Point, bool]:
    """Build a block without its separated rows, and fit it without random effects.

    The last value tells whether the search for those rows could be made.
    """
    block = make_block(problem, parts, None, rotate, n_threads)
    plain, separation = fit_fixed_effects(block), None
    part = parts[-1]
    if part.can_separate and np.abs(block.logits(part, plain.theta)).max(initial=0) > 3:
        design, rows = problem.design, part.rows(problem.y)
        logits = design.predictor(problem.layout, block.matrix @ plain.theta, part.name)
        try:
            separation = find_separation(
                design.fixed[part.name][rows], part.response(problem.y), logits[rows]
            )
        except UncheckedError:
            return block, None, plain, False
    if separation is not None:
        block = make_block(problem, parts, separation, rotate, n_threads)
        plain = fit_fixed_effects(block)
    return block, separation, plain, True


def _invert_information(hessian: Array) -> tuple[Array, Array]:
    """Return the covariance, and the directions in which there is none."""
    if not np.isfinite(hessian).all():
        return np.zeros_like(hessian), np.eye(len(hessian))
    curvature, axes = np.linalg.eigh(-hessian)
    curved = curvature > _FLAT_CURVATURE
    flat = np.where(np.abs(axes) < 1e-3, 0, axes)[:, ~curved]
    return axes[:, curved] / curvature[curved] @ axes[:, curved].T, flat


def _record(
    problem: Problem,
    block: Block,
    likelihood: Likelihood,
    run: SaemRun,
    path: list[Point],
    refined: bool,
) -> BlockFit:
    point = path[-1]
    llf, mcse, hessian = point.value, 0.0, point.hessian
    if run.sample is not None and run.hessian is not None and not refined:
        sampled = run.sample(point.theta)
        llf, mcse, hessian = sampled.value, run.sample.mcse(sampled), run.hessian
        likelihood = run.sample
    elif point.is_finite:
        mcse = likelihood.mcse(point)
    tolerance = _CONVERGED_GAIN if refined else _CONVERGED_GAIN_UNREFINED
    if point.remaining_gain >= tolerance and block.is_too_precise(point.theta, margin=1.0):
        hessian = hessian * np.nan  # the curvature reflects only where the search stopped
    covariance, flat = _invert_information(hessian)
    runs_away = bool((np.abs(point.theta[block.positions["factor"]]) > RUNAWAY_SD).any())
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
        approximation_error=0.0,
        is_stationary=point.remaining_gain < tolerance and not runs_away,
        is_accurate=likelihood.is_accurate,
        most_nodes=int(likelihood.counts.max(initial=0)),
        iterates=np.vstack([run.iterates, *steps]),
        phase_lengths=(1, run.n_explore, len(run.iterates) - 1 - run.n_explore, len(steps)),
        units=units_by(problem, block, subjects, problem.unit_grouping),
        posteriors=tuple(find_posteriors(block, subjects)),
    )


def _limit(problem: Problem, part: Part, separation: Separation, fit: BlockFit) -> Array:
    design, layout, rows = problem.design, problem.layout, part.rows(problem.y)
    linear, base = fit.matrix @ fit.theta, np.zeros(layout.n_params)
    base[layout.slices[part.name]] = stand_in_for_infinity(
        separation,
        design.fixed[part.name][rows],
        part.response(problem.y),
        design.predictor(layout, linear, part.name)[rows],
        np.linalg.norm(design.loadings(layout, linear, part.name)[rows], axis=1),
    )
    return base
