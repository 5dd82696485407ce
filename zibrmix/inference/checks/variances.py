"""Nakagawa's R squared and intraclass correlations, on the scale of each part's link."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import logsumexp

from zibrmix._arrays import Array
from zibrmix.families.links import LOG
from zibrmix.families.parts import ABUNDANCE, Part
from zibrmix.formula.structure import find_structure
from zibrmix.inference.fit import Fit, run_fit
from zibrmix.inference.hypotheses.units import unit_name
from zibrmix.inference.prediction.response import Response


def _null_model(fit: Fit) -> Fit:
    """Refit with an intercept in place of the abundance part's fixed terms."""
    matrix = fit.data.matrices[ABUNDANCE]
    if not np.ptp(matrix, axis=0).any():
        return fit
    # Of columns that are all ones, the structure keeps the first.
    data = replace(fit.data, matrices=fit.data.matrices | {ABUNDANCE: np.ones_like(matrix)})
    return run_fit(fit.spec, data, find_structure(fit.spec, data), fit.settings)


def _log_mean_count(fit: Fit, rows: Array) -> float:
    """Return the null model's b0 + v0 / 2, at the rows' mean exposure.

    b0 is its intercept, and v0 the variance of its random effects.
    """
    null = _null_model(fit)
    design, layout, linear = null.problem.design, null.layout, null.solution.linear
    eta = design.predictor(layout, linear, ABUNDANCE)[rows]
    variance = (design.loadings(layout, linear, ABUNDANCE)[rows] ** 2).sum(axis=1).mean()
    return float(logsumexp(eta) - np.log(len(eta)) + variance / 2)


def variance_components(fit: Fit, part: Part) -> tuple[float, dict[str, float], float]:
    """Return the variance of a part's fixed terms, of each factor, and of the rest."""
    design, layout, linear = fit.problem.design, fit.layout, fit.solution.linear
    response, rows = Response(layout, linear, design, None), part.rows(fit.data.y)
    eta = {name: values[rows] for name, values in response.eta.items()}
    fixed = float(np.var(eta[part.name] - design.offsets[part.name][rows], ddof=1))
    if fit.is_separated[layout.slices[part.name]].any():
        fixed = np.nan  # it would only measure the stand-in for infinity
    squares = (design.loadings(layout, linear, part.name)[rows] ** 2).mean(axis=0)
    random = {
        unit_name(fit.spec, term.grouping): squares[
            layout.effects_over(term.grouping)
        ].sum()
        for term in layout.random_terms
        if term.part == part.name
    }
    if part.law.link == LOG:
        eta[part.name] = np.full(rows.sum(), _log_mean_count(fit, rows))
    return fixed, random, part.residual_variance(eta, design.trials)


def r_squared(fit: Fit) -> pd.DataFrame:
    """Tabulate the share of the fixed terms, and that of fixed and random ones together."""
    rows = {}
    for part in fit.layout.parts:
        fixed, random, residual = variance_components(fit, part)
        explained = fixed + sum(random.values())
        rows[part.name] = np.array([fixed, explained]) / (explained + residual)
    return pd.DataFrame.from_dict(
        rows, "index", columns=["marginal", "conditional"]
    ).rename_axis("part")


def intraclass_correlations(fit: Fit) -> pd.DataFrame:
    """Tabulate each factor's share of the variance: without the fixed terms', and with."""
    rows = []
    for part in fit.layout.parts:
        fixed, random, residual = variance_components(fit, part)
        total = sum(random.values()) + residual
        rows += [
            (part.name, name, v / total, v / (total + fixed)) for name, v in random.items()
        ]
    table = pd.DataFrame(rows, columns=["part", "factor", "adjusted", "unadjusted"])
    return table.set_index(["part", "factor"])
