"""Notes on a model, a fit or a file, and the warnings that some of them raise."""

import sys
import warnings
from collections.abc import Iterable
from dataclasses import dataclass

from zibrmix import exceptions

ADVICE = "advice"  # the kind of note that is for the analyst, and not for a paper
# Notes of other kinds stand in the summary alone.
_WARNINGS = {
    "not_converged": exceptions.ConvergenceWarning,
    "separation": exceptions.SeparationWarning,
    "collinear": exceptions.CollinearityWarning,
    "unidentified": exceptions.IdentificationWarning,
    "no_zeros": exceptions.SpecificationWarning,
    "specification": exceptions.SpecificationWarning,
}


@dataclass(frozen=True)
class Note:
    """Something that the reader of a fit must know."""

    kind: str
    text: str


def warn(notes: Iterable[Note]) -> None:
    """Raise the notes' warnings, pointing at the first caller outside the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(
        ("zibrmix.", "functools")
    ):
        frame, level = frame.f_back, level + 1
    for note in notes:
        if note.kind in _WARNINGS:
            warnings.warn(note.text, _WARNINGS[note.kind], stacklevel=level)
