"""A finished study as plain data, from which summaries, reports and files are made."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from zibrmix import __version__
from zibrmix._arrays import Array
from zibrmix.families.parts import ABUNDANCE
from zibrmix.inference.hypotheses.terms import JOINT
from zibrmix.inference.intervals.contrasts import column_label
from zibrmix.inference.intervals.effects import OVERALL, measure_of
from zibrmix.taxa.baseline import BASELINE
from zibrmix.taxa.study import Study

ASKED_FOR = ("used as baseline", "not in the subset")  # reasons to leave a sample out
# What each kind of test adds to the names of its p-value and q-value.
SUFFIXES = {"robust": "_robust", "lrt": "_lrt"}


@dataclass(frozen=True)
class Rarefying:
    """How a study's samples were thinned."""

    depths: tuple[int, int]  # the least and the most that were left
    follows_trend: bool  # whether each lost just enough to remove a trend
    spares_overall: bool  # whether overall fold changes used all the reads

    @property
    def text(self) -> str:
        """The start of a sentence on it."""
        span = " to ".join(f"{depth:,}" for depth in dict.fromkeys(self.depths))
        return f"Samples were rarefied to {span} reads"


@dataclass(frozen=True)
class Provenance:
    """What was done to the table, and the version that fitted it."""

    min_prevalence: float = 0.0
    min_abundance: float = 0.0
    version: str = __version__
    combines_tests: bool = True  # False if the joint test was that of the two parts alone
    names_baseline: bool = False  # True if test= asked for the baseline
    rank: str | None = None
    depths_from_least: bool = False
    rarefying: Rarefying | None = None
    routine_notes: tuple[str, ...] = ()  # those of the study's that call for no action

    @property
    def release(self) -> tuple[int, ...]:
        """The version's first two numbers, which tell how the tests were made."""
        return tuple(map(int, re.findall(r"\d+", self.version)[:2]))


@dataclass(frozen=True)
class StudyRecord:
    """The design, the data and the tables; `TaxaResults` describes the tables."""

    study: Study
    proportions: dict[Any, Array]  # of each fitted taxon, in all matched samples
    provenance: Provenance
    tests: pd.DataFrame
    coefficients: pd.DataFrame
    effect_sizes: pd.DataFrame | None  # None in a study that was saved without them
    taxa: pd.DataFrame
    left_out: pd.DataFrame
    taxonomy: pd.DataFrame | None
    scale: str
    notes: list[str]

    @property
    def nouns(self) -> tuple[str, str]:
        """What one column of the table is called, and several."""
        return ("feature", "features") if self.scale == "amounts" else ("taxon", "taxa")

    def discoveries(self, fdr: float, by: str = "robust") -> pd.DataFrame:
        """Return the tests with a q-value within ``fdr``, best first."""
        found = self.tests[self.tests[f"qvalue{SUFFIXES[by]}"] <= fdr]
        return found.sort_values(f"pvalue{SUFFIXES[by]}", kind="stable")

    def of_interest(self) -> "StudyRecord":
        """Return the study without the tests of its baseline, unless they were asked for.

        Nearly every taxon depends on its own baseline, which is only an adjustment.
        """
        study, effects = self.study, self.effect_sizes
        others = [h for h in study.hypotheses if h.term != BASELINE]
        if study.baseline_rows is None or self.provenance.names_baseline or not others:
            return self
        return replace(
            self,
            study=replace(study, hypotheses=others),
            tests=self.tests[self.tests["term"] != BASELINE],
            effect_sizes=None if effects is None else effects[effects["term"] != BASELINE],
        )

    def with_effects(self, tests: pd.DataFrame) -> pd.DataFrame:
        """Add the effect that each test is about, wherever its term is one column.

        A joint test gets the overall change.
        """
        spec, single = self.study.spec, {}
        for h in self.study.hypotheses:
            name = ABUNDANCE if ABUNDANCE in h.columns else next(iter(h.columns))
            measure = measure_of(spec, name)
            if h.part == JOINT and name == ABUNDANCE:
                measure = OVERALL
            if len(h.columns[name]) == 1:
                label = column_label(spec, name, h.columns[name][0])
                single[h.term, h.part] = h.term, label, measure
        known, columns = {}, ["estimate", "ci_lower", "ci_upper"]
        if (effects := self.effect_sizes) is not None:
            keys = effects[["taxon", "term", "contrast", "measure"]].itertuples(False, None)
            known = dict(zip(keys, effects[columns].to_numpy(), strict=True))
        values = [
            known.get((taxon, *single.get((term, part), ())), [np.nan] * len(columns))
            for taxon, term, part in tests[["taxon", "term", "part"]].itertuples(
                False, None
            )
        ]
        shown = pd.DataFrame(values, tests.index, columns, dtype=float)
        return pd.concat([tests, shown], axis=1)


def main_part(tests: pd.DataFrame) -> str:
    """Name the part that one term is reported by: the joint test, or else its first."""
    parts = list(tests["part"].unique())
    return JOINT if JOINT in parts else parts[0]
