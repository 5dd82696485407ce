"""The hypotheses of type III tests, as emmeans' joint_tests forms them."""

from itertools import product
from typing import Any

import numpy as np

from zibrmix._arrays import Array
from zibrmix.estimation.rank import column_norms, find_basis
from zibrmix.formula.terms import Term
from zibrmix.inference.prediction.grid import Cell, ReferenceGrid, Whole, contrast_rows

Unit = str | Whole  # what a test varies: a variable, or a factor of the formula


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
