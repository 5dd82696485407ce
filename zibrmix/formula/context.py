"""The values that a formula may use, and what one from a file may evaluate."""

import ast
import importlib
import math
import pickle
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np

from zibrmix.formula.functions import FUNCTIONS

_PLAIN_SYNTAX = (
    *(ast.Expression, ast.Constant, ast.Load, ast.List, ast.Tuple, ast.UnaryOp, ast.BoolOp),
    *(ast.Compare, ast.unaryop, ast.boolop, ast.cmpop),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow),
)
_CONTRASTS = ("treatment", "SAS", "sum", "helmert", "diff", "poly", "custom")
_NUMPY_EXTRAS = ("where", "clip", "round", "pi", "e", "inf", "nan")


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


def unsafe_piece(
    source: str, scope: Mapping[str, Any], given: Collection[str]
) -> str | None:
    """Return the first piece of Python that is not a documented function of columns.

    The caller's own values, those named in ``given``, may be called too.
    """
    waiting: list[ast.AST] = [ast.parse(source, mode="eval")]
    while waiting:
        node = waiting.pop()
        if isinstance(node, ast.Attribute):
            is_safe = _is_safe_attribute(node, scope)
        else:
            is_safe = _is_safe(node, scope, given)
            waiting += ast.iter_child_nodes(node)
        if not is_safe:
            return node.attr if isinstance(node, ast.Attribute) else type(node).__name__
    return None


def _is_safe(node: ast.AST, scope: Mapping[str, Any], given: Collection[str]) -> bool:
    if isinstance(node, ast.Name):
        value = scope.get(node.id)
        if isinstance(value, ModuleType):
            return False
        return not callable(value) or node.id in given or value is FUNCTIONS.get(node.id)
    if isinstance(node, ast.Call):
        return isinstance(node.func, ast.Name | ast.Attribute)
    if isinstance(node, ast.keyword):
        return node.arg is not None and not node.arg.startswith("_")
    if isinstance(node, ast.BinOp):  # a sequence times a number could fill the memory
        return not any(_is_sequence(side, scope) for side in (node.left, node.right))
    return isinstance(node, _PLAIN_SYNTAX)


def _is_sequence(node: ast.AST, scope: Mapping[str, Any]) -> bool:
    if isinstance(node, ast.Call):
        return getattr(node.func, "id", "") in ("c", "str")
    value = scope.get(node.id) if isinstance(node, ast.Name) else getattr(node, "value", 0)
    return isinstance(node, ast.List | ast.Tuple) or isinstance(
        value, str | bytes | list | tuple
    )


def _is_safe_attribute(node: ast.Attribute, scope: Mapping[str, Any]) -> bool:
    if not isinstance(node.value, ast.Name) or node.attr.startswith("_"):
        return False
    owner = scope.get(node.value.id)
    if owner is FUNCTIONS["contr"]:
        return node.attr in _CONTRASTS
    if owner is math:
        return node.attr in ("pi", "e", "log", "exp", "sqrt")
    if not isinstance(owner, ModuleType):
        return False
    return isinstance(vars(owner).get(node.attr), np.ufunc) or (
        owner is np and node.attr in _NUMPY_EXTRAS
    )
