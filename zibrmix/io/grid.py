"""The grid of text cells that every text or spreadsheet format is read into."""

from dataclasses import dataclass
from pathlib import Path

# What is trimmed from both ends of a cell.
SPACES = " \t\r\n\xa0\u2009\u202f\u200b\u3000\ufeff"


@dataclass(frozen=True)
class Grid:
    """A rectangle of text. ``header[0]`` is empty if the file leaves it out."""

    path: Path
    header: list[str]
    rows: list[list[str]]
    lines: list[int]  # the file's line, or the sheet's row, of each row
    first_column: int  # the file's column of the first cell, from 1
    delimiter: str | None  # None for a workbook
    declared_text: frozenset[int] = frozenset()  # columns that QIIME 2 calls categorical

    def cell(self, row: int, column: int) -> str:
        """Say where a cell is."""
        place = f"line {self.lines[row]}, column {column + self.first_column}"
        return f"{self.path}, {place} ({self.rows[row][0]!r}, {self.header[column]!r})"
