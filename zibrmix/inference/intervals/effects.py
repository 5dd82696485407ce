"""Effect sizes: an estimate, an interval and a p-value from one model and one test."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.matrices import orthonormal_under
from zibrmix._core.scores import projected
from zibrmix.estimation.optimise.paths import Path, Station
from zibrmix.estimation.rank import is_estimable
from zibrmix.estimation.tolerances import RUNAWAY_SD
from zibrmix.families.links import IDENTITY, LOG
from zibrmix.families.parts import ABUNDANCE, PRESENCE
from zibrmix.formula.specification import Specification
from zibrmix.inference.checks.drift import is_without_variance
from zibrmix.inference.fit import Fit
from zibrmix.inference.hypotheses.null_fits import Null
from zibrmix.inference.hypotheses.terms import Hypothesis
from zibrmix.inference.hypotheses.wald import critical_value
from zibrmix.inference.intervals.contrasts import (
    recoding,
)
from zibrmix.inference.intervals.doubts import (
    few_units_decide,
    is_as_good_as_infinite,
    sign_of_infinity,
)
from zibrmix.inference.intervals.limits import Search, Trial
from zibrmix.inference.score.pvalues import ColumnTest
from zibrmix.inference.score.target import (
    NullValue,
    Target,
)
from zibrmix.inference.score.tests import ScoreTests

OVERALL = "overall"
FEW_DECIDE = "few_subjects_decide"
EXTRAPOLATED = "extrapolated"
_USUAL_INFLATION = 1.1  # of the model's standard error, in a score interval
_LARGEST_CHANGE = 12.0  # on the link's scale, a factor of 160,000
_MOST_STANDARD_ERRORS = 6.0  # further out, integrals are slow and seldom close an interval
_MOST_FOR_A_CLOSED_FORM = 50.0
_SAME_DRAWS = 0.3  # a trial that differs by a smaller share keeps the critical values
_SAME_DRAWS_FOR_A_BAND = 1.0
_NEAR, _TOLERANCE = 0.3, 0.01  # in the deviate
# With these, one trial mostly places both a limit and its band.
_BAND_NEAR, _BAND_TOLERANCE = 0.6, 0.025


@dataclass(frozen=True)
class Effect:
    """A contrast on the scale of the link. All that could not be found is NaN."""

    estimate: float = np.nan
    ci_lower: float = np.nan
    ci_upper: float = np.nan
    pvalue: float = np.nan
    status: str = "ok"
    band_lower: float = np.nan
    band_upper: float = np.nan


def measure_of(spec: Specification, predictor: str) -> str:
    """Name what a predictor's effects measure."""
    is_whole_mean = spec.family.link in (LOG, IDENTITY) and PRESENCE not in spec.recipes
    return OVERALL if predictor == ABUNDANCE and is_whole_mean else predictor


def on_linear_vector(fit: Fit, predictor: str, weights: Array) -> Array:
    """Turn weights on a design's columns into weights on the linear vector."""
    row = np.zeros(fit.layout.n_params)
    row[fit.layout.slices[predictor]] = weights[list(fit.structure.kept[predictor])]
    return row


def contrast_estimate(fit: Fit, predictor: str, weights: Array) -> float:
    """Return a contrast's estimate: infinite under separation, and NaN if it has none."""
    if not is_estimable(weights, fit.structure.null[predictor]):
        return np.nan
    row = on_linear_vector(fit, predictor, weights)
    estimate = float(row @ fit.solution.linear)
    is_finite = is_estimable(row, fit.solution.separated)
    if is_finite and not is_as_good_as_infinite(fit, predictor, row):
        return estimate
    return float(np.copysign(np.inf, estimate))


@np.errstate(over="ignore", invalid="ignore")  # trials far out may fail
def estimate_effect(
    tests: ScoreTests,
    predictor: str,
    weights: Array,
    alpha: float,
    null_value: NullValue | None = None,
    band_level: float | None = None,
) -> Effect:
    """Estimate a contrast of one predictor's coefficients, less the null value.

    Its band is the interval at ``band_level``.
    """
    fit = tests.fit
    if np.isnan(estimate := contrast_estimate(fit, predictor, weights)):
        return Effect(status="not_estimable")
    column, basis = recoding(weights)
    if basis is not None:
        tests = tests.recoded(predictor, basis)
    recipe = fit.spec.recipes[predictor]
    term = next(term for term in recipe.terms if column in recipe.positions(term))
    hypothesis = Hypothesis(term.label, predictor, {predictor: [column]})
    values = None if null_value is None else null_value.values
    shift = float(values[0]) if values is not None and predictor == ABUNDANCE else 0.0

    scores = tests.test(hypothesis, null_value)
    if (test := scores.column) is None:
        return Effect(
            estimate - shift if np.isfinite(estimate) else np.nan, status=scores.status
        )
    (null,) = tests.nulls.under(hypothesis.columns, values)
    has_binary_process = null.block.process is not None and null.block.is_binary
    if has_binary_process and null.full.is_usable and _is_rescaled(fit, predictor):
        return Effect(pvalue=test.pvalue, status="rescaled")
    status = "ok" if null.full.is_usable else "not_converged"
    if status == "ok" and scores.is_at_floor:
        status = "at_floor"
    row = on_linear_vector(fit, predictor, weights)
    if np.isinf(estimate):
        # If the test rejects, the interval must lie on its side.
        sign = test.sign if test.pvalue < alpha else sign_of_infinity(fit, predictor, row)
        estimate, status = sign * np.inf, "separation"
        if not sign:
            band = (-np.inf, np.inf) if band_level else (np.nan, np.nan)
            return Effect(np.nan, -np.inf, np.inf, test.pvalue, status, *band)
    elif (
        status == "ok"
        and fit.layout.part_of(predictor).law.has_heavy_tails
        and few_units_decide(fit.problem, null.block, null.full, row, shift)
    ):
        status = FEW_DECIDE
    levels = [alpha] if band_level in (None, alpha) else [alpha, band_level]
    target = tests.targets(null, tests.grouping(hypothesis))[predictor]
    inversion = _Inversion(fit, target, null, null_value, test, shift, alpha)
    estimate, limits = inversion.intervals(estimate, levels)
    is_in_doubt = status == "ok" and has_binary_process
    if is_in_doubt and _misses_a_maximum(tests, null, row, limits[0], alpha):
        status = "second_maximum"
    lower, upper = limits.T - shift
    band = (lower.min(), upper.max()) if band_level else (np.nan, np.nan)
    return Effect(estimate - shift, lower[0], upper[0], test.pvalue, status, *band)


def _is_rescaled(fit: Fit, predictor: str) -> bool:
    """Tell whether a process behind yes or no is noise, which inflates every odds ratio."""
    (term,) = (each for each in fit.layout.serial_terms if each.part == predictor)
    is_noise = fit.solution.linear[fit.layout.rho_position(term)] == term.rho.at_zero
    return fit.takes_binary_noise(term) or (is_noise and not is_without_variance(fit, term))


def _misses_a_maximum(
    tests: ScoreTests, null: Null, row: Array, limits: Array, alpha: float
) -> bool:
    """Tell whether another maximum, which is not rejected, lies outside the limits."""
    least = null.full.llf - critical_value(alpha, np.inf) ** 2 / 2
    return any(
        rival.value > least
        and not limits[0] <= row @ null.block.matrix @ rival.theta <= limits[1]
        for rival in tests.other_maxima(null.block)
    )


class _Inversion:
    """The score test of one column, at any value of its coefficient.

    Its deviate is its t statistic, rescaled so that its draws' critical value is Student's.
    """

    def __init__(
        self,
        fit: Fit,
        target: Target,
        null: Null,
        null_value: NullValue | None,
        test: ColumnTest,
        tested_value: float,
        alpha: float,
    ) -> None:
        self._fit, self._target = fit, target
        self._null, self._null_value = null, null_value
        self._test, self._alpha, self._estimate = test, alpha, np.nan
        self._critical, self._window = critical_value(alpha, test.df), _SAME_DRAWS
        self._drawn: list[tuple[float, Trial]] = []  # trials with draws, and their t
        self._direction = target.directions[target.frame.predictor][:, 0]
        grouping = target.frame.grouping
        self._path = Path(
            fit.problem, null.block, null.full, null.tested, self._direction, grouping
        )
        self._at_null = replace(null.station(fit.problem, grouping), value=tested_value)

    def _judged(self, station: Station, test: ColumnTest) -> Trial:
        return Trial(station.value, test.ratio(self._alpha) * self._critical, station)

    def _trial(self, value: float, near: Station) -> Trial:
        if (station := self._path.station(value, near)) is None:
            return Trial(value, np.nan, near)
        if isinstance(score := self._target.score(station, self._null_value), str):
            return Trial(value, np.nan, station)
        statistic = score.t_statistic
        for known, drawn in self._drawn:
            is_close = abs(value - drawn.value) < self._window * abs(value - self._estimate)
            if is_close and abs(statistic - known) < self._window * abs(known):
                return Trial(value, drawn.deviate * statistic / known, station)
        trial = self._judged(station, ColumnTest(score.draws()))
        self._drawn.insert(0, (statistic, trial))
        return trial

    def _at_estimate(self, estimate: float) -> Trial:
        """Return the maximum, where the score is zero."""
        fit, block, full = self._fit, self._null.block, self._null.full
        station = Station(estimate, block.inverse @ fit.solution.linear, None)
        if full.separated.size:
            station = self._path.station(estimate, self._at_null) or self._at_null
        elif np.array_equal(full.matrix, block.matrix):
            station = Station(estimate, full.theta, full.units, full.posteriors)
        return Trial(estimate, 0.0, station)

    def _search(self, near: Trial, at_null: Trial) -> Search:
        """Guess a standard error from the two tests or, if they are close, the model."""
        block, tested = self._null.block, self._null.tested[:, 0]
        # The column's root mean square, once the other columns are regressed out.
        spread = abs(float(tested @ self._direction))
        std_err = 1 / spread
        if abs(rise := near.deviate - at_null.deviate) > 0.5:
            std_err = abs((near.value - at_null.value) / rise)
        elif near.station.units is not None:
            information = -near.station.units.hessian
            efficient = projected(self._null.tested, self._target.nuisance, information)[0]
            efficient = orthonormal_under(efficient, information, 1 / _LARGEST_CHANGE**2)
            if efficient.size:
                std_err = _USUAL_INFLATION * abs(float(tested @ efficient[:, 0])) / spread
        most = _MOST_FOR_A_CLOSED_FORM if block.closed_form else _MOST_STANDARD_ERRORS
        # Two equal arms have a spread of a half.
        reach = max(_LARGEST_CHANGE / (2 * spread), most * std_err)
        trials = [near] if near is at_null else [near, at_null]
        return Search(self._trial, trials, std_err, reach, _NEAR, _TOLERANCE)

    def intervals(self, estimate: float, levels: Sequence[float]) -> tuple[float, Array]:
        """Return the estimate, and limits that hold the null value unless it is rejected.

        Each level has a row of them. The first is alpha, and a stricter one is as much
        further out as in Student's distribution: the draws are too few to place it.
        """
        criticals = [critical_value(level, self._test.df) for level in levels]
        limits = np.full((len(levels), 2), estimate)
        at_null = self._judged(self._at_null, self._test)
        centre = at_null if np.isinf(estimate) else self._at_estimate(estimate)
        search, self._estimate = self._search(centre, at_null), centre.value
        # As a standard deviation grows without bound, so can any coefficient.
        largest_sd = self._null.block.largest_factor(centre.station.theta)
        runs_away = np.isfinite(estimate) and largest_sd > RUNAWAY_SD
        if len(levels) > 1 and np.isfinite(estimate) and not runs_away:
            search = replace(search, near=_BAND_NEAR, tolerance=_BAND_TOLERANCE)
            self._window = _SAME_DRAWS_FOR_A_BAND
            for side in (-1, 1):
                search.aim(side, float(np.mean(criticals)), centre)
        for k, (level, critical) in enumerate(zip(levels, criticals, strict=True)):
            is_rejected = self._test.pvalue < self._alpha
            if k:
                is_rejected &= abs(at_null.deviate) > critical and level > self._test.floor
            for side, column in zip((-1, 1), limits.T, strict=True):
                if estimate == side * np.inf:
                    continue
                inner, outer = None if np.isinf(estimate) else centre, None
                if side * (at_null.value - estimate) > 0:
                    inner, outer = (inner, at_null) if is_rejected else (at_null, None)
                is_open = (runs_away or level <= self._test.floor) and not outer
                if is_open or np.isinf(column[:k]).any():
                    column[k] = side * np.inf if not outer else at_null.value
                else:
                    column[k] = search.limit(side, critical, inner, outer)
        return estimate, limits
