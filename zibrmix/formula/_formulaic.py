"""All that is asked of formulaic: term algebra, codings, contrasts and transforms.

It sees placeholders and never the data. That keeps its handling of names, types and
missing values out of our results, and its objects out of saved fits.
"""

import warnings
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS
from formulaic.transforms.contrasts import Contrasts, CustomContrasts, TreatmentContrasts
from formulaic.utils.constraints import LinearConstraints

from zibrmix._arrays import Array

# For each product of columns in a term: its factors, and whether each drops a level.
Coding = tuple[tuple[tuple[int, bool], ...], ...]

BORROWED = {
    name: TRANSFORMS[name]
    for name in (
        *("bs", "cc", "cr", "cs", "center", "poly", "scale", "standardize", "contr"),
        *("Treatment", "Poly", "Sum", "Helmert", "Diff"),
    )
}


@lru_cache(maxsize=256)
def expand(algebra: str) -> tuple[tuple[int, ...], ...]:
    """Return each term's placeholder numbers; the intercept has none."""
    try:
        terms = [[factor.expr for factor in term.factors] for term in Formula(algebra)]
        return tuple(
            tuple(int(name.split("f")[1]) for name in term if name != "1") for term in terms
        )
    except (
        FormulaicError,
        IndexError,
        TypeError,
        AttributeError,
        SyntaxError,
        RecursionError,
    ) as error:
        raise ValueError("not a sum of terms") from error


@lru_cache(maxsize=256)
def codings(
    terms: tuple[tuple[int, ...], ...], categorical: frozenset[int]
) -> list[Coding]:
    """Choose which factors of each term drop a level, so that the design has full rank."""
    if not any(categorical.intersection(term) for term in terms):
        return [(tuple((number, False) for number in term),) for term in terms]
    numbers = {number for term in terms for number in term}
    frame = pd.DataFrame(
        {
            f"f{n}": pd.Categorical(["a", "b"]) if n in categorical else [0, 1]
            for n in numbers
        }
    )
    texts = [":".join(f"f{number}" for number in term) or "1" for term in terms]
    matrix = Formula(texts, _ordering="none").get_model_matrix(frame, output="numpy")
    # Unlike term_indices, structure has an entry for a repeated term: a:b + 1:b:a.
    return [
        tuple(
            tuple((int(f.factor.expr[1:]), f.reduced) for f in scoped.factors)
            for scoped in entry.scoped_terms
        )
        for entry in matrix.model_spec.structure
    ]


def contrast_coding(contrasts: Any, levels: list[Any]) -> tuple[list[str], Array]:
    """Return the suffixes of a factor's columns, and their values at each level."""
    contrasts = TreatmentContrasts() if contrasts is None else contrasts
    if isinstance(contrasts, type):
        contrasts = contrasts()
    if not isinstance(contrasts, Contrasts):
        contrasts = CustomContrasts(contrasts)
    coding = contrasts.get_coding_matrix(levels, reduced_rank=True)
    template = contrasts.get_factor_format(levels, reduced_rank=True)
    fields = contrasts.get_coding_column_names(levels, reduced_rank=True)
    suffixes = [template.format(name="", field=field) for field in fields]
    return suffixes, coding.to_numpy(float)


def stateful(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function as one that learns from the data.

    formulaic's ``stateful_transform`` renames the first argument, which would break R's
    ``ns(x = time, df = 3)``.
    """
    function.__is_stateful_transform__ = True  # type: ignore[attr-defined]
    return function


def is_stateful(function: Any) -> bool:
    """Tell whether a function learns from the data, into its ``_state`` argument."""
    return bool(getattr(function, "__is_stateful_transform__", False))


def unwrap(value: Any) -> tuple[Any, list[Any] | None]:
    """Return a transform's plain result, and the names of its columns if it has any."""
    names = getattr(getattr(value, "__formulaic_metadata__", None), "column_names", None)
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, dict):
        return np.column_stack(list(value.values())), list(value)
    if isinstance(value, pd.DataFrame):
        return value.to_numpy(), list(value.columns)
    return value, list(names) if names else None


def linear_constraints(text: str, names: list[str]) -> tuple[Array, Array]:
    """Read comma-separated linear equations as R and q in R x = q."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            parsed = LinearConstraints.from_spec(text, variable_names=names)
    except (FormulaicError, RuntimeError, ArithmeticError, TypeError, KeyError) as error:
        raise ValueError("not linear equations") from error
    matrix = np.array(parsed.constraint_matrix, float)
    values = np.array(parsed.constraint_values, float)
    return matrix, values
