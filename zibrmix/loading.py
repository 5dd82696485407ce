"""Loading a saved fit or study."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from zibrmix._files import PathLike
from zibrmix.exceptions import ZIBRError
from zibrmix.formula.context import Context, Trust
from zibrmix.model import ZIBRMixed
from zibrmix.results import ZIBRMixedResults
from zibrmix.storage.archive import read_archive
from zibrmix.storage.schema import Document, read_fit
from zibrmix.taxa.results import TaxaResults
from zibrmix.taxa.saved import read_study


def load(
    path: PathLike,
    context: Mapping[str, Any] | None = None,
    *,
    trusted: bool | None = None,
) -> ZIBRMixedResults | TaxaResults:
    """Open what :meth:`ZIBRMixedResults.save` or :meth:`TaxaResults.save` wrote.

    Loading runs no code from the file. But a formula is code, and predicting on new
    data evaluates it: ``trusted`` says how far.

    Parameters
    ----------
    path : str or path
    context : dict, optional
        Your own functions that the formula calls, by name. They are not saved, and
        are needed only for new data.
    trusted : bool, optional
        If False, the formula may call only the documented formula functions and those
        in ``context``, and anything else is refused. If True, it may do anything. The
        default warns before it evaluates anything else.

    Returns
    -------
    ZIBRMixedResults or TaxaResults

    Raises
    ------
    FileFormatError
        If the file is damaged, or was written by a newer zibrmix.
    """
    if trusted not in (True, False, None):
        raise ZIBRError(f"trusted must be True, False or None, not {trusted!r}.")
    scope = Context(context, Trust(trusted, frozenset(context or ())))

    def restore(document: Document) -> ZIBRMixedResults | TaxaResults:
        if "study" in document:
            return TaxaResults(read_study(document, scope))
        return ZIBRMixed._restored(read_fit(document, scope))

    return read_archive(Path(path).expanduser(), restore)
