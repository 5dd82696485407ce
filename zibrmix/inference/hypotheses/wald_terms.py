"""Wald tests of each term: of its own coefficients, or of type II or III."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix._notes import Note, warn
from zibrmix.estimation.rank import column_norms, find_basis, is_estimable
from zibrmix.exceptions import ZIBRError
from zibrmix.formula.terms import Term
from zibrmix.inference.fit import Fit
from zibrmix.inference.hypotheses import wald
from zibrmix.inference.hypotheses.terms import (
    Columns,
    Hypothesis,
    columns_of,
    containing,
    hypotheses_to_test,
    list_hypotheses,
    term_table,
    terms_at,
)
from zibrmix.inference.prediction.grid import Cell, ReferenceGrid, Whole, contrast_rows

Unit = str | Whole  # what a test varies: a variable, or a factor of the formula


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


def _type_two_test(fit: Fit, columns: Columns) -> tuple[float, int, float]:
    """Test a term after all others, but ignoring the interactions that contain it."""
    larger = {}
    for name, own in columns.items():
        recipe = fit.spec.recipes[name]
        larger[name] = columns_of(recipe, containing(recipe, terms_at(recipe, own)))
    both = {name: sorted([*own, *larger[name]]) for name, own in columns.items()}
    statistic, rank = wald.term_chi_square(fit, both)
    ignored, n_ignored = wald.term_chi_square(fit, larger)
    statistic -= ignored if n_ignored else 0
    rank -= n_ignored
    return wald.with_pvalue(fit, np.maximum(statistic, 0) if rank else np.nan, rank)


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
    if kind not in (None, 2, 3, "II", "III"):
        raise ZIBRError(f"type must be 2, 3 or None, not {kind!r}.")
    kind = {"II": 2, "III": 3}.get(kind, kind)
    if kind is not None and terms is None:
        recipes = [fit.spec.recipes[name] for name in fit.layout.sizes]
        terms = [term.label for recipe in recipes for term in recipe.terms if term.factors]
    if kind is None:
        hypotheses = hypotheses_to_test(fit, terms)
    else:
        hypotheses = [h for h in list_hypotheses(fit.spec, terms) if h.within(fit)]
    if skip_single:
        hypotheses = [h for h in hypotheses if sum(map(len, h.within(fit).values())) > 1]
    test = {None: wald.term_test, 2: _type_two_test, 3: _type_three_test}[kind]
    rows = [test(fit, hypothesis.within(fit)) for hypothesis in hypotheses]
    table = term_table(hypotheses, rows, ["statistic", "df", "pvalue"])
    if kind == 3:
        warn(_incomplete_notes(fit, table, hypotheses))
    return WaldTable(table if np.isinf(fit.df) else table.assign(df_denom=fit.df))


def term_contrasts(grid: ReferenceGrid, part: str, term: Term) -> Array:
    """Return independent rows of weights on a design's columns that test a term."""
    factors = grid.spec.factors
    units = _units(grid, term)
    outer = {each for unit in units for each in _nesting(grid, part, unit)}
    alike = [t for t in grid.spec.recipes[part].terms if {*_units(grid, t)} == {*units}]
    plainest = min(
        alike,
        key=lambda t: sum(factors[k].variables != (factors[k].name,) for k in t.factors),
    )
    if term == plainest and len(rows := _differences(grid, part, units, outer)):
        return rows
    # I(x**2) beside x, or a step that the grid misses, is tested by its own columns.
    own = [
        unit
        if unit in outer or factors[key].variables == (factors[key].name,)
        else Whole(key)
        for key in term.factors
        for unit in [_unit(grid, key)]
    ]
    return _differences(grid, part, own, outer)


def _unit(grid: ReferenceGrid, key: str) -> Unit:
    variables = grid.spec.factors[key].variables
    return variables[0] if len(variables) == 1 and grid.can_compute(key) else Whole(key)


def _units(grid: ReferenceGrid, term: Term) -> list[Unit]:
    return list(dict.fromkeys(_unit(grid, key) for key in term.factors))


def _nesting(grid: ReferenceGrid, part: str, unit: Unit) -> set[Unit]:
    """Return what a unit is nested in: by the data, or by never standing without it."""
    terms = [set(_units(grid, term)) for term in grid.spec.recipes[part].terms]

    def companions(one: Unit) -> set[Unit]:
        return set.intersection(*(term for term in terms if one in term))

    outer = {other for other in companions(unit) if unit not in companions(other)}
    if isinstance(unit, str):
        outer |= grid.outer_factors(unit) & set().union(*terms)
    return outer


def _points(grid: ReferenceGrid, unit: Unit, within: Cell) -> list[Any]:
    """Return a variable's values, a factor's levels, or zero and a step in each column."""
    if isinstance(unit, str):
        return grid.values(unit, within)
    factor = grid.spec.factors[unit.key]
    width = len(factor.suffixes)
    return list(
        np.eye(len(factor.levels)) if factor.levels else np.eye(width + 1, width, -1)
    )


def _differences(
    grid: ReferenceGrid, part: str, units: list[Unit], outer: set[Unit]
) -> Array:
    """Return the interaction contrasts of some units, in each cell of the outer ones."""
    inner = [unit for unit in units if unit not in outer]
    strata: list[dict[Unit, Any]] = [{}]
    for unit in sorted(outer, key=str):
        strata = [s | {unit: point} for s in strata for point in _points(grid, unit, s)]
    found = []
    for stratum in strata:
        points = [_points(grid, unit, stratum) for unit in inner]
        cells = [stratum | dict(zip(inner, each, strict=True)) for each in product(*points)]
        weights: Array = np.eye(1)
        for each in points:
            weights = np.kron(weights, np.diff(np.eye(len(each)), axis=0))
        found.append(contrast_rows(weights, grid.design(part, cells)))
    rows = np.vstack(found)
    rows = rows[rows.any(axis=1)]
    return rows[find_basis((rows / column_norms(rows)).T).kept] if len(rows) else rows
