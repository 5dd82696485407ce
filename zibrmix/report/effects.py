"""The table that a summary opens with: each term's score test, and each ratio."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from zibrmix._wording import list_some
from zibrmix.estimation.deadline import check_deadline, until
from zibrmix.families.parts import ABUNDANCE
from zibrmix.inference.family_choice import working_fit
from zibrmix.inference.fit import Fit
from zibrmix.inference.hypotheses.null_fits import NullFits
from zibrmix.inference.hypotheses.terms import JOINT, Hypothesis, list_hypotheses
from zibrmix.inference.hypotheses.units import too_few_texts
from zibrmix.inference.intervals.contrasts import Contrast, column_contrasts
from zibrmix.inference.intervals.effects import estimate_effect, measure_of
from zibrmix.inference.score.tests import ScoreTests
from zibrmix.report.ratios import has_basis, measure_titles

Row = tuple[list[float], str]  # the ratio, its limits and the p-value; then the status


def _test_row(hypothesis: Hypothesis, tests: ScoreTests) -> Row:
    scores = tests.test(hypothesis)
    return [np.nan, np.nan, np.nan, scores.pvalue], scores.status


def _ratio_row(contrast: Contrast, part: str, alpha: float, tests: ScoreTests) -> Row:
    effect = estimate_effect(tests, part, contrast.weights[part], alpha)
    with np.errstate(over="ignore"):
        ratios = np.exp([effect.estimate, effect.ci_lower, effect.ci_upper])
    return [*ratios, effect.pvalue], effect.status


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
        tests = ScoreTests(NullFits(fit), working_fit(fit))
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
    columns = ["ratio", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]", "pvalue"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns) if rows else None
    return table, notes, too_few_texts(fit.spec, fit.data, hypotheses)
