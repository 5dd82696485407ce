"""Evaluating one variable or call of a formula, written in Python or in R."""

import ast
import keyword
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial, reduce
from types import CodeType
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._notes import Note, warn
from zibrmix.exceptions import FormulaError, ZIBRError
from zibrmix.formula._formulaic import is_stateful
from zibrmix.formula.context import Trust, trust_of, unsafe_piece
from zibrmix.formula.dates import as_times, in_days
from zibrmix.formula.functions import FUNCTIONS, call_on_numbers, takes_numbers
from zibrmix.formula.limits import shortened
from zibrmix.formula.syntax import NAME, QUOTED

_TOKEN = re.compile(
    rf"""Q\(\s*(?P<quoted>"[^"]*"|'[^']*')\s*\)|{QUOTED}|\d+\.?\d*(?:[eE][-+]?\d+)?"""
    rf"|(?P<name>{NAME})|%in%|%%|!=|&&?|\|\|?|[!^]"
)
_R_WORDS = {
    **{"TRUE": "True", "FALSE": "False", "NULL": "None"},
    **{"as.factor": "as_factor", "as.numeric": "as_numeric", "is.na": "is_na"},
    **{"^": "**", "%%": "%", "%in%": " in ", "!": " not "},
    **{"&": " and ", "&&": " and ", "|": " or ", "||": " or "},
}
_ELEMENTWISE = frozenset({"I", "offset", "exp", "log", "log10", "log1p", "log2", "sqrt"})
_ARITHMETIC = (
    *(ast.Expression, ast.Call, ast.Name, ast.Load, ast.Constant, ast.BinOp, ast.UnaryOp),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.USub),
)


@dataclass(frozen=True)
class Expression:
    """Compiled code, the columns that it reads, and the other names that it needs."""

    text: str
    source: str  # in Python
    code: CodeType
    columns: tuple[str, ...]
    names: frozenset[str]
    called: frozenset[str]


def parse_expression(text: str, available: Collection[str]) -> Expression:
    """Compile ``text``. A name is a column if it is ``available`` and is not called."""
    columns: list[str] = []

    def column(name: str) -> str:
        if name not in columns:
            columns.append(name)
        return f"_column{columns.index(name)}"

    def translate(match: re.Match[str]) -> str:
        token = match.group()
        after = match.string[match.end() :]
        if match["quoted"] or token.startswith("`"):
            return column((match["quoted"] or token)[1:-1])
        if not match["name"]:
            return _R_WORDS.get(token, token)
        if re.match(r"\s*=(?!=)", after):
            return token.replace(".", "_")
        pieces = token.split(".")
        is_called = after.lstrip().startswith("(")
        longest = len(pieces) - 1 if is_called else len(pieces)
        for stop in range(longest, 0, -1):
            if (name := ".".join(pieces[:stop])) in available:
                return ".".join([column(name), *pieces[stop:]])
        if (
            token == text
            and token not in _R_WORDS
            and (len(pieces) > 1 or keyword.iskeyword(token))
        ):
            return column(token)
        return _R_WORDS.get(token, token)

    source = _TOKEN.sub(translate, text[1:-1] if text.startswith("{") else text)
    try:
        code, names, called = _compile(source.strip())
    except (RecursionError, MemoryError, ValueError, OverflowError):
        raise FormulaError(f"{shortened(text)!r} is too involved to read.") from None
    except SyntaxError as error:
        message = f"Cannot read {text}: {error.msg}."
        if re.search(r"(?<![=!<>])=(?!=)", text):
            message += " To compare, write ==."
        raise FormulaError(message) from None
    return Expression(text, source.strip(), code, tuple(columns), names, called)


class _AsInR(ast.NodeTransformer):
    """Make operators work element by element, and give each call a state of its own."""

    def __init__(self) -> None:
        self.n_calls = 0

    @staticmethod
    def _call(helper: str, *arguments: ast.expr) -> ast.expr:
        return ast.Call(ast.Name(f"_helper_{helper}", ast.Load()), list(arguments), [])

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Pow):
            return self._call("power", node.left, node.right)
        return ast.BinOp(
            self._call("number", node.left), node.op, self._call("time", node.right)
        )

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        self.generic_visit(node)
        return self._call("all" if isinstance(node.op, ast.And) else "any", *node.values)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.Not):
            return self._call("not", node.operand)
        if isinstance(node.op, ast.USub):
            node.operand = self._call("number", node.operand)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        self.generic_visit(node)
        sides = [node.left, *node.comparators]
        tests = []
        for op, left, right in zip(node.ops, sides, sides[1:], strict=False):
            test: ast.expr = ast.Compare(left, [op], [right])
            if isinstance(op, ast.In | ast.NotIn):
                test = self._call("in", left, right)
            tests.append(self._call("not", test) if isinstance(op, ast.NotIn) else test)
        return tests[0] if len(tests) == 1 else self._call("all", *tests)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        self.n_calls += 1
        node.func = self._call("bind", node.func, ast.Constant(str(self.n_calls)))
        return node


@lru_cache(maxsize=512)
def _compile(source: str) -> tuple[CodeType, frozenset[str], frozenset[str]]:
    tree = ast.parse(source, mode="eval")
    nodes = list(ast.walk(tree))
    local = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local |= {
        n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)
    }
    names = {
        n.id for n in nodes if isinstance(n, ast.Name) and not n.id.startswith("_column")
    }
    called = {
        n.func.id for n in nodes if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)
    }
    code = compile(ast.fix_missing_locations(_AsInR().visit(tree)), "<formula>", "eval")
    return code, frozenset(names - local), frozenset(called)


_HELPERS = {
    "_helper_power": lambda x, power: np.float_power(in_days(x), power),
    "_helper_time": as_times,
    "_helper_number": lambda x: (
        x * 1 if getattr(x, "dtype", None) == np.bool_ else as_times(x)
    ),
    "_helper_all": lambda *values: reduce(np.logical_and, values),
    "_helper_any": lambda *values: reduce(np.logical_or, values),
    "_helper_not": np.logical_not,
    "_helper_in": lambda x, values: pd.Series(x).isin(np.atleast_1d(values)),
    "__builtins__": {},
}


def is_elementwise(
    expression: Expression, columns: Mapping[str, pd.Series], context: Mapping[str, Any]
) -> bool:
    """Tell whether it is arithmetic on numbers, such as ``offset(log(reads))``."""
    dtypes = [columns[name].dtype for name in expression.columns]
    return (
        expression.names <= _ELEMENTWISE - context.keys()
        and all(isinstance(dtype, np.dtype) and dtype.kind in "if" for dtype in dtypes)
        and _is_arithmetic(expression.source)
    )


@lru_cache(maxsize=512)
def _is_arithmetic(source: str) -> bool:
    nodes = ast.walk(ast.parse(source, mode="eval"))
    return all(isinstance(node, _ARITHMETIC) for node in nodes)


def _check_trust(expression: Expression, scope: Mapping[str, Any], trust: Trust) -> None:
    if trust.trusted or not unsafe_piece(expression.source, scope, trust.given):
        return
    text = (
        f"{expression.text} comes with a loaded file, and is more than the documented "
        "formula functions of columns, so it could run any code. If you trust the file, "
        "pass trusted=True to zibrmix.load."
    )
    if trust.trusted is False:
        raise FormulaError(text)
    warn(
        [
            Note(
                "specification",
                f"{text} It is about to be evaluated; trusted=False refuses.",
            )
        ]
    )


def evaluate(
    expression: Expression,
    columns: Mapping[str, pd.Series],
    context: Mapping[str, Any],
    state: dict[str, dict[str, Any]],
) -> Any:
    """Run an expression. Transforms that learn from the data keep it in ``state``."""

    def bind(function: Any, key: str) -> Any:
        bound = function
        if is_stateful(function):
            bound = partial(function, _state=state.setdefault(key, {}))
        return (
            partial(call_on_numbers, expression.text, bound)
            if takes_numbers(function)
            else bound
        )

    if lost := sorted(expression.names - context.keys() - FUNCTIONS.keys()):
        raise FormulaError(
            f"{expression.text} needs {lost[0]!r}, which was not saved with the fit. Pass "
            f"it when loading: zibrmix.load(path, context={{{lost[0]!r}: {lost[0]}}})."
        )
    scope = {name: context.get(name, FUNCTIONS.get(name)) for name in expression.names}
    _check_trust(expression, scope, trust_of(context))
    # Arithmetic on a Series takes many times as long, which shows in a small fit.
    as_arrays = is_elementwise(expression, columns, context)
    for i, name in enumerate(expression.columns):
        scope[f"_column{i}"] = (columns[name].values if as_arrays else columns[name]).copy()
    try:
        with np.errstate(all="ignore"):
            return eval(expression.code, {**scope, **_HELPERS, "_helper_bind": bind})
    except ZIBRError:
        raise
    except Exception as error:
        raise FormulaError(
            f"Cannot evaluate {expression.text}: {type(error).__name__}: {error}"
        ) from error
