"""Dates and durations, which count in days wherever a number is wanted, as in R."""

import datetime
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

_EPOCH, _DAY = pd.Timestamp("1970-01-01"), pd.Timedelta(days=1)
_SCALARS = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64)


def as_times(x: Any) -> Any:
    """Return Python's dates and durations as pandas ones, and anything else as it is."""
    if isinstance(x, _SCALARS):
        is_duration = isinstance(x, datetime.timedelta | np.timedelta64)
        return pd.Timedelta(x) if is_duration else pd.Timestamp(x)
    if not isinstance(x, pd.Series | pd.Index | np.ndarray) or x.ndim != 1:
        return x
    kind = types.infer_dtype(x) if x.dtype.kind == "O" and x.dtype != "category" else ""
    if kind in ("date", "datetime", "datetime64"):
        has_zone = any(getattr(value, "tzinfo", None) for value in x)
        return pd.to_datetime(pd.Series(x), utc=has_zone)
    if kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(pd.Series(x))
    return pd.Series(x) if x.dtype.kind in "mM" else x


def is_time(x: Any) -> bool:
    """Tell whether a value or a column holds dates or durations."""
    x = as_times(x)
    return isinstance(x, _SCALARS) or (isinstance(x, pd.Series) and x.dtype.kind in "mM")


def in_days(x: Any) -> Any:
    """Return durations in days, and dates in days since 1970; anything else as it is."""
    if isinstance(x, list | tuple) and x and all(isinstance(item, _SCALARS) for item in x):
        return [in_days(item) for item in x]
    if not is_time(x := as_times(x)):
        return x
    if not isinstance(x, pd.Series):
        return float(in_days(pd.Series([x])).iloc[0])
    if x.dtype.kind == "M":
        x = (x if x.dt.tz is None else x.dt.tz_convert(None)) - _EPOCH
    return (x / _DAY).astype(float)


def from_days(days: Any, like: pd.Series) -> Any:
    """Invert :func:`in_days`, to the kind of a column."""
    if not is_time(like := as_times(like)):
        return days
    durations = pd.to_timedelta(days, "D")
    if like.dtype.kind == "m":
        return durations
    dates = _EPOCH + durations
    return dates if like.dt.tz is None else dates.tz_localize("UTC").tz_convert(like.dt.tz)
