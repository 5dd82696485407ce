"""Checks of the response, and the treatment of exact ones."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix._notes import Note
from zibrmix._wording import list_some, name_rows
from zibrmix.exceptions import DataError
from zibrmix.families import families_for, find_family
from zibrmix.families.base import Family
from zibrmix.families.parts import ONE
from zibrmix.families.supports import COUNTS, PROPORTIONS, SUCCESSES
from zibrmix.formula.advice import RATE_ADVICE
from zibrmix.formula.context import Context
from zibrmix.formula.expressions import Expression, evaluate
from zibrmix.formula.factors import settle_levels
from zibrmix.formula.frames import Columns, as_vector
from zibrmix.formula.functions import Categorical
from zibrmix.formula.specification import Options
from zibrmix.formula.weights import are_trials

ONES = ("error", "inflate", "squeeze")
_MOST_DOUBLED = 0.2  # of the values, before squeezing gets a warning
_ROUNDING = 1e-6  # relative; it covers shares in single precision, or with seven digits
_MOST_ROUNDING = 1e-3  # what R's binomial family lets pass


def numeric_response(values: pd.Series, name: str, index: pd.Index) -> Array:
    """Return the response as floats, or say where it holds text."""
    if values.dtype.kind in "biuf":
        return values.to_numpy(dtype=float)
    is_text = pd.to_numeric(values.astype(object), errors="coerce").isna().to_numpy()
    where = (
        f"such as {list_some(values[is_text].unique(), 3)} in {name_rows(index, is_text)}"
        if is_text.any()
        else "although it looks numeric"
    )
    raise DataError(
        f"The response {name!r} holds text or categories, {where}. Convert it with "
        "pandas.to_numeric, using NaN for missing values."
    )


def whole_if_nearly(values: Array) -> Array:
    """Round counts if all miss whole numbers only by rounding error, as share * n can."""
    whole = np.round(values) + 0.0  # which has no negative zero
    slack = np.minimum(_ROUNDING * np.maximum(np.abs(whole), 1), _MOST_ROUNDING)
    return whole if np.isclose(values, whole, rtol=0, atol=slack).all() else values


def evaluate_response(
    expression: Expression, name: str, columns: Columns, index: pd.Index, context: Context
) -> pd.Series:
    """Evaluate a left side on some rows, whether it gives numbers or levels."""
    if expression.columns == (name,):
        return columns[name]
    values = evaluate(expression, columns, context, {})
    if isinstance(values, Categorical):
        values = pd.Categorical(np.asarray(values.values), settle_levels(name, values))
    elif np.ndim(values) == 0:  # the same number of trials in every row
        values = np.full(len(index), values)
    return as_vector(values, pd.RangeIndex(len(index)), f"The response {name}")


@dataclass(frozen=True)
class Observed:
    """A response as it is modelled."""

    y: Array
    trials: Array | None
    weights: Array | None  # that multiply the log density
    notes: list[Note]


def read_response(
    values: pd.Series,
    trials: Array | None,
    weights: Array | None,
    name: str,
    index: pd.Index,
    options: Options,
) -> Observed:
    """Check a response and its trials. The weights of a share are its trials."""
    support, notes = find_family(options.family).support, list[Note]()
    lacks_trials = support.has_trials and trials is None
    if lacks_trials and weights is not None and are_trials(values, weights, name, index):
        y, trials, weights = np.round(values.to_numpy(float) * weights), weights, None
    elif lacks_trials:
        y, notes = _single_trials(values, name, index)
    else:
        y = numeric_response(values, name, index)
    y = whole_if_nearly(y) if support.is_discrete else y
    trials = None if trials is None else whole_if_nearly(trials)
    y = prepare_response(y, trials, name, index, options)
    if support.has_trials and trials is None:
        trials = np.ones(len(y))
    return Observed(y, trials, weights, notes)


def _single_trials(
    values: pd.Series, name: str, index: pd.Index
) -> tuple[Array, list[Note]]:
    """Read a response without trials. Of two levels the second is a success, as in R."""
    if values.dtype.kind in "biuf":
        return numeric_response(values, name, index), []
    if values.nunique() == 1:
        raise DataError(
            f"The response {name!r} is {list_some(values.dropna().unique())} in every row, "
            "so there is nothing to fit."
        )
    levels = settle_levels(name, Categorical(values))
    is_number = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").notna()
    # A word among numbers is more likely a missing value than an outcome.
    if is_number.any() and not (is_number.all() and len(levels) == 2):
        return numeric_response(values, name, index), []
    if len(levels) != 2 or values.isna().any():
        raise DataError(
            f"The response {name!r} must be one of two levels in every row, but has "
            f"{list_some(values.unique(), 5)}. Say which is a success, as in "
            f"I({name} == {levels[-1]!r})."
        )
    text = f"A success is {levels[1]!r}, and a failure {levels[0]!r}."
    return (values == levels[1]).to_numpy(dtype=float), [Note("remark", text)]


def prepare_response(
    y: Array, trials: Array | None, name: str, index: pd.Index, options: Options
) -> Array:
    """Return the values to model, or say why the family cannot have given them."""
    subject, family = f"The response {name!r}", find_family(options.family)
    if (bad := ~np.isfinite(y if trials is None else y + trials)).any():
        raise DataError(
            f"{subject} is infinite or undefined in {name_rows(index, bad)}. Correct those "
            "values, or set them to NaN to leave the rows out."
        )
    if violation := family.support.violation(y, trials, index):
        if family.support is COUNTS and (y % 1).any():
            violation += f" {RATE_ADVICE} For amounts, use family='tweedie' or 'gamma'."
        raise DataError(f"{subject} {violation}{_other_families(y, family)}")
    if not y.any():
        raise DataError(
            f"{subject} is zero in all {len(y)} rows, so there is nothing to fit."
        )
    if not y.all() and not takes_zeros(options):
        raise DataError(
            f"{subject} is 0 in {name_rows(index, y == 0)}, which a {family.label} "
            "distribution cannot give. Pass zeros='hurdle' to model presence too."
        )
    if options.ones == "squeeze":
        n_positive = np.count_nonzero(y)
        return np.where(y > 0, (y * (n_positive - 1) + 0.5) / n_positive, 0)
    if (bad := refused_ones(y, options)).any():
        raise DataError(
            f"{subject} is exactly 1 in {bad.sum()} of {len(y)} rows "
            f"({name_rows(index, bad)}), which a {family.label} distribution cannot give. "
            "Use ones='inflate' to model the probability of a 1, or family='ordbeta' to "
            "tie it to the mean; or, if no value is small, ones='squeeze' to move all "
            f"non-zero values toward 1/2.{_other_families(y, family)}"
        )
    return y


def squeezing_note(squeezed: Array) -> Note:
    """Say what squeezing did, and warn if it swamped the small values."""
    values = squeezed[squeezed > 0]
    text = (
        f"The {len(values)} non-zero values were squeezed to (y (n - 1) + 1/2) / n, with n "
        "their number (Smithson and Verkuilen). Results describe the squeezed values."
    )
    n_doubled = np.count_nonzero(values < 1 / len(values))
    if n_doubled <= _MOST_DOUBLED * len(values):
        return Note("remark", text)
    text += (
        f" That at least doubled {n_doubled} of them, and so hides effects on small "
        "proportions. ones='inflate' leaves them as they are."
    )
    return Note("specification", text)


def no_trials_note(index: pd.Index, is_empty: Array) -> Note:
    """Say which rows are left out for having no trials."""
    rows = name_rows(index, is_empty)
    return Note("remark", f"Left out {rows} as missing: there are no trials.")


def takes_zeros(options: Options) -> bool:
    """Tell whether some part of the model sees a response of zero."""
    parts = find_family(options.family).parts(options.zero_part)
    return any(part.rows(np.zeros(1))[0] for part in parts)


def refused_ones(y: Array, options: Options) -> Array:
    """Mask the exact ones that only a part of their own could model, if there is none."""
    parts = find_family(options.family).parts(options.zero_part)
    return (y == 1) & (options.ones == "error" and any(p.name == ONE for p in parts))


def _other_families(y: Array, family: Family) -> str:
    """Name the families for other kinds of response that these values could be."""
    index, sentences = pd.RangeIndex(len(y)), []
    for support in (PROPORTIONS, COUNTS, SUCCESSES):
        is_other = support.is_discrete != family.support.is_discrete
        names = [f"{other.name!r}" for other in families_for(support)]
        if is_other and names and not support.violation(y, np.ceil(y), index):
            usage = f", with {support.usage}" if support.usage else ""
            sentences.append(
                f" For {support.name}, use family={' or '.join(names)}{usage}."
            )
    return "".join(sentences)
