"""One taxon's fit and tests, as plain rows. Trouble becomes a status, never an error."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from zibrmix._arrays import Array
from zibrmix._notes import Note
from zibrmix.estimation.fitting import Settings
from zibrmix.estimation.mixtures import has_no_inflation
from zibrmix.exceptions import DataError, ZIBRError
from zibrmix.families.base import HURDLE, INFLATE
from zibrmix.families.parts import ABUNDANCE, ONE, PRECISION, PRESENCE
from zibrmix.formula.response import refused_ones, takes_zeros
from zibrmix.formula.specification import Dataset, Specification
from zibrmix.formula.structure import TooFewNonZeroError, find_structure
from zibrmix.inference.checks.notes import fit_notes
from zibrmix.inference.checks.ones import ones_notes
from zibrmix.inference.family_choice import better_family, working_fit
from zibrmix.inference.fit import Fit, run_fit, unfitted
from zibrmix.inference.hypotheses.null_fits import NullFits
from zibrmix.inference.hypotheses.ratio_tests import ratio_test
from zibrmix.inference.hypotheses.terms import JOINT, Hypothesis
from zibrmix.inference.hypotheses.wald import WALD_COLUMNS, parameter_rows
from zibrmix.inference.intervals.contrasts import MEASURED
from zibrmix.inference.intervals.effects import OVERALL, measure_of
from zibrmix.inference.prediction.predictor import Predictor
from zibrmix.inference.score.pvalues import Draws
from zibrmix.inference.score.relabelling import Relabelling
from zibrmix.inference.score.tests import ScoreTests
from zibrmix.taxa.effects import Testers, effect_rows
from zibrmix.taxa.overall import fit_overall, overall_model
from zibrmix.taxa.reference import WHOLE_TERM, Reference
from zibrmix.taxa.study import Study

TEST_COLUMNS = ["term", "part", "statistic", "df", "pvalue_lrt", "status"]
COEFFICIENT_COLUMNS = ["parameter", "part", "column", *WALD_COLUMNS, "status"]
NOT_LISTED = "not_listed"  # the status of a taxon that was only screened
FLAGS = {
    "ones": "Taxa that are exactly 1 in some samples got a part for those",
    "ones_differ": "The exact ones depend on terms that their part lacks",
    "squeezed": "Taxa that are exactly 1 in some samples were squeezed",
}
_FEWEST_NON_ZERO = 10  # and two for each coefficient; with fewer, chi-square is far off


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


def abundance_obstacle(spec: Specification, dataset: Dataset) -> tuple[str, str] | None:
    """Return the status and reason, if the abundance part cannot be fitted."""
    n_ones = int(refused_ones(dataset.y, spec.options).sum())
    n_inside = int(spec.family.support.is_interior(dataset.y).sum())
    needed = max(
        _FEWEST_NON_ZERO,
        2 * sum(len(spec.recipes[p].columns) for p in (ABUNDANCE, PRECISION)),
    )
    if not dataset.y.any():
        return "absent", "It is zero in every sample."
    if not dataset.y.all() and not takes_zeros(spec.options):
        return "failed", "It has zeros, which zeros='none' does not allow for proportions."
    if n_ones:
        return (
            "exact_ones",
            f"It is exactly 1 in {n_ones} samples; use ones='inflate'.",
        )
    if n_inside < needed:
        below = "" if spec.family.support.is_discrete else " below 1"
        return (
            "too_few_nonzero",
            f"It has {n_inside} non-zero values{below}; its abundance needs {needed}.",
        )
    return None


def _fit_for_tests(
    study: Study, spec: Specification, dataset: Dataset, with_abundance: bool = True
) -> Fit:
    structure = find_structure(spec, dataset, with_abundance=with_abundance)
    fit = run_fit(spec, dataset, structure, study.settings, keep_blocks=True)
    return fit.with_covariance(study.cov_type)


def analyse(study: Study, name: Any, proportions: Array, n_draws: int) -> Outcome:
    """Fit a taxon, and run whichever tests are valid."""
    try:
        spec, dataset = study.for_taxon(name, proportions)
        fit, obstacle = _fit_what_can_be(study, spec, dataset)
        relabelling = Relabelling(dataset, study.settings.seed)
        overall: ScoreTests | str = "failed" if dataset.y.any() else "absent"
        is_wanted = fit is None or measure_of(spec, ABUNDANCE) != OVERALL
        if is_wanted and (counts := fit_overall(study, spec, dataset, proportions)):
            overall = ScoreTests(NullFits(counts, for_scores=True), counts, relabelling)
        if fit is not None:
            return _tabulate(study, fit, obstacle, overall, relabelling, n_draws)
        assert obstacle is not None
        if not isinstance(overall, ScoreTests):
            return _without_fit(study, *obstacle)
        return _overall_alone(study, *obstacle, overall, spec, dataset, n_draws)
    except Exception as error:  # one taxon must not sink the run
        cause = "" if isinstance(error, ZIBRError) else f"{type(error).__name__}: "
        return _without_fit(study, "failed", f"{cause}{error}")


def screen(study: Study, name: Any, proportions: Array, n_draws: int) -> Outcome:
    """Return the scores of :func:`analyse` from null fits alone, and nothing else."""
    # A test against a reference, or of the precision, needs the taxon's own fit.
    if study.references or any(PRECISION in h.columns for h in study.hypotheses):
        return analyse(study, name, proportions, n_draws)
    try:
        spec, dataset = study.for_taxon(name, proportions)
        working = replace(spec, options=spec.options.in_family(reference_family(spec)))
        fit = _fit_what_can_be(study, working, dataset, _unfitted)[0]
        counts = None
        if fit is None or measure_of(spec, ABUNDANCE) != OVERALL:
            with suppress(ZIBRError):
                counts = _unfitted(study, *overall_model(study, spec, dataset, proportions))
        relabelling = Relabelling(dataset, study.settings.seed)
        scores, overall = (
            ScoreTests(NullFits(each, True), each, relabelling) if each else None
            for each in (fit, counts)
        )
        hypotheses = study.hypotheses_of(spec)
        draws = _draws(study, hypotheses, scores, overall or "failed", {}, n_draws)
    except Exception:  # the whole analysis says what went wrong
        return analyse(study, name, proportions, n_draws)
    return replace(_without_fit(study, NOT_LISTED, ""), draws=draws)


def _unfitted(
    study: Study, spec: Specification, dataset: Dataset, with_abundance: bool = True
) -> Fit:
    structure = find_structure(spec, dataset, with_abundance=with_abundance)
    return unfitted(spec, dataset, structure, study.settings)


def _fit_what_can_be(
    study: Study,
    spec: Specification,
    dataset: Dataset,
    fit: Callable[..., Fit] = _fit_for_tests,
) -> tuple[Fit | None, tuple[str, str] | None]:
    """Return the whole fit, or that of presence, and the obstacle to the rest."""
    if (obstacle := abundance_obstacle(spec, dataset)) is None:
        try:
            return fit(study, spec, dataset), None
        except TooFewNonZeroError as error:
            obstacle = "too_few_nonzero", str(error)
    if dataset.y.all() or not dataset.y.any() or spec.options.zero_part != HURDLE:
        return None, obstacle
    return fit(study, spec, dataset, with_abundance=False), obstacle


def _without_fit(study: Study, status: str, message: str) -> Outcome:
    tests = [[h.term, h.part, np.nan, 0, np.nan, status] for h in study.hypotheses]
    testers: Testers = dict.fromkeys([OVERALL, *MEASURED], status)
    effects = effect_rows(study, [], testers, {})
    return Outcome(status, message, tests, [{} for _ in tests], [], effects)


def _overall_alone(
    study: Study,
    status: str,
    message: str,
    overall: ScoreTests,
    spec: Specification,
    dataset: Dataset,
    n_draws: int,
) -> Outcome:
    """Test a taxon of which only the overall change could be fitted."""
    hypotheses, reach = study.hypotheses_of(spec), {ABUNDANCE: 1.0}
    draws = _draws(study, hypotheses, None, overall, reach, n_draws)
    tests = [[h.term, h.part, np.nan, 0, np.nan, status] for h in hypotheses]
    testers: Testers = {**dict.fromkeys(MEASURED, status), OVERALL: overall}
    effects = effect_rows(study, study.contrasts_of(spec, dataset), testers, reach)
    return Outcome(status, message, tests, draws, [], effects)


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


def _tabulate(
    study: Study,
    fit: Fit,
    obstacle: tuple[str, str] | None,
    overall: ScoreTests | str,
    relabelling: Relabelling,
    n_draws: int,
) -> Outcome:
    notes = [
        n for n in (*fit.structure.notes, *fit_notes(fit)) if n not in study.spec.notes
    ]
    status = obstacle[0] if obstacle else _status(fit, {note.kind for note in notes})
    failed = {name for b in fit.solution.blocks if not b.is_usable for name in b.predictors}
    nulls, reach = NullFits(fit), _reach(study, fit)
    scores = ScoreTests(nulls, working_fit(fit), relabelling)

    hypotheses = study.hypotheses_of(fit.spec)
    draws = _draws(study, hypotheses, scores, overall, reach, n_draws)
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
    testers: Testers = {
        OVERALL: overall,
        ABUNDANCE: status,
        PRESENCE: "no_zeros",
        ONE: "no_ones",
    }
    testers |= {measure_of(fit.spec, name): scores for name in fit.layout.sizes}
    return Outcome(
        status="not_converged" if is_incomplete and not obstacle else status,
        message=" ".join(messages),
        tests=[[*key, *row] for key, row in rows.items()],
        draws=draws,
        coefficients=_coefficient_rows(fit, status, failed),
        effects=effect_rows(study, study.contrasts_of(fit.spec, fit.data), testers, reach),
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


def full_fit(study: Study, name: Any, proportions: Array) -> Fit:
    """Fit a taxon again for its full results, or say why there are none."""
    spec, dataset = study.for_taxon(name, proportions)
    if obstacle := abundance_obstacle(spec, dataset):
        raise DataError(f"{name!r} has no full fit. {obstacle[1]}")
    if study.references:
        text = (
            "The study's tests and effect sizes are relative to its reference. Those of "
            "this fit are not: they are against zero."
        )
        spec = replace(spec, notes=(*spec.notes, Note("reference", text)))
    fit = run_fit(spec, dataset, find_structure(spec, dataset), study.settings)
    return fit.with_covariance(study.cov_type)


def comparable_fit(study: Study, name: Any, proportions: Array) -> Fit | None:
    """Fit a taxon's abundance alone, to compare with other taxa's; None if it has none."""
    spec, dataset = study.for_taxon(name, proportions)
    if abundance_obstacle(spec, dataset):
        return None
    try:
        return fit_abundance(spec, dataset, study.settings, reference_family(spec))
    except TooFewNonZeroError:
        return None


def reference_family(spec: Specification) -> str:
    """Name the family whose coefficients are on one scale for rare and common taxa."""
    return spec.family.working_family or spec.family.name


def fit_abundance(
    spec: Specification, dataset: Dataset, settings: Settings, family: str
) -> Fit:
    """Fit the abundance part alone, in some family."""
    apart = () if spec.options.zero_part == INFLATE else (PRESENCE, ONE)
    recipes = {name: r for name, r in spec.recipes.items() if name not in apart}
    spec = replace(spec, recipes=recipes, options=spec.options.in_family(family))
    return run_fit(spec, dataset, find_structure(spec, dataset), settings)
