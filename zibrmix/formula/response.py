"""Checks of the response, and the treatment of exact ones."""

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix._wording import list_some, name_rows
from zibrmix.exceptions import DataError
from zibrmix.families import find_family
from zibrmix.formula.specification import Options

ONES = ("error", "inflate", "squeeze")


def numeric_response(values: pd.Series, name: str, index: pd.Index) -> Array:
    """Return the response as floats, or say where it holds text."""
    if values.dtype.kind in "biuf":
        return values.to_numpy(dtype=float)
    is_text = pd.to_numeric(values.astype(object), errors="coerce").isna().to_numpy()
    where = (
        f"such as {list_some(values[is_text].unique(), 3)} in {name_rows(index, is_text)}"
        if is_text.any()
        else "although it looks numeric"
    )
    raise DataError(
        f"The response {name!r} holds text or categories, {where}. Convert it with "
        "pandas.to_numeric, using NaN for missing values."
    )


def prepare_response(y: Array, name: str, index: pd.Index, options: Options) -> Array:
    """Return the proportions to model."""
    subject = f"The response {name!r}"
    if (bad := ~np.isfinite(y)).any():
        raise DataError(
            f"{subject} is infinite or undefined in {name_rows(index, bad)}. Correct those "
            "values, or set them to NaN to leave the rows out."
        )
    if (bad := y < 0).any():
        raise DataError(
            f"{subject} is negative in {name_rows(index, bad)}. It must be proportions "
            "between 0 and 1: undo any log or CLR transform, and use NaN for missing "
            "values."
        )
    if (bad := y > 1).any():
        raise DataError(
            f"{subject} is above 1 in {name_rows(index, bad)} (the largest is "
            f"{float(y.max())!r}). It must be proportions. {_rescaling_advice(y)}"
        )
    if not y.any():
        raise DataError(
            f"{subject} is zero in all {len(y)} rows, so there is nothing to fit."
        )
    if options.ones == "squeeze":
        n_positive = np.count_nonzero(y)
        return np.where(y > 0, (y * (n_positive - 1) + 0.5) / n_positive, 0)
    if options.ones == "error" and (bad := y == 1).any():
        label = find_family(options.family).label
        raise DataError(
            f"{subject} is exactly 1 in {bad.sum()} of {len(y)} rows "
            f"({name_rows(index, bad)}), which a {label} distribution cannot give. "
            "Use ones='inflate' to model the chance of a 1, or ones='squeeze' to move all "
            "non-zero values slightly toward 1/2."
        )
    return y


def _rescaling_advice(y: Array) -> str:
    if y.max() < 1 + 1e-6:
        return "This looks like rounding error: set those values to 1."
    counts = "counts: divide by each sample's total"
    if (y == np.round(y)).all():
        return f"It looks like {counts}" + (
            " (or by 100, if percentages)." if y.max() <= 100 else "."
        )
    if y.max() > 100:
        return f"It looks like scaled {counts}."
    if (y > 1).mean() < 0.02 and y.max() < 2:
        return "Correct those values or, if it holds percentages, divide by 100."
    return "It looks like percentages: divide by 100."
