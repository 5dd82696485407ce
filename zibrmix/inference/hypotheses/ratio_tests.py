"""Likelihood-ratio tests of each term."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from zibrmix._notes import Note, warn
from zibrmix.exceptions import ComparisonError
from zibrmix.families.parts import PRESENCE
from zibrmix.inference.fit import Fit
from zibrmix.inference.hypotheses.comparison import noise_allowance
from zibrmix.inference.hypotheses.null_fits import NullFits
from zibrmix.inference.hypotheses.terms import (
    JOINT,
    Hypothesis,
    hypotheses_to_test,
    term_table,
)
from zibrmix.inference.parallel import slow_progress


@dataclass(frozen=True)
class RatioTest:
    """A likelihood-ratio test. It is NaN unless both fits are at their maxima."""

    statistic: float
    df: int
    pvalue: float
    llf: float
    converged: bool


def ratio_test(nulls: NullFits, hypothesis: Hypothesis) -> RatioTest:
    """Test one hypothesis."""
    changed = nulls.under(hypothesis.columns)
    df = sum(null.tested.shape[1] for null in changed)
    blocks = [block for null in changed for block in (null.full, null.reduced)]
    gain = sum(null.full.llf - null.reduced.llf for null in changed)
    is_sound = all(block.is_usable for block in blocks) and gain > -noise_allowance(blocks)
    statistic = max(2 * gain, 0.0) if df and is_sound else np.nan
    pvalue = float(special.chdtrc(max(df, 1), statistic))
    return RatioTest(statistic, df, pvalue, nulls.fit.solution.llf - gain, is_sound)


def drop1(fit: Fit, terms: str | Sequence[str] | None) -> pd.DataFrame:
    """Tabulate likelihood-ratio tests."""
    if fit.settings.reml:
        raise ComparisonError(
            "REML likelihoods with different fixed effects cannot be compared. Refit with "
            "reml=False for drop1(), or use wald_test_terms()."
        )
    hypotheses = hypotheses_to_test(fit, terms)
    if PRESENCE not in fit.layout.sizes:
        hypotheses = [h for h in hypotheses if h.part != JOINT]
    nulls = NullFits(fit)
    tests = [
        ratio_test(nulls, hypothesis) for hypothesis in slow_progress("Refits", hypotheses)
    ]
    pairs = zip(hypotheses, tests, strict=True)
    if failed := [f"{h.term} ({h.part})" for h, test in pairs if not test.converged]:
        text = f"A fit did not converge, so there is no test of {', '.join(failed)}."
        warn([Note("not_converged", text)])
    rows = [
        (t.statistic, t.df, t.pvalue, t.llf, 2 * (len(fit.params) - t.df - t.llf))
        for t in tests
    ]
    return term_table(hypotheses, rows, ["statistic", "df", "pvalue", "llf", "aic"])
