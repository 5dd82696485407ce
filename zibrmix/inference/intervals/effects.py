"""Effect sizes: an estimate, an interval and a p-value from one model and one test."""

from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix._checks import check_share
from zibrmix._notes import Note, warn
from zibrmix._wording import list_some
from zibrmix.estimation.optimise.paths import Path, Station
from zibrmix.estimation.rank import is_estimable
from zibrmix.estimation.tolerances import RUNAWAY_SD
from zibrmix.families.links import LOG
from zibrmix.families.parts import ABUNDANCE, PRESENCE
from zibrmix.formula.specification import Specification
from zibrmix.inference.family_choice import working_fit
from zibrmix.inference.fit import Fit
from zibrmix.inference.hypotheses.null_fits import Null, NullFits
from zibrmix.inference.hypotheses.terms import Hypothesis, list_hypotheses
from zibrmix.inference.hypotheses.wald import critical_value
from zibrmix.inference.intervals.contrasts import as_requests, list_contrasts, recoding
from zibrmix.inference.intervals.influence import few_units_decide
from zibrmix.inference.parallel import slow_progress
from zibrmix.inference.score.inversion import Search, Trial, deviate
from zibrmix.inference.score.projection import efficient_directions
from zibrmix.inference.score.target import Target
from zibrmix.inference.score.tests import (
    WHY_MISSING,
    NullValue,
    ScoreTests,
    floor_text,
    warn_of_reference,
)

OVERALL = "overall"
FEW_DECIDE = "few_subjects_decide"
EFFECT_COLUMNS = [
    *("term", "contrast", "measure", "family"),
    *("estimate", "ci_lower", "ci_upper", "pvalue", "status"),
]
_USUAL_INFLATION = 1.1  # of the model's standard error, in a score interval
_LARGEST_CHANGE = 12.0  # on the link's scale, a factor of 160,000
_MOST_STANDARD_ERRORS = 6.0  # further out, integrals are slow and seldom close an interval
_MOST_FOR_A_CLOSED_FORM = 50.0


@dataclass(frozen=True)
class Effect:
    """A contrast on the scale of the link. All that could not be found is NaN."""

    estimate: float = np.nan
    ci_lower: float = np.nan
    ci_upper: float = np.nan
    pvalue: float = np.nan
    status: str = "ok"


def measure_of(spec: Specification, predictor: str) -> str:
    """Name what a predictor's effects measure."""
    is_whole_mean = spec.family.link is LOG and PRESENCE not in spec.recipes
    return OVERALL if predictor == ABUNDANCE and is_whole_mean else predictor


def _on_linear_vector(fit: Fit, predictor: str, weights: Array) -> Array:
    row = np.zeros(fit.layout.n_params)
    row[fit.layout.slices[predictor]] = weights[list(fit.structure.kept[predictor])]
    return row


def contrast_estimate(fit: Fit, predictor: str, weights: Array) -> float:
    """Return a contrast's estimate: infinite under separation, and NaN if it has none."""
    if not is_estimable(weights, fit.structure.null[predictor]):
        return np.nan
    row = _on_linear_vector(fit, predictor, weights)
    estimate = float(row @ fit.solution.linear)
    return estimate if is_estimable(row, fit.solution.separated) else np.inf


def estimate_effect(
    tests: ScoreTests,
    predictor: str,
    weights: Array,
    alpha: float,
    null_value: NullValue | None = None,
) -> Effect:
    """Estimate a contrast of one predictor's coefficients, less the null value."""
    fit = tests.fit
    if np.isnan(estimate := contrast_estimate(fit, predictor, weights)):
        return Effect(status="not_estimable")
    column, basis = recoding(weights)
    if basis is not None:
        tests = tests.recoded(predictor, basis)
    recipe = fit.spec.recipes[predictor]
    term = next(term for term in recipe.terms if column in recipe.positions(term))
    hypothesis = Hypothesis(term.label, predictor, {predictor: range(column, column + 1)})
    values = None if null_value is None else null_value.values
    shift = float(values[0]) if values is not None and predictor == ABUNDANCE else 0.0

    test = tests.test(hypothesis, null_value)
    if test.status != "ok":
        return Effect(
            estimate - shift if np.isfinite(estimate) else np.nan, status=test.status
        )
    (null,) = tests.nulls.under(hypothesis.columns, values)
    status = "ok" if null.full.is_usable else "not_converged"
    if status == "ok" and test.is_at_floor:
        status = "at_floor"
    if np.isinf(estimate):
        estimate, status = np.copysign(np.inf, test.sign), "separation"
    elif status == "ok" and fit.layout.part_of(predictor).law.has_heavy_tails:
        row = _on_linear_vector(fit, predictor, weights)
        if few_units_decide(fit.problem, null.block, null.full, row, shift):
            status = FEW_DECIDE
    target = tests.target(hypothesis, null)
    inversion = _Inversion(tests, predictor, target, null, null_value, test.df_resid)
    at_null = Trial(shift, deviate(test, test.df_resid), inversion.station_of(null, shift))
    found = inversion.interval(estimate, at_null, alpha, test.pvalue < alpha)
    estimate, lower, upper = (value - shift for value in found)
    return Effect(estimate, lower, upper, test.pvalue, status)


class _Inversion:
    """The score test of one column, at any value of its coefficient."""

    def __init__(
        self,
        tests: ScoreTests,
        predictor: str,
        target: Target,
        null: Null,
        null_value: NullValue | None,
        df: float,
    ) -> None:
        self._df = df
        self._tests, self._null, self._null_value = tests, null, null_value
        self._predictor, self._target = predictor, target
        self._direction = target.directions[predictor][:, 0]
        self._path = Path(
            tests.fit.problem,
            null.block,
            null.tested,
            self._direction,
            self._target.grouping,
        )

    def station_of(self, null: Null, value: float) -> Station:
        station = null.station(self._tests.fit.problem, self._target.grouping)
        return replace(station, value=value)

    def _tested(self, station: Station) -> Trial:
        test = self._tests.test_at(self._target, station, self._null_value)
        return Trial(station.value, deviate(test, self._df), station)

    def _trial(self, value: float, near: Station) -> Trial:
        station = self._path.station(value, near)
        return Trial(value, np.nan, near) if station is None else self._tested(station)

    def _at_estimate(self, estimate: float, at_null: Trial) -> Trial:
        fit, block, full = self._tests.fit, self._null.block, self._null.full
        if full.separated.size:
            return self._trial(estimate, at_null.station)
        is_reusable = (
            np.array_equal(full.matrix, block.matrix)
            and self._target.grouping == fit.problem.unit_grouping
            and not fit.settings.reml
        )
        if is_reusable:
            station = Station(estimate, full.theta, full.units, full.posteriors)
            return (
                self._tested(station)
                if self._target.reweighs
                else Trial(estimate, 0.0, station)
            )
        theta = block.inverse @ fit.solution.linear
        return self._trial(estimate, Station(estimate, theta, None))

    def _search(self, near: Trial, at_null: Trial) -> Search:
        """Guess a standard error from the two tests or, if they are close, the model."""
        block, tested = self._null.block, self._null.tested[:, 0]
        # The column's root mean square, once the other columns are regressed out.
        spread = abs(float(tested @ self._direction))
        std_err = 1 / spread
        if abs(rise := near.deviate - at_null.deviate) > 0.5:
            std_err = abs((near.value - at_null.value) / rise)
        elif near.station.units is not None:
            information = -near.station.units.hessians.sum(axis=0)
            efficient = efficient_directions(
                self._null.tested, self._target.nuisance, information
            )
            if (
                efficient.size
                and (size := abs(float(tested @ efficient[:, 0]))) < _LARGEST_CHANGE
            ):
                std_err = _USUAL_INFLATION * size / spread
        most = _MOST_FOR_A_CLOSED_FORM if block.closed_form else _MOST_STANDARD_ERRORS
        # Two equal arms have a spread of a half.
        reach = max(_LARGEST_CHANGE / (2 * spread), most * std_err)
        return Search(
            self._trial, [near] if near is at_null else [near, at_null], std_err, reach
        )

    def interval(
        self, estimate: float, at_null: Trial, alpha: float, is_rejected: bool
    ) -> tuple[float, float, float]:
        """Return the estimate and its limits, which hold the null value unless rejected."""
        critical = critical_value(alpha, self._df)
        if np.isinf(estimate):
            side, search = -int(np.sign(estimate)), self._search(at_null, at_null)
            ends = (None, at_null) if is_rejected else (at_null, None)
            lower, upper = sorted((search.limit(side, critical, *ends), estimate))
            return estimate, lower, upper

        centre = self._at_estimate(estimate, at_null)
        search = self._search(centre, at_null)
        if abs(centre.deviate) > critical:
            centre = self._where_score_is_zero(search, centre)
        if not abs(centre.deviate) <= critical:
            centre = replace(centre, deviate=0.0)
        # As a standard deviation grows without bound, so can any coefficient.
        runs_away = self._null.block.largest_factor(centre.station.theta) > RUNAWAY_SD
        limits = []
        for side in (-1, 1):
            inner, outer = centre, None
            if side * (at_null.value - centre.value) > 0:
                if is_rejected:
                    outer = at_null
                else:
                    inner = at_null
            if runs_away and not outer:
                limits.append(side * np.inf)
            else:
                limits.append(search.limit(side, critical, inner, outer))
        return centre.value, limits[0], limits[1]

    def _where_score_is_zero(self, search: Search, rejected: Trial) -> Trial:
        """Move an estimate that its own test rejects.

        The test weighs long series less than the likelihood does, so the two can differ.
        """
        value = search.limit(int(np.sign(rejected.deviate)), 0.0, rejected, None)
        return search.trial(value) if np.isfinite(value) else rejected


def effect_table(rows: list[list[Any]], leading: Sequence[str] = ()) -> pd.DataFrame:
    """Put rows of ``leading`` and EFFECT_COLUMNS in the public order, with their ratios."""
    numbers = ["estimate", "ci_lower", "ci_upper", "pvalue"]
    table = pd.DataFrame(rows, columns=[*leading, *EFFECT_COLUMNS])
    table = table.astype(dict.fromkeys(numbers, float))
    with np.errstate(over="ignore"):
        table["ratio"] = np.exp(table["estimate"])
    numbers.insert(3, "ratio")
    return table[[*leading, "term", "contrast", "measure", *numbers, "family", "status"]]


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
    fit: Fit,
    terms: str | Sequence[str] | None,
    pairwise: str | Sequence[str] | None,
    alpha: float,
) -> pd.DataFrame:
    """Tabulate the effects in each part of one fit."""
    check_share("alpha", alpha)
    hypotheses = list_hypotheses(fit.spec, terms)
    contrasts = list_contrasts(fit.spec, fit.data, hypotheses, as_requests(pairwise))
    tests, rows = ScoreTests(NullFits(fit), working_fit(fit)), []
    for contrast in slow_progress("Intervals", contrasts):
        for name, weights in contrast.weights.items():
            if name in fit.layout.sizes:
                effect = estimate_effect(tests, name, weights, alpha)
                law = tests.fit.layout.part_of(name).law.name
                measure = measure_of(fit.spec, name)
                rows.append([contrast.term, contrast.label, measure, law, *astuple(effect)])
    _warn(fit, [f"{row[1]} ({row[2]})" for row in rows], [row[-1] for row in rows])
    return effect_table(rows)


def score_intervals(fit: Fit, alpha: float, chosen: Sequence[int]) -> Array:
    """Return some parameters' limits in the fit's own family; NaN but for coefficients."""
    tests, effects = ScoreTests(NullFits(fit), fit), []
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
