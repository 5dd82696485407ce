"""Score tests of each term, which assume only that the subjects are independent."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix._core.steps import Point
from zibrmix._notes import Note, warn
from zibrmix.estimation.blocks.block import Block
from zibrmix.estimation.integration.rules import (
    Accuracy,
    make_rule,
)
from zibrmix.estimation.optimise.rivals import find_rivals
from zibrmix.families.parts import PRECISION
from zibrmix.inference.family_choice import aic_gain, working_fit
from zibrmix.inference.fit import Fit
from zibrmix.inference.hypotheses.null_fits import Null, NullFits
from zibrmix.inference.hypotheses.terms import Hypothesis, hypotheses_to_test, term_table
from zibrmix.inference.hypotheses.units import choose_units, too_few_texts
from zibrmix.inference.parallel import slow_progress
from zibrmix.inference.score.frame import Frame
from zibrmix.inference.score.pvalues import ColumnTest, Draws, pooled_pvalues
from zibrmix.inference.score.relabelling import Relabelling
from zibrmix.inference.score.target import (
    STEADY,
    NullValue,
    Target,
    make_targets,
)

_HARMLESS_FLOOR = 1e-3  # a lower one seldom stands in the way of a discovery
_HIGHEST_FLOOR = 0.2  # a higher one comes of sparse data, and not of a large effect
WHY_MISSING = {
    "not_converged": "a fit without the term did not converge",
    "too_few_units": "too few subjects say anything about it",
    "not_estimable": "the data cannot tell it from the other terms",
}


@dataclass(frozen=True)
class Scores:
    """The scores of one hypothesis. There are none unless its status is "ok"."""

    draws: dict[str, Draws]
    df: int
    status: str

    @property
    def statistic(self) -> float:
        """The sum of each part's k |sum U_i|^2 / sum |U_i|^2."""
        whole = [d for name, d in self.draws.items() if not name.startswith(STEADY)]
        values = [d.k * abs(d.squares[0, 0]) / d.scatters[0, 0] for d in whole]
        return float(sum(values)) if values else np.nan

    @cached_property
    def column(self) -> ColumnTest | None:
        """The test, if it is of a single column."""
        is_single = [each.k for each in self.draws.values()] == [1]
        return ColumnTest(*self.draws.values()) if is_single else None

    @cached_property
    def pvalue(self) -> float:
        """The p-value from this response alone."""
        return self.column.pvalue if self.column else float(pooled_pvalues([self.draws])[0])

    @property
    def is_at_floor(self) -> bool:
        """Whether no other labels could give a smaller p-value."""
        is_extreme = self.column is not None and self.column.is_extreme
        return is_extreme and _HARMLESS_FLOOR < self.pvalue < _HIGHEST_FLOOR


@dataclass(frozen=True)
class ScoreTests:
    """The score tests of one fit, which share its reduced fits and its relabellings."""

    nulls: NullFits  # in the family whose scores are used
    own: Fit  # in the user's family
    relabelling: Relabelling

    @classmethod
    def of(cls, fit: Fit, working: Fit | None = None) -> "ScoreTests":
        """Return those of a user's fit, by default with its working family's scores."""
        relabelling = Relabelling(fit.data, fit.settings.seed)
        return cls(NullFits(working or working_fit(fit)), fit, relabelling)

    @property
    def fit(self) -> Fit:
        """The fit whose scores are used."""
        return self.nulls.fit

    def recoded(self, predictor: str, basis: Array) -> "ScoreTests":
        """Return the tests of the same fit, with one design multiplied by ``basis``."""
        nulls = NullFits(self.fit, True, {predictor: basis}, self.nulls.cache)
        return ScoreTests(nulls, self.fit, self.relabelling)

    def test(self, hypothesis: Hypothesis, null_value: NullValue | None = None) -> Scores:
        """Score one hypothesis, in whichever of its parts say anything of it."""
        # Another family's precision is another quantity, so it must fit better to serve.
        is_borrowed = PRECISION in hypothesis.columns and self.fit is not self.own
        if is_borrowed and aic_gain(self.own, self.fit.layout.family.name) <= 0:
            return replace(self, nulls=replace(self.nulls, fit=self.own)).test(hypothesis)
        values = None if null_value is None else null_value.values
        grouping, found = self.grouping(hypothesis), dict[str, Draws | str]()
        for null in (nulls := self.nulls.under(hypothesis.columns, values)):
            draw = partial(self._draw, null, grouping, null_value)
            found |= self.nulls.kept(("draws", null, grouping, values is None), draw)
        if draws := {name: each for name, each in found.items() if isinstance(each, Draws)}:
            df = sum(d.k for name, d in draws.items() if not name.startswith(STEADY))
            return Scores(draws, df, "ok")
        df = sum(null.tested.shape[1] for null in nulls)
        return Scores({}, df, max(map(str, found.values()), default="not_estimable"))

    def _draw(
        self, null: Null, grouping: int | None, null_value: NullValue | None
    ) -> dict[str, Draws | str]:
        station, found = null.station(self.fit.problem, grouping), {}
        for name, target in self.targets(null, grouping).items():
            score = target.score(station, null_value)
            found[name] = score if isinstance(score, str) else score.draws()
        return found

    def grouping(self, hypothesis: Hypothesis) -> int | None:
        """Return the grouping whose levels are a hypothesis's units."""
        if len(self.fit.data.groupings) < 2:
            return 0
        choose = partial(choose_units, self.fit.spec, self.fit.data, hypothesis)
        return self.nulls.kept(("units", repr(hypothesis.columns)), choose).grouping

    def targets(self, null: Null, grouping: int | None) -> dict[str, Target]:
        """Return those of one block."""

        def frame_of(predictor: str, is_alone: bool) -> Frame:
            own = null.block, predictor, is_alone, grouping
            return self.nulls.kept(
                own, lambda: Frame(self.fit.problem, *own, self.relabelling)
            )

        make = partial(make_targets, self.nulls, null, frame_of)
        return self.nulls.kept(("targets", null, grouping), make)

    def other_maxima(self, block: Block) -> list[Point]:
        """Return points near the other maxima of a block's full likelihood."""

        def find() -> list[Point]:
            rule = make_rule(block, Accuracy.ROUGH)
            return find_rivals(block, None, rule(block.inverse @ self.fit.solution.linear))

        return self.nulls.kept(("maxima", block), find)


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
    tester = ScoreTests.of(fit)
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
    made = [h for h, test in zip(hypotheses, tests, strict=True) if test.status == "ok"]
    warn(Note("unidentified", text) for text in too_few_texts(fit.spec, fit.data, made))
    rows = [
        (test.statistic, test.df, test.pvalue, test.status, chosen.name)
        for test, chosen in zip(tests, units, strict=True)
    ]
    table = term_table(hypotheses, rows, ["statistic", "df", "pvalue", "status", "units"])
    table.attrs["family"] = tester.fit.layout.family.name
    return table
