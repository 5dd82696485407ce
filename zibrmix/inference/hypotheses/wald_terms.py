"""Wald tests of each term: of its own coefficients, or of type III."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix._notes import Note, warn
from zibrmix.estimation.rank import find_basis, is_estimable
from zibrmix.exceptions import ZIBRError
from zibrmix.inference.fit import Fit
from zibrmix.inference.hypotheses import wald
from zibrmix.inference.hypotheses.terms import (
    Columns,
    Hypothesis,
    hypotheses_to_test,
    list_hypotheses,
    term_table,
    terms_at,
)
from zibrmix.inference.hypotheses.type_three import term_contrasts


class WaldTable(pd.DataFrame):
    """A frame that also answers to the names of statsmodels' ``WaldTestResults``."""

    @property
    def table(self) -> pd.DataFrame:
        """The tests, with statsmodels' columns."""
        table = pd.DataFrame(self).rename(columns={"df": "df_constraint"})
        order = ["statistic", "pvalue", "df_constraint", "df_denom"]
        return table[[name for name in order if name in table]]

    @property
    def pvalues(self) -> Array:
        """The p-values."""
        return self["pvalue"].to_numpy()

    @property
    def df_constraints(self) -> Array:
        """The degrees of freedom."""
        return self["df"].to_numpy()

    def summary_frame(self) -> pd.DataFrame:
        """Return :attr:`table`."""
        return self.table


def _term_rows(fit: Fit, predictor: str, columns: list[int]) -> Array:
    """Return a term's differences, with every other factor averaged over the grid."""
    terms = terms_at(fit.spec.recipes[predictor], columns)
    return np.vstack([term_contrasts(fit.joint_grid, predictor, term) for term in terms])


def _type_three_contrasts(fit: Fit, predictor: str, columns: list[int]) -> Array:
    """Return those of a term's differences that the data determine, in all parameters."""
    rows = _blind_to(_term_rows(fit, predictor, columns), fit.structure.null[predictor])
    contrasts = np.zeros((len(rows), len(fit.params)))
    contrasts[:, fit.layout.slices[predictor]] = rows[
        :, list(fit.structure.kept[predictor])
    ]
    return _blind_to(contrasts, fit.solution.undetermined)


def _blind_to(contrasts: Array, undetermined: Array) -> Array:
    """Return the combinations of some contrasts that no undetermined direction moves."""
    if is_estimable(contrasts, undetermined).all():
        return contrasts
    leaks = contrasts @ undetermined
    leaks[abs(leaks) <= 1e-5 * abs(contrasts) @ abs(undetermined)] = 0
    combined = find_basis(leaks.T).null.T @ contrasts
    return np.where(abs(combined) > 1e-9 * abs(contrasts).max(), combined, 0)


def _type_three_test(fit: Fit, columns: Columns) -> tuple[float, int, float]:
    """Test what the data determine of a term; an empty cell leaves averages undefined."""
    matrix = np.vstack([_type_three_contrasts(fit, *pair) for pair in columns.items()])
    if not len(matrix):
        return np.nan, 0, np.nan
    return wald.with_pvalue(
        fit, *wald.chi_square(fit, matrix, np.zeros(len(matrix)), fit.covariance)
    )


def _incomplete_notes(
    fit: Fit, table: pd.DataFrame, hypotheses: list[Hypothesis]
) -> list[Note]:
    sizes = [
        sum(len(_term_rows(fit, *pair)) for pair in h.within(fit).items())
        for h in hypotheses
    ]
    rows = zip(hypotheses, sizes, table["df"], table["pvalue"], strict=True)
    texts = [
        f"{h.term} ({h.part}, {0 if np.isnan(pvalue) else df} of {size} df)"
        for h, size, df, pvalue in rows
        if np.isnan(pvalue) or (df < size and _has_gaps(fit, h))
    ]
    text = (
        f"Only so much can be tested of {', '.join(texts)}: an empty or separated cell "
        "leaves the rest undefined. drop1() and score_test_terms() allow for separation."
    )
    return [Note("unidentified", text)] if texts else []


def _has_gaps(fit: Fit, hypothesis: Hypothesis) -> bool:
    return any(
        fit.structure.null[name].size
        or fit.solution.undetermined[fit.layout.slices[name]].any()
        for name in hypothesis.within(fit)
    )


def wald_terms(
    fit: Fit, terms: str | Sequence[str] | None, kind: Any, skip_single: bool
) -> WaldTable:
    """Tabulate Wald tests: chi-square, or F under a robust covariance."""
    if kind not in (None, 3, "III"):
        raise ZIBRError(
            f"type must be 3 or None, not {kind!r}. Without it, the terms that no "
            "interaction contains are tested, and their type II tests are the same."
        )
    if kind is not None and terms is None:
        recipes = [fit.spec.recipes[name] for name in fit.layout.sizes]
        terms = [term.label for recipe in recipes for term in recipe.terms if term.factors]
    if kind is None:
        hypotheses = hypotheses_to_test(fit, terms)
    else:
        hypotheses = [h for h in list_hypotheses(fit.spec, terms) if h.within(fit)]
    if skip_single:
        hypotheses = [h for h in hypotheses if sum(map(len, h.within(fit).values())) > 1]
    test = wald.term_test if kind is None else _type_three_test
    rows = [test(fit, hypothesis.within(fit)) for hypothesis in hypotheses]
    table = term_table(hypotheses, rows, ["statistic", "df", "pvalue"])
    if kind is not None:
        warn(_incomplete_notes(fit, table, hypotheses))
    return WaldTable(table if np.isinf(fit.df) else table.assign(df_denom=fit.df))
