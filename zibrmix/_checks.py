"""Checks of single arguments."""

from numbers import Integral, Real
from typing import Any

import numpy as np

from zibrmix.exceptions import ZIBRError


def check_count(name: str, value: object, least: int, most: int = 10**9) -> None:
    """Raise unless ``value`` is a whole number within the bounds."""
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or not least <= int(value) <= most:  # type: ignore[call-overload]
        bounds = f"of at least {least}" if most == 10**9 else f"from {least} to {most}"
        raise ZIBRError(f"{name} must be a whole number {bounds}, not {value!r}.")


class UnsupportedError(ZIBRError, TypeError):
    """An argument that R or statsmodels has, and we do not."""


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Raise unless ``value`` is one of the choices."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise ZIBRError(f"{name} must be one of {listed}, not {value!r}.")


def check_positive(name: str, value: object) -> None:
    """Raise unless ``value`` is a finite number above zero."""
    if not isinstance(value, Real) or not 0 < float(value) < float("inf"):
        raise ZIBRError(f"{name} must be a positive number, not {value!r}.")


def check_share(name: str, value: object, usual: float = 0.05) -> None:
    """Raise unless a level or a rate is strictly between 0 and 1."""
    if not isinstance(value, float | np.floating) or not 0 < value < 1:
        raise ZIBRError(f"{name} must be between 0 and 1, such as {usual}, not {value!r}.")


def make_rng(rng: Any) -> np.random.Generator:
    """Read ``rng`` as SciPy does."""
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise ZIBRError(
            f"rng must be a seed of at least 0 or a Generator, not {rng!r}."
        ) from None
