"""``weights=`` and ``exposure=``: what they mean, and how they join a formula."""

from collections import ChainMap
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix._notes import Note
from zibrmix._wording import name_rows
from zibrmix.exceptions import DataError, FormulaError
from zibrmix.families.links import LOG
from zibrmix.formula import syntax
from zibrmix.formula.specification import Options, Specification

# The names under which vectors stand in a formula.
GIVEN_WEIGHTS, GIVEN_EXPOSURE = "given_weights", "given_exposure"
_MOST_ROUNDING = 1e-3  # of a number of successes, as in R


def with_row_values(
    options: Options,
    weights: Any,
    exposure: Any,
    scope: Mapping[str, Any],
    frame: pd.DataFrame | None = None,
) -> tuple[Options, Mapping[str, Any]]:
    """Put the weights in the options, and the exposure in the formula.

    Each is a column's name, an expression, or a vector, which joins the scope.
    """
    vectors, columns = {}, () if frame is None else frame.columns

    def as_text(given: Any, name: str) -> str:
        if isinstance(given, str):
            return syntax.quote_name(given) if given in columns else as_expression(given)
        if np.ndim(given) != 1 or (frame is not None and len(given) != len(frame)):
            raise DataError(f"{name[6:]} must be a column's name, or a value for each row.")
        while name in columns:
            name += "_"
        vectors[name] = given if isinstance(given, pd.Series) else np.asarray(given)
        return name

    if weights is not None:
        options = replace(options, weights=as_text(weights, GIVEN_WEIGHTS))
    if exposure is not None:
        options = with_exposure(options, as_text(exposure, GIVEN_EXPOSURE))
    return options, ChainMap(vectors, scope) if vectors else scope  # type: ignore[arg-type]


def as_expression(text: str) -> str:
    """Quote a column's name, and leave an expression as it is."""
    return text if any(sign in text for sign in "`(+*/^") else syntax.quote_name(text)


def exposure_offset(exposure: str) -> str:
    """Write the term that stands for an exposure."""
    return f"offset(log({exposure}))"


def with_exposure(options: Options, exposure: str) -> Options:
    """Add an exposure's offset to abundance."""
    check_takes_exposure(options)
    response, (first, *others) = syntax.split_formula(options.formula)
    parts = " | ".join([f"{first} + {exposure_offset(exposure)}", *others])
    return replace(options, formula=f"{response} ~ {parts}".strip(), exposure=exposure)


def check_takes_exposure(options: Options) -> None:
    """Refuse an exposure where the predictor is not the log of a rate."""
    if options.distribution.link != LOG and options.link != "cloglog":
        raise FormulaError(
            f"exposure= needs a log or cloglog link, which family={options.family!r} does "
            "not have here. For an offset on its own scale, write + offset(x)."
        )


def read_weights(values: pd.Series, text: str, index: pd.Index) -> Array:
    """Return the weights, unless they are not finite, are negative, or are all zero."""
    if values.dtype.kind not in "biuf":
        raise DataError(f"The weights, {text}, must be numbers, not text or categories.")
    weights = values.to_numpy(dtype=float)
    for bad, fault in (
        (~np.isfinite(weights), "not finite"),
        (weights < 0, "negative"),
    ):
        if bad.any():
            raise DataError(
                f"The weights are {fault} in {name_rows(index, bad)}. Correct them, or "
                "give a weight of 0 to leave a row out."
            )
    if not weights.any():
        raise DataError("All the weights are zero, so there is nothing to fit.")
    return weights


def are_trials(shares: pd.Series, weights: Array, name: str, index: pd.Index) -> bool:
    """Tell whether the weights of a response without trials are its trials.

    Yes or no can have other weights, which then multiply the log density.
    """
    if shares.dtype.kind not in "biuf":
        return False
    values = shares.to_numpy(float)
    if np.isin(values, [0, 1]).all():
        return shares.dtype.kind != "b" and not (weights % 1).any()
    successes = values * weights
    is_bad = (values < 0) | (values > 1) | (weights % 1 > 0)
    is_bad |= abs(successes - successes.round()) > _MOST_ROUNDING
    if is_bad.any():
        raise DataError(
            f"With weights=, {name!r} must be a share of that many trials, which it is not "
            f"in {name_rows(index, is_bad)}. If the shares were rounded, give the "
            "successes themselves, as in cbind(k, n - k)."
        )
    return True


def check_same_meaning(old: Specification, new: Specification) -> None:
    """Refuse an update that would turn numbers of trials into multipliers."""
    if old.weights_are_trials and not new.weights_are_trials:
        raise FormulaError(
            f"The weights, {old.options.weights}, were numbers of trials, which the new "
            "model has no use for. Pass weights=None, or name them again to have them "
            "multiply each row's log density."
        )


def weights_note(text: str, as_trials: bool, n_zero: int) -> Note:
    """Say what the weights meant."""
    meaning = (
        "are the numbers of trials, of which the response is the share of successes"
        if as_trials
        else "multiply each row's log density, as if it occurred that many times"
    )
    dropped = f" Rows with a weight of zero were left out: {n_zero}." * bool(n_zero)
    return Note("remark", f"The weights, {text}, {meaning}.{dropped}")
