"""Tables of effect sizes, and of the score intervals of one fit."""

from collections.abc import Sequence
from dataclasses import astuple
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix._checks import check_share
from zibrmix._notes import Note, warn
from zibrmix._wording import list_some
from zibrmix.families.parts import ABUNDANCE
from zibrmix.formula.specification import Specification
from zibrmix.inference.fit import Fit
from zibrmix.inference.hypotheses.terms import list_hypotheses
from zibrmix.inference.intervals.bands import estimate_effects
from zibrmix.inference.intervals.contrasts import (
    MEASURED,
    Contrast,
    extrapolation_texts,
    list_contrasts,
)
from zibrmix.inference.intervals.effects import Effect, estimate_effect, measure_of
from zibrmix.inference.intervals.pairs import Requests
from zibrmix.inference.parallel import slow_progress
from zibrmix.inference.score.tests import (
    WHY_MISSING,
    ScoreTests,
    floor_text,
    warn_of_reference,
)

EFFECT_COLUMNS = [
    *("term", "contrast", "measure", "family"),
    *("estimate", "ci_lower", "ci_upper", "pvalue", "status", "band_lower", "band_upper"),
]
_RATIOS = {"ratio": "estimate", "ratio_lower": "ci_lower", "ratio_upper": "ci_upper"}


def effect_table(
    rows: list[list[Any]],
    spec: Specification,
    contrasts: list[Contrast],
    leading: Sequence[str] = (),
) -> pd.DataFrame:
    """Put rows of ``leading`` and EFFECT_COLUMNS in the public order, with their ratios."""
    numbers, band = [*_RATIOS.values(), "pvalue"], EFFECT_COLUMNS[-2:]
    table = pd.DataFrame(rows, columns=[*leading, *EFFECT_COLUMNS])
    table = table.astype(dict.fromkeys([*numbers, *band], float))
    named = [*leading, "term", "contrast", "measure"]
    table = with_places(table, contrasts)
    return with_ratios(table[[*named, *numbers, "family", "status", "at", *band]], spec)


def with_ratios(table: pd.DataFrame, spec: Specification) -> pd.DataFrame:
    """Add whichever exponentials a table lacks. A probit or a mean difference has none."""
    table = table.copy()
    is_false = (table["measure"] == ABUNDANCE) & (spec.options.link == "probit")
    is_false |= not spec.family.has_ratios
    first = table.columns.get_loc("ci_upper") + 1
    for position, (name, source) in enumerate(_RATIOS.items(), first):
        if name not in table:
            with np.errstate(over="ignore"):
                table.insert(position, name, np.exp(table[source]).mask(is_false))
    return table


def with_places(table: pd.DataFrame, contrasts: list[Contrast]) -> pd.DataFrame:
    """Add ``at``, where each of a curve's pairs stands."""
    places = {each.key: each.pair.at for each in contrasts if each.pair}
    keys = zip(table["term"], table["contrast"], strict=True)
    at = pd.Series([places.get(key, np.nan) for key in keys], table.index, object)
    at = at.infer_objects()
    return table.assign(at=at.astype(float) if at.dtype.kind in "iu" or at.empty else at)


def _warn(fit: Fit, labels: Sequence[str], statuses: Sequence[str]) -> None:
    warn_of_reference(fit)
    if floored := [a for a, b in zip(labels, statuses, strict=True) if b == "at_floor"]:
        warn([Note("unidentified", floor_text(floored))])
    for status, reason in WHY_MISSING.items():
        if names := [a for a, b in zip(labels, statuses, strict=True) if b == status]:
            kind = "not_converged" if status == "not_converged" else "unidentified"
            warn(
                [
                    Note(
                        kind,
                        f"There is no sound interval for {list_some(names)}: {reason}.",
                    )
                ]
            )


def effect_sizes(
    fit: Fit, terms: str | Sequence[str] | None, requests: Requests, alpha: float
) -> tuple[pd.DataFrame, list[Contrast]]:
    """Tabulate the effects in each part of one fit, and return their contrasts too."""
    check_share("alpha", alpha)
    hypotheses = list_hypotheses(fit.spec, terms)
    contrasts = list_contrasts(fit.spec, fit.data, hypotheses, requests)
    warn(
        Note("specification", t) for t in extrapolation_texts(contrasts, fit.data, requests)
    )
    tests, rows = ScoreTests.of(fit), []
    effects = {
        name: estimate_effects(tests, name, contrasts, alpha, show_progress=True)
        for name in MEASURED
        if name in fit.layout.sizes
    }
    for contrast in contrasts:
        for name in (name for name in contrast.weights if name in effects):
            law, key = tests.fit.layout.part_of(name).law.name, contrast.key
            rows.append(
                [*key, measure_of(fit.spec, name), law, *astuple(effects[name][key])]
            )
    table = effect_table(rows, fit.spec, contrasts)
    _warn(fit, [f"{row[1]} ({row[2]})" for row in rows], list(table["status"]))
    return table, contrasts


def score_intervals(fit: Fit, alpha: float, chosen: Sequence[int]) -> Array:
    """Return some parameters' limits in the fit's own family; NaN but for coefficients."""
    tests, effects = ScoreTests.of(fit, fit), []
    for j in slow_progress("Intervals", chosen):
        if not fit.is_coefficient[j]:
            effects.append(Effect())
            continue
        name = next(name for name, span in fit.layout.slices.items() if j < span.stop)
        column = fit.structure.kept[name][j - fit.layout.slices[name].start]
        weights = np.eye(1, len(fit.spec.recipes[name].columns), column)[0]
        effects.append(estimate_effect(tests, name, weights, alpha))
    _warn(fit, [fit.names[j] for j in chosen], [each.status for each in effects])
    return np.reshape([[each.ci_lower, each.ci_upper] for each in effects], (-1, 2))
