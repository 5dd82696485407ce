"""Finding what each name in a formula means: a column, or something of the caller's."""

import re
import sys
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import pandas as pd

from zibrmix._wording import suggest
from zibrmix.exceptions import FormulaError
from zibrmix.formula import frames
from zibrmix.formula.advice import advice_for
from zibrmix.formula.context import Context, trust_of
from zibrmix.formula.expressions import Expression, parse_expression
from zibrmix.formula.functions import FUNCTIONS, RESERVED


class Names:
    """Compiles expressions, and gathers the columns and other values that they read."""

    def __init__(self, frame: pd.DataFrame, outer: Mapping[str, Any]) -> None:
        self._frame, self._outer = frame, outer
        self.headings: list[str] = frame.columns.tolist()
        self._available = {
            *self.headings,
            *(n for n in frame.index.names if isinstance(n, str)),
        }
        self.columns: frames.Columns = {}
        self.context = Context(trust=trust_of(outer))

    def compile(self, text: str) -> Expression:
        """Return an expression whose names are all known, or suggest the nearest."""
        # glmmTMB's structures, and not the spline or the exponential
        if structure := re.match(r"(cs|exp)\s*\(.*\|\s*[\w.`:/]+\s*\)$", text):
            raise FormulaError(f"{text}: {advice_for(structure[1], text)}")
        expression = parse_expression(text, self._available)
        if expression.names:
            # An unknown function says more than do its arguments.
            for name in sorted(
                expression.names, key=lambda n: (n not in expression.called, n)
            ):
                self._find(name, text, name in expression.called)
            expression = parse_expression(text, self._available)
        for name in expression.columns:
            if name not in self.columns:
                self.columns[name] = frames.get_column(self._frame, name)
        return expression

    def _find(self, name: str, text: str, is_called: bool) -> None:
        value = self._outer.get(name)
        if not is_called and getattr(value, "shape", None) == (len(self._frame),):
            self.columns[name] = frames.as_vector(value, self._frame.index, name)
            self._available.add(name)
        elif name in self._outer and text != name and _overrides(name, value, is_called):
            self.context[name] = value
        elif is_called and name not in FUNCTIONS and (advice := advice_for(name, text)):
            raise FormulaError(f"{text}: {advice}")
        elif is_called and name not in FUNCTIONS:
            known = [key for key, function in FUNCTIONS.items() if callable(function)]
            raise FormulaError(
                f"{text} calls the unknown function {name!r}. {suggest(name, known)}"
            )
        elif name not in FUNCTIONS or text == name:
            raise FormulaError(
                f"The data have no column {name!r}. {suggest(name, self.headings)}"
            )


def _overrides(name: str, value: Any, is_called: bool) -> bool:
    """Tell whether the caller's value of a name is the one to use."""
    if name in RESERVED or value is FUNCTIONS.get(name, RESERVED):
        return False
    return callable(value) or not is_called


def caller_scope(context: Mapping[str, Any] | None) -> Mapping[str, Any]:
    """Return the names that the caller of the calling function can see."""
    frame = sys._getframe(2)
    if frame.f_globals.get("__name__", "").startswith("zibrmix."):
        return context or {}  # our own names must not stand in for misspelt columns
    return ChainMap(dict(context or {}), dict(frame.f_locals), frame.f_globals)
