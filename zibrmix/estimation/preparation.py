"""A block without its separated rows, and the limit that stands in for them."""

from dataclasses import replace

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.steps import Point
from zibrmix.estimation.blocks.block import Block, may_hide_separation
from zibrmix.estimation.blocks.outer_block import make_block
from zibrmix.estimation.blocks.separation import (
    Separation,
    UncheckedError,
    find_separation,
    stand_in_for_infinity,
)
from zibrmix.estimation.optimise.search import (
    fit_fixed_effects,
)
from zibrmix.estimation.problem import Problem
from zibrmix.estimation.rank import find_basis
from zibrmix.estimation.solution import BlockFit
from zibrmix.families.parts import ABUNDANCE, CUTS, Part

_SAME_DIRECTION = 0.01  # the sine of an angle that rounding a flat axis can open


def prepare_block(
    problem: Problem, parts: tuple[Part, ...], rotate: bool = True, n_threads: int = 1
) -> tuple[Block, dict[str, Separation], Point, bool]:
    """Build a block without its separated rows, and fit it without random effects.

    The last value tells whether the search for those rows could be made.
    """
    block = make_block(problem, parts, None, rotate, n_threads)
    plain = fit_fixed_effects(block)
    try:
        separations = _find_separations(problem, block, plain.theta)
    except UncheckedError:
        return block, {}, plain, False
    if separations:
        block = make_block(problem, parts, separations, rotate, n_threads)
        plain = fit_fixed_effects(block)
    return block, separations, plain, True


def _find_separations(
    problem: Problem, block: Block, theta: Array
) -> dict[str, Separation]:
    """Search each predictor that can separate, given the fit without random effects."""
    design, is_suspect, found = problem.design, block.may_separate(theta), {}
    for part in block.parts:
        may_hide = may_hide_separation(part)
        if not (may_hide or (is_suspect and part.law.can_separate)):
            continue
        rows = part.rows(problem.y)
        for name in part.locations:
            fitted = design.predictor(problem.layout, block.matrix @ theta, name)[rows]
            fitted = part.law.link.to_own(fitted) if name == part.name else fitted
            signs = part.certain_side(name, problem.response(part))
            matrix = design.fixed[name][rows]
            if separation := find_separation(matrix, signs, None if may_hide else fitted):
                found[name] = separation
    return found


def separated_limit(
    problem: Problem, predictor: str, separation: Separation, fit: BlockFit
) -> Array:
    """Return what takes a predictor's separated rows as good as to infinity."""
    design, layout = problem.design, problem.layout
    part = next(part for part in fit.parts if predictor in part.locations)
    rows, signs = part.rows(problem.y), part.certain_side(predictor, problem.response(part))
    linear, base = fit.matrix @ fit.theta, np.zeros(layout.n_params)
    logits = design.predictor(layout, linear, predictor)[rows]
    if design.trials is not None and predictor == ABUNDANCE:
        logits = logits - signs * np.log(design.trials[rows])  # each must be certain
    for cut in (name for name in CUTS if name in part.predictors):
        logits = logits - signs * abs(linear[layout.slices[cut]])
    base[layout.slices[predictor]] = stand_in_for_infinity(
        separation,
        design.fixed[predictor][rows],
        signs,
        logits,
        np.linalg.norm(design.loadings(layout, linear, predictor)[rows], axis=1),
    )
    return base


def with_reached_limits(problem: Problem, fit: BlockFit) -> BlockFit:
    """Mark as separated the coefficients that the climb itself took towards infinity.

    Beside rows that allow either limit, the data's pattern does not say whether infinity
    is the maximum: zeros among full successes may be excess ones, or evidence of a low
    share. So these rows stay in the fit, and count for the side on which it puts them.
    So do counts above a hurdle whose law has a limit as the mean falls to zero.
    """
    part, design, layout = fit.parts[0], problem.design, problem.layout
    response = problem.response(part)
    is_open = part.either_side(response)
    may_vanish = part.outlasts_its_mean and design.trials is None
    if not (is_open.any() or may_vanish):
        return fit
    rows = part.rows(problem.y)
    matrix = design.fixed[ABUNDANCE][rows]
    fitted = design.predictor(layout, fit.matrix @ fit.theta + fit.base, ABUNDANCE)[rows]
    certain = part.certain_side(ABUNDANCE, response)
    signs = np.where(certain, certain, part.law.certain_side(response))
    signs[is_open] = np.sign(fitted[is_open])
    if may_vanish:
        signs[:] = -1
    try:
        separation = find_separation(matrix, signs, fitted)
    except UncheckedError:
        return replace(fit, is_separation_checked=False)
    if separation is None or (signs == certain)[separation.rows].all():
        return fit  # anything there is was found before the climb
    null = find_basis(matrix[~separation.rows]).null
    directions = np.eye(layout.n_params)[:, layout.slices[ABUNDANCE]] @ null
    # The information is flat along them too, but knows their direction only roughly.
    beside = fit.flat - directions @ np.linalg.lstsq(directions, fit.flat, rcond=None)[0]
    sizes = np.linalg.norm(beside, axis=0), np.linalg.norm(fit.flat, axis=0)
    flat = fit.flat[:, sizes[0] > _SAME_DIRECTION * sizes[1]]
    return replace(fit, separated=np.hstack([fit.separated, directions]), flat=flat)
