"""Zero-inflated Beta mixed models, for proportions with many zeros in repeated measures."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from zibrmix import datasets, exceptions
    from zibrmix.datasets import simulate_data
    from zibrmix.estimation.control import QuadControl, SAEMControl
    from zibrmix.io.fits import load
    from zibrmix.model import ZIBRMixed
    from zibrmix.results import ZIBRMixedResults, compare

__version__ = "0.1.0"
__all__ = [
    "QuadControl",
    "SAEMControl",
    "ZIBRMixed",
    "ZIBRMixedResults",
    "compare",
    "datasets",
    "exceptions",
    "load",
    "simulate_data",
]

# Names load on first use, so that `zibrmix --help` need not wait for statsmodels.
_HOMES = {
    "QuadControl": "estimation.control",
    "SAEMControl": "estimation.control",
    "ZIBRMixed": "model",
    "ZIBRMixedResults": "results",
    "compare": "results",
    "load": "io.fits",
    "simulate_data": "datasets",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"zibrmix.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"zibrmix.{name}")
    raise AttributeError(f"module 'zibrmix' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
