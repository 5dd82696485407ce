"""What a zero-inflated mixture needs beyond other blocks: its starts, and its limits.

Its likelihood has a maximum for each way to share out the zeros. Often the highest is no
maximum at all, but the limit in which the inflation vanishes, in all rows or in some.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from zibrmix._arrays import Array
from zibrmix.estimation import tolerances
from zibrmix.estimation.blocks.block import Block
from zibrmix.estimation.blocks.outer_block import make_block
from zibrmix.estimation.optimise.search import rough_maximum
from zibrmix.estimation.problem import Design, Layout, Problem
from zibrmix.estimation.rank import find_basis, spans
from zibrmix.estimation.solution import BlockFit
from zibrmix.families.base import HURDLE
from zibrmix.families.links import LOGIT
from zibrmix.families.parts import PRESENCE, Form, Part

_FEW_EXCESS_ZEROS = 2.5  # the logit of presence in the start that has few
_START_SD = 1.0
_STAND_IN = 30.0  # for a logit of presence that is infinite
_STEEP_START_SD = 12.0
_FAR_START = 4.0  # in theta; a hurdle's estimates beyond are on their way to infinity


def starts(problem: Problem, plain: BlockFit) -> list[Array]:
    """Return linear vectors in which all zeros are excess ones, and in which few are.

    If some subjects have nothing but zeros, a third makes theirs alone the excess ones.
    """
    layout, few = problem.layout, plain.matrix @ plain.theta
    all_excess, by_subject = np.zeros(layout.n_params), []
    for hurdle in layout.family.parts(HURDLE):
        block = make_block(problem, (hurdle,))
        origin = block.moment_start()
        move = rough_maximum(block, np.inf).theta - origin
        all_excess += block.matrix @ (origin + np.clip(move, -_FAR_START, _FAR_START))
        if hurdle.name == PRESENCE:
            pools = block.pools[hurdle]
            totals = np.bincount(pools.codes, pools.statistics[0])[block.subjects]
            if block.q == 1 and 0 < (share := np.mean(totals > 0)) < 1:
                logit = _STEEP_START_SD * ndtri(share)
                by_subject = [few + _presence_at(block, logit, _STEEP_START_SD)]
            few += _presence_at(block, _FEW_EXCESS_ZEROS, _START_SD)
    return [all_excess, few, *by_subject]


def _presence_at(block: Block, logit: float, sd: float) -> Array:
    """Return the linear vector of a presence block with a constant predictor."""
    theta, target = np.zeros(block.n_params), logit - block.pools[block.parts[0]].offsets[0]
    theta[block.positions[PRESENCE]] = block.project(PRESENCE, target)
    theta[block.diagonal] = sd
    return block.matrix @ theta


def inflation(layout: Layout, design: Design, linear: Array) -> Array:
    """Return each row's chance of an excess zero, over its random effects."""
    sd = np.linalg.norm(design.loadings(layout, linear, PRESENCE), axis=1)
    return LOGIT.moment(-design.predictor(layout, linear, PRESENCE), sd)


def is_no_better(problem: Problem, mixture: BlockFit, plain: BlockFit) -> bool:
    """Tell whether a mixture has the plain fit as a limit, and gains nothing on it."""
    if not spans(problem.design.fixed[PRESENCE], np.ones(len(problem.y))):
        return False
    noise = 2 * np.hypot(mixture.mcse, plain.mcse) + tolerances.LEAST_MIXTURE_GAIN
    return not mixture.llf > plain.llf + noise


def without_inflation(problem: Problem, part: Part, plain: BlockFit) -> BlockFit:
    """Return the plain fit as the mixture's limit, where presence is undetermined."""
    design, layout = problem.design, problem.layout
    logits = np.full(len(problem.y), _STAND_IN - design.offsets[PRESENCE].min())
    base = plain.base.copy()
    base[layout.slices[PRESENCE]] = np.linalg.lstsq(design.fixed[PRESENCE], logits, None)[0]
    base[abs(base) < 1e-9] = 0
    is_free = np.equal(layout.owners, PRESENCE)
    separated = np.hstack([plain.separated, np.eye(layout.n_params)[:, is_free]])
    return replace(plain, parts=(part,), base=base, separated=separated)


def has_no_inflation(layout: Layout, fit: BlockFit) -> bool:
    """Tell whether a block's fit comes from :func:`without_inflation`."""
    is_mixture = fit.parts[0].form == Form.INFLATED
    return is_mixture and not fit.matrix[layout.slices[PRESENCE]].any()


def with_partial_limits(problem: Problem, fit: BlockFit) -> BlockFit:
    """Mark as separated the coefficients that only rows without inflation feel."""
    layout = problem.layout
    chances = inflation(layout, problem.design, fit.matrix @ fit.theta + fit.base)
    is_open = np.minimum(chances, 1 - chances) > tolerances.NO_INFLATION
    # Inflation that is slight in every row has still beaten the plain fit.
    if is_open.all() or not is_open.any():
        return fit
    null = find_basis(problem.design.fixed[PRESENCE][is_open]).null
    directions = np.eye(layout.n_params)[:, layout.slices[PRESENCE]] @ null
    return replace(fit, separated=np.hstack([fit.separated, directions]))
