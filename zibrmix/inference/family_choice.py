"""The same model in other families: whether one fits better, and which to test with."""

from dataclasses import replace

import numpy as np

from zibrmix._notes import ADVICE, Note
from zibrmix.estimation.blocks.block import block_parts
from zibrmix.estimation.blocks.outer_block import make_block
from zibrmix.estimation.fitting import Settings, fit_block
from zibrmix.estimation.integration.rules import (
    exact_control,
)
from zibrmix.estimation.optimise.search import rough_maximum
from zibrmix.families import FAMILIES, families_for, links_of
from zibrmix.families.parts import ABUNDANCE
from zibrmix.formula.specification import Specification
from zibrmix.formula.structure import Structure, find_structure
from zibrmix.inference.fit import Fit

CLEAR_AIC_GAIN = 10.0
_CLOSE_CALL = 10.0  # far beyond the error of a rough fit's AIC


def _model_in(fit: Fit, name: str) -> tuple[Specification, Structure]:
    """Return the fit's model with another law, which may have a parameter more."""
    spec = replace(fit.spec, options=fit.spec.options.in_family(name))
    if FAMILIES[name].has_precision != fit.layout.family.has_precision:
        return spec, find_structure(spec, fit.data)
    return spec, replace(fit.structure, layout=replace(fit.layout, family=spec.family))


def in_family(fit: Fit, name: str) -> Fit:
    """Return the fit with its abundance block at that family's exact maximum."""
    is_exact = fit.settings.control.is_exact and not fit.settings.reml
    if name == fit.layout.family.name and is_exact:
        return fit
    if name not in fit.relatives:
        spec, structure = _model_in(fit, name)
        layout, problem = structure.layout, structure.problem(fit.data)
        parts = block_parts(layout)[0]
        n_effects = len(layout.effects_in(parts))
        settings = Settings(exact_control(n_effects), False, fit.settings.seed)
        blocks = (fit_block(problem, parts, settings), *fit.solution.blocks[1:])
        solution = replace(fit.solution, layout=layout, blocks=blocks, covariances={})
        if fit.solution.blocks[0].rule is None:
            solution = solution.without_rules()
        fit.relatives[name] = replace(
            fit, spec=spec, structure=structure, solution=solution
        )
    return fit.relatives[name]


def aic_gain(fit: Fit, name: str) -> float:
    """Return how much lower another family's AIC is, or 0 if either fit is in doubt."""
    if ABUNDANCE not in fit.layout.sizes:
        return 0.0
    present, other = (in_family(fit, each) for each in (fit.layout.family.name, name))
    blocks = present.solution.blocks[0], other.solution.blocks[0]
    if not all(block.is_usable for block in blocks):
        return 0.0
    return 2 * (blocks[1].llf - blocks[0].llf - other.layout.n_params + fit.layout.n_params)


def _rough_aic_gain(fit: Fit, name: str) -> float:
    """Return :func:`aic_gain` to within a few units, or NaN where no cheap fit will do.

    A gain that is beyond a close call may be given as a lower bound.
    """
    present = fit.solution.blocks[0]
    is_simple = len(present.locations) == len(fit.layout.effects_in(present.parts)) == 1
    is_simple &= len(fit.problem.groupings) == 1 and not present.separated.size
    if not (is_simple and present.is_usable) or name in fit.relatives:
        return np.nan
    structure = _model_in(fit, name)[1]
    block = make_block(structure.problem(fit.data), block_parts(structure.layout)[0])
    to_beat = in_family(fit, fit.layout.family.name).solution.blocks[0].llf
    to_beat += structure.layout.n_params - fit.layout.n_params
    enough = to_beat + (CLEAR_AIC_GAIN + _CLOSE_CALL) / 2
    end = rough_maximum(block, enough)
    if end.value > enough:
        return 2 * (end.value - to_beat)
    is_near = end.remaining_gain < 1
    return 2 * (end.value + end.remaining_gain - to_beat) if is_near else np.nan


def better_family(fit: Fit) -> str | None:
    """Name a family for the same kind of response whose AIC is clearly lower, if any."""
    own, gains = fit.layout.family, {}
    if not own.has_precision and max(fit.solution.n_levels, default=0) == fit.counts.rows:
        return None  # an effect for each row already does what a rival's precision would
    for other in families_for(own.support):
        # A special case of the fit's own family cannot be clearly better.
        is_within = other.name in (own.name, own.limit, own.special_case)
        has_link = own.link.name in links_of(other)
        if other.is_rival and has_link and not is_within and other.cuts == own.cuts:
            gain = _rough_aic_gain(fit, other.name)
            is_clear = abs(gain - CLEAR_AIC_GAIN) > _CLOSE_CALL
            gains[other.name] = gain if is_clear else aic_gain(fit, other.name)
    best = max(gains, key=gains.__getitem__, default=None)
    return best if best and gains[best] > CLEAR_AIC_GAIN else None


def working_fit(fit: Fit) -> Fit:
    """Return the fit to take scores from: the working family's, if there is one."""
    name = fit.layout.family.working_family
    if name is None or ABUNDANCE not in fit.layout.sizes:
        return fit
    return in_family(fit, name)


def family_notes(fit: Fit) -> list[Note]:
    """Say if another family is clearly better, with the call that fits it."""
    if fit.dataset is None or (name := better_family(fit)) is None:
        return []
    call = f"results.update(family={name!r})"
    if fit.spec.options.formula is None:
        call = f"ZIBRMixed(..., family={name!r}).fit()"
    text = (
        f"The {FAMILIES[name].label} family fits better: its AIC is lower by "
        f"{aic_gain(fit, name):.1f}. To use it, call {call}."
    )
    return [Note(ADVICE, text)]
