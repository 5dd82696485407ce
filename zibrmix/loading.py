"""Loading a saved fit."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from zibrmix._files import PathLike
from zibrmix.model import restore_results
from zibrmix.report.archive import read_archive
from zibrmix.report.schema import read_fit
from zibrmix.results import ZIBRMixedResults


def load(path: PathLike, context: Mapping[str, Any] | None = None) -> ZIBRMixedResults:
    """Open a fit written by :meth:`ZIBRMixedResults.save`.

    Loading runs no code from the file. Predicting on new data evaluates its formula,
    as fitting did, so do that only with files that you trust.

    Parameters
    ----------
    path : str or path
    context : dict, optional
        Your own functions that the formula calls, by name. They are not saved, and
        are needed only for new data.

    Returns
    -------
    ZIBRMixedResults

    Raises
    ------
    FileFormatError
        If the file is damaged, or was written by a newer zibrmix.
    """
    return read_archive(
        Path(path).expanduser(),
        lambda document: restore_results(read_fit(document, context or {})),
    )
