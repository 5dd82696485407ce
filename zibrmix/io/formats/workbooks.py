"""Excel's workbooks: xlsx and xls."""

import io
import re
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import xlrd

from zibrmix._wording import list_some
from zibrmix.exceptions import FileFormatError
from zibrmix.io.contents import SeveralPartsError, cell_text, parts_by_role, role_by_name
from zibrmix.io.grid import Grid, StoredNumber
from zibrmix.io.layout import Line, make_grid
from zibrmix.io.sources import check_size

_UNCOMPUTED = re.compile(
    rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f[^>]*>[^<]*</f>(?:<v ?/>|<v></v>)?</c>'
)
_DURATION = re.compile(r"\[(?:h+|m+|s+)\]", re.IGNORECASE)  # a format such as [h]:mm


def read_workbook(content: bytes, path: Path, role: str, sheet: str | None) -> Grid:
    """Read the given sheet, or else the only visible one that has a table."""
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
    except (FileFormatError, MemoryError):
        raise
    except Exception as error:  # openpyxl raises many kinds
        raise FileFormatError(
            f"{path} is not a readable xlsx workbook ({error}). Save it as xlsx or CSV."
        ) from error
    grid = grid_of_sheets(pages, book.sheetnames, path, role, sheet)
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        for name in pages:
            # An uncomputed formula would pass for an empty cell.
            if formula := _UNCOMPUTED.search(archive.read(book[name]._worksheet_path)):
                raise FileFormatError(
                    f"{path}: the formula in {formula[1].decode()} of {name!r} has no "
                    "saved value. Open the workbook in a spreadsheet, and save it."
                )
    return grid


def grid_of_sheets(
    pages: dict[str, list[Line]], names: list[str], path: Path, role: str, sheet: str | None
) -> Grid:
    """Return the only page that has a table, or else the one named for the role."""
    tables = [
        name
        for name, lines in pages.items()
        if sum(sum(map(bool, cells)) > 1 for _, cells in lines) > 1
    ]
    parts = parts_by_role(tables)
    if role in parts:
        tables = [parts.pop(role)]
    elif role == "metadata":  # spare sheets leave no doubt about it
        tables = [name for name in tables if role_by_name(name) == role] or tables
    advice = f"Pass sheet, one of {list_some(names, 20)}."
    if len(tables) > 1:
        raise SeveralPartsError(f"{path} has several sheets with a table. {advice}", tables)
    if not tables:
        named = f" named {sheet!r}" if sheet else ""
        raise FileFormatError(f"{path} has no sheets with a table{named}. {advice}")
    lines = pages[tables[0]]
    width = max(len(cells) for _, cells in lines)
    check_size(path, n_cells=width * len(lines))
    padded: list[Line] = [
        (number, [*cells, *[""] * (width - len(cells))]) for number, cells in lines
    ]
    return replace(make_grid(padded, path, None, role), other_roles=frozenset(parts))


def _sheet_lines(page: Any, path: Path) -> list[Line]:
    page.reset_dimensions()  # other programs write wrong ones
    lines: list[Line] = []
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
    if type(value) is int and re.fullmatch("00+", cell.number_format):
        return str(value).zfill(len(cell.number_format))
    if type(value) is float and re.fullmatch(r"0\.0+", cell.number_format):
        # A name such as 10317.000010 keeps the zeros that the sheet shows.
        shown = f"{value:.{len(cell.number_format) - 2}f}"
        if float(shown) == value:
            return StoredNumber(shown)
    return cell_text(value)


def is_xls(content: bytes) -> bool:
    """Tell whether a file starts as an old or an encrypted workbook does."""
    return content.startswith(b"\xd0\xcf\x11\xe0")


def read_xls(content: bytes, path: Path, role: str, sheet: str | None) -> Grid:
    """Read the given sheet, or else the only visible one that has a table."""
    try:
        book = xlrd.open_workbook(
            file_contents=content,
            logfile=io.StringIO(),
            formatting_info=True,
            ragged_rows=True,
            ignore_workbook_corruption=True,  # else some programs' files are refused
        )
    except MemoryError:
        raise
    except Exception as error:  # xlrd raises many kinds
        raise FileFormatError(
            f"{path} is not a readable xls workbook ({error}). It may be cut off or "
            "encrypted. Save it as xlsx or CSV."
        ) from error
    names = book.sheet_names()
    sheet = names[sheet] if isinstance(sheet, int) else sheet
    pages: dict[str, list[Line]] = {}
    for page in book.sheets():
        if page.name == sheet or (sheet is None and not page.visibility):
            check_size(path, n_cells=page.nrows * page.ncols)
            rows = ([_xls_text(cell, book) for cell in row] for row in page.get_rows())
            pages[page.name] = [(i, row) for i, row in enumerate(rows, 1) if any(row)]
    return grid_of_sheets(pages, names, path, role, sheet)


def _xls_text(cell: Any, book: Any) -> str:
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code[cell.value]
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return cell_text(bool(cell.value))
    if cell.ctype == xlrd.XL_CELL_DATE:
        shown = book.format_map[book.xf_list[cell.xf_index].format_key].format_str
        if not _DURATION.search(shown or ""):
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return cell_text(moment.time() if 0 <= cell.value < 1 else moment)
    return cell_text(cell.value)
