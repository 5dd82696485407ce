"""Notes on the limits that counts with a zero part run to, in place of a maximum."""

import numpy as np

from zibrmix._arrays import Array
from zibrmix._notes import Note
from zibrmix.estimation.mixtures import has_no_inflation
from zibrmix.estimation.solution import BlockFit
from zibrmix.estimation.tolerances import STEEP_SD
from zibrmix.families.parts import ABUNDANCE, PRECISION, PRESENCE, Form
from zibrmix.inference.fit import Fit

_UNDETERMINED_VARIANCE = 25.0  # of a coefficient, whose interval then spans e^20


def _call(fit: Fit, zeros: str) -> str:
    if fit.spec.options.formula is None:
        return f"ZIBRMixed(..., zeros={zeros!r}).fit()"
    return f"results.update(zeros={zeros!r})"


def inflation_notes(fit: Fit) -> tuple[list[Note], Array]:
    """Say where the inflation runs to zero, and mask the parameters that this explains."""
    layout, block = fit.layout, fit.solution.blocks[0]
    is_explained = np.zeros(layout.n_params, dtype=bool)
    if block.parts[0].form != Form.INFLATED:
        return [], is_explained
    presence = layout.slices[PRESENCE]
    if has_no_inflation(layout, block):
        is_explained[presence] = is_explained[layout.n_fixed :] = True
        text = (
            f"The zero inflation runs to zero: the {layout.family.label} law explains all "
            "the zeros. The fit is valid, and equals the simpler model's, "
            f"{_call(fit, 'none')}. The presence part's estimates are infinite or "
            "arbitrary, and the values shown only stand in."
        )
        return [Note("separation", text)], is_explained
    # Rows that were left out as certain leave a direction that theta does not have.
    is_explained[presence] = fit.is_separated[presence] & block.matrix[presence].any(axis=1)
    if not is_explained.any() or not block.is_stationary:
        return [], is_explained
    names = fit.list_names(is_explained)
    text = (
        f"The zero inflation runs to zero, or to one, in some rows, so the estimates of "
        f"{names} are infinite or arbitrary, and their Wald statistics are withheld. The "
        "other estimates and the log-likelihood are valid. Give the presence part fewer "
        f"terms, or try {_call(fit, 'none')}."
    )
    return [Note("separation", text)], is_explained


def runaway_inflation_notes(fit: Fit, block: BlockFit) -> list[Note]:
    """Say if the excess zeros belong to whole subjects, and not to rows."""
    layout = fit.layout
    effects = layout.effects_of(PRESENCE)
    rows = [
        j
        for j, (a, _) in enumerate(layout.cholesky.entries, layout.n_fixed)
        if a in effects
    ]
    largest_sd = abs(block.theta[block.matrix[rows].any(axis=0)]).max(initial=0)
    if block.parts[0].form != Form.INFLATED or largest_sd <= STEEP_SD:
        return []
    text = (
        "The zero inflation did not converge: its standard deviation grows beyond what "
        "can be integrated, because some subjects have only excess zeros and the others "
        "next to none. The presence part's estimates mean nothing, and the others are "
        "those where the search stopped. "
        f"Leave out its random effect, or try {_call(fit, 'none')}."
    )
    return [Note("not_converged", text)]


def truncation_notes(fit: Fit) -> list[Note]:
    """Say if counts above a hurdle have a longer tail than their law can have."""
    layout, solution = fit.layout, fit.solution
    if layout.parts[0].form != Form.TRUNCATED or PRECISION not in layout.sizes:
        return []
    block, rows = solution.blocks[0], layout.slices[ABUNDANCE]
    variances = np.diag(block.covariance)[block.matrix[rows].any(axis=0)]
    if not (block.flat[rows].any() or (variances > _UNDETERMINED_VARIANCE).any()):
        return []
    text = (
        "The counts above zero have so long a tail that the mean before truncation runs "
        "to zero, where they follow a logarithmic series. The log-likelihood is valid, but "
        "the abundance part's intercept and the precision are arbitrary, and its other "
        f"coefficients are no ratios of means. Try {_call(fit, 'none')}."
    )
    return [Note("unidentified", text)]
