"""Excel workbooks."""

import datetime
import io
import re
from pathlib import Path
from typing import Any

from zibrmix._wording import list_some
from zibrmix.exceptions import FileFormatError
from zibrmix.io.grid import SPACES, Grid
from zibrmix.io.layout import Line, make_grid
from zibrmix.io.sources import check_size

_XLSX = b"PK\x03\x04"
_OLD_OR_ENCRYPTED = b"\xd0\xcf\x11\xe0"


def is_workbook(content: bytes) -> bool:
    """Tell whether a file starts as a workbook does, even one that we cannot read."""
    return content.startswith((_XLSX, _OLD_OR_ENCRYPTED))


def read_workbook(content: bytes, path: Path, sheet: str | None) -> Grid:
    """Read the given sheet, or else the only visible one that has a table."""
    if content.startswith(_OLD_OR_ENCRYPTED):
        raise FileFormatError(
            f"{path} is an old or encrypted Excel workbook. Save it as xlsx or CSV."
        )
    return make_grid(_workbook_lines(content, path, sheet), path, None)


def _workbook_lines(content: bytes, path: Path, sheet: str | None) -> list[Line]:
    import openpyxl  # slow to import, and needed for workbooks alone

    try:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheet = book.sheetnames[sheet] if isinstance(sheet, int) else sheet
        visible = [
            page for page in book.worksheets if page.sheet_state == "visible" or sheet
        ]
        pages = {
            page.title: _sheet_lines(page, path)
            for page in visible
            if sheet in (None, page.title)
        }
    except FileFormatError:
        raise
    except Exception as error:  # openpyxl raises many kinds
        raise FileFormatError(
            f"{path} is not a readable xlsx workbook ({error}). If it is a QIIME 2 "
            "artifact, run `qiime tools export` first."
        ) from error
    tables = [
        name
        for name, lines in pages.items()
        if sum(len(cells) > 1 for _, cells in lines) > 1
    ]
    if len(tables) != 1:
        raise FileFormatError(
            f"{path} has {'several' if tables else 'no'} sheets with a "
            f"table{f' named {sheet!r}' if sheet else ''}. Pass sheet, one of "
            f"{list_some(book.sheetnames, 20)}."
        )
    lines = pages[tables[0]]
    width = max(len(cells) for _, cells in lines)
    check_size(path, n_cells=width * len(lines))
    return [(number, cells + [""] * (width - len(cells))) for number, cells in lines]


def _sheet_lines(page: Any, path: Path) -> list[Line]:
    page.reset_dimensions()  # other programs write wrong ones
    lines = []
    n_cells = 0
    for number, row in enumerate(page.iter_rows(), 1):
        n_cells += len(row)
        check_size(path, n_cells=n_cells)
        cells = [_cell_text(cell) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            lines.append((number, cells))
    return lines


def _cell_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if type(value) is int and re.fullmatch("00+", cell.number_format):
        return str(value).zfill(len(cell.number_format))
    return "" if value is None else str(value).strip(SPACES)
