"""The caller's functions and constants that a formula uses, and how far it is trusted."""

import importlib
import pickle
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any


@dataclass(frozen=True)
class Trust:
    """What a formula may evaluate. One from a file gets ``load``'s arguments."""

    trusted: bool | None = True  # None warns first
    given: frozenset[str] = frozenset()  # the names that the caller passed to load


class Context(dict[str, Any]):
    """Values by name."""

    def __init__(
        self, values: Mapping[str, Any] | None = None, trust: Trust | None = None
    ) -> None:
        super().__init__(values or {})
        self.trust = trust or trust_of(values)

    def __reduce__(self) -> tuple[Any, ...]:
        # A lambda must not make a whole fit unpicklable: only new data need it.
        modules = {k: v.__name__ for k, v in self.items() if isinstance(v, ModuleType)}
        values = {k: v for k, v in self.items() if _pickles(v)}
        return _restore, (values, modules, self.trust)


def trust_of(scope: Mapping[str, Any] | None) -> Trust:
    """Return the trust of a context; the caller's own scope is trusted."""
    return scope.trust if isinstance(scope, Context) else Trust()


def _pickles(value: Any) -> bool:
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True


def _restore(values: dict[str, Any], modules: dict[str, str], trust: Trust) -> Context:
    return Context(
        values | {k: importlib.import_module(v) for k, v in modules.items()}, trust
    )
