"""One taxon's effect sizes, as plain rows."""

from dataclasses import astuple
from typing import Any

from zibrmix.families.parts import ABUNDANCE
from zibrmix.formula.specification import Specification
from zibrmix.inference.intervals.contrasts import Contrast
from zibrmix.inference.intervals.effects import OVERALL, Effect, estimate_effect, measure_of
from zibrmix.inference.score.tests import ScoreTests
from zibrmix.taxa.study import Study

ALPHA = 0.05

# For each measure, the tests of its model, or the status that says why there is none.
Testers = dict[str, ScoreTests | str]


def measures(spec: Specification, contrast: Contrast) -> dict[str, str]:
    """Return the predictor of each measure that a contrast has, the overall one first."""
    overall = {OVERALL: ABUNDANCE} if ABUNDANCE in contrast.weights else {}
    return overall | {measure_of(spec, name): name for name in contrast.weights}


def effect_rows(
    study: Study, contrasts: list[Contrast], testers: Testers, reach: dict[str, float]
) -> list[list[Any]]:
    """Return a row for each of the study's contrasts and measures.

    ``contrasts`` are those that this taxon's design has. ``reach`` is as in `NullValue`.
    """
    own, rows = {(each.term, each.label): each for each in contrasts}, []
    for shared in study.contrasts:
        contrast = own.get((shared.term, shared.label))
        for measure, predictor in measures(study.spec, shared).items():
            tests, family = testers[measure], None
            if isinstance(tests, str):
                effect = Effect(status=tests)
            elif contrast is None or predictor not in contrast.weights:
                effect = Effect(status="not_estimable")
            else:
                effect = _effect(study, tests, contrast, measure, predictor, reach)
                family = tests.fit.layout.part_of(predictor).law.name
            rows.append([shared.term, shared.label, measure, family, *astuple(effect)])
    return rows


def _effect(
    study: Study,
    tests: ScoreTests,
    contrast: Contrast,
    measure: str,
    predictor: str,
    reach: dict[str, float],
) -> Effect:
    # Presence is never relative to the reference, but may share its error.
    scale = OVERALL if measure == OVERALL else ABUNDANCE
    key, null_value = (scale, contrast.term, contrast.label), None
    if predictor in reach and key in study.effect_references:
        if (reference := study.effect_references[key]) is None:
            return Effect(status="no_reference")
        if (null_value := reference.as_null_value(tests.fit, reach)) is None:
            return Effect(status="reference")
    return estimate_effect(tests, predictor, contrast.weights[predictor], ALPHA, null_value)
