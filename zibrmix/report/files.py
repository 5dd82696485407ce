"""Writing a report in the format that its file's suffix names."""

from collections.abc import Callable
from pathlib import Path

from zibrmix._files import PathLike, replacing
from zibrmix.exceptions import ZIBRError
from zibrmix.report.document import Summary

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
