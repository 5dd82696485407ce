"""Loading a saved fit or study."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from zibrmix._files import PathLike
from zibrmix.model import restore_results
from zibrmix.report.archive import read_archive
from zibrmix.report.schema import Document, read_fit
from zibrmix.results import ZIBRMixedResults
from zibrmix.taxa.results import TaxaResults, restore_study
from zibrmix.taxa.saved import read_study


def load(
    path: PathLike, context: Mapping[str, Any] | None = None
) -> ZIBRMixedResults | TaxaResults:
    """Open what :meth:`ZIBRMixedResults.save` or :meth:`TaxaResults.save` wrote.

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
    ZIBRMixedResults or TaxaResults

    Raises
    ------
    FileFormatError
        If the file is damaged, or was written by a newer zibrmix.
    """

    def restore(document: Document) -> ZIBRMixedResults | TaxaResults:
        if "study" in document:
            return restore_study(read_study(document, context or {}))
        return restore_results(read_fit(document, context or {}))

    return read_archive(Path(path).expanduser(), restore)
