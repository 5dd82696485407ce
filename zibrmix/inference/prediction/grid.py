"""emmeans' reference grid, which serves marginal means, pairs and type III tests.

The grid is kept as its axes. A term is averaged over those of its own variables alone,
so the work does not multiply with the number of covariates.
"""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import qmc

from zibrmix._arrays import Array
from zibrmix._wording import suggest
from zibrmix.exceptions import FormulaError
from zibrmix.formula.axes import Axis, axis_weights, is_factor, learn_axes, mean_of
from zibrmix.formula.dates import from_days, in_days
from zibrmix.formula.factors import factor_values
from zibrmix.formula.frames import Columns
from zibrmix.formula.specification import Dataset, Specification
from zibrmix.formula.terms import Recipe, Term, build_matrix

MOST_LEVELS = 30  # that a table lists of a number which is not a factor
MOST_POINTS = 2**14  # of a crossing; a larger one is represented by an even sample


@dataclass(frozen=True)
class Whole:
    """A factor of the formula that is set directly, and not through its variables."""

    key: str


Cell = Mapping[Any, Any]  # values of variables, and a row of values for each Whole


def check_variable(spec: Specification, name: str) -> None:
    """Raise unless the model reads that column."""
    if name not in (variables := spec.variables()):
        raise FormulaError(
            f"The model has no variable {name!r}. {suggest(str(name), variables)}"
        )


def with_values(frame: pd.DataFrame, values: Mapping[str, Any]) -> pd.DataFrame:
    """Return the frame with some variables set to one value in every row."""
    return frame.assign(**{name: [value] * len(frame) for name, value in values.items()})


@dataclass(frozen=True)
class ReferenceGrid:
    """Equally weighted levels, with continuous variables at their means.

    A fit without its data may lack a variable's axis. The factors that read it, and those
    that cannot be computed for new rows, then stand at their stored averages.
    """

    spec: Specification
    axes: tuple[Axis, ...]

    @classmethod
    def of(cls, spec: Specification, dataset: Dataset) -> "ReferenceGrid":
        """Learn the grid from the rows of a fit."""
        return cls(spec, learn_axes(spec, dataset.columns))

    @cached_property
    def _axis_of(self) -> dict[str, int]:
        return {name: k for k, axis in enumerate(self.axes) for name in axis}

    @cached_property
    def _weights(self) -> list[Array]:
        return [axis_weights(axis) for axis in self.axes]

    def values(self, name: str, within: Cell | None = None) -> list[Any]:
        """Return a variable's values; of a nested factor, those that occur in a cell."""
        axis = self.axes[self._axis_of[name]]
        return list(axis[name][_matches(axis, within or {})].drop_duplicates())

    def levels(self, name: str) -> list[Any] | None:
        """Return the values that a table lists, or None for a continuous variable."""
        values = self.values(name)
        is_number = in_days(pd.Series(values)).dtype.kind in "iuf"
        if is_number and not is_factor(self.spec, name, len(values)):
            return values if 1 < len(values) <= MOST_LEVELS else None
        return values

    def outer_factors(self, name: str) -> set[str]:
        """Name the factors of which each level of this one occurs with a single level."""
        axis, size = self.axes[self._axis_of[name]], len(self.values(name))
        return {
            other
            for other in axis
            if len(self.values(other)) < size
            and len(set(zip(axis[name], axis[other], strict=True))) == size
        }

    def can_compute(self, key: str) -> bool:
        """Tell whether a factor of the formula follows from the axes."""
        return key in self._computable

    @cached_property
    def _computable(self) -> set[str]:
        found = set()
        for key, factor in self.spec.factors.items():
            if factor.is_rowwise and all(v in self._axis_of for v in factor.variables):
                # It may be undefined at a mean, or call a function that was not saved.
                with suppress(ValueError):
                    self._computed_mean(key)
                    found.add(key)
        return found

    def over(self, frame: pd.DataFrame) -> "ReferenceGrid":
        """Take the means from other rows, and any axes that the grid lacks."""
        missing = [name for name in self.spec.variables() if name not in self._axis_of]
        axes = [
            {name: mean_of(frame[name]) for name in axis if name in frame} or axis
            if _is_mean(axis)
            else axis
            for axis in self.axes
        ]
        if missing:
            axes += learn_axes(self.spec, dict(frame.items()), missing)
        return replace(self, axes=tuple(axes))

    def around_means(self) -> "ReferenceGrid":
        """Return the grid of joint_tests, with each mean replaced by the mean -1 and +1."""
        axes = [self._around(axis) if _is_mean(axis) else axis for axis in self.axes]
        return replace(self, axes=tuple(axes))

    def _around(self, axis: Axis) -> Axis:
        ((name, mean),) = axis.items()
        keys = [k for k, f in self.spec.factors.items() if name in f.variables]
        for step in 0.5 ** np.arange(40):  # log(x) may be undefined a whole unit away
            ends = in_days(mean).iloc[0] + np.array([-step, step])
            wider = {name: pd.Series(from_days(ends, mean))}
            grid = replace(self, axes=tuple(wider if a is axis else a for a in self.axes))
            with suppress(ValueError):
                for key in filter(self.can_compute, keys):
                    grid._computed_mean(key)
                return wider
        return axis

    def _positions(self, chosen: Collection[int]) -> tuple[dict[int, Array], int]:
        """Cross some axes: return each point's position on each, and the points' number."""
        sizes = [len(self._weights[k]) for k in chosen]
        if (count := prod(sizes)) <= MOST_POINTS:
            places = np.indices(sizes).reshape(len(sizes), count)
        else:
            count = MOST_POINTS
            shares = qmc.Sobol(len(sizes), seed=0).random(count)
            # Ranks give each value of an axis its share, to within one point.
            places = (shares.argsort(axis=0).argsort(axis=0) * sizes // count).T
        return dict(zip(chosen, places, strict=True)), count

    def _cross(
        self, names: Collection[str], cells: Sequence[Cell]
    ) -> tuple[Columns, Array]:
        """Return variables' values on the points of each cell in turn, and the weights."""
        free = [name for name in names if name not in cells[0]]
        places, count = self._positions(sorted({self._axis_of[name] for name in free}))
        weights = np.ones((len(cells), count))
        for k, own in places.items():
            weights *= self._weights[k][own]
            if self.axes[k].keys() & cells[0].keys():
                weights *= [_matches(self.axes[k], cell)[own] for cell in cells]
        columns = {}
        for name in names:
            if name in free:
                k = self._axis_of[name]
                column = self.axes[k][name].iloc[np.tile(places[k], len(cells))]
            else:
                column = pd.Series([cell[name] for cell in cells]).repeat(count)
            columns[name] = column.reset_index(drop=True)
        return columns, weights / weights.sum(axis=1, keepdims=True)

    def _evaluate(self, key: str, columns: Columns, n_rows: int) -> Array:
        spec = self.spec
        return factor_values(
            spec.factors[key], columns, pd.RangeIndex(n_rows), spec.context
        )

    def factor_mean(self, key: str) -> Array:
        """Return a factor's average columns, or the weights of its levels."""
        factor = self.spec.factors[key]
        size = len(factor.levels or ())
        if not self.can_compute(key):
            return np.array(factor.reference or [1 / size] * size)
        return self._computed_mean(key)

    def _computed_mean(self, key: str) -> Array:
        factor = self.spec.factors[key]
        size = len(factor.levels or ())
        columns, (weights,) = self._cross(factor.variables, [{}])
        values = self._evaluate(key, columns, len(weights))
        return np.bincount(values, weights, size) if size else weights @ values

    def design(self, part: str, cells: Sequence[Cell], strict: bool = False) -> Array:
        """Return each cell's average row of a design. All cells set the same variables.

        If ``strict``, a factor that cannot follow one of them raises an error, where it
        would otherwise stay at its average.
        """
        terms = self.spec.recipes[part].terms
        columns = [self._term_means(term, cells, strict) for term in terms]
        return np.hstack([np.empty((len(cells), 0)), *columns])

    def _term_means(self, term: Term, cells: Sequence[Cell], strict: bool) -> Array:
        factors = self.spec.factors
        computed = [
            key
            for key in term.factors
            if Whole(key) not in cells[0]
            and (
                self.can_compute(key)
                or (strict and cells[0].keys() & factors[key].variables)
            )
        ]
        names = dict.fromkeys(v for key in computed for v in factors[key].variables)
        columns, weights = self._cross(names, cells)
        values = {}
        for key in term.factors:
            if Whole(key) in cells[0]:
                given = [cell[Whole(key)] for cell in cells]
                values[key] = np.repeat(given, weights.shape[1], axis=0)
            elif key in computed:
                values[key] = self._evaluate(key, columns, weights.size)
            else:
                values[key] = np.tile(self.factor_mean(key), (weights.size, 1))
        matrix = build_matrix(Recipe((term,)), factors, values, weights.size)[0]
        return np.einsum("cp,cpj->cj", weights, matrix.reshape(*weights.shape, -1))

    def level_cells(self, key: str) -> list[dict[Any, Any]]:
        """Return what sets a factor of the formula to each of its levels."""
        factor = self.spec.factors[key]
        size = len(factor.levels or ())
        if self.can_compute(key) and len(factor.variables) == 1:
            name = factor.variables[0]
            if len(values := self.values(name)) == size:
                order = self._evaluate(key, {name: pd.Series(values)}, size)
                return [{name: values[i]} for i in np.argsort(order)]
        return [{Whole(key): row} for row in np.eye(size)]

    def points(self, cell: Cell, part: str | None) -> tuple[pd.DataFrame, Array]:
        """Return rows and weights that average a prediction over a cell.

        Given the part whose linear predictor it is, a large grid is averaged exactly.
        """
        columns, (weights,) = self._cross(self.spec.variables(), [cell])
        frame = pd.DataFrame(columns, pd.RangeIndex(len(weights)))[weights > 0]
        if part not in self.spec.recipes or len(weights) < MOST_POINTS:
            return frame.reset_index(drop=True), weights[weights > 0]
        frames, shares = [], []
        for chosen, times in self._margins(str(part), cell).items():
            names = [name for k in chosen for name in self.axes[k]]
            columns, (weights,) = self._cross(names, [cell])
            anchor = frame.iloc[np.zeros(len(weights), dtype=int)].reset_index(drop=True)
            frames.append(anchor.assign(**columns)[weights > 0])
            shares.append(times * weights[weights > 0])
        return pd.concat(frames, ignore_index=True), np.concatenate(shares)

    def _margins(self, part: str, cell: Cell) -> dict[tuple[int, ...], int]:
        """Return the sets of axes whose averages, so many times each, add up to the grid's.

        This is inclusion and exclusion over a sum of terms, the other axes held anywhere.
        """
        recipe = self.spec.recipes[part]
        sets: set[tuple[int, ...]] = {()}
        for keys in [*(term.factors for term in recipe.terms), *zip(recipe.offsets)]:
            names = {v for key in keys for v in self.spec.factors[key].variables}
            own = {self._axis_of[name] for name in names if name not in cell}
            varying = sorted(k for k in own if len(self._weights[k]) > 1)
            if prod(len(self._weights[k]) for k in varying) > MOST_POINTS:
                return {tuple(range(len(self.axes))): 1}
            sets.update(_subsets(varying))
        times: Counter[tuple[int, ...]] = Counter()
        for whole in sorted(sets):
            for subset in _subsets(whole):
                times[subset] += (-1) ** (len(whole) - len(subset))
        return {chosen: n for chosen, n in times.items() if n}

    def without_subjects(self) -> "ReferenceGrid":
        """Leave out the axes that would list subjects' labels, or their measurements."""
        spec = self.spec
        labels = {name for columns in spec.grouped_by for name in columns}

        def is_private(name: str) -> bool:
            size = len(self.values(name))
            return not is_factor(spec, name, size) and (
                name in labels or size > MOST_LEVELS
            )

        private = set(filter(is_private, self._axis_of))
        factors = dict(spec.factors)
        for key, factor in spec.factors.items():
            if private & set(factor.variables):
                factors[key] = replace(factor, reference=tuple(self.factor_mean(key)))
        axes = tuple(axis for axis in self.axes if not private & axis.keys())
        return ReferenceGrid(replace(spec, factors=factors), axes)


def _subsets(items: Sequence[int]) -> list[tuple[int, ...]]:
    return [each for n in range(len(items) + 1) for each in combinations(items, n)]


def _is_mean(axis: Axis) -> bool:
    column = next(iter(axis.values()))
    return len(column) == 1 and in_days(column).dtype.kind == "f"


def _matches(axis: Axis, cell: Cell) -> Array:
    """Mask the points of an axis that agree with a cell, or all if it never occurs."""
    mask = np.ones(len(next(iter(axis.values()))), dtype=bool)
    for name in axis.keys() & cell.keys():
        mask &= np.array([value == cell[name] for value in axis[name]])
    return mask if mask.any() else ~mask


def contrast_rows(weights: Array, rows: Array) -> Array:
    """Combine cells' rows, with exact zeros where they cancel but for rounding."""
    combined = weights @ rows
    return np.where(abs(combined) > 1e-12 * (abs(weights) @ abs(rows)), combined, 0)


def difference(rows: Array, first: int, second: int) -> Array:
    """Return one cell's row less another's."""
    return contrast_rows(np.array([1, -1]), rows[[first, second]])
