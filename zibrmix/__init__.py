"""Zero-inflated Beta mixed models, for proportions with many zeros in repeated measures."""

import warnings
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from zibrmix import datasets, exceptions
    from zibrmix.datasets import simulate_data
    from zibrmix.estimation.control import QuadControl, SAEMControl
    from zibrmix.inference.intervals.bootstrap import BootstrapResults
    from zibrmix.inference.prediction.predictor import PredictionResults
    from zibrmix.io.metadata import read_metadata
    from zibrmix.io.tables import read_table
    from zibrmix.loading import load
    from zibrmix.model import ZIBRMixed
    from zibrmix.model_set import ModelSet, compare
    from zibrmix.planning.results import StudyPlan
    from zibrmix.planning.run import plan_study
    from zibrmix.report.document import Summary
    from zibrmix.results import ZIBRMixedResults
    from zibrmix.taxa.results import TaxaResults
    from zibrmix.taxa.run import fit_taxa

__version__ = "0.5.0"
__all__ = [
    "BootstrapResults",
    "ModelSet",
    "PredictionResults",
    "QuadControl",
    "SAEMControl",
    "StudyPlan",
    "Summary",
    "TaxaResults",
    "ZIBRMixed",
    "ZIBRMixedResults",
    "compare",
    "datasets",
    "exceptions",
    "fit_taxa",
    "load",
    "plan_study",
    "read_metadata",
    "read_table",
    "simulate_data",
]

# Names load on first use, so that `zibrmix --help` need not wait for statsmodels.
_HOMES = {
    "BootstrapResults": "inference.intervals.bootstrap",
    "ModelSet": "model_set",
    "PredictionResults": "inference.prediction.predictor",
    "QuadControl": "estimation.control",
    "SAEMControl": "estimation.control",
    "StudyPlan": "planning.results",
    "Summary": "report.document",
    "TaxaResults": "taxa.results",
    "ZIBRMixed": "model",
    "ZIBRMixedResults": "results",
    "compare": "model_set",
    "fit_taxa": "taxa.run",
    "load": "loading",
    "plan_study": "planning.run",
    "read_metadata": "io.metadata",
    "read_table": "io.tables",
    "simulate_data": "datasets",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'zibrmix' has no attribute {name!r}")
    filters: Any = warnings.filters
    earlier = list(filters)
    module = import_module(f"zibrmix.{_HOMES.get(name, name)}")
    # statsmodels adds filters on import. Coming late, they must not outrank the user's.
    filters.sort(key=lambda entry: entry not in earlier)
    globals()[name] = getattr(module, name) if name in _HOMES else module
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
