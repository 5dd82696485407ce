"""Checks that the exact ones do not depend on what their part lacks."""

import numpy as np
from scipy import special

from zibrmix._arrays import Array
from zibrmix._notes import Note
from zibrmix._wording import list_some
from zibrmix.estimation.rank import orthonormal
from zibrmix.families.parts import ABUNDANCE, ONE
from zibrmix.formula.groups import group_text
from zibrmix.inference.fit import Fit

_LEVEL = 0.01  # for each term
_CLUSTERING_Z = 3.5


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
