"""Tests of each term: in each part, and in abundance and presence jointly."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from zibrmix._notes import Note, warn
from zibrmix._wording import suggest
from zibrmix.estimation.block import block_parts
from zibrmix.estimation.fitting import fit_block
from zibrmix.estimation.solution import BlockFit
from zibrmix.exceptions import ComparisonError, FormulaError
from zibrmix.families.parts import ABUNDANCE, ONE, PRECISION, PREDICTORS, PRESENCE
from zibrmix.formula.specification import Specification
from zibrmix.formula.structure import find_structure
from zibrmix.inference.comparison import noise_allowance
from zibrmix.inference.fit import Fit
from zibrmix.inference.wald import term_test

JOINT = "joint"
# The predictors that each row of a table of tests is about.
_TESTED = {
    PRESENCE: (PRESENCE,),
    ABUNDANCE: (ABUNDANCE,),
    JOINT: (PRESENCE, ABUNDANCE),
    ONE: (ONE,),
    PRECISION: (PRECISION,),
}


@dataclass(frozen=True)
class Hypothesis:
    """That a term's columns are zero in some parts."""

    term: str
    part: str
    columns: dict[str, range]

    def within(self, fit: Fit) -> dict[str, range]:
        """Return its columns in the parts that were fitted."""
        return {
            name: self.columns[name] for name in self.columns if name in fit.layout.sizes
        }


def list_hypotheses(
    spec: Specification, terms: str | Sequence[str] | None
) -> list[Hypothesis]:
    """List the tests of the named terms, or of all that no higher-order term contains."""
    recipes = {name: spec.recipes[name] for name in PREDICTORS if name in spec.recipes}
    labels = [t.label for recipe in recipes.values() for t in recipe.terms if t.factors]
    hypotheses, seen = [], set()
    for label in labels if terms is None else [terms] if isinstance(terms, str) else terms:
        found = {p: term for p, recipe in recipes.items() if (term := recipe.find(label))}
        if not found:
            raise FormulaError(
                f"The formula has no term {label!r}. "
                f"{suggest(label, dict.fromkeys(labels))}"
            )
        first = next(iter(found.values()))
        if frozenset(first.factors) in seen:
            continue
        seen.add(frozenset(first.factors))
        for name, tested in _TESTED.items():
            parts = [part for part in tested if part in found]
            if parts and (
                terms is not None
                or not any(recipes[p].is_marginal(found[p]) for p in parts)
            ):
                columns = {part: recipes[part].positions(found[part]) for part in parts}
                hypotheses.append(Hypothesis(first.label, name, columns))
    return hypotheses


@dataclass(frozen=True)
class RatioTest:
    """A likelihood-ratio test. It is NaN unless both fits are at their maxima."""

    statistic: float
    df: int
    pvalue: float
    llf: float
    converged: bool


def ratio_tests(fit: Fit, hypotheses: list[Hypothesis]) -> Iterator[RatioTest]:
    """Refit only the blocks that a hypothesis touches, and each reduced block once."""
    full = {block.parts: block for block in fit.solution.blocks}
    reduced: dict[tuple[object, ...], BlockFit] = {}
    for hypothesis in hypotheses:
        without = hypothesis.within(fit)
        structure = find_structure(
            fit.spec, fit.data, without, ABUNDANCE in fit.layout.sizes
        )
        df = fit.layout.n_params - structure.layout.n_params
        touched = []
        for parts in block_parts(structure.layout) if df else []:
            names = [name for part in parts for name in part.predictors]
            key = (parts, *(structure.kept[name] for name in names))
            if any(structure.kept[name] != fit.structure.kept[name] for name in names):
                if key not in reduced:
                    reduced[key] = fit_block(
                        structure.problem(fit.data), parts, fit.settings
                    )
                touched.append((full[parts], reduced[key]))
        blocks = [block for pair in touched for block in pair]
        gain = sum(larger.llf - smaller.llf for larger, smaller in touched)
        is_sound = all(block.is_usable for block in blocks) and gain > -noise_allowance(
            blocks
        )
        statistic = max(2 * gain, 0.0) if df and is_sound else np.nan
        pvalue = float(special.chdtrc(max(df, 1), statistic))
        yield RatioTest(statistic, df, pvalue, fit.solution.llf - gain, is_sound)


def _table(
    hypotheses: list[Hypothesis], rows: list[tuple], columns: list[str]
) -> pd.DataFrame:
    keys = [[h.term for h in hypotheses], [h.part for h in hypotheses]]
    # Levels in order of appearance keep the index sorted, so that .loc does not warn.
    levels = [list(dict.fromkeys(keys[0])), list(_TESTED)]
    codes = [list(map(level.index, key)) for level, key in zip(levels, keys, strict=True)]
    index = pd.MultiIndex(levels, codes, names=["term", "part"])
    return pd.DataFrame(rows, index=index, columns=columns)


def drop1(fit: Fit, terms: str | Sequence[str] | None) -> pd.DataFrame:
    """Tabulate likelihood-ratio tests."""
    if fit.settings.reml:
        raise ComparisonError(
            "REML likelihoods with different fixed effects cannot be compared. Refit with "
            "reml=False for drop1(), or use wald_test_terms()."
        )
    hypotheses = [h for h in list_hypotheses(fit.spec, terms) if h.within(fit)]
    tests = list(ratio_tests(fit, hypotheses))
    pairs = zip(hypotheses, tests, strict=True)
    if failed := [f"{h.term} ({h.part})" for h, test in pairs if not test.converged]:
        text = f"A fit did not converge, so there is no test of {', '.join(failed)}."
        warn([Note("not_converged", text)])
    rows = [
        (t.statistic, t.df, t.pvalue, t.llf, 2 * (len(fit.params) - t.df - t.llf))
        for t in tests
    ]
    return _table(hypotheses, rows, ["statistic", "df", "pvalue", "llf", "aic"])


def wald_terms(fit: Fit, terms: str | Sequence[str] | None) -> pd.DataFrame:
    """Tabulate Wald tests: chi-square, or F under a robust covariance."""
    hypotheses = [h for h in list_hypotheses(fit.spec, terms) if h.within(fit)]
    rows = [term_test(fit, hypothesis.within(fit)) for hypothesis in hypotheses]
    table = _table(hypotheses, rows, ["statistic", "df", "pvalue"])
    return table if np.isinf(fit.df) else table.assign(df_denom=fit.df)
