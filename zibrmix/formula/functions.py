"""The functions that formulas know without an import, with R's names and meanings."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import interpolate, special

from zibrmix._arrays import Array
from zibrmix.formula import steps
from zibrmix.formula._formulaic import BORROWED, stateful
from zibrmix.formula.dates import from_days, in_days
from zibrmix.formula.limits import check_columns


@dataclass(frozen=True)
class Categorical:
    """Values marked as a factor. Its levels are settled when the design is learnt."""

    values: Any
    contrasts: Any = None
    levels: Sequence[Any] | None = None
    reference: Any = None


def _mark(x: Any, contrasts: Any = None, **options: Any) -> Categorical:
    marked = x if isinstance(x, Categorical) else Categorical(x)
    given = {"contrasts": contrasts, **options}
    return replace(
        marked, **{key: value for key, value in given.items() if value is not None}
    )


def _factor(x: Any, levels: Any = None, labels: Any = None) -> Categorical:
    if labels is None:
        return _mark(x, levels=levels)
    if levels is None or len(levels) != len(labels):
        raise ValueError("labels needs levels of the same length")
    renaming = dict(zip(levels, labels, strict=True))
    return Categorical([renaming.get(v, v) for v in x], levels=list(dict.fromkeys(labels)))


def _relevel(x: Any, ref: Any) -> Categorical:
    return _mark(x, reference=ref)


def _remembered(
    statistic: Callable[[Array], float], is_location: bool = True
) -> Callable[..., Any]:
    """Make a summary such as mean(x) keep the value that it had in the fit."""

    def summary(x: Any, *, _state: dict[str, Any]) -> Any:
        if "value" not in _state:
            _state["value"] = float(statistic(np.asarray(in_days(x), dtype=float)))
        return from_days(_state["value"], x) if is_location else _state["value"]

    return stateful(summary)


@stateful
def _natural_spline(
    x: Any,
    df: int | None = None,
    knots: Any = None,
    intercept: bool = False,
    Boundary_knots: Any = None,
    *,
    _state: dict[str, Any],
) -> dict[int, Array]:
    """Return R's ns basis: cubic B-splines with no curvature at or beyond the boundary."""
    x = np.asarray(x, dtype=float)
    if "knots" not in _state:
        low, high = (
            sorted(Boundary_knots) if Boundary_knots is not None else (x.min(), x.max())
        )
        if knots is None:
            shares = np.linspace(0, 1, max((df or 1) - intercept, 1) + 1)[1:-1]
            knots = np.quantile(x[(x >= low) & (x <= high)], shares)
        inner = np.sort(np.atleast_1d(knots))
        if not (np.r_[inner, high] > low).all() or (inner >= high).any():
            raise ValueError("a knot is not inside the boundary; lower df, or give knots")
        _state["knots"] = np.r_[[low] * 4, inner, [high] * 4].astype(float).tolist()
    all_knots = _state["knots"]
    splines = interpolate.BSpline(
        all_knots, np.eye(len(all_knots) - 4)[:, 1 - intercept :], 3
    )
    ends = [all_knots[0], all_knots[-1]]
    inside = np.clip(x, *ends)
    basis = splines(inside) + (x - inside)[:, None] * splines(inside, 1)
    rotation = np.linalg.qr(splines(ends, 2).T, mode="complete")[0]
    return dict(enumerate((basis @ rotation[:, 2:]).T, 1))


@stateful
def _b_spline(x: Any, *args: Any, _state: dict[str, Any], **options: Any) -> Any:
    """Call formulaic's bs with R's argument names, extrapolating as R does."""
    if "intercept" in options:
        options["include_intercept"] = options.pop("intercept")
    if "Boundary_knots" in options:
        options["lower_bound"], options["upper_bound"] = options.pop("Boundary_knots")
    if "knots" in options:
        options["knots"] = np.sort(np.atleast_1d(options["knots"])).tolist()
    options.setdefault("extrapolation", "extend")
    return BORROWED["bs"](x, *args, _state=_state, **options)


@stateful
def _steps(x: Any, *, _state: dict[str, Any]) -> Any:
    """Return the steps of a factor's levels, and leave numbers as they are."""
    marked = _mark(x)
    values = pd.Series(marked.values)
    if not _state:
        if not isinstance(x, Categorical) and in_days(values).dtype.kind in "iuf":
            return in_days(values).to_numpy()
        _state["levels"] = steps.ordered_levels(values, marked.levels)
    return steps.positions(values, _state["levels"])


def _log(x: Any, base: float | None = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _identity(x: Any) -> Any:
    return x


FUNCTIONS: dict[str, Any] = {
    **BORROWED,
    **{name: getattr(np, name) for name in ("abs", "ceil", "cos", "exp", "exp2", "expm1")},
    **{name: getattr(np, name) for name in ("floor", "log10", "log1p", "log2", "round")},
    **{name: getattr(np, name) for name in ("sign", "sin", "sqrt", "tan", "tanh", "pi")},
    **{name: _remembered(getattr(np, name)) for name in ("max", "mean", "median", "min")},
    "sd": _remembered(lambda x: x.std(ddof=1), is_location=False),
    "np": np,
    "pd": pd,
    "float": float,
    "int": int,
    "str": str,
    "C": _mark,
    "I": _identity,
    "offset": _identity,
    "factor": _factor,
    "as_factor": _factor,
    "as_numeric": lambda x: np.asarray(x, dtype=float),
    "relevel": _relevel,
    steps.STEPS: _steps,
    "bs": _b_spline,
    "ns": _natural_spline,
    "c": lambda *values: list(values),
    "ceiling": np.ceil,
    "is_na": pd.isna,
    "ifelse": np.where,
    "log": _log,
    "plogis": special.expit,
    "pmax": np.maximum,
    "pmin": np.minimum,
    "qlogis": special.logit,
}
_SPLINES = [FUNCTIONS[name] for name in ("bs", "ns", "poly", "cr", "cc", "cs")]
_ON_NUMBERS = _SPLINES + [
    FUNCTIONS[name]
    for name in ("as_numeric", "center", "scale", "standardize", "log", "round")
]


def takes_numbers(function: Any) -> bool:
    """Tell whether one of these functions wants dates and durations as days."""
    is_elementary = isinstance(function, np.ufunc) and function not in (
        np.minimum,
        np.maximum,
    )
    return is_elementary or any(function is each for each in _ON_NUMBERS)


def call_on_numbers(text: str, function: Any, /, *args: Any, **options: Any) -> Any:
    """Call it with dates as days, unless it would make too many columns."""
    if any(getattr(function, "func", function) is spline for spline in _SPLINES):
        sizes = [*args[1:], options.get("df"), options.get("degree")]
        widest = max((size for size in sizes if isinstance(size, int | float)), default=0)
        check_columns(text, widest, np.size(args[0] if args else options.get("x", 0)))
    return function(*map(in_days, args), **{key: in_days(v) for key, v in options.items()})


# The caller's own functions take precedence, except for these.
RESERVED = frozenset({"C", "I", "contr", "offset", steps.STEPS})
