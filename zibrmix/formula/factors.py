"""A factor: one variable or call, and all that turns its values into columns."""

import copy
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix._wording import list_some, name_rows, plain_label
from zibrmix.exceptions import DataError, FormulaError
from zibrmix.formula._formulaic import contrast_coding, unwrap
from zibrmix.formula.dates import as_times, in_days
from zibrmix.formula.expressions import (
    Expression,
    evaluate,
    is_elementwise,
    parse_expression,
)
from zibrmix.formula.frames import Columns, take_rows
from zibrmix.formula.functions import Categorical
from zibrmix.formula.limits import check_levels

CATEGORIES = "categories"  # the key of a state that no call has


@dataclass(frozen=True)
class Factor:
    """What was learnt about a factor from the rows of the fit."""

    text: str
    variables: tuple[str, ...]
    state: dict[str, dict[str, Any]]
    suffixes: tuple[str, ...]  # of its columns; for levels, of its contrasts
    levels: tuple[Any, ...] | None
    contrasts: Array | None
    reference: tuple[float, ...]  # a numeric factor's columns on a reference grid
    is_rowwise: bool  # whether a row's value can be computed from that row alone

    @property
    def name(self) -> str:
        """The text, without the quotes of a bare column."""
        return (
            self.variables[0] if self.text == f"`{''.join(self.variables)}`" else self.text
        )

    def names(self, reduced: bool) -> list[str]:
        """Name its columns."""
        if self.levels is None or reduced:
            return [self.name + suffix for suffix in self.suffixes]
        return [f"{self.name}[{level}]" for level in self.levels]

    def columns(self, values: Array, reduced: bool) -> Array:
        """Turn numbers, the positions of levels, or weights on levels into columns."""
        if self.levels is None or self.contrasts is None:
            return values
        coding = self.contrasts if reduced else np.eye(len(self.levels))
        return coding[values] if values.ndim == 1 else values @ coding


def learn_factor(
    expression: Expression,
    columns: Columns,
    index: pd.Index,
    context: Mapping[str, Any],
    state: dict[str, dict[str, Any]] | None = None,
) -> tuple[Factor, Array]:
    """Return a factor and its values on the rows of the fit, from any ``state`` so far."""
    text, state = expression.text, dict(state or {})
    value, names = _compute(expression, columns, index, context, state)
    if isinstance(value, Categorical):
        levels = settle_levels(text, value)
        try:
            suffixes, contrasts = contrast_coding(value.contrasts, levels)
        except (ValueError, TypeError, IndexError) as error:
            raise FormulaError(
                f"The contrasts of {text} do not fit its levels {list_some(levels)}: "
                f"{error}"
            ) from error
        values = _level_positions(text, value, levels, index)
        learnt_levels = tuple(levels)
    else:
        values = value
        learnt_levels = None
        contrasts = None
        fields = names or range(values.shape[1])
        suffixes = [""] if len(fields) == 1 and not names else [f"[{f}]" for f in fields]
    is_plain = not expression.names and "(" not in text
    is_plain = is_plain or is_elementwise(expression, columns, context)
    rowwise = is_plain or _is_rowwise(
        expression, columns, context, state, values, learnt_levels
    )
    factor = Factor(
        text,
        expression.columns,
        state,
        tuple(suffixes),
        learnt_levels,
        contrasts,
        (),
        rowwise,
    )
    factor = with_categories(factor, columns)
    if factor.levels is None:
        factor = replace(
            factor, reference=tuple(_reference(factor, columns, context, values).tolist())
        )
    return factor, values


def with_categories(factor: Factor, columns: Columns) -> Factor:
    """Remember the categories of the columns whose order an expression can see."""
    categories = {
        name: [[plain_label(label) for label in dtype.categories], bool(dtype.ordered)]
        for name in factor.variables
        if isinstance(
            dtype := getattr(columns.get(name), "dtype", None), pd.CategoricalDtype
        )
        and factor.variables != (factor.name,)
        and (dtype.ordered or ".cat" in factor.text)
    }
    if not categories or CATEGORIES in factor.state:
        return factor
    return replace(factor, state={**factor.state, CATEGORIES: categories})


def _as_fitted(factor: Factor, name: str, column: pd.Series) -> pd.Series:
    """Give a new column the categories that it had in the fit."""
    if (learnt := factor.state.get(CATEGORIES, {}).get(name)) is None:
        return column
    labels, is_ordered = learnt
    codes = _level_positions(name, Categorical(column), labels, column.index)
    originals = {plain_label(value): value for value in column.unique()}
    categories = pd.Index(
        [originals.get(label, label) for label in labels], tupleize_cols=False
    )
    return pd.Series(pd.Categorical.from_codes(codes, categories, is_ordered), column.index)


def _grid_values(x: Any) -> list[Any]:
    ends = [x.min(), x.max()]
    return ends if ((x == ends[0]) | (x == ends[1])).all() else [x.mean()]


def _reference(
    factor: Factor, columns: Columns, context: Mapping[str, Any], values: Array
) -> Array:
    """Average over emmeans' grid: numbers at their means, unless they have two values."""
    if factor.variables == (factor.name,):
        points = _grid_values(values[:, 0])
        return np.array([sum(points) / len(points)])
    axes = {}
    for name in factor.variables:
        column = as_times(columns[name])
        if column.dtype.kind not in "iufmM":
            axes[name] = list(column.unique())
        else:
            x = column.to_numpy() if column.dtype.kind in "iuf" else column
            axes[name] = _grid_values(x)
    if factor.is_rowwise and prod(map(len, axes.values())) <= len(values):
        points = list(product(*axes.values()))
        grid = {name: pd.Series([p[j] for p in points]) for j, name in enumerate(axes)}
        with suppress(ValueError):  # the transform may be undefined at the mean
            values = factor_values(factor, grid, pd.RangeIndex(len(points)), context)
    return values.mean(axis=0)


def factor_values(
    factor: Factor, columns: Columns, index: pd.Index, context: Mapping[str, Any]
) -> Array:
    """Return a learnt factor's values on new rows."""
    if not factor.is_rowwise:
        raise FormulaError(
            f"{factor.text} depends on other rows than its own, so it cannot be computed "
            "for new data. Use center(), scale(), mean() or sd(), which remember the "
            "fitted data, or make it a column before fitting."
        )
    expression = parse_expression(factor.text, factor.variables)
    state = copy.deepcopy(factor.state)
    columns = {name: _as_fitted(factor, name, columns[name]) for name in factor.variables}
    is_factor = factor.levels is not None
    value, _ = _compute(expression, columns, index, context, state, is_factor)
    if any(state[key].keys() - factor.state.get(key, {}).keys() for key in state):
        raise FormulaError(
            f"What {factor.text} learnt in the fit no longer suffices; refit."
        )
    if factor.levels is not None:
        if not isinstance(value, Categorical):
            value = Categorical(value[:, 0])
        return _level_positions(factor.text, value, list(factor.levels), index)
    if isinstance(value, Categorical):
        raise DataError(
            f"{factor.text} was numeric in the fit, but is text or a factor here."
        )
    return value


def _n_dimensions(value: Any) -> int:
    """Count a value's axes; a ragged list has none."""
    try:
        return int(np.ndim(value))
    except ValueError:
        return 0


def _compute(
    expression: Expression,
    columns: Columns,
    index: pd.Index,
    context: Mapping[str, Any],
    state: dict[str, dict[str, Any]],
    is_factor: bool = False,
) -> tuple[Categorical | Array, list[Any] | None]:
    """Return a categorical, or finite numbers with one row for each row."""
    text = expression.text
    if expression.columns == (text.strip("`"),):
        value, names = columns[expression.columns[0]], None
        if isinstance(value.dtype, np.dtype) and value.dtype.kind in "biuf":
            value = value.values
    else:
        value, names = unwrap(evaluate(expression, columns, context, state))
    raw = value.values if isinstance(value, Categorical) else value
    if _n_dimensions(raw) not in (1, 2) or len(raw) != len(index):
        raise FormulaError(f"{text} does not give one value for each row.")
    if isinstance(raw, pd.Series) and not raw.index.is_monotonic_increasing:
        raise FormulaError(f"{text} changes the order of the rows.")
    if isinstance(value, Categorical):
        if np.ndim(raw) != 1:
            raise FormulaError(f"{text} needs one column of labels, not a matrix.")
        return value, None
    if (
        np.ndim(value) == 1
        and getattr(getattr(value, "dtype", None), "kind", "O") not in "biuf"
    ):
        value = take_rows(pd.Series(value), np.arange(len(index)))
        if not is_factor:
            value = in_days(value)
        if value.dtype.kind not in "biuf":
            return Categorical(value), None
    try:
        numbers = np.asarray(value, dtype=float).reshape(len(index), -1)
    except (ValueError, TypeError):
        raise FormulaError(
            f"{text} gives neither numbers nor one column of labels."
        ) from None
    if not numbers.size:
        raise FormulaError(f"{text} gives no column.")
    if not np.isfinite(numbers).all():
        bad = ~np.isfinite(numbers).all(axis=1)
        raise DataError(
            f"{text} is infinite or undefined in {name_rows(index, bad)}. Correct those "
            "values, or set them to NaN in the data to leave the rows out."
        )
    return numbers, names


def settle_levels(text: str, value: Categorical) -> list[Any]:
    """Return the levels that occur, with the reference first."""
    try:
        present = pd.Series(value.values).dropna().unique()
    except TypeError:
        raise FormulaError(f"{text} gives neither numbers nor labels.") from None
    check_levels(text, len(present))
    if isinstance(present, pd.Categorical):
        present = present.sort_values()
    else:
        try:
            present = sorted(present)
        except TypeError:
            present = sorted(present, key=str)
    levels = [plain_label(level) for level in present]
    if value.levels is not None:
        levels = [
            label for level in value.levels if (label := plain_label(level)) in levels
        ]
    if not isinstance(value.reference, Hashable):
        raise FormulaError(f"{text}: the reference must be one level.")
    if value.reference is not None:
        matches = [v for v in levels if value.reference in (v, str(v))]
        if not matches:
            raise FormulaError(
                f"{text}: {value.reference!r} is not among the levels {list_some(levels)}."
            )
        levels.insert(0, levels.pop(levels.index(matches[0])))
    if len(levels) < 2:
        raise DataError(
            f"{text} has only the level {list_some(levels) or None} in the rows used, so "
            "it has no effect to estimate. Leave it out of the formula."
        )
    return levels


def _level_positions(
    text: str, value: Categorical, levels: list[Any], index: pd.Index
) -> Array:
    codes, found = pd.factorize(pd.Series(value.values))
    known = {level: position for position, level in enumerate(levels)}
    labels = [plain_label(label) for label in found]
    positions = np.array([*(known.get(label, -1) for label in labels), -1])[codes]
    if (unknown := positions < 0).any():
        unseen = [label for label in labels if label not in known] or ["NaN"]
        raise DataError(
            f"{text} has {list_some(unseen)} in {name_rows(index, unknown)}, but the "
            f"model knows only the levels {list_some(levels, 12)}."
        )
    return positions


def _is_rowwise(
    expression: Expression,
    columns: Columns,
    context: Mapping[str, Any],
    state: dict[str, dict[str, Any]],
    values: Array,
    levels: tuple[Any, ...] | None,
) -> bool:
    """Check on a few single rows, which catches the likes of ``I(x - x.mean())``."""
    size = values.reshape(len(values), -1)[:, 0]
    tolerance = 1e-9 * np.abs(values).max()
    for row in {0, int(size.argmin()), int(size.argmax())}:
        one = {
            name: take_rows(columns[name], np.array([row])) for name in expression.columns
        }
        try:
            value, _ = _compute(
                expression, one, pd.RangeIndex(1), context, copy.deepcopy(state)
            )
            if isinstance(value, Categorical):
                value = _level_positions("", value, list(levels or ()), pd.RangeIndex(1))
            if not np.allclose(value[0], values[row], rtol=0, atol=tolerance):
                return False
        except ValueError:
            return False
    return True
