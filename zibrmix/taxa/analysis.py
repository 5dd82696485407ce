"""One taxon's fit and tests, as plain rows. Trouble becomes a status, never an error."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from zibrmix._arrays import Array
from zibrmix.estimation.mixtures import has_no_inflation
from zibrmix.exceptions import ZIBRError
from zibrmix.families.parts import ABUNDANCE, ONE, PRECISION, PRESENCE
from zibrmix.inference.checks.notes import fit_notes
from zibrmix.inference.checks.zero_parts import ones_notes
from zibrmix.inference.family_choice import better_family
from zibrmix.inference.fit import Fit
from zibrmix.inference.hypotheses.null_fits import NullFits
from zibrmix.inference.hypotheses.ratio_tests import ratio_test
from zibrmix.inference.hypotheses.terms import JOINT, Hypothesis
from zibrmix.inference.hypotheses.wald import WALD_COLUMNS, parameter_rows
from zibrmix.inference.intervals.contrasts import MEASURED
from zibrmix.inference.intervals.effects import OVERALL, measure_of
from zibrmix.inference.prediction.predictor import Predictor
from zibrmix.inference.score.pvalues import Draws
from zibrmix.inference.score.relabelling import N_DRAWS, Relabelling
from zibrmix.inference.score.tests import ScoreTests
from zibrmix.taxa.effects import Testers, effect_rows
from zibrmix.taxa.reference import WHOLE_TERM, Reference
from zibrmix.taxa.study import Study
from zibrmix.taxa.taxon import Taxon

TEST_COLUMNS = ["term", "part", "statistic", "df", "pvalue_lrt", "status"]
COEFFICIENT_COLUMNS = ["parameter", "part", "column", *WALD_COLUMNS, "status"]
NOT_LISTED = "not_listed"  # the status of a taxon that was only screened
FLAGS = {
    "ones": "Taxa that are exactly 1 in some samples got a part for those",
    "ones_differ": "The exact ones depend on terms that their part lacks",
    "squeezed": "Taxa that are exactly 1 in some samples were squeezed",
}


@dataclass(frozen=True)
class Outcome:
    """What is kept of a taxon. Its score tests wait for the other taxa's draws."""

    status: str
    message: str
    tests: list[list[Any]]
    draws: list[dict[str, Draws]]  # for each row of the tests
    coefficients: list[list[Any]]
    effects: list[list[Any]]
    better_family: str = ""
    flags: list[str] = field(default_factory=list)


def analyse(
    study: Study, name: Any, proportions: Array, n_draws: int, in_detail: bool = True
) -> Outcome:
    """Score a taxon's hypotheses and, ``in_detail``, add its fit and its effect sizes."""
    # A test against a reference, or of the precision, needs the taxon's own fit.
    if study.references or any(PRECISION in h.columns for h in study.hypotheses):
        in_detail = True
    try:
        return _outcome(Taxon(study, name, proportions, in_detail), n_draws)
    except Exception as error:  # one taxon must not sink the run
        if not in_detail:  # the whole analysis says what went wrong
            return analyse(study, name, proportions, n_draws)
        cause = "" if isinstance(error, ZIBRError) else f"{type(error).__name__}: "
        return _without_fit(study, "failed", f"{cause}{error}")


def _outcome(taxon: Taxon, n_draws: int) -> Outcome:
    study, fit, cache = taxon.study, taxon.fit, dict[Hashable, Any]()
    # An effect's own p-value takes all of the draws, and the pool only the first.
    n_wanted = N_DRAWS if taxon.in_detail else n_draws
    relabelling = Relabelling(taxon.dataset, study.settings.seed, n_wanted)
    scores, reach = None, {ABUNDANCE: 1.0}
    if fit and taxon.tested:
        scores = ScoreTests(NullFits(taxon.tested, cache=cache), fit, relabelling)
        reach = _reach(study, fit)
    overall: ScoreTests | str = "failed" if taxon.dataset.y.any() else "absent"
    if (not fit or measure_of(taxon.spec, ABUNDANCE) != OVERALL) and taxon.overall:
        overall = ScoreTests(NullFits(taxon.overall, True), taxon.overall, relabelling)
    hypotheses = study.hypotheses_of(taxon.spec)
    draws = _draws(study, hypotheses, scores, overall, reach, n_draws)
    if not taxon.in_detail:
        return replace(_without_fit(study, NOT_LISTED, ""), draws=draws)
    if fit and scores:
        outcome = _describe(taxon, NullFits(fit, cache=cache), hypotheses)
        testers: Testers = {ABUNDANCE: outcome.status, PRESENCE: "no_zeros", ONE: "no_ones"}
        testers |= {OVERALL: overall} | {
            measure_of(fit.spec, n): scores for n in fit.layout.sizes
        }
    else:
        assert taxon.obstacle is not None
        outcome = _without_fit(study, *taxon.obstacle)
        if isinstance(overall, str):
            return outcome
        testers = {**dict.fromkeys(MEASURED, outcome.status), OVERALL: overall}
    contrasts = study.contrasts_of(taxon.spec, taxon.dataset)
    return replace(
        outcome, draws=draws, effects=effect_rows(study, contrasts, testers, reach)
    )


def _without_fit(study: Study, status: str, message: str) -> Outcome:
    tests = [[h.term, h.part, np.nan, 0, np.nan, status] for h in study.hypotheses]
    testers: Testers = dict.fromkeys([OVERALL, *MEASURED], status)
    effects = effect_rows(study, [], testers, {})
    return Outcome(status, message, tests, [{} for _ in tests], [], effects)


def _status(fit: Fit, kinds: set[str]) -> str:
    kept = fit.structure.kept
    lost = set(fit.structure.columns.get(PRESENCE, ())) - set(
        fit.structure.columns[ABUNDANCE]
    )
    if has_no_inflation(fit.layout, fit.solution.blocks[0]):
        return "no_inflation"
    if "separation" in kinds:
        is_lost = "collinear" in kinds and lost & set(fit.spec.recipes[ABUNDANCE].columns)
        return "level_never_present" if is_lost else "separation"
    if PRESENCE in fit.spec.recipes and PRESENCE not in kept:
        return "no_zeros"
    return next((kind for kind in ("collinear", "unidentified") if kind in kinds), "ok")


def _reach(study: Study, fit: Fit) -> dict[str, float]:
    """Return how far an error of the reference moves each predictor's coefficients."""
    if study.matched_depths is None or PRESENCE not in fit.layout.sizes:
        return {ABUNDANCE: 1.0}
    return {ABUNDANCE: 1.0, PRESENCE: _presence_slope_in_depth(fit, study.matched_depths)}


def _against(
    scores: ScoreTests,
    hypothesis: Hypothesis,
    reference: Reference | None,
    reach: dict[str, float],
) -> dict[str, Draws]:
    """Score a hypothesis. A taxon that cannot be set against the reference has no score."""
    if reference is None or not reach.keys() & hypothesis.columns.keys():
        return scores.test(hypothesis).draws
    if (null_value := reference.for_fit(scores.fit, hypothesis.term, reach)) is not None:
        return scores.test(hypothesis, null_value).draws
    others = {name: own for name, own in hypothesis.columns.items() if name not in reach}
    return scores.test(replace(hypothesis, columns=others)).draws if others else {}


def _overall_draws(
    study: Study, overall: ScoreTests | str, joint: Hypothesis
) -> dict[str, Draws]:
    key = (OVERALL, joint.term, WHOLE_TERM)
    reference = study.effect_references.get(key)
    lacks_reference = reference is None and key in study.effect_references
    if isinstance(overall, str) or ABUNDANCE not in joint.columns or lacks_reference:
        return {}
    hypothesis = Hypothesis(joint.term, ABUNDANCE, {ABUNDANCE: joint.columns[ABUNDANCE]})
    found = _against(overall, hypothesis, reference, {ABUNDANCE: 1.0})
    return {name.replace(ABUNDANCE, OVERALL): draws for name, draws in found.items()}


def _presence_slope_in_depth(fit: Fit, depths: Array) -> float:
    """Return the slope of logit P(y > 0) in log depth.

    For reads drawn at random, the slope of P(y > 0) is the chance of exactly one read.
    """
    present = Predictor(fit, None, PRESENCE, "subject").response().value(PRESENCE)
    is_single = np.round(fit.data.y * depths[fit.data.positions]) == 1
    return float(is_single.sum() / max(present @ (1 - present), 1.0))


def _draws(
    study: Study,
    hypotheses: list[Hypothesis],
    scores: ScoreTests | None,
    overall: ScoreTests | str,
    reach: dict[str, float],
    n_draws: int,
) -> list[dict[str, Draws]]:
    """Return each hypothesis's scores. A joint one has the overall change's too."""
    found = []
    for h in hypotheses:
        own = _overall_draws(study, overall, h) if h.part == JOINT else {}
        if scores is not None and h.within(scores.fit):
            own |= _against(scores, h, study.references.get(h.term), reach)
        found.append({name: draws.first(n_draws) for name, draws in own.items()})
    return found


def _flags(study: Study, fit: Fit) -> list[str]:
    treatment = fit.spec.options.ones if study.ones_by_taxon else None
    raised = {
        "ones": treatment == "inflate",
        "ones_differ": ones_notes(fit),
        "squeezed": treatment == "squeeze",
    }
    return [flag for flag in FLAGS if raised[flag]]


def _describe(taxon: Taxon, nulls: NullFits, hypotheses: list[Hypothesis]) -> Outcome:
    """Return a fit's status, its coefficients and its likelihood-ratio tests."""
    study, fit, obstacle = taxon.study, nulls.fit, taxon.obstacle
    notes = [
        n for n in (*fit.structure.notes, *fit_notes(fit)) if n not in study.spec.notes
    ]
    status = obstacle[0] if obstacle else _status(fit, {note.kind for note in notes})
    failed = {name for b in fit.solution.blocks if not b.is_usable for name in b.predictors}
    rows: dict[tuple[str, str], list[Any]] = {}
    for h in hypotheses:
        key = h.term, h.part
        if not h.within(fit) or (obstacle and ABUNDANCE in h.columns):
            rows[key] = [np.nan, 0, np.nan, status]
        elif (ratio := ratio_test(nulls, h)).converged and not failed & h.columns.keys():
            rows[key] = [ratio.statistic, ratio.df, ratio.pvalue, status]
        else:
            rows[key] = [np.nan, ratio.df, np.nan, "not_converged"]
    is_incomplete = any(row[-1] == "not_converged" for row in rows.values())

    messages = [obstacle[1]] if obstacle else []
    messages += [note.text for note in notes if note.kind != "boundary"]
    if is_incomplete and not failed:
        messages.append("A reduced model did not converge, so some tests are missing.")
    return Outcome(
        status="not_converged" if is_incomplete and not obstacle else status,
        message=" ".join(messages),
        tests=[[*key, *row] for key, row in rows.items()],
        draws=[],
        coefficients=_coefficient_rows(fit, status, failed),
        effects=[],
        better_family="" if obstacle else better_family(fit) or "",
        flags=_flags(study, fit),
    )


def _coefficient_rows(fit: Fit, status: str, failed: set[str]) -> list[list[Any]]:
    rows = []
    for j, values in enumerate(parameter_rows(fit, 0.05).tolist()):
        name, part = fit.names[j], fit.layout.owners[j]
        if part in failed or fit.is_separated[j]:
            values = [np.nan] * len(values)
        column = name.removeprefix(f"{part}_") if fit.is_coefficient[j] else None
        rows.append(
            [name, part, column, *values, "not_converged" if part in failed else status]
        )
    return rows
