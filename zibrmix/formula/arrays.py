"""From arrays to a specification and its rows, with each column as a term of its own."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._wording import list_some
from zibrmix.estimation.random_terms import random_name
from zibrmix.exceptions import DataError
from zibrmix.families import find_family
from zibrmix.families.parts import ABUNDANCE, GROUPED_PARTS, ONE, PRECISION, PRESENCE
from zibrmix.formula import frames
from zibrmix.formula.assemble import make_model
from zibrmix.formula.context import Context
from zibrmix.formula.expressions import parse_expression
from zibrmix.formula.factors import learn_factor
from zibrmix.formula.groups import group_columns, make_grouping, read_groups
from zibrmix.formula.plan import checked_options, make_random_terms
from zibrmix.formula.response import (
    numeric_response,
    read_response,
)
from zibrmix.formula.selection import choose_rows
from zibrmix.formula.specification import Dataset, Options, Specification
from zibrmix.formula.terms import INTERCEPT, ONLY_INTERCEPT, Recipe, Term
from zibrmix.formula.weights import GIVEN_WEIGHTS, read_weights, weights_note

# The constructor's argument for each recipe, and for each offset.
MATRICES = {
    ABUNDANCE: "exog",
    PRESENCE: "exog_presence",
    ONE: "exog_one",
    PRECISION: "exog_precision",
    random_name(ABUNDANCE): "exog_re",
    random_name(PRESENCE): "exog_re_presence",
}
OFFSETS = {ABUNDANCE: "offset", PRESENCE: "offset_presence"}
TRIALS = "trials"  # of new rows
_FOR_PRESENCE = ("exog_presence", "exog_re_presence", "offset_presence")


def _split_columns(matrix: Any, index: pd.Index, role: str) -> list[tuple[Any, pd.Series]]:
    """Return each column with its name, which is None in a plain array."""
    if isinstance(matrix, pd.Series):
        pairs = [(matrix.name, matrix)]
    elif hasattr(matrix, "columns"):
        pairs = list(frames.as_frame(matrix, role).items())
    else:
        array = np.asarray(matrix)
        if array.ndim not in (1, 2):
            raise DataError(f"{role} must be a matrix with one row for each observation.")
        pairs = [(None, column) for column in np.atleast_2d(array.T)]
    return [(name, frames.as_vector(column, index, role)) for name, column in pairs]


def _add_variable(
    given: frames.Columns, name: str | None, column: pd.Series, role: str
) -> str:
    """Store a column once, under its own name if no other column has it."""
    for known, values in given.items():
        if name in (None, known) and values.equals(column):
            return known
    name = f"x{len(given) + 1}" if name is None else name.replace("`", "'")
    name = f"{name} ({role})" if name in given else name
    given[name] = column
    return name


def _make_terms(
    matrix: Any, index: pd.Index, role: str, given: frames.Columns
) -> tuple[Term, ...]:
    terms: list[Term] = []
    for name, column in _split_columns(matrix, index, role):
        label, keys = None if name is None else str(name), ()
        if (column == 1).all() and all(term.factors for term in terms):
            terms.append(Term(label or INTERCEPT, keys, ((),), (label or INTERCEPT,)))
            continue
        variable = _add_variable(given, label, column, role)
        if label is None and variable in [term.label for term in terms]:
            given[variable := f"x{len(given) + 1}"] = column
        key, label = f"`{variable}`", label or variable
        terms.append(Term(label, (key,), (((key, False),),), (label,)))
    return tuple(terms)


def _with_defaults(arrays: Mapping[str, Any]) -> dict[str, Any]:
    present = {name: value for name, value in arrays.items() if value is not None}
    twins = {"exog_presence": "exog", "exog_re_presence": "exog_re"}
    return {**{twin: present.get(name) for twin, name in twins.items()}, **present}


def _refuse_idle_arrays(options: Options, arrays: Mapping[str, Any]) -> None:
    """Refuse a design for a predictor that the model does not have."""
    idle = [] if PRESENCE in options.formula_parts else list(_FOR_PRESENCE)
    if not find_family(options.family).has_precision:
        idle.append("exog_precision")
    for role in idle:
        if arrays.get(role) is not None and arrays[role] is not False:
            raise DataError(
                f"With family={options.family!r} and zeros={options.zero_part!r}, the "
                f"model has no use for {role}."
            )


def _split_endog(
    endog: Any, index: pd.Index, options: Options
) -> tuple[str, pd.Series, pd.Series | None]:
    """Return the response's name and values, and the failures if it has two columns."""
    if find_family(options.family).support.has_trials and np.shape(endog)[1:] == (2,):
        (name, successes), (_, failures) = _split_columns(endog, index, "endog")
        return str(name or "y"), successes, failures
    name = str(getattr(endog, "name", None) or "y")
    return name, frames.as_vector(endog, index, "endog"), None


def assemble_arrays(
    options: Options,
    endog: Any,
    groups: Any,
    arrays: Mapping[str, Any],
    weights: Any = None,
) -> tuple[Specification, Dataset]:
    """Do for the array constructor what `assemble` does for a formula."""
    options = checked_options(options)
    _refuse_idle_arrays(options, arrays)
    arrays = _with_defaults(arrays)
    if "exog_one" in arrays and options.ones != "inflate":
        raise DataError("exog_one needs ones='inflate'.")
    if np.ndim(endog) == 0 or "exog" not in arrays:
        raise DataError("endog and exog must be arrays; for a formula, use from_formula.")
    labelled = [
        x for x in (endog, arrays["exog"]) if isinstance(x, pd.Series | pd.DataFrame)
    ]
    index = (
        labelled[0].index
        if labelled and len(labelled[0]) == len(endog)
        else pd.RangeIndex(len(endog))
    )
    name, response, failures = _split_endog(endog, index, options)
    if isinstance(groups, str):
        raise DataError("With arrays, groups must be a vector with one label for each row.")
    factors, vectors = read_groups(groups, pd.DataFrame(index=index))
    if len(factors) > 1:
        raise DataError("For several grouping factors, use from_formula.")
    labels = group_columns(factors, pd.DataFrame(index=index), vectors).get("")

    given: frames.Columns = {}
    recipes = {}
    for recipe, role in MATRICES.items():
        matrix, is_random = arrays.get(role), recipe.startswith("random")
        if is_random and groups is None and matrix is not None and matrix is not False:
            raise DataError(f"{role} needs groups, the subject of each row.")
        if (
            matrix is False
            or (role in _FOR_PRESENCE and PRESENCE not in options.formula_parts)
            or (is_random and groups is None)
            or (role == "exog_one" and options.ones != "inflate")
        ):
            continue
        terms = (
            ONLY_INTERCEPT.terms
            if matrix is None
            else _make_terms(matrix, index, role, given)
        )
        offsets: tuple[str, ...] = ()
        if (offset := OFFSETS.get(recipe)) in arrays:
            column = frames.as_vector(arrays[offset], index, offset)
            offsets = (f"`{_add_variable(given, offset, column, offset)}`",)
        recipes[recipe] = Recipe(terms, offsets)
    recipes |= dict.fromkeys(options.distribution.intercepts, ONLY_INTERCEPT)

    checked = {**given, f"{name} (endog)": response} | (
        {} if labels is None else {"groups": labels}
    )
    if failures is not None:  # a row with no trials counts as missing
        checked["failures (endog)"] = failures.mask((failures == 0) & (response == 0))
    if weights is not None:
        checked["weights"] = weights = frames.as_vector(weights, index, "weights")
    rows = choose_rows(checked, index, np.ones(len(index), dtype=bool), options.missing)
    n_dropped = int((~rows).sum())
    if weights is not None:
        weights = read_weights(frames.take_rows(weights, rows), "weights", index[rows])
        rows[rows], weights = weights > 0, weights[weights > 0]
    index, trials = index[rows], None
    columns = {name: frames.take_rows(column, rows) for name, column in given.items()}
    values = frames.take_rows(response, rows)
    if failures is not None:
        trials = numeric_response(frames.take_rows(failures, rows), "failures", index)
        trials = trials + numeric_response(values, name, index)
    observed = read_response(values, trials, weights, name, index, options)
    notes = observed.notes
    if weights is not None:
        n_zero = int((~rows).sum()) - n_dropped
        notes.append(weights_note(GIVEN_WEIGHTS, observed.weights is None, n_zero))
    if text := [v for v, column in columns.items() if column.dtype.kind not in "biuf"]:
        raise DataError(
            f"The column {text[0]!r} is not numeric. from_formula codes factors."
        )
    learnt = {
        f"`{v}`": learn_factor(parse_expression(f"`{v}`", given), columns, index, {})
        for v in given
    }
    shapes = {
        (part, 0): [(len(recipes[random_name(part)].columns), True)]
        for part in GROUPED_PARTS
        if random_name(part) in recipes
    }
    spec = Specification(
        options,
        name,
        () if labels is None else ((),),
        recipes,
        {key: factor for key, (factor, _) in learnt.items()},
        make_random_terms(shapes, options.re_cov),
        "exog_precision" not in arrays,
        Context(),
        tuple(notes),
    )
    groupings = () if labels is None else (make_grouping(labels, rows, None),)
    found = {key: value for key, (_, value) in learnt.items()}
    positions = np.flatnonzero(rows)
    return make_model(
        spec, observed, groupings, index, columns, found, n_dropped, positions
    )


def with_log_exposure(offset: Any, exposure: Any) -> Any:
    """Return the offset that has an exposure in it."""
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log(exposure)
    return logs if offset is None else logs + offset


def arrays_to_frame(spec: Specification, arrays: Mapping[str, Any]) -> pd.DataFrame:
    """Gather new arrays, named as in the constructor, into the variables of the fit."""
    if "exposure" in arrays and spec.recipes[ABUNDANCE].offsets:
        arrays = dict(arrays)
        arrays["offset"] = with_log_exposure(arrays.get("offset"), arrays.pop("exposure"))
    if unknown := arrays.keys() - {*MATRICES.values(), *OFFSETS.values(), TRIALS}:
        raise TypeError(f"Unexpected argument {unknown.pop()!r}.")
    exog = arrays["exog"]
    if isinstance(exog, Mapping) or hasattr(exog, "columns"):
        frame = frames.as_frame(exog, "exog").copy()
    else:
        frame = pd.DataFrame(index=pd.RangeIndex(len(exog)))
    if (trials := arrays.get(TRIALS)) is not None:
        frame[TRIALS] = frames.as_vector(trials, frame.index, TRIALS).array
    for name, recipe in spec.recipes.items():
        matrix = arrays.get(MATRICES.get(name, ""))
        keys = [term.factors for term in recipe.terms]
        labels = [term.label for term in recipe.terms]
        if matrix is not None and not isinstance(matrix, Mapping):
            columns = _split_columns(matrix, frame.index, MATRICES[name])
            if set(labels) <= set(named := dict(columns)):
                columns = [(label, named[label]) for label in labels]
            elif MATRICES[name] == "exog" and set(spec.variables([name])) <= set(frame):
                columns, keys = [], []
            elif len(columns) != len(keys) or set(labels) & set(named):
                raise DataError(
                    f"{MATRICES[name]} must have the columns {list_some(labels, 12)}."
                )
            for (_, column), key in zip(columns, keys, strict=True):
                if key:
                    frame[key[0][1:-1]] = column.array
                elif not (column == 1).all():
                    raise DataError(
                        f"The constant column of {MATRICES[name]} must hold ones."
                    )
        if (offset := arrays.get(OFFSETS.get(name, ""))) is not None and recipe.offsets:
            frame[recipe.offsets[0][1:-1]] = frames.as_vector(
                offset, frame.index, "offset"
            ).array
    return frame
