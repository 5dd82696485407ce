"""The contrasts that effect sizes are given for: columns, pairs, and the user's own."""

from dataclasses import dataclass

import numpy as np

from zibrmix._arrays import Array
from zibrmix._wording import suggest
from zibrmix.exceptions import FormulaError
from zibrmix.families.parts import ABUNDANCE, ONE, PRESENCE
from zibrmix.formula.hypotheses import read_hypotheses
from zibrmix.formula.specification import Dataset, Specification
from zibrmix.inference.hypotheses.terms import Hypothesis, terms_at, where_it_holds
from zibrmix.inference.intervals.pairs import (
    Pair,
    Requests,
    can_be_course,
    compared_cells,
    extrapolations,
    is_named,
    list_pairs,
    name_of,
    read_pairwise,
)
from zibrmix.inference.prediction.grid import ReferenceGrid, difference

MEASURED = (ABUNDANCE, PRESENCE, ONE)  # the predictors that have effect sizes
Key = tuple[str, str]


@dataclass(frozen=True)
class Contrast:
    """A weighted sum of coefficients, in each predictor that has one."""

    term: str
    label: str
    weights: dict[str, Array]  # for all columns of the predictor's design
    pair: Pair | None = None
    column: str | None = None  # of the designs, if it is a single one

    @property
    def key(self) -> Key:
        """What tells it from the others."""
        return self.term, self.label

    @property
    def in_words(self) -> str:
        """Its label; a pair's names the variable, as in "arm: drug vs control"."""
        if self.pair is None:
            return self.label
        level, base = name_of(self.pair.level), name_of(self.pair.base)
        where = self.label.removeprefix(f"{level} - {base}").replace(" |", ",", 1)
        return f"{self.term}: {level} vs {base}{where}"


def column_label(spec: Specification, predictor: str, column: int) -> str:
    """Name a column's effect, with where it holds if an interaction contains its term."""
    recipe = spec.recipes[predictor]
    places = where_it_holds(spec, recipe, terms_at(recipe, [column]))
    return " | ".join(filter(None, [recipe.columns[column], ", ".join(places)]))


def column_contrasts(spec: Specification, hypotheses: list[Hypothesis]) -> list[Contrast]:
    """Return each column of the tested terms."""
    found: dict[Key, Contrast] = {}
    for name in MEASURED:
        for h in (h for h in hypotheses if h.part == name):
            columns = spec.recipes[name].columns
            for j in h.columns[name]:
                new = Contrast(h.term, column_label(spec, name, j), {}, column=columns[j])
                found.setdefault(new.key, new).weights[name] = np.eye(1, len(columns), j)[0]
    order = [h.term for h in hypotheses]
    return sorted(found.values(), key=lambda each: order.index(each.term))


def pair_contrasts(grid: ReferenceGrid, pairs: list[Pair]) -> list[Contrast]:
    """Return the pairs of one ``pairwise=`` text, on emmeans' reference grid."""
    cells = [pair.cell(own) for pair in pairs for own in (pair.level, pair.base)]
    predictors = [name for name in MEASURED if name in grid.spec.recipes and cells]
    rows = {name: grid.design(name, cells, strict=True) for name in predictors}
    contrasts = []
    for k, pair in enumerate(pairs):
        weights = {name: difference(own, 2 * k, 2 * k + 1) for name, own in rows.items()}
        if weights := {name: own for name, own in weights.items() if own.any()}:
            contrasts.append(Contrast(":".join(pair.level), pair.label, weights, pair))
    return contrasts


def own_contrast(spec: Specification, name: str, text: str) -> Contrast:
    """Read a sum of columns, such as ``arm[T.c] - arm[T.b]``, in each part that has all."""
    weights, errors = {}, []
    for predictor in (each for each in MEASURED if each in spec.recipes):
        columns = spec.recipes[predictor].columns
        for names in (columns, [f"{predictor}_{column}" for column in columns]):
            try:
                matrix, values = read_hypotheses(text, names)
            except FormulaError as error:
                errors.append(error)
                continue
            if len(matrix) > 1 or values.any():
                raise FormulaError(
                    f"The contrast {name!r} must be one sum of columns, without a constant."
                )
            weights[predictor] = matrix[0]
    if not weights:
        raise FormulaError(f"In the contrast {name!r}: {errors[0]}")
    first, own = next(iter(weights.items()))
    terms = terms_at(spec.recipes[first], np.flatnonzero(own).tolist())
    return Contrast(" + ".join(term.label for term in terms), name, weights)


def list_contrasts(
    spec: Specification,
    dataset: Dataset,
    hypotheses: list[Hypothesis],
    requests: Requests,
    whole: Dataset | None = None,
) -> list[Contrast]:
    """Return the tested terms' columns, the pairs, and the user's own contrasts.

    A taxon that lacks some samples is compared at the times of the ``whole`` study.
    """
    found = {each.key: each for each in column_contrasts(spec, hypotheses)}
    if requests.pairwise:
        grid = ReferenceGrid.of(spec, dataset)
        if whole is None:
            _check_requests(grid, dataset, requests)
    for text in requests.pairwise:
        pairs = list(list_pairs(grid, whole or dataset, text, requests))
        if not (contrasts := pair_contrasts(grid, pairs)) and whole is None:
            reason = "names no variable of the fixed terms"
            if not pairs:
                reason = "compares levels that share no time. To extrapolate, give at="
            raise FormulaError(f"pairwise={text!r} {reason}.")
        found |= {each.key: each for each in contrasts}
    for name, text in requests.contrasts.items():
        if any(label == name for _, label in found):
            raise FormulaError(f"Another effect is called {name!r}. Rename the contrast.")
        contrast = own_contrast(spec, name, text)
        found[contrast.term, name] = contrast
    return list(found.values())


def _check_requests(grid: ReferenceGrid, dataset: Dataset, requests: Requests) -> None:
    """Refuse an ``at`` or a ``versus`` that no ``pairwise`` text would use."""
    sides = [read_pairwise(grid.spec, text) for text in requests.pairwise]
    for name in requests.at:
        is_course = requests.versus is not None and any(
            names == [name] and can_be_course(dataset, names) for names, _ in sides
        )
        if not is_course and not any(name in held for _, held in sides):
            raise FormulaError(
                f"at names {name!r}, which pairwise must have after its bar, as in "
                f"'{':'.join(sides[0][0])} | {name}'."
            )
    cells = [
        c for names, _ in sides for c in compared_cells(grid, dataset, names, requests)
    ]
    if requests.versus is not None and not any(is_named(c, requests.versus) for c in cells):
        raise FormulaError(
            f"versus={requests.versus!r} is no level that pairwise compares. "
            f"{suggest(requests.versus, map(name_of, cells))}"
        )


def extrapolation_texts(
    contrasts: list[Contrast], dataset: Dataset, requests: Requests
) -> list[str]:
    """Warn of the values of ``at`` that the data do not reach."""
    pairs = [each.pair for each in contrasts if each.pair and requests.at]
    return extrapolations(pairs, dataset)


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
