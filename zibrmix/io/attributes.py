"""What a table carries in ``attrs`` besides its numbers."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from zibrmix._notes import Note, warn
from zibrmix.io.grid import Grid

Annotations = Mapping[str, Mapping[Any, str]]  # by column, then by feature


class SharedDict(dict[str, Any]):
    """A dict that slices share, since pandas deep-copies ``attrs`` for each of them."""

    def __deepcopy__(self, memo: dict[int, Any]) -> "SharedDict":
        return self


class CarriedSheet(SharedDict):
    """A table's own sample sheet. To pandas, which compares and saves attrs, a dict."""

    def __init__(self, grid: Grid) -> None:
        super().__init__(columns=grid.header)
        self.grid = grid


def add_note(table: pd.DataFrame, text: str, warning: bool = False) -> None:
    """Record what was done to a table."""
    table.attrs["notes"] = [*table.attrs.get("notes", []), text]
    if warning:
        warn([Note("specification", text)])


def annotate(table: pd.DataFrame, annotations: Annotations) -> None:
    """Replace a table's annotations."""
    if annotations:
        table.attrs["annotations"] = SharedDict(annotations)


def annotations_of(frame: pd.DataFrame) -> Annotations:
    """Return a frame of features' descriptions as text."""
    names = [str(name) for name in frame.index]
    return {
        str(heading): {
            name: "" if is_missing else str(value)
            for name, value, is_missing in zip(names, column, column.isna(), strict=True)
        }
        for heading, column in frame.items()
    }
