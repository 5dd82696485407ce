"""The arguments of a fit, checked and turned into what estimation takes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix._checks import UnsupportedError, check_choice, make_rng
from zibrmix.estimation.control import Control, QuadControl, SAEMControl
from zibrmix.estimation.fitting import Settings
from zibrmix.exceptions import ZIBRError
from zibrmix.families.parts import CUTS
from zibrmix.formula.advice import CENSORING_ADVICE, EXPOSURE_ADVICE, WEIGHTS_ADVICE
from zibrmix.formula.hypotheses import locate_parameter
from zibrmix.formula.structure import Structure


def make_settings(method: str, control: Control | None, reml: bool, rng: Any) -> Settings:
    """Check the arguments of a fit, and draw its seed."""
    check_choice("method", method, ("saem", "quad"))
    expected = SAEMControl if method == "saem" else QuadControl
    control = expected() if control is None else control
    if not isinstance(control, expected):
        raise ZIBRError(
            f"method={method!r} takes a {expected.__name__}, not {type(control).__name__}. "
            "SAEMControl goes with method='saem', and QuadControl with method='quad'."
        )
    return Settings(control, bool(reml), int(make_rng(rng).integers(2**63)))


def read_params(params: Any, structure: Structure) -> Array:
    """Return valid natural parameters from a vector, or a Series or dict by name."""
    names, layout = structure.names, structure.layout
    if isinstance(params, pd.Series) and params.index.inferred_type == "string":
        params = params.to_dict()
    if isinstance(params, dict):
        for name in params:
            locate_parameter(name, names)
        params = [params.get(name, np.nan) for name in names]
    values = np.asarray(params, dtype=float)
    if values.shape != (len(names),) or not np.isfinite(values).all():
        raise ZIBRError(f"Give one finite value for each of: {', '.join(names)}.")
    for j, parameter in layout.parameters.items():
        lowest, highest = parameter.bounds
        if highest < np.inf and not lowest <= values[j] <= highest:
            raise ZIBRError(f"{parameter.name} must be from {lowest:g} to {highest:g}.")
        if highest == np.inf and values[j] <= lowest:
            raise ZIBRError(f"{parameter.name} must be positive.")
    cuts = [values[layout.slices[cut].start] for cut in CUTS if cut in layout.sizes]
    if (np.diff(cuts) <= 0).any():
        raise ZIBRError("cut_lower must be below cut_upper.")
    correlation = layout.cholesky.correlation(values[layout.in_factor])
    if np.linalg.eigvalsh(correlation).min(initial=0) < -1e-9:
        raise ZIBRError("The correlations do not form a correlation matrix.")
    return values


_ADVICE = {
    **dict.fromkeys(("freq_weights", "var_weights"), WEIGHTS_ADVICE),
    **dict.fromkeys(("censored", "censoring", "cens", "left", "lower"), CENSORING_ADVICE),
    "offset": "write it in the formula, as + offset(x).",
    "ziformula": "write the presence terms after a bar: 'y ~ treat | treat + time'.",
    "dispformula": "write the precision terms as a third part: 'y ~ x | x | treat'.",
    "vc_formula": "write each factor in the formula: (1 | cage) + (1 | mouse).",
    "drop_cols": "subtract the term in the formula, as in 'y ~ a * b - a'.",
    "eval_env": "pass the formula's functions and constants in context=.",
    "REML": "write fit(reml=True).",
}


def refuse_unsupported(options: Mapping[str, Any]) -> None:
    """Raise for any such argument that asks for something, with the nearest that works."""
    for name, value in options.items():
        if name == "E":  # INLA's name
            raise TypeError(f"{name}=: {EXPOSURE_ADVICE}")
        if name not in _ADVICE:
            raise TypeError(f"Unexpected argument {name!r}.")
        if value is not None:
            raise UnsupportedError(f"{name}=: {_ADVICE[name]}")
