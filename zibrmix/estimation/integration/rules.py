"""The choice of a block's integration rule."""

from enum import IntEnum

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.steps import Point
from zibrmix.estimation.blocks.block import Block, block_parts
from zibrmix.estimation.blocks.outer_block import OuterBlock
from zibrmix.estimation.control import Control, QuadControl, SAEMControl
from zibrmix.estimation.integration.axes import AxisGrid
from zibrmix.estimation.integration.likelihood import (
    LADDERS,
    AdaptedGrid,
    ClosedForm,
    FixedGrid,
    FrugalGrid,
    ImportanceSample,
    Likelihood,
    StableGrid,
    sharpened,
)
from zibrmix.estimation.integration.nodes import MOST_GRID_NODES
from zibrmix.estimation.integration.outer_rules import (
    GRID_LADDERS,
    OuterClosedForm,
    OuterGrid,
    OuterLaplace,
    OuterSample,
)
from zibrmix.estimation.integration.serial import SerialGrid
from zibrmix.estimation.problem import Layout
from zibrmix.exceptions import ZIBRError


class Accuracy(IntEnum):
    """What a rule is for."""

    ROUGH = 0  # finding the way to a maximum
    SCORES = 1  # score tests, and the limits of their intervals
    FIT = 2
    TIGHT = 3  # more exact than a fit needs


# The tolerances of the log-likelihood, by accuracy.
_GRIDS = {  # by the number of effects
    1: (1e-3, 1e-3, 2e-4, 1e-8),  # a nearly separated presence needs the second
    2: (4e-3, 4e-3, 4e-3, 1e-5),
    3: (4e-3, 4e-3, 4e-3, 1e-3),
}
_EACH_AXIS = (1e-3, 1e-3, 1e-3, 1e-4)
_SERIAL = (4e-3, 0.05, 4e-3, 1e-4)  # of the coarser of two rules; the finer is used
_OUTER_GRID, _OUTER_MCSE = (1e-3, 1e-3, 1e-3, 1e-5), (0.05, 0.05, 0.005, 0.002)
_DRAWS_FOR_SCORES = 128  # more are asked for only on the way to an infinite limit


def exact_control(q: int) -> Control:
    """Return the fastest exact method for Newton steps over q effects."""
    return QuadControl() if q <= 2 else SAEMControl()


def make_rule(
    block: Block,
    accuracy: Accuracy = Accuracy.FIT,
    control: Control | None = None,
    seed: np.random.Generator | list[int] | int = 0,
) -> Likelihood:
    """Return the rule that ``control`` asks for, or else the fastest of that accuracy."""
    if isinstance(block, OuterBlock):
        wanted = control.mcse_tolerance if isinstance(control, SAEMControl) else None
        return _outer_rule(block, accuracy, wanted or _OUTER_MCSE[accuracy], seed)
    if block.process:
        return SerialGrid(block, _SERIAL[accuracy], rung=int(accuracy > Accuracy.ROUGH))
    if block.closed_form:
        return ClosedForm(block)
    if not block.q or not len(block.subjects):
        return FixedGrid(block, 1)
    if isinstance(control, QuadControl) and not control.is_exact:
        return (AdaptedGrid if control.adaptive else FixedGrid)(
            block, control.n_nodes or 30
        )
    # Some of several effects may have no variance, and then need few nodes.
    goes_by_axes = block.q in (3, 4) and not block.is_mixture
    has_grid = block.q <= (3 if accuracy == Accuracy.TIGHT else 2) or goes_by_axes
    if isinstance(control, SAEMControl):
        is_asked = control.n_importance or control.mcse_tolerance or not control.refine
        has_grid = (prefers_a_grid(block) or goes_by_axes) and not is_asked
    elif control is None:
        control = SAEMControl(n_importance=1024 if accuracy == Accuracy.ROUGH else None)
    if isinstance(control, SAEMControl) and not has_grid:
        return ImportanceSample(block, control, np.random.default_rng(seed))
    if accuracy == Accuracy.ROUGH:
        sizes = (24, 10) if block.is_mixture else (8, 4, 3, 3)
        return FixedGrid(block, sizes[block.q - 1], mode_tolerance=1e-2)
    if goes_by_axes:
        return AxisGrid(block, _EACH_AXIS[accuracy])
    mode_tolerance = 1e-2 if accuracy == Accuracy.SCORES else 1e-6
    return StableGrid(block, _GRIDS[min(block.q, 3)][accuracy], mode_tolerance)


def prefers_a_grid(block: Block) -> bool:
    """Tell whether a grid is faster than chains and draws, as well as more exact.

    Draws need long to find the cliffs of a mixture's posteriors, and chains to settle on
    counts.
    """
    return block.q <= 2 if block.is_mixture else block.q == 1 and block.law.has_heavy_tails


def _outer_rule(
    block: OuterBlock,
    accuracy: Accuracy,
    mcse: float,
    seed: np.random.Generator | list[int] | int,
) -> Likelihood:
    inner, error = block.inner, _OUTER_GRID[accuracy]
    own: Likelihood
    if inner.process:
        own = SerialGrid(inner, 4 * error, rung=int(accuracy > Accuracy.ROUGH))
    elif inner.closed_form:
        own = ClosedForm(inner)
    elif inner.q not in LADDERS:
        raise ZIBRError(
            f"With several grouping factors, the finest can have {max(LADDERS)} random "
            f"effects that are integrated together, not {inner.q}."
        )
    elif inner.q > 1 and not inner.is_mixture:
        own = AxisGrid(inner, 4 * error, mode_tolerance=1e-2)
    else:
        own = FrugalGrid(inner, error * (2 if inner.q == 1 else 10), mode_tolerance=1e-2)
    if accuracy == Accuracy.ROUGH:
        return OuterLaplace(block, own)
    if inner.closed_form:
        return OuterClosedForm(block, own)
    if block.dimension in GRID_LADDERS:
        return OuterGrid(block, own, error)
    most_draws = _DRAWS_FOR_SCORES if accuracy == Accuracy.SCORES else None
    return OuterSample(block, own, mcse, np.random.default_rng(seed), most_draws)


def exact_point(block: Block, theta: Array, accuracy: Accuracy = Accuracy.TIGHT) -> Point:
    """Evaluate the likelihood, with the same nodes on every call."""
    rule = make_rule(block, accuracy)
    return sharpened(rule, rule(theta))


def check_control(layout: Layout, control: Control) -> None:
    """Refuse a control that some block of a model cannot follow."""
    is_saem = isinstance(control, SAEMControl)
    is_paper = isinstance(control, SAEMControl) and control.algorithm == "paper"
    if layout.serial_terms and (is_paper or not control.is_exact):
        raise ZIBRError(
            "A serial process is always integrated exactly, so it takes neither a set "
            "number of nodes nor SAEM without refinement. Use the default control."
        )
    for parts in block_parts(layout):
        effects = layout.effects_in(parts)
        if len({layout.effect_terms[a].grouping for a in effects}) > 1:
            if is_paper or not (is_saem or control.is_exact):
                raise ZIBRError(
                    "A set number of nodes, and the paper's algorithm, take one grouping "
                    "factor. With several, use the default control, which is exact."
                )
        elif isinstance(control, QuadControl):
            is_too_large = len(effects) > max(LADDERS)
            if not control.is_exact:
                is_too_large = (control.n_nodes or 30) ** len(effects) > MOST_GRID_NODES
            if is_too_large and not (
                layout.has_closed_form(parts) or layout.process_of(parts)
            ):
                raise ZIBRError(
                    f"Quadrature over {len(effects)} random effects for each subject needs "
                    "too large a grid. Use method='saem', which handles them."
                )
