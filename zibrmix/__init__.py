"""Zero-inflated Beta mixed models, for proportions with many zeros in repeated measures."""

import warnings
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
    if name not in __all__:
        raise AttributeError(f"module 'zibrmix' has no attribute {name!r}")
    filters: Any = warnings.filters
    earlier = list(filters)
    module = import_module(f"zibrmix.{_HOMES.get(name, name)}")
    # statsmodels adds filters on import. Loaded this late, they must not outrank the user's.
    filters.sort(key=lambda entry: entry not in earlier)
    globals()[name] = getattr(module, name) if name in _HOMES else module
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
