"""Score tests of each term, which assume only that the subjects are independent."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix._notes import Note, warn
from zibrmix.estimation.optimise.paths import Station
from zibrmix.families.parts import PRECISION
from zibrmix.inference.family_choice import aic_gain, working_fit
from zibrmix.inference.fit import Fit
from zibrmix.inference.hypotheses.null_fits import Null, NullFits
from zibrmix.inference.hypotheses.terms import Hypothesis, hypotheses_to_test, term_table
from zibrmix.inference.hypotheses.units import choose_units, too_few_text
from zibrmix.inference.parallel import slow_progress
from zibrmix.inference.score.between import Residuals, between_evidence
from zibrmix.inference.score.combination import cauchy_combination
from zibrmix.inference.score.permutation import Labels, have_same_labels
from zibrmix.inference.score.projection import UnitScores
from zibrmix.inference.score.pvalues import Evidence, with_errors
from zibrmix.inference.score.target import (
    Known,
    Splits,
    Target,
    for_main_effects,
    make_target,
)
from zibrmix.inference.score.within import RowScore, within_evidence

Pieces = list[tuple[Target, UnitScores, Residuals | RowScore]]

_HARMLESS_FLOOR = 1e-3  # a lower one seldom stands in the way of a discovery
_NEAR_FLOOR = 2.0  # the blur can keep a p-value that far above it
_HIGHEST_FLOOR = 0.2  # a higher one comes of sparse data, and not of a large effect
WHY_MISSING = {
    "not_converged": "a fit without the term did not converge",
    "too_few_units": "too few subjects say anything about it",
    "not_estimable": "the data cannot tell it from the other terms",
}


@dataclass(frozen=True)
class ScoreTest:
    """A score test. It is NaN unless its status is "ok"."""

    statistic: float
    df: int
    pvalue: float
    status: str
    sign: float = np.nan  # of the score, for one coefficient
    df_resid: float = np.nan
    is_at_floor: bool = False  # no other labels could give a smaller p-value


@dataclass(frozen=True)
class NullValue:
    """An estimate that stands in the place of zero, for a term's abundance coefficients."""

    values: Array
    errors: Array  # each unit's share of its error
    other_variance: Array  # of the error that no unit accounts for
    reach: dict[str, float]  # how far its error moves each predictor's coefficients

    def independent(self, n_units: int) -> "NullValue":
        """Return it for a test on other units, where its error must count in full."""
        variance = self.other_variance + self.errors.T @ self.errors
        errors = np.zeros((n_units, len(self.values)))
        return replace(self, errors=errors, other_variance=variance)


class ScoreTests:
    """The score tests of one fit, which share its reduced fits."""

    def __init__(self, nulls: NullFits, working: Fit, splits: Splits | None = None) -> None:
        self.fit, self._known = working, Known({} if splits is None else splits)
        self._own_nulls = nulls
        self.nulls = nulls if working is nulls.fit else nulls.for_family(working)
        self._targets: dict[tuple[int, int | None], Target] = {}
        self._narrowed: dict[int, Target] = {}
        self._scores: dict[tuple[int, bool], Pieces | None] = {}
        self._labels: dict[tuple[object, ...], Labels] = {}

    def recoded(self, predictor: str, basis: Array) -> "ScoreTests":
        """Return the tests of the same fit, with one design multiplied by ``basis``."""
        tests = ScoreTests(self.nulls.recoded(predictor, basis), self.fit)
        tests._known, tests._labels = self._known, self._labels
        return tests

    def test(
        self, hypothesis: Hypothesis, null_value: NullValue | None = None
    ) -> ScoreTest:
        """Test one hypothesis, in whichever of its parts say anything of it."""
        own = self._own_nulls
        # Another family's precision is another quantity, so it must fit better to serve.
        is_borrowed = PRECISION in hypothesis.columns and self.nulls is not own
        if is_borrowed and aic_gain(own.fit, self.fit.layout.family.name) <= 0:
            return ScoreTests(own, own.fit).test(hypothesis)
        values = None if null_value is None else null_value.values
        if not (nulls := self.nulls.under(hypothesis.columns, values)):
            return ScoreTest(np.nan, 0, np.nan, "not_estimable")
        df = sum(null.tested.shape[1] for null in nulls)
        targets = [self.target(hypothesis, null) for null in nulls]
        whole = self._test(targets, nulls, df, null_value)
        narrow = [self._main_effects(*pair) for pair in zip(nulls, targets, strict=True)]
        if all(a is b for a, b in zip(narrow, targets, strict=True)):
            return whole
        # A difference of one sign is the usual case, and few columns show it best.
        steady = self._test(narrow, nulls, df, null_value)
        if steady.status != "ok":
            return whole
        pvalue = cauchy_combination([whole.pvalue, steady.pvalue])
        shown = whole if whole.status == "ok" else steady
        return replace(shown, pvalue=pvalue, sign=np.nan, is_at_floor=steady.is_at_floor)

    def _main_effects(self, null: Null, target: Target) -> Target:
        if id(target) not in self._narrowed:
            narrow = for_main_effects(self.nulls, null, target)
            self._narrowed[id(target)] = narrow or target
        return self._narrowed[id(target)]

    def _test(
        self,
        targets: list[Target],
        nulls: list[Null],
        df: int,
        null_value: NullValue | None,
    ) -> ScoreTest:
        is_between = _compare_the_same_units(targets)
        found = []
        for target, null in zip(targets, nulls, strict=True):
            if (key := (id(target), is_between)) not in self._scores:
                # A score between units is centred, so its mean is zero off the maximum too.
                self._scores[key] = (
                    _pieces(
                        target, null.station(self.fit.problem, target.grouping), is_between
                    )
                    if is_between or null.reduced.is_usable
                    else None
                )
            found.append(self._scores[key])
        if all(each is None for each in found):
            return ScoreTest(np.nan, df, np.nan, "not_converged")
        pieces = [piece for each in found for piece in each or []]
        return self._conclude(pieces, df, null_value)

    def test_at(
        self, target: Target, station: Station, null_value: NullValue | None
    ) -> ScoreTest:
        """Test one block's coefficient at a value, from the maximum there."""
        if (pieces := _pieces(target, station, target.comparisons is not None)) is None:
            return ScoreTest(np.nan, 1, np.nan, "not_converged")
        return self._conclude(pieces, 1, null_value)

    def target(self, hypothesis: Hypothesis, null: Null) -> Target:
        """Describe what a hypothesis tests in one of its blocks."""
        grouping = choose_units(self.fit.spec, self.fit.data, hypothesis).grouping
        if (key := (id(null), grouping)) not in self._targets:
            self._targets[key] = make_target(self.nulls, null, grouping, self._known)
        return self._targets[key]

    def _evidence(self, pieces: Pieces) -> Evidence | None:
        if by_row := [part for *_, part in pieces if isinstance(part, RowScore)]:
            return within_evidence(by_row)
        if not (parts := [part for *_, part in pieces if isinstance(part, Residuals)]):
            return None
        splits = [part.comparison.split for part in parts]
        units = np.flatnonzero(sum(part.shrinkage for part in parts))
        key = (*(split.of_units for split in splits), units.tobytes())
        if key not in self._labels:
            self._labels[key] = Labels.of(splits, units)
        return between_evidence(parts, self._labels[key])

    def _conclude(self, pieces: Pieces, df: int, null_value: NullValue | None) -> ScoreTest:
        if (evidence := self._evidence(pieces)) is None:
            return ScoreTest(np.nan, df, np.nan, "too_few_units")
        if null_value is not None:
            if pieces[0][0].grouping != self.fit.problem.unit_grouping:
                null_value = null_value.independent(len(evidence.shares))
            evidence = _allow_for(evidence, pieces, null_value)
        return ScoreTest(
            evidence.statistic,
            evidence.df,
            evidence.pvalue,
            "ok",
            float(np.sign(evidence.direction[0])),
            evidence.df_resid,
            _HARMLESS_FLOOR
            < evidence.pvalue
            < min(_NEAR_FLOOR * evidence.floor, _HIGHEST_FLOOR),
        )


def _compare_the_same_units(targets: Sequence[Target]) -> bool:
    """Tell whether one permutation of the units relabels the term in every predictor."""
    if any(target.comparisons is None for target in targets):
        return False
    return have_same_labels([c.split for t in targets for c in t.comparisons or []])


def _pieces(target: Target, station: Station, is_between: bool) -> Pieces | None:
    """Return one block's scores, or None if they cannot be computed."""
    if (units := target.unit_scores(station)) is None:
        return None
    parts = (
        target.between_scores(units) if is_between else target.within_scores(units, station)
    )
    return [(target, units, part) for part in parts]


def _allow_for(evidence: Evidence, pieces: Pieces, null_value: NullValue) -> Evidence:
    """Add the uncertainty of the null value to the score's variance."""
    slopes = []
    for (target, units, _), sensitivity in zip(pieces, evidence.sensitivities, strict=True):
        moves = np.zeros((len(target.tested), len(null_value.values)))
        for name in target.directions.keys() & null_value.reach.keys():
            if target.directions[name].shape == moves.shape:
                moves += null_value.reach[name] * target.directions[name]
        slopes.append(units.refitted(sensitivity) @ moves)
    slope = evidence.direction @ np.vstack(slopes)
    other_variance = slope @ null_value.other_variance @ slope
    return with_errors(evidence, null_value.errors @ slope, other_variance)


def floor_text(labels: Sequence[str]) -> str:
    """Say that some tests' p-values are as small as they can be."""
    return (
        f"The score test of {', '.join(dict.fromkeys(labels))} is at its floor: so few "
        "subjects give no smaller p-value without assuming a distribution, however large "
        "the effect."
    )


def warn_of_reference(fit: Fit) -> None:
    """Warn that a study's taxon is tested against zero, if the study had a reference."""
    warn(Note("specification", n.text) for n in fit.spec.notes if n.kind == "reference")


def score_test_terms(fit: Fit, terms: str | Sequence[str] | None) -> pd.DataFrame:
    """Tabulate score tests."""
    hypotheses = hypotheses_to_test(fit, terms)
    tester = ScoreTests(NullFits(fit), working_fit(fit))
    tests = [tester.test(hypothesis) for hypothesis in slow_progress("Refits", hypotheses)]
    for status, reason in WHY_MISSING.items():
        pairs = zip(hypotheses, tests, strict=True)
        if missing := [
            f"{h.term} ({h.part})" for h, test in pairs if test.status == status
        ]:
            text = f"There is no score test of {', '.join(missing)}: {reason}."
            warn(
                [
                    Note(
                        "not_converged" if status == "not_converged" else "unidentified",
                        text,
                    )
                ]
            )
    pairs = zip(hypotheses, tests, strict=True)
    if floored := [f"{h.term} ({h.part})" for h, test in pairs if test.is_at_floor]:
        warn([Note("unidentified", floor_text(floored))])
    warn_of_reference(fit)
    units = [choose_units(fit.spec, fit.data, hypothesis) for hypothesis in hypotheses]
    for h, test, chosen in zip(hypotheses, tests, units, strict=True):
        if test.status == "ok" and (few := too_few_text(h.term, chosen)):
            warn([Note("unidentified", few)])
    rows = [
        (test.statistic, test.df, test.pvalue, test.status, chosen.name)
        for test, chosen in zip(tests, units, strict=True)
    ]
    table = term_table(hypotheses, rows, ["statistic", "df", "pvalue", "status", "units"])
    table.attrs["family"] = tester.fit.layout.family.name
    return table
