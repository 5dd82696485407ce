"""Nakagawa's R squared and intraclass correlations, on the scale of each part's link."""

import numpy as np
import pandas as pd

from zibrmix.families.parts import PRECISION, Part
from zibrmix.inference.fit import Fit
from zibrmix.inference.hypotheses.units import unit_name
from zibrmix.inference.prediction.response import Response


def variance_components(fit: Fit, part: Part) -> tuple[float, dict[str, float], float]:
    """Return the variance of a part's fixed terms, of each factor, and of the rest."""
    design, layout, linear = fit.problem.design, fit.layout, fit.solution.linear
    response, rows = Response(layout, linear, design, None), part.rows(fit.data.y)
    eta, log_precision = response.eta[part.name][rows], response.eta[PRECISION][rows]
    fixed = float(np.var(eta - design.offsets[part.name][rows], ddof=1))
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
    return fixed, random, part.law.residual_variance(eta, log_precision, design.trials)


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
