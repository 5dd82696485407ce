"""The grid of text cells that every text or spreadsheet format is read into."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

# What is trimmed from both ends of a cell.
SPACES = " \t\r\n\xa0\u2009\u202f\u200b\u3000\ufeff"


class StoredNumber(str):
    """A cell that its file stores as a number, so that its point is a decimal mark."""

    __slots__ = ()


Row = Sequence[str]


class PackedRow(Sequence[str]):
    """A long row of text, in little more memory than it has in its file.

    A string for each cell takes some 60 bytes, so cells are joined in runs.
    """

    __slots__ = ("_length", "_runs")
    RUN = 32

    def __init__(self, cells: Row) -> None:
        starts = range(0, len(cells), self.RUN)
        self._runs = ["\0".join(cells[start : start + self.RUN]) for start in starts]
        self._length = len(cells)

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[str]:
        return iter("\0".join(self._runs).split("\0"))

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return list(self)[index] if range(self._length)[index] else []
        run, place = divmod(range(self._length)[index], self.RUN)
        return self._runs[run].split("\0")[place]


def stored_like(original: Row, cells: Row) -> Row:
    """Return cells that came from a row, packed if it was."""
    return PackedRow(cells) if isinstance(original, PackedRow) else cells


@dataclass(frozen=True)
class Grid:
    """A rectangle of text. ``header[0]`` is empty if the file leaves it out."""

    path: Path
    header: list[str]
    rows: list[Row]
    lines: list[int]  # the file's line, or the sheet's row, of each row
    first_column: int  # the file's column of the first cell, from 1
    delimiter: str | None  # None for a workbook
    declared_text: frozenset[int] = frozenset()  # columns that QIIME 2 calls categorical
    declared_numbers: frozenset[int] = frozenset()
    literal: frozenset[int] = frozenset()  # columns in which only empty cells are missing
    levels: dict[int, list[str]] = field(default_factory=dict)  # of factors, in order
    starts_with_names: bool = False  # whether the format says so
    is_paired: bool = False  # whether the format ties those names to its own table
    other_roles: frozenset[str] = frozenset()  # that other parts of the file play
    places: list[int] | None = None  # of the columns, once some have been left out
    is_signed: bool = False  # whether its values may be negative, as logarithms may

    def column_number(self, column: int) -> int:
        """Return a column's number in the file."""
        return self.first_column + (self.places[column] if self.places else column)

    def cells_in(self, columns: Sequence[int]) -> Iterator[list[str]]:
        """Yield each row's cells in these columns."""
        for row in self.rows:
            yield list(map(list(row).__getitem__, columns))

    def take_rows(self, rows: list[int]) -> "Grid":
        """Keep these rows."""
        lines = [self.lines[i] for i in rows]
        return replace(self, rows=[self.rows[i] for i in rows], lines=lines)

    def take_columns(self, columns: list[int]) -> "Grid":
        """Keep these columns."""

        def moved(marked: frozenset[int]) -> frozenset[int]:
            return frozenset(k for k, j in enumerate(columns) if j in marked)

        return replace(
            self,
            header=[self.header[j] for j in columns],
            rows=list(map(stored_like, self.rows, self.cells_in(columns))),
            declared_text=moved(self.declared_text),
            declared_numbers=moved(self.declared_numbers),
            literal=moved(self.literal),
            levels={k: self.levels[j] for k, j in enumerate(columns) if j in self.levels},
            places=[self.column_number(j) - self.first_column for j in columns],
        )

    def cell(self, row: int, column: int) -> str:
        """Say where a cell is."""
        place = f"line {self.lines[row]}, column {self.column_number(column)}"
        return f"{self.path}, {place} ({self.rows[row][0]!r}, {self.header[column]!r})"
