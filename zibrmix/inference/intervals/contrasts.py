"""The contrasts that effect sizes are given for: columns of terms, and pairs of levels."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, product
from typing import Any

import numpy as np

from zibrmix._arrays import Array
from zibrmix.exceptions import FormulaError
from zibrmix.families.parts import ABUNDANCE, ONE, PRESENCE
from zibrmix.formula.specification import Dataset, Specification
from zibrmix.formula.syntax import normal_form, split_outside_brackets
from zibrmix.inference.hypotheses.terms import Hypothesis
from zibrmix.inference.prediction.grid import (
    MOST_LEVELS,
    ReferenceGrid,
    check_variable,
    difference,
)

MEASURED = (ABUNDANCE, PRESENCE, ONE)  # the predictors that have effect sizes
_TOKENS = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|.""", re.DOTALL)


@dataclass(frozen=True)
class Contrast:
    """A weighted sum of coefficients, in each predictor that has one."""

    term: str
    label: str
    weights: dict[str, Array]  # for all columns of the predictor's design


def column_contrasts(spec: Specification, hypotheses: list[Hypothesis]) -> list[Contrast]:
    """Return each column of the tested terms."""
    found: dict[tuple[str, str], dict[str, Array]] = {}
    for name in MEASURED:
        for h in (h for h in hypotheses if h.part == name):
            labels = spec.recipes[name].columns
            for j in h.columns[name]:
                found.setdefault((h.term, labels[j]), {})[name] = np.eye(1, len(labels), j)[
                    0
                ]
    order = [h.term for h in hypotheses]
    keys = sorted(found, key=lambda key: order.index(key[0]))
    return [Contrast(*key, found[key]) for key in keys]


def as_requests(pairwise: str | Sequence[str] | None) -> tuple[str, ...]:
    """Return the texts that ``pairwise=`` gives."""
    requests = [pairwise] if isinstance(pairwise, str) else pairwise or []
    if not isinstance(requests, Sequence) or not all(isinstance(r, str) for r in requests):
        raise FormulaError(
            f"pairwise must be text such as 'arm' or 'arm | visit', not {pairwise!r}."
        )
    return tuple(dict.fromkeys(requests))


def pair_contrasts(spec: Specification, dataset: Dataset, request: str) -> list[Contrast]:
    """Return the pairs of ``"arm"`` or ``"arm | visit"``, on emmeans' reference grid."""
    compared, within = _read_request(spec, request)
    grid = ReferenceGrid.of(spec, dataset)
    cells = _cells(dataset, compared, grid, is_compared=True)
    strata = _cells(dataset, within, grid, is_compared=False)
    predictors = [name for name in MEASURED if name in spec.recipes]

    contrasts = []
    for stratum in strata:
        where = ", ".join(f"{name} = {value}" for name, value in stratum.items())
        held = [cell | stratum for cell in cells]
        rows = {p: grid.design(p, held, strict=True) for p in predictors}
        names = [":".join(map(str, cell.values())) for cell in cells]
        for a, b in combinations(range(len(cells)), 2):
            weights = {p: difference(own, b, a) for p, own in rows.items()}
            label = f"{names[b]} - {names[a]}" + f" | {where}" * bool(where)
            if weights := {p: own for p, own in weights.items() if own.any()}:
                contrasts.append(Contrast(":".join(compared), label, weights))
    if not contrasts:
        raise FormulaError(f"pairwise={request!r} names no variable of the fixed terms.")
    return contrasts


def _split_names(side: str) -> list[str]:
    """Split at each :, * or + that is outside brackets and quotes."""
    texts, depth = [""], 0
    for token in _TOKENS.findall(side):
        depth += (token in "([{") - (token in ")]}")
        if token in ":*+" and not depth:
            texts.append("")
        else:
            texts[-1] += token
    return [text.strip() for text in texts]


def _read_request(spec: Specification, request: str) -> tuple[list[str], list[str]]:
    """Return the variables whose levels are compared, and those that are held."""
    sides = split_outside_brackets(request.strip().removeprefix("~"), "|")
    if len(sides) > 2 or not all(sides):
        raise FormulaError(f"Write pairwise as 'arm' or 'arm | visit', not {request!r}.")
    by_call = {
        normal_form(f.name): f.variables[0]
        for f in spec.factors.values()
        if len(f.variables) == 1 and f.name != f.variables[0]
    }
    found = []
    for side in sides:
        if not all(texts := _split_names(side)):
            raise FormulaError(
                f"pairwise={request!r} lacks a name. Join variables as in 'arm:sex' or "
                "'arm | sex + visit'."
            )
        found.append([by_call.get(normal_form(text), text.strip("`")) for text in texts])
    names = [name for side in found for name in side]
    for name in names:
        check_variable(spec, name)
    if len(set(names)) < len(names):
        raise FormulaError(f"pairwise={request!r} names a variable twice.")
    return found[0], found[1] if len(found) > 1 else []


def _cells(
    dataset: Dataset,
    names: list[str],
    grid: ReferenceGrid,
    is_compared: bool,
) -> list[dict[str, Any]]:
    """Cross some variables' values. A number, such as a visit, can be held at each."""
    axes = []
    for name in names:
        levels = grid.levels(name)
        values = levels or sorted(dataset.columns[name].drop_duplicates())
        if levels is None and (is_compared or len(values) > MOST_LEVELS):
            raise FormulaError(
                f"pairwise needs levels, and {name!r} is a number with {len(values)} "
                f"values. If they are levels, write factor({name}) in the formula."
            )
        axes.append(values)
    return [dict(zip(names, cell, strict=True)) for cell in product(*axes)]


def list_contrasts(
    spec: Specification,
    dataset: Dataset,
    hypotheses: list[Hypothesis],
    pairwise: tuple[str, ...],
) -> list[Contrast]:
    """Return the tested terms' columns, and then the pairs."""
    pairs = [each for text in pairwise for each in pair_contrasts(spec, dataset, text)]
    distinct = {(each.term, each.label): each for each in pairs}
    return [*column_contrasts(spec, hypotheses), *distinct.values()]


def recoding(weights: Array) -> tuple[int, Array | None]:
    """Return j and M, such that column j of the design X M has the contrast as coefficient.

    M is None if the contrast is a coefficient already.
    """
    used = np.flatnonzero(weights)
    j = int(used[0])
    if len(used) == 1 and weights[j] == 1:
        return j, None
    basis = np.eye(len(weights))
    basis[j] = -weights / weights[j]
    basis[j, j] = 1 / weights[j]
    return j, basis
