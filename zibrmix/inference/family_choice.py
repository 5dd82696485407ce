"""Whether another family would fit the same model clearly better."""

from dataclasses import replace

from zibrmix._notes import Note
from zibrmix.estimation.block import block_parts
from zibrmix.estimation.control import QuadControl, SAEMControl
from zibrmix.estimation.fitting import Settings, fit_block
from zibrmix.estimation.solution import BlockFit
from zibrmix.families import FAMILIES
from zibrmix.families.base import ProportionFamily
from zibrmix.inference.fit import Fit

CLEAR_AIC_GAIN = 10.0


def _abundance_block(fit: Fit, family: ProportionFamily) -> BlockFit:
    """Return the exact maximum-likelihood fit of the block that the family concerns."""
    control = fit.settings.control
    is_exact = control.is_exact if isinstance(control, QuadControl) else control.refine
    if family == fit.layout.family and is_exact and not fit.settings.reml:
        return fit.solution.blocks[0]
    layout = replace(fit.layout, family=family)
    parts = block_parts(layout)[0]
    n_effects = sum(len(layout.effects_of(part.name)) for part in parts)
    control = QuadControl() if n_effects <= 2 else SAEMControl()
    settings = Settings(control, False, fit.settings.seed)
    return fit_block(replace(fit.problem, layout=layout), parts, settings)


def better_family(fit: Fit) -> tuple[str, float] | None:
    """Return the family whose AIC is clearly lower than the fit's, and by how much."""
    present = _abundance_block(fit, fit.layout.family)
    if not present.is_usable:
        return None
    gains = {}
    for name, family in FAMILIES.items():
        if (
            family != fit.layout.family
            and (other := _abundance_block(fit, family)).is_usable
        ):
            gains[name] = 2 * (other.llf - present.llf)  # both have as many parameters
    best = max(gains.items(), key=lambda pair: pair[1], default=None)
    return best if best and best[1] > CLEAR_AIC_GAIN else None


def family_notes(fit: Fit) -> list[Note]:
    """Say if another family is clearly better, with the call that fits it."""
    if (better := better_family(fit)) is None:
        return []
    name, gain = better
    call = f"results.update(family={name!r})"
    if fit.spec.options.formula is None:
        call = f"ZIBRMixed(..., family={name!r}).fit()"
    text = (
        f"The {FAMILIES[name].label} family fits better: its AIC is lower by {gain:.1f}. "
        f"To use it, call {call}."
    )
    return [Note("specification", text)]
