"""The rows to predict or simulate: their designs, their subjects, and what is known."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix._wording import list_some, name_rows, plain_label
from zibrmix.estimation.problem import Design
from zibrmix.estimation.rank import is_estimable
from zibrmix.exceptions import DataError, FormulaError
from zibrmix.families.parts import PREDICTORS
from zibrmix.formula import frames
from zibrmix.formula.arrays import MATRICES, OFFSETS, TRIALS, arrays_to_frame
from zibrmix.formula.groups import row_labels
from zibrmix.formula.names import Names
from zibrmix.formula.response import evaluate_response, numeric_response, whole_if_nearly
from zibrmix.formula.specification import Dataset, Specification
from zibrmix.formula.structure import Structure
from zibrmix.formula.syntax import split_formula
from zibrmix.formula.terms import INTERCEPT
from zibrmix.formula.trials import split_response
from zibrmix.formula.weights import GIVEN_EXPOSURE

_OFFSET_ADVICE = (
    " A formula's + offset(log(exposure)) is computed from the new rows, so give the "
    "exposure as their column."
)


@dataclass(frozen=True)
class Rows:
    """Designs of some parts, over the rows of the fit or over new ones."""

    index: pd.Index
    design: Design
    aliased: dict[str, Array]  # by part: rows that need a column which was dropped
    frame: pd.DataFrame | None  # None for the rows of the fit


def read_exog(spec: Specification, exog: Any, arrays: Mapping[str, Any]) -> pd.DataFrame:
    """Return new rows as a frame."""
    if spec.options.formula is None:
        return arrays_to_frame(spec, {"exog": exog, **arrays})
    if arrays.keys() == {"exposure"} and GIVEN_EXPOSURE in spec.variables():
        frame = frames.as_frame(exog, "exog")
        exposure = frames.as_vector(arrays["exposure"], frame.index, "exposure")
        return frame.assign(**{GIVEN_EXPOSURE: exposure.to_numpy()})
    if arrays:
        name = next(iter(arrays))
        advice = _OFFSET_ADVICE if name in ("exposure", "offset") else ""
        raise TypeError(f"Unexpected argument {name!r}.{advice}")
    return frames.as_frame(exog, "exog")


@dataclass(frozen=True)
class Designs:
    """New rows that come as design matrices, and not as the formula's variables."""

    index: pd.Index
    matrices: dict[str, Array]
    offsets: dict[str, Array]


def read_designs(spec: Specification, arrays: Mapping[str, Any]) -> Designs:
    """Give each design its own matrix, or else those of ``exog``'s columns that it has."""
    exog = arrays["exog"]
    index = (
        exog.index
        if isinstance(exog, pd.DataFrame)
        else pd.RangeIndex(len(np.atleast_2d(exog)))
    )
    known, matrices, offsets = {INTERCEPT: np.ones(len(index))}, {}, {}
    for name, recipe in spec.recipes.items():
        if (given := arrays.get(MATRICES.get(name, ""))) is not None:
            matrix = np.atleast_2d(np.asarray(given, dtype=float))
            if matrix.shape != (len(index), len(recipe.columns)):
                raise DataError(
                    f"With transform=False, {MATRICES[name]} must have the columns "
                    f"{list_some(recipe.columns, 12)}, and a row for each of exog's."
                )
            known = dict(zip(recipe.columns, matrix.T, strict=True)) | known
            matrices[name] = matrix
    for name, recipe in spec.recipes.items():
        if name not in matrices and set(recipe.columns) <= known.keys():
            matrices[name] = np.reshape(
                [known[c] for c in recipe.columns], (-1, len(index))
            ).T
        offset = arrays.get(OFFSETS.get(name, ""), None if recipe.offsets else 0.0)
        if offset is None:
            matrices.pop(name, None)
        else:
            offsets[name] = np.broadcast_to(np.asarray(offset, dtype=float), len(index))
    return Designs(index, matrices, offsets)


def make_rows(
    spec: Specification,
    structure: Structure,
    source: Dataset | Designs | pd.DataFrame,
    parts: tuple[str, ...],
    with_random: bool = True,
    with_times: bool = True,
) -> Rows:
    """Build the designs of those of ``parts`` that the model has."""
    fitted = [part for part in parts if part in structure.kept]
    # Without a part there is still a row count to carry.
    names = fitted or [next(iter(structure.layout.sizes))]
    if with_random:
        terms = structure.layout.random_terms
        names = names + [term.design_name for term in terms if term.part in fitted]
    if isinstance(source, Dataset | Designs):
        for name in (name for name in names if name not in source.matrices):
            raise DataError(
                f"With transform=False, the {name.replace('_', ' ')} design needs "
                f"{MATRICES.get(name, 'the formula')}=, and its offset if it has one."
            )
        matrices = {name: source.matrices[name] for name in names}
        offsets, frame = source.offsets, None
    else:
        _check_arrays_given(spec, names, source)
        if GIVEN_EXPOSURE in spec.variables(fitted) and GIVEN_EXPOSURE not in source:
            raise DataError(
                f"The fit's exposure was a vector, so give the new rows' as exposure=, or "
                f"as their column {GIVEN_EXPOSURE!r}."
            )
        # A process has the same law at all times, so an average over it needs none.
        timeless = {term.design_name for term in spec.serial_terms if not with_times}
        built = {name: spec.matrix(name, source) for name in names if name not in timeless}
        matrices = {name: matrix for name, (matrix, _) in built.items()}
        for name in timeless.intersection(names):
            matrices[name] = np.zeros((len(source), len(spec.recipes[name].columns)))
        offsets, frame = {name: offset for name, (_, offset) in built.items()}, source
    aliased = {part: ~is_estimable(matrices[part], structure.null[part]) for part in fitted}
    # Only the whole law of the response, and not its mean, depends on the trials.
    needs_trials = spec.family.support.has_trials and parts == PREDICTORS
    trials = _trials(spec, source) if needs_trials else None
    return Rows(source.index, structure.design(matrices, offsets, trials), aliased, frame)


def _trials(spec: Specification, source: Dataset | Designs | pd.DataFrame) -> Array | None:
    """Return each row's number of trials, with NaN where it is missing."""
    if isinstance(source, Dataset):
        return source.trials
    text: str | None = TRIALS
    if spec.options.formula is not None:
        text = split_response(split_formula(spec.options.formula)[0], spec.family)[1]
    if spec.weights_are_trials and spec.options.formula is not None:
        text = spec.options.weights
    if text is None:
        return np.ones(len(source.index))
    frame = pd.DataFrame(index=source.index) if isinstance(source, Designs) else source
    names = Names(frame, spec.context)
    try:
        expression = names.compile(text)
    except FormulaError as error:
        raise DataError(f"This needs each new row's trials, {text}. {error}") from None
    values = evaluate_response(expression, text, names.columns, frame.index, spec.context)
    trials = whole_if_nearly(numeric_response(values, text, frame.index))
    if (bad := (trials < 1) | (trials % 1 > 0)).any():
        rows = name_rows(frame.index, bad)
        raise DataError(f"The trials, {text}, must be whole and at least 1; see {rows}.")
    return trials


def _check_arrays_given(spec: Specification, names: list[str], frame: pd.DataFrame) -> None:
    for name in names if spec.options.formula is None else []:
        if any(variable not in frame for variable in spec.variables([name])):
            arguments = [MATRICES[name]]
            if spec.recipes[name].offsets:
                arguments.append(OFFSETS[name])
            raise DataError(
                f"New rows need {' and '.join(f'{a}=' for a in arguments)}, as in the fit."
            )


def new_labels(spec: Specification, frame: pd.DataFrame, groups: Any) -> list[pd.Series]:
    """Return the label of each new row in each grouping."""
    if isinstance(frame, Designs) and (groups is None or isinstance(groups, str)):
        raise DataError("With transform=False, pass each row's subject in groups=.")
    names = list(dict.fromkeys(name for columns in spec.grouped_by for name in columns))
    if len(names) > 1:
        given = (
            frame
            if groups is None
            else frames.as_frame(groups, "With several factors, groups")
        )
        values = {
            name: frames.as_vector(frames.get_column(given, name).array, frame.index, name)
            for name in names
        }
        return [row_labels(columns, values) for columns in spec.grouped_by]
    if groups is not None and not isinstance(groups, str):
        return [frames.as_vector(groups, frame.index, "groups")]
    if not (name := groups or next(iter(names), None)):
        raise DataError(
            "The fit's groups were a vector, so pass groups= for the new rows too."
        )
    return [frames.get_column(frame, name)]


def locate_levels(levels: pd.Index, labels: pd.Series, allow_new: bool) -> Array:
    """Return each row's level: -1 for a new one, and -2 for a missing label."""
    codes, found = pd.factorize(labels)
    known = {plain_label(label): position for position, label in enumerate(levels)}
    positions = np.array([*(known.get(plain_label(label), -1) for label in found), -2])
    if (is_new := positions[:-1] == -1).any() and not allow_new:
        where = f", as levels of {levels.name!r}" if levels.name else ""
        raise DataError(
            f"The subjects {list_some(found[is_new])} were not in the fit{where}. Pass "
            "allow_new_groups=True to give them random effects of zero, or use "
            "effects='marginal'."
        )
    return positions[codes]
