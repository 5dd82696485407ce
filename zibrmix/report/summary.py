"""The summary of one fit."""

import numpy as np

from zibrmix.estimation.control import SAEMControl
from zibrmix.inference.fit import Fit
from zibrmix.inference.notes import all_notes
from zibrmix.inference.wald import parameter_table
from zibrmix.report.document import Summary

_TITLES = {
    "abundance": "Abundance: logit of the mean of y, given 0 < y < 1",
    "presence": "Presence: logit of P(y > 0), the opposite sign to a zero-inflation model",
    "one": "Exact ones: logit of P(y = 1), given y > 0",
    "precision": "Precision: log of phi",
}


def method_name(fit: Fit) -> str:
    """Name how the likelihood was maximised."""
    control = fit.settings.control
    if not fit.layout.q:
        name = "Newton"
    elif isinstance(control, SAEMControl):
        name = "SAEM" + ", paper" * (control.algorithm == "paper")
    elif control.is_exact:
        name = "quadrature"
    elif control.adaptive:
        name = "Laplace" if control.n_nodes == 1 else f"{control.n_nodes} nodes"
    else:
        name = f"{control.n_nodes or 30} fixed nodes"
    return f"{'REML' if fit.settings.reml else 'ML'} ({name})"


def _facts(fit: Fit) -> dict[str, str]:
    counts, options, solution = fit.counts, fit.spec.options, fit.solution
    sizes = "-".join(map(str, dict.fromkeys([counts.smallest_group, counts.largest_group])))
    facts = {
        "Formula": " ".join(options.formula.split()) if options.formula else None,
        "Response": None if options.formula else fit.spec.response,
        "Groups": f"{counts.groups} of {sizes} rows each"
        + f" ({fit.spec.group})" * bool(fit.spec.group)
        if counts.groups
        else "none",
        "Rows": str(counts.rows),
        "Rows dropped": f"{counts.dropped}" + " (missing)" * bool(counts.dropped),
        "Zeros": f"{counts.zeros} ({counts.zeros / counts.rows:.1%})",
        "Ones": str(counts.ones) if options.ones == "inflate" else None,
        "Method": method_name(fit),
        "Converged": "yes" if solution.converged else "NO",
        "Log-likelihood": f"{solution.llf:.3f}",
        "Its MC error": f"{solution.mcse:.1g}" if solution.mcse else None,
        "AIC": f"{fit.aic:.2f}",
        "BIC": f"{fit.bic:.2f}",
        "Covariance": "model-based" if np.isinf(fit.df) else f"{fit.cov_type}, t({fit.df})",
    }
    return {name: value for name, value in facts.items() if value is not None}


def summarise(fit: Fit, alpha: float, exponentiate: bool) -> Summary:
    """Lay out the header, a table for each part, the variance components and the notes."""
    letter = "z" if np.isinf(fit.df) else "t"
    estimate, limits = (
        "exp(coef)" if exponentiate else "coef",
        [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"],
    )
    table = parameter_table(fit, alpha, exponentiate)
    table.columns = [estimate, "std err", letter, f"P>|{letter}|", *limits]
    sections = {
        _TITLES[part]: table.iloc[own].set_axis(list(fit.structure.columns[part]))
        for part, own in fit.layout.slices.items()
        if fit.is_coefficient[own].any()
    }
    rest = table.loc[~fit.is_coefficient, [estimate, "std err", *limits]]
    present = ["Variance components"] * bool(fit.layout.q) + [
        "precision"
    ] * fit.layout.constant_precision
    if present:
        rest = rest.rename(columns={estimate: "estimate"})
        sections[" and ".join(present).capitalize()] = rest.iloc[
            np.argsort(rest.index == "phi", kind="stable")
        ]
    notes = [note.text for note in all_notes(fit)]
    return Summary("Zero-inflated Beta mixed model", _facts(fit), sections, notes)
