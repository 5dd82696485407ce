"""Tables and vectors as users pass them, turned into plain pandas ones."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from zibrmix._arrays import Array
from zibrmix._wording import suggest
from zibrmix.exceptions import DataError

Columns = dict[str, pd.Series]

_NUMBER_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")


def as_frame(data: Any, role: str = "data") -> pd.DataFrame:
    """Return a pandas frame with text column names, without copying a pandas one."""
    if type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
        data = {column.name: _from_polars(column) for column in data.lazy().collect()}
    elif not isinstance(data, pd.DataFrame) and hasattr(data, "to_pandas"):
        data = data.to_pandas()
    if isinstance(data, pd.Series):
        data = data.to_dict()
    if isinstance(data, Mapping):
        is_one_row = data and all(np.ndim(value) == 0 for value in data.values())
        try:
            data = pd.DataFrame([data] if is_one_row else dict(data))
        except ValueError as error:
            raise DataError(f"{role} is not a table: {error}.") from None
    if not isinstance(data, pd.DataFrame):
        raise DataError(
            f"{role} must be a pandas or polars DataFrame, or a dict of columns, not "
            f"{type(data).__name__}."
        )
    if data.columns.inferred_type != "string":
        data = data.rename(columns=str)
    return data


def _from_polars(column: Any) -> Any:
    if type(column.dtype).__name__ == "Enum":
        return pd.Categorical(
            column.to_list(), categories=column.dtype.categories.to_list()
        )
    return column.to_numpy()


def get_column(frame: pd.DataFrame, name: str) -> pd.Series:
    """Return a column, or a level of the index, by name."""
    if name not in frame.columns:
        if name in frame.index.names:
            return pd.Series(frame.index.get_level_values(name), index=frame.index)
        raise DataError(f"The data have no column {name!r}. {suggest(name, frame.columns)}")
    column = frame[name]
    if isinstance(column, pd.DataFrame):
        raise DataError(
            f"The data have {column.shape[1]} columns named {name!r}; keep one."
        )
    return column


def as_vector(values: Any, index: pd.Index, role: str) -> pd.Series:
    """Return one value for each row. A Series with the same labels is put in order."""
    if type(values).__module__.startswith("polars"):
        values = values.to_numpy()
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    elif isinstance(values, np.ndarray) and values.shape[1:] == (1,):
        values = values[:, 0]
    elif isinstance(values, pd.MultiIndex):
        values = values.to_flat_index()
    if not types.is_list_like(values) or getattr(values, "ndim", 1) != 1:
        raise DataError(f"{role} must be a vector with one value for each row.")
    series = pd.Series(values)
    if len(series) != len(index):
        raise DataError(
            f"{role} has {len(series)} values, but the data have {len(index)} rows. Give "
            "one value for each row."
        )
    reordered = isinstance(values, pd.Series) and not series.index.equals(index)
    if (
        reordered
        and index.is_unique
        and series.index.is_unique
        and index.isin(series.index).all()
    ):
        return series.reindex(index)
    return series.set_axis(index)


def with_chosen_numbers(frame: pd.DataFrame, chosen: Array) -> pd.DataFrame:
    """Make numbers of a file's columns whose only words are in rows that are left out."""
    for name, numbers in frame.attrs.get("numbers_in_text", {}).items():
        is_text = name in frame and get_column(frame, name).dtype.kind == "O"
        if is_text and frame[name][chosen].dropna().isin(list(numbers)).all():
            frame = frame.copy()
            frame[name] = frame[name].map(numbers).astype(float)
    return frame


def take_rows(column: pd.Series, rows: Array) -> pd.Series:
    """Copy complete rows into one of a few plain types, numbered from 0."""
    if isinstance(dtype := column.dtype, np.dtype) and dtype in (np.float64, np.int64):
        return pd.Series(column.values[rows], copy=False)
    values = column.array[rows]
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind in "mM":
        return pd.Series(values)
    kind = column.dtype.kind
    if kind not in "biuf":
        values = np.asarray(values, dtype=object)
        inferred = types.infer_dtype(values)
        if inferred not in _NUMBER_KINDS:
            return pd.Series(values, dtype=object)
        kind = {"integer": "i", "boolean": "b"}.get(inferred, "f")
    if pd.isna(values).any():  # as weights can be, which are then refused
        return pd.Series(values).astype("Float64").astype(float)
    return pd.Series(np.array(values, dtype={"b": bool, "f": float}.get(kind, np.int64)))
