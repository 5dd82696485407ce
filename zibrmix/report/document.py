"""A page of facts, tables and notes, in five formats."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._files import PathLike, replacing
from zibrmix.exceptions import ZIBRError

WIDTH = 80
EFFECTS_TITLE = "Effects, with score tests and their intervals"

# Styles stand in the tags, since notebooks and mail programs drop style sheets.
_TABLE_STYLE = "border-collapse:collapse;margin:0.6em 0 1.2em"
_CAPTION_STYLE = "text-align:left;caption-side:top;padding:0 0.6em 0.2em"
_TEXT_STYLE = "text-align:left;font-weight:normal;padding:0.15em 0.6em"
_HEADING_STYLE = "text-align:right;white-space:nowrap;padding:0.15em 0.6em 0.15em 1em"
_NUMBER_STYLE = (
    "text-align:right;white-space:nowrap;font-family:ui-monospace,Menlo,Consolas,monospace;"
    "padding:0.15em calc(0.6em + {}ch) 0.15em 1em"
)

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    **{"\\": r"\textbackslash{}", "^": r"\textasciicircum{}", "~": r"\textasciitilde{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\`{}"},
    **{"[": "{[}", "]": "{]}", "*": "{*}"},
}


def format_number(value: float) -> str:
    """Write four decimals where they say enough, in at most nine characters."""
    if not np.isfinite(value):
        return "-" if np.isnan(value) else str(value)
    if value != 0 and not 1e-3 <= abs(value) < 1e6:
        return f"{value:.2e}"
    return f"{value:.{4 if abs(value) < 100 else 2 if abs(value) < 1e4 else 0}f}"


def format_pvalue(value: float) -> str:
    """Write a p-value so that a small one is never 0.000."""
    if np.isnan(value):
        return "-"
    return (
        f"{value:.4f}" if value >= 1e-3 else f"{value:.1e}" if value > 1e-99 else "<1e-99"
    )


def format_cell(column: str, value: Any) -> str:
    """Write a value as its column's name suggests."""
    if not isinstance(value, float | np.floating):
        return str(value)
    value = float(value)
    if column.startswith(("P>", "pvalue", "qvalue", "q ")):
        return format_pvalue(value)
    return (
        f"{value:.2f}"
        if column in ("z", "t") and abs(value) < 1e4
        else format_number(value)
    )


def spreadsheet_text(value: Any) -> Any:
    """Keep a spreadsheet from running text as a formula."""
    is_risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_risky else value


def delimited_text(rows: Iterable[Iterable[Any]], separator: str, missing: str) -> str:
    """Write rows so that no text in a cell can start another cell, a row or a formula."""
    lines = []
    for row in rows:
        cells = [missing if np.ndim(cell) == 0 and pd.isna(cell) else cell for cell in row]
        cells = [
            c if re.fullmatch(r"-[\d.]+", str(c)) else spreadsheet_text(c) for c in cells
        ]
        # The csv module quotes only the line endings that it is told to write.
        line = io.StringIO()
        csv.writer(line, delimiter=separator, lineterminator="\r\n").writerow(cells)
        lines.append(line.getvalue().removesuffix("\r\n") + "\n")
    return "".join(lines)


def one_line(text: str) -> str:
    """Replace line breaks and a terminal's control characters by spaces."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", text)


def _latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in one_line(text))


def _markdown(text: str) -> str:
    escaped = re.sub(r"([\\`*_\[\]|~$#])", r"\\\1", one_line(text))
    return html.escape(escaped, quote=False)


def _html_cell(tag: str, text: str, style: str) -> str:
    return f'<{tag} style="{style}">{html.escape(text)}</{tag}>'


def _html_row(name: str, cells: list[str]) -> str:
    return f"<tr>{_html_cell('th', name, _TEXT_STYLE)}{''.join(cells)}</tr>"


def _html_table(title: str, rows: list[str]) -> str:
    caption = f'<caption style="{_CAPTION_STYLE}"><b>{html.escape(title)}</b></caption>'
    return "\n".join([f'<table style="{_TABLE_STYLE}">', caption, *rows, "</table>"])


def _aligned_cells(texts: Sequence[str]) -> list[str]:
    """Pad a column's numbers on the right, so that their points stand in line."""
    tails = [len(text) - text.index(".") if "." in text else 0 for text in texts]
    return [
        _html_cell("td", text, _NUMBER_STYLE.format(max(tails) - tail))
        for text, tail in zip(texts, tails, strict=True)
    ]


def _wrap(text: str, first: str = "", later: str = "") -> list[str]:
    return textwrap.wrap(
        one_line(text),
        WIDTH,
        initial_indent=first,
        subsequent_indent=later,
        break_on_hyphens=False,
    )


@dataclass(frozen=True, repr=False)
class Summary:
    """A summary that prints as text and displays in Jupyter.

    Attributes
    ----------
    title : str
    facts : dict of str to str
        The header.
    sections : dict of str to pandas.DataFrame
        The tables at full precision, by title. A fit's are its model's parameters.
    notes : list of str
        Anything wrong with the result, or worth knowing about it.
    alerts : list of str
        What a reader must know before any number. These come first.
    advice : list of str
        Those of the notes that are for the analyst. LaTeX and Markdown leave them out.
    effects : pandas.DataFrame or None
        A fit's score tests and ratios, which are shown before the sections.
    is_model_based : bool
        Whether the sections hold only if the model is right, and are headed so.
    routine : list of str
        Those of the notes that call for no action. Plain text only counts them.
    """

    title: str
    facts: dict[str, str]
    sections: dict[str, pd.DataFrame]
    notes: list[str]
    alerts: list[str] = field(default_factory=list)
    advice: list[str] = field(default_factory=list)
    effects: pd.DataFrame | None = None
    is_model_based: bool = False
    routine: list[str] = field(default_factory=list)

    @property
    def tables(self) -> list[pd.DataFrame]:
        """The tables of the sections, in order."""
        return list(self.sections.values())

    def _titled_tables(self) -> dict[str, pd.DataFrame]:
        first = {} if self.effects is None else {EFFECTS_TITLE: self.effects}
        label = ", model-based" * self.is_model_based
        return first | {title + label: table for title, table in self.sections.items()}

    def _notes_for_readers(self) -> list[str]:
        return [note for note in self.notes if note not in self.advice]

    def _grids(self) -> list[tuple[str, list[list[str]]]]:
        """Return each table's title and its cells as text, the heading row first."""
        grids = []
        for title, table in self._titled_tables().items():
            rows = [["", *table.columns]]
            for name, *values in table.itertuples():
                rows.append(
                    [
                        one_line(text)
                        for text in (str(name), *map(format_cell, table.columns, values))
                    ]
                )
            grids.append((title, rows))
        return grids

    def _fact_lines(self) -> list[str]:
        half, label = WIDTH // 2, max(map(len, self.facts)) + 2
        texts = [
            f"{name + ':':<{label}}{one_line(value)}" for name, value in self.facts.items()
        ]
        n_wide = max(
            (i + 1 for i, text in enumerate(texts) if len(text) > half - 1), default=0
        )
        lines = [line for text in texts[:n_wide] for line in _wrap(text, later=" " * label)]
        short, n_left = texts[n_wide:], (len(texts) - n_wide + 1) // 2
        pairs = zip_longest(short[:n_left], short[n_left:], fillvalue="")
        return lines + [f"{left:<{half + 1}}{right}".rstrip() for left, right in pairs]

    def as_text(self) -> str:
        """Return plain text, at most 80 columns wide."""
        lines = [self.title.center(WIDTH).rstrip(), "=" * WIDTH]
        lines += [line for alert in self.alerts for line in (*_wrap(alert), "")]
        lines += self._fact_lines()
        for title, rows in self._grids():
            widths = [
                max(8, *map(len, column)) + 1
                for column in list(zip(*rows, strict=True))[1:]
            ]
            room = WIDTH - sum(widths)
            lines += ["", *_wrap(title), "-" * WIDTH]
            for name, *cells in rows:
                if len(name) > room:
                    lines, name = lines + _wrap(name, later="  "), ""
                lines.append(name.ljust(room) + "".join(map(str.rjust, cells, widths)))
        lines.append("=" * WIDTH)
        if urgent := [note for note in self.notes if note not in self.routine]:
            lines += ["Notes:", *(line for n in urgent for line in _wrap(n, "- ", "  "))]
        if self.routine:
            lines.append(
                f"{len(self.routine)} routine notes are in the report, and in .notes."
            )
        return "\n".join(lines)

    def as_html(self) -> str:
        """Return a fragment of HTML."""
        facts = [
            _html_row(name, [_html_cell("td", value, _TEXT_STYLE)])
            for name, value in self.facts.items()
        ]
        pieces = [f"<p><b>{html.escape(alert)}</b></p>" for alert in self.alerts]
        pieces.append(_html_table(self.title, facts))
        for title, (heading, *rows) in self._grids():
            headings = [_html_cell("th", text, _HEADING_STYLE) for text in heading[1:]]
            columns = [
                _aligned_cells(column) for column in list(zip(*rows, strict=True))[1:]
            ]
            lines = [
                _html_row(row[0], [column[k] for column in columns])
                for k, row in enumerate(rows)
            ]
            pieces.append(_html_table(title, [_html_row("", headings), *lines]))
        if self.notes:
            pieces += [
                "<ul>",
                *(f"<li>{html.escape(note)}</li>" for note in self.notes),
                "</ul>",
            ]
        return "\n".join(
            ['<div class="zibrmix-summary" style="overflow-x:auto">', *pieces, "</div>"]
        )

    def as_latex(self) -> str:
        """Return a fragment of LaTeX that needs no package."""

        def table(title: str, columns: str, rows: list[list[str]], heading: int) -> str:
            lines = [" & ".join(map(_latex, row)) + r" \\" for row in rows]
            lines = [
                r"\hline",
                *lines[:heading],
                *[r"\hline"] * heading,
                *lines[heading:],
                r"\hline",
            ]
            return "\n".join(
                [
                    rf"\noindent\textbf{{{_latex(title)}}}\par\nopagebreak\smallskip",
                    rf"\noindent{{\small\begin{{tabular}}{{{columns}}}",
                    *lines,
                    r"\end{tabular}}\par\medskip",
                ]
            )

        pieces = [
            table(
                self.title,
                r"lp{0.7\linewidth}",
                [[*fact] for fact in self.facts.items()],
                0,
            )
        ]
        pieces += [
            table(title, "l" + "r" * (len(rows[0]) - 1), rows, 1)
            for title, rows in self._grids()
        ]
        first, last = (
            [rf"\noindent {_latex(text)}\par" for text in texts]
            for texts in (self.alerts, self._notes_for_readers())
        )
        return "\n".join([*first, *pieces, *last])

    def as_markdown(self) -> str:
        """Return Markdown with pipe tables."""
        lines = [f"**{_markdown(self.title)}**", ""]
        lines += [line for alert in self.alerts for line in (_markdown(alert), "")]
        lines += [f"- {name}: {_markdown(value)}" for name, value in self.facts.items()]
        for title, rows in self._grids():
            cells = [f"| {' | '.join(map(_markdown, row))} |" for row in rows]
            rule = "|:--|" + "--:|" * (len(rows[0]) - 1)
            lines += ["", f"**{_markdown(title)}**", "", cells[0], rule, *cells[1:]]
        if notes := self._notes_for_readers():
            lines += ["", "**Notes**", "", *(f"- {_markdown(note)}" for note in notes)]
        return "\n".join(lines)

    def as_csv(self) -> str:
        """Return CSV with numbers at full precision, and rows of one length."""
        rows: list[list[Any]] = [[self.title], *map(list, self.facts.items())]
        first = {} if self.effects is None else {EFFECTS_TITLE: self.effects}
        for title, table in (first | self.sections).items():
            rows += [[], [title, *table.columns], *map(list, table.itertuples())]
        rows += [["Note", note] for note in (*self.alerts, *self.notes)]
        width = max(map(len, rows))
        return delimited_text([row + [""] * (width - len(row)) for row in rows], ",", "")

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


_PAGES = (".html", ".htm", "")
_SUMMARIES = {
    ".md": Summary.as_markdown,
    ".tex": Summary.as_latex,
    ".csv": Summary.as_csv,
    ".txt": Summary.as_text,
}


def check_suffix(path: PathLike, has_summary: bool = True) -> str:
    """Return a report's suffix, or refuse one that names no format of it."""
    others = list(_SUMMARIES) * has_summary
    if (suffix := Path(path).suffix.lower()) not in (*_PAGES, *others):
        raise ZIBRError(f"The report {path} must end in {', '.join(['.html', *others])}.")
    return suffix


def write_document(
    path: PathLike, page: Callable[[], str], summary: Callable[[], Summary] | None = None
) -> None:
    """Write the page, or the summary in another format."""
    suffix = check_suffix(path, summary is not None)
    text = (
        _SUMMARIES[suffix](summary()) + "\n" if summary and suffix in _SUMMARIES else page()
    )
    with replacing(path) as temporary:
        temporary.write_text(text, encoding="utf-8")
