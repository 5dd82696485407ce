"""Cells of a table of abundances that have no value."""

import pandas as pd

from zibrmix._checks import check_choice
from zibrmix.io.attributes import add_note

# With fewer blanks than these, they are more likely lost values than a way to write zero.
_LEAST_BLANKS = 3
_LEAST_BLANK_SHARE = 0.05


def check_empty(empty: str) -> None:
    """Raise unless it says what an empty cell means."""
    check_choice("empty", empty, ("missing", "zero"))


def with_zeros(table: pd.DataFrame, others: pd.Index | None = None) -> pd.DataFrame:
    """Fill the cells that have no value, except in text and in the `others` columns."""
    filled, n_filled = table.copy(), 0
    for j, (name, column) in enumerate(table.items()):
        if others is not None and name in others:
            continue
        if column.dtype == object:
            is_blank = column.map(lambda cell: isinstance(cell, str) and not cell.strip())
            column = column.mask(is_blank)
            numbers = pd.to_numeric(column, errors="coerce")
            column = numbers if numbers.count() == column.count() else column
        if column.dtype.kind in "iuf" and column.hasnans:
            n_filled += int(column.isna().sum())
            filled.isetitem(j, column.fillna(0))
    if n_filled:
        add_note(filled, f"Read {n_filled} empty cells as zeros.")
    return filled


def blanks_for_zeros(table: pd.DataFrame) -> str | None:
    """Return a caution if the table seems to leave its zeros blank."""
    numbers = table.select_dtypes("number")
    n_blanks = int(numbers.isna().to_numpy().sum())
    is_few = n_blanks < max(_LEAST_BLANKS, _LEAST_BLANK_SHARE * numbers.size)
    if is_few or (numbers == 0).any(axis=None):
        return None
    return (
        f"The table has {n_blanks} empty cells and no zeros. "
        "If they mean zero, pass empty='zero'."
    )
