"""One taxon's effect sizes, as plain rows."""

from dataclasses import astuple
from typing import Any

from zibrmix.families.parts import ABUNDANCE
from zibrmix.formula.specification import Specification
from zibrmix.inference.intervals.bands import estimate_effects
from zibrmix.inference.intervals.contrasts import Contrast, Key
from zibrmix.inference.intervals.effects import OVERALL, Effect, measure_of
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
    wanted = {each.key for each in study.contrasts}
    contrasts = [each for each in contrasts if each.key in wanted]
    found: dict[str, dict[Key, Effect]] = {}
    rows = []
    for shared in study.contrasts:
        for measure, predictor in measures(study.spec, shared).items():
            if isinstance(tests := testers[measure], str):
                rows.append([*shared.key, measure, None, *astuple(Effect(status=tests))])
                continue
            if measure not in found:
                found[measure] = _effects(
                    study, tests, contrasts, measure, predictor, reach
                )
            effect = found[measure].get(shared.key)
            family = effect and tests.fit.layout.part_of(predictor).law.name
            effect = effect or Effect(status="not_estimable")
            rows.append([*shared.key, measure, family, *astuple(effect)])
    return rows


def _effects(
    study: Study,
    tests: ScoreTests,
    contrasts: list[Contrast],
    measure: str,
    predictor: str,
    reach: dict[str, float],
) -> dict[Key, Effect]:
    # Presence is never relative to the reference, but may share its error.
    scale = OVERALL if measure == OVERALL else ABUNDANCE
    null_values, missing = {}, {}
    for each in contrasts:
        key = (scale, *each.key)
        if (
            predictor in reach
            and predictor in each.weights
            and key in study.effect_references
        ):
            if (reference := study.effect_references[key]) is None:
                missing[each.key] = Effect(status="no_reference")
            elif (null_value := reference.as_null_value(tests.fit, reach)) is None:
                missing[each.key] = Effect(status="reference")
            else:
                null_values[each.key] = null_value
    usable = [each for each in contrasts if each.key not in missing]
    return missing | estimate_effects(tests, predictor, usable, ALPHA, null_values)
