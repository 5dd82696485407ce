"""Notes on the parts for zeros and for exact ones."""

import numpy as np
from scipy import special

from zibrmix._arrays import Array
from zibrmix._notes import Note
from zibrmix._wording import list_some
from zibrmix.estimation.mixtures import has_no_inflation
from zibrmix.estimation.rank import orthonormal
from zibrmix.estimation.solution import BlockFit
from zibrmix.estimation.tolerances import STEEP_SD
from zibrmix.families.parts import ABUNDANCE, ONE, PRECISION, PRESENCE, Form
from zibrmix.formula.groups import group_text
from zibrmix.inference.fit import Fit

_UNDETERMINED_VARIANCE = 25.0  # of a coefficient, whose interval then spans e^20
_LEVEL = 0.01  # for each term
_CLUSTERING_Z = 3.5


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
            f"The zero inflation runs to zero: the {layout.family.label} model explains "
            "all the zeros. The fit is valid, and equals the simpler model's, "
            f"{_call(fit, 'none')}. The presence part's estimates are infinite or "
            "arbitrary, and the values shown are placeholders."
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


def ones_notes(fit: Fit) -> list[Note]:
    """Name the terms, fixed or random, that a score test would add to the ones."""
    options = fit.spec.options
    if ONE not in fit.layout.sizes or fit.dataset is None or fit.layout.effects_of(ONE):
        return []
    rows, design = fit.data.y > 0, fit.problem.design
    chances = special.expit(design.predictor(fit.layout, fit.solution.linear, ONE)[rows])
    roots = np.sqrt(np.maximum(chances * (1 - chances), 1e-12))
    residuals = ((fit.data.y[rows] == 1) - chances) / roots
    notes = _clustering_notes(fit, residuals * roots, roots**2)
    if options.one_formula == "1":
        return notes
    own = orthonormal(design.fixed[ONE][rows] * roots[:, None])

    recipe, missing = fit.spec.recipes[ABUNDANCE], []
    for term in (term for term in recipe.terms if term.factors):
        columns = fit.data.matrices[ABUNDANCE][rows][:, recipe.positions(term)]
        both = orthonormal(np.c_[own, columns * roots[:, None]])
        statistic = ((residuals @ both) ** 2).sum() - ((residuals @ own) ** 2).sum()
        df = both.shape[1] - own.shape[1]
        if df and special.chdtrc(df, statistic) < _LEVEL:
            missing.append(term.label)
    if not missing:
        return notes
    terms = " + ".join([*filter(None, [options.one_formula]), *missing])
    remedy = f"one_formula={terms!r}" if options.formula else "those columns in exog_one"
    text = (
        f"The exact ones depend on {list_some(missing)}, which their part lacks, so "
        f"effects on the mean can be hidden or reversed. Pass ones='inflate' with {remedy}."
    )
    return [*notes, Note("specification", text)]


def _clustering_notes(fit: Fit, residuals: Array, variances: Array) -> list[Note]:
    """Say if the residuals of one level agree in sign more than chance allows."""
    for k, grouping in enumerate(fit.data.groupings):
        codes = grouping.codes[fit.data.y > 0]
        products, spread = (
            (np.bincount(codes, x) ** 2 - np.bincount(codes, x**2)).sum() / 2
            for x in (residuals, variances)
        )
        # Under independence, the pairs' products are uncorrelated with mean zero. A few
        # ones make their sum skewed, hence the high bar.
        if products > _CLUSTERING_Z * np.sqrt(max(spread, 1.0)):
            name = group_text(fit.spec.grouped_by[k]) or "subject"
            terms = f"{fit.spec.options.one_formula or 1} + (1 | {name})"
            text = (
                f"The exact ones cluster within {name}, so their part's standard errors "
                f"are too small. Give them a random effect, with one_formula={terms!r}."
            )
            return [Note("specification", text)]
    return []
