"""The summary of one fit, which opens with each term's score test and each ratio."""

from collections.abc import Callable
from functools import partial
from time import thread_time

import numpy as np
import pandas as pd

from zibrmix._notes import ADVICE
from zibrmix._wording import join_words, list_some
from zibrmix.estimation.control import SAEMControl
from zibrmix.estimation.deadline import check_deadline, until
from zibrmix.families.parts import ABUNDANCE
from zibrmix.families.supports import NUMBERS
from zibrmix.inference.checks.notes import all_notes
from zibrmix.inference.fit import Fit
from zibrmix.inference.hypotheses.terms import JOINT, Hypothesis, list_hypotheses
from zibrmix.inference.hypotheses.units import too_few_texts, unit_name
from zibrmix.inference.hypotheses.wald import parameter_table
from zibrmix.inference.intervals.contrasts import Contrast, column_contrasts
from zibrmix.inference.intervals.effects import estimate_effect, measure_of
from zibrmix.inference.score.tests import ScoreTests
from zibrmix.report.document import Summary
from zibrmix.report.ratios import as_shown, has_basis, measure_titles

# With the step that is under way, a summary stays within a second or ten fits.
_LEAST_SECONDS, _MOST_FITS = 0.7, 6
Row = tuple[list[float], str]  # the ratio, its limits and the p-value; then the status


def method_name(fit: Fit) -> str:
    """Name how the likelihood was maximised."""
    control = fit.settings.control
    ran_chains = any(any(block.phase_lengths[1:3]) for block in fit.solution.blocks)
    if all(fit.layout.has_closed_form(block.parts) for block in fit.solution.blocks):
        name = "closed form"
    elif not fit.layout.q:
        name = "Newton"
    elif fit.layout.serial_terms:
        name = "filter and quadrature"
    elif not ran_chains and (
        len(fit.solution.n_levels) > 1 or isinstance(control, SAEMControl)
    ):
        name = "quadrature and sampling" if fit.solution.mcse else "quadrature"
    elif isinstance(control, SAEMControl):
        name = "SAEM, paper" if control.algorithm == "paper" else "SAEM"
    elif control.is_exact:
        name = "quadrature"
    elif control.adaptive:
        name = "Laplace" if control.n_nodes == 1 else f"{control.n_nodes} nodes"
    else:
        name = f"{control.n_nodes or 30} fixed nodes"
    return f"{'REML' if fit.settings.reml else 'ML'} ({name})"


def _groups(fit: Fit) -> str:
    texts = []
    for name, sizes in zip(fit.spec.grouping_names, fit.counts.groupings, strict=True):
        span = "-".join(map(str, dict.fromkeys([sizes.smallest, sizes.largest])))
        text = f"{sizes.levels} of {span} rows each"
        texts.append(f"{text} ({name})" if name else text)
    return "; ".join(texts) or "none"


def _covariance(fit: Fit) -> str:
    if np.isinf(fit.df):
        return "model-based"
    text = f"{fit.cov_type}, t({fit.df})"
    if len(fit.spec.grouped_by) > 1:
        text += f", by {unit_name(fit.spec, fit.solution.unit_grouping)}"
    return text


def _facts(fit: Fit) -> dict[str, str]:
    counts, options, solution = fit.counts, fit.spec.options, fit.solution
    facts = {
        "Formula": " ".join(options.formula.split()) if options.formula else None,
        "Response": None if options.formula else fit.spec.response,
        "Groups": _groups(fit),
        "Rows": str(counts.rows),
        "Rows dropped": f"{counts.dropped} (missing)" if counts.dropped else "0",
        "Zeros": f"{counts.zeros} ({counts.zeros / counts.rows:.1%})"
        if fit.layout.family.support is not NUMBERS
        else None,
        "Ones": str(counts.ones)
        if options.ones == "inflate" or fit.layout.family.cuts
        else None,
        "Method": method_name(fit),
        "Converged": "yes" if solution.converged else "NO",
        "Log-likelihood": f"{solution.llf:.3f}",
        "Its MC error": f"{solution.mcse:.1g}" if solution.mcse else None,
        "AIC": f"{fit.aic:.2f}",
        "BIC": f"{fit.bic:.2f}",
        "Covariance": _covariance(fit),
    }
    return {name: value for name, value in facts.items() if value is not None}


def summarise(fit: Fit, alpha: float, exponentiate: bool, with_effects: bool) -> Summary:
    """Lay out the header, the effects, the model's parameters and the notes."""
    began, allowed = thread_time(), max(_LEAST_SECONDS, _MOST_FITS * fit.seconds)
    letter = "z" if np.isinf(fit.df) else "t"
    estimate = "exp(coef)" if exponentiate else "coef"
    limits = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
    table = parameter_table(fit, alpha, exponentiate)
    table.columns = [estimate, "std err", letter, f"P>|{letter}|", *limits]
    layout, sections = fit.layout, {}
    for name, rows in layout.slices.items():
        if fit.is_coefficient[rows].any():
            title = layout.part_of(name).titles[name]
            sections[title] = table.iloc[rows].set_axis(list(fit.structure.columns[name]))

    rest, headings = list(range(layout.n_fixed, layout.n_params)), []
    if rest:
        headings.append("variance components")
    for j, parameter in layout.parameters.items():
        if j not in rest:
            rest.append(j)
            headings.append(parameter.meaning)
    if rest:
        components = table.iloc[rest][[estimate, "std err", *limits]]
        title = join_words(dict.fromkeys(headings))
        sections[title.capitalize()] = components.rename(columns={estimate: "estimate"})
    notes = all_notes(fit, began + allowed / 2)
    effects, texts, alerts = (
        effects_overview(fit, alpha, began + allowed) if with_effects else (None, [], [])
    )
    texts += [note.text for note in notes]
    advice = [note.text for note in notes if note.kind == ADVICE]
    title = f"{fit.spec.title} mixed model"
    return Summary(
        title, _facts(fit), sections, texts, alerts, advice, effects, is_model_based=True
    )


def _test_row(hypothesis: Hypothesis, tests: ScoreTests) -> Row:
    scores = tests.test(hypothesis)
    return [np.nan, np.nan, np.nan, scores.pvalue], scores.status


def _ratio_row(contrast: Contrast, part: str, alpha: float, tests: ScoreTests) -> Row:
    effect = estimate_effect(tests, part, contrast.weights[part], alpha)
    sizes = as_shown(tests.fit.spec, [effect.estimate, effect.ci_lower, effect.ci_upper])
    return [*sizes, effect.pvalue], effect.status


def _wanted_rows(
    fit: Fit, hypotheses: list[Hypothesis], alpha: float
) -> tuple[dict[str, Callable[[ScoreTests], Row]], list[str]]:
    """Return how to make each row, and the names of those that are tests alone."""
    spec, rows, tests = fit.spec, dict[str, Callable[[ScoreTests], Row]](), []
    titles = measure_titles(spec, fit.data.y)
    for h in hypotheses:
        contrasts = [
            each for each in column_contrasts(spec, [h]) if not has_basis(spec, each)
        ]
        if spec.options.link == "probit" and h.part == ABUNDANCE:
            contrasts = []  # the exponential would mean nothing
        # A single ratio's p-value is the term's own.
        if len(contrasts) != 1 and (h.part != JOINT or len(h.within(fit)) > 1):
            tests.append(f"{h.term}: {h.part} test")
            rows[tests[-1]] = partial(_test_row, h)
        for each in contrasts:
            title = titles[measure_of(spec, h.part)]
            name = f"{each.label}: {title[0].lower()}{title[1:]}"
            rows[name] = partial(_ratio_row, each, h.part, alpha)
    return rows, tests


def effects_overview(
    fit: Fit, alpha: float, deadline: float
) -> tuple[pd.DataFrame | None, list[str], list[str]]:
    """Return as much of the table as there is time for, its notes, and any alerts."""
    hypotheses = [h for h in list_hypotheses(fit.spec, None) if h.within(fit)]
    if not hypotheses:
        return None, [], []
    if fit.dataset is None:
        return None, ["There is no table of effects, since the data were removed."], []
    wanted, first = _wanted_rows(fit, hypotheses, alpha)
    found: dict[str, Row] = {}
    with until(deadline):
        tests = ScoreTests.of(fit)
        for name in dict.fromkeys([*first, *wanted]):
            check_deadline()
            found[name] = wanted[name](tests)
    by_status: dict[str, list[str]] = {}
    for name, (_, status) in found.items():
        by_status.setdefault(status, []).append(name)
    notes = [
        f"Effects with the status {status}: {list_some(names, 4)}."
        for status, names in by_status.items()
        if status != "ok"
    ]
    if left_out := [name for name in wanted if name not in found]:
        notes.append(
            f"To stay quick, the summary left out {len(left_out)} of {len(wanted)} rows of "
            f"effects: {list_some(left_out, 3)}. effect_sizes() and "
            "score_test_terms() give them all."
        )
    rows = {name: found[name][0] for name in wanted if name in found}
    size = "ratio" if fit.layout.family.has_ratios else "estimate"
    columns = [size, f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]", "pvalue"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns) if rows else None
    return table, notes, too_few_texts(fit.spec, fit.data, hypotheses)
