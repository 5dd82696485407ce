"""Linear hypotheses about parameters, as text or as arrays."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix._wording import suggest
from zibrmix.exceptions import FormulaError
from zibrmix.formula._formulaic import linear_constraints

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


def locate_parameter(name: str, names: list[str]) -> int:
    """Return a parameter's position, or suggest the nearest name."""
    if name not in names:
        raise FormulaError(
            f"The model has no parameter {name!r}. {suggest(str(name), names)}"
        )
    return names.index(name)


def read_hypotheses(hypotheses: Any, names: list[str]) -> tuple[Array, Array]:
    """Return R and q of the hypotheses R params = q."""
    if isinstance(hypotheses, Mapping):
        hypotheses = [f"{left} = {right}" for left, right in hypotheses.items()]
    if (
        isinstance(hypotheses, list | tuple)
        and hypotheses
        and all(isinstance(h, str) for h in hypotheses)
    ):
        hypotheses = ", ".join(hypotheses)
    if isinstance(hypotheses, str):
        return _read_text(hypotheses, names)
    is_pair = (
        isinstance(hypotheses, tuple) and len(hypotheses) == 2 and np.ndim(hypotheses[0])
    )
    matrix, values = hypotheses if is_pair else (hypotheses, 0.0)
    if isinstance(matrix, pd.Series):
        matrix = matrix.to_frame().T
    if isinstance(matrix, pd.DataFrame) and matrix.columns.inferred_type == "string":
        positions = [locate_parameter(name, names) for name in matrix.columns]
        matrix = matrix.to_numpy(float) @ np.eye(len(names))[positions]
    matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
    values = np.ravel(values)
    if matrix.shape[1:] != (len(names),) or len(values) not in (1, len(matrix)):
        raise FormulaError(
            f"The hypothesis needs a column for each of the {len(names)} parameters, and a "
            f"value for each row; its matrix has the shape {matrix.shape}."
        )
    return matrix, np.broadcast_to(values, len(matrix)).astype(float)


def _read_text(text: str, names: list[str]) -> tuple[Array, Array]:
    """Swap names for placeholders first, since they may hold any character."""
    longest_first = sorted(range(len(names)), key=lambda i: -len(names[i]))
    spaced = [r"\s*".join(map(re.escape, names[i].replace(" ", ""))) for i in longest_first]
    known = "|".join(
        rf"(?P<p{i}>`?{p}`?)(?![\w:\[])" for i, p in zip(longest_first, spaced, strict=True)
    )
    pattern = rf"{known}|(?P<number>{_NUMBER})|(?P<unknown>[^\s=+\-*/,()]+)|==?"

    def swap(match: re.Match[str]) -> str:
        if match["unknown"]:
            locate_parameter(match["unknown"], names)
        if match["number"]:
            return np.format_float_positional(float(match["number"]), trim="0")
        return match.lastgroup or "="

    # formulaic cannot read a sign straight after another operator.
    swapped = re.sub(r"([=,(]|^)\s*(?=[-+])", r"\g<1>0 ", re.sub(pattern, swap, text))
    try:
        matrix, values = linear_constraints(swapped, [f"p{i}" for i in range(len(names))])
        if not matrix.size or not matrix.any(axis=1).all():
            raise ValueError("no parameter")
    except ValueError:
        raise FormulaError(
            f"Cannot read {text!r} as linear hypotheses, such as 'a = 0, b - 2 * c = 1'."
        ) from None
    return matrix, values
