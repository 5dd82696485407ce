"""The axes of emmeans' reference grid: the values that each variable takes on it."""

from itertools import permutations

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix.formula.dates import as_times, is_time
from zibrmix.formula.factors import Factor, factor_values
from zibrmix.formula.frames import Columns
from zibrmix.formula.specification import Specification

# One variable's values, or the combinations that occur of factors nested in each other,
# the outermost first. A continuous variable has one value, its mean.
Axis = Columns


def learn_axes(
    spec: Specification, columns: Columns, names: list[str] | None = None
) -> tuple[Axis, ...]:
    """Return the axes of some of the model's variables, or of all."""
    values = {
        name: _values(spec, name, columns[name]) for name in names or spec.variables()
    }
    factors = [name for name, own in values.items() if is_factor(spec, name, len(own))]
    codes = {name: pd.Index(values[name]).get_indexer(columns[name]) for name in factors}
    family = {name: {name} for name in values}
    for outer, inner in permutations(factors, 2):
        size = len(values[inner])
        if len(values[outer]) < size == len(np.unique(codes[outer] * size + codes[inner])):
            merged = family[outer] | family[inner]
            family |= dict.fromkeys(merged, merged)
    axes: list[Axis] = []
    for name in values:
        members = sorted(
            (v for v in values if v in family[name]), key=lambda v: len(values[v])
        )
        if len(members) == 1:
            axes.append({name: values[name]})
        elif name == members[0]:
            cells = np.unique([codes[v] for v in members], axis=1)
            pairs = zip(members, cells, strict=True)
            axes.append({v: values[v].iloc[own].reset_index(drop=True) for v, own in pairs})
    return tuple(axes)


def is_factor(spec: Specification, name: str, n_values: int) -> bool:
    """Tell whether the formula gives each of a variable's values a level of its own."""
    return any(len(f.levels or ()) == n_values for f in _factors_of(spec, name))


def _factors_of(spec: Specification, name: str) -> list[Factor]:
    return [f for f in spec.factors.values() if f.levels and f.variables == (name,)]


def mean_of(column: pd.Series) -> pd.Series:
    """Return the axis of a continuous variable."""
    return pd.Series([as_times(column).mean()])


def _values(spec: Specification, name: str, column: pd.Series) -> pd.Series:
    """Return a discrete variable's values, the reference first, or else its mean."""
    values = column.drop_duplicates().reset_index(drop=True)
    has_levels = any(f.levels and name in f.variables for f in spec.factors.values())
    is_number = column.dtype.kind in "iuf" or is_time(column)
    if is_number and len(values) > 2 and not has_levels:
        return mean_of(column)
    try:
        values = values.sort_values(ignore_index=True)
    except TypeError:  # labels of several types
        values = values.sort_values(key=lambda x: x.astype(str), ignore_index=True)
    for factor in _factors_of(spec, name):
        if factor.is_rowwise:
            order = factor_values(factor, {name: values}, values.index, spec.context)
            return values.iloc[np.argsort(order, kind="stable")].reset_index(drop=True)
    return values


def axis_weights(axis: Axis) -> Array:
    """Share the weight equally among a factor's levels, and then among those within."""
    codes = np.array([pd.factorize(column)[0] for column in axis.values()])
    weights, outer = np.ones(codes.shape[1]), np.zeros(codes.shape[1], dtype=int)
    for own in codes:
        _, first, inner = np.unique(
            outer * len(own) + own, return_index=True, return_inverse=True
        )
        weights /= np.bincount(outer[first])[outer]
        outer = inner
    return weights
