"""The arguments of a fit, checked and turned into what estimation takes."""

from typing import Any

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix._checks import check_choice, make_rng
from zibrmix.estimation.control import Control, QuadControl, SAEMControl
from zibrmix.estimation.fitting import Settings
from zibrmix.exceptions import ZIBRError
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
    if layout.scale_index is not None and values[layout.scale_index] <= 0:
        raise ZIBRError(f"{layout.family.scale_name} must be positive.")
    if np.linalg.eigvalsh(layout.correlation(values)).min(initial=0) < -1e-9:
        raise ZIBRError("The correlations do not form a correlation matrix.")
    return values
