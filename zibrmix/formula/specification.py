"""What a model is, apart from its rows, and the rows themselves."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix._notes import Note
from zibrmix.estimation.covariance.serial import SerialTerm
from zibrmix.estimation.random_terms import Grouping, RandomTerm
from zibrmix.exceptions import DataError
from zibrmix.families import find_family, links_of
from zibrmix.families.base import NO_ZERO_PART, Family
from zibrmix.families.parts import ABUNDANCE, GROUPED_PARTS, PRECISION, PRESENCE
from zibrmix.formula.context import Context
from zibrmix.formula.factors import Factor, factor_values
from zibrmix.formula.frames import Columns, get_column, take_rows
from zibrmix.formula.groups import group_text
from zibrmix.formula.syntax import split_formula
from zibrmix.formula.terms import Recipe, build_matrix


@dataclass(frozen=True)
class Options:
    """The arguments that shape a model. ``formula`` is None for one made from arrays."""

    formula: str | None
    re_formula: str | None = None
    re_cov: str = "block"
    ones: str = "error"
    one_formula: str | None = None
    missing: str = "drop"
    family: str = "beta"
    zeros: str | None = None
    serial: str | None = None
    link: str | None = None  # None for the family's own
    weights: str | None = None  # as an expression
    exposure: str | None = None  # the same; the formula has its offset too
    power: float | None = None  # at which a Tweedie's is held

    @property
    def distribution(self) -> Family:
        """The family, with its link and any power."""
        return find_family(self.family, self.link, self.power)

    @cached_property
    def zero_part(self) -> str:
        """How zeros are treated, with the family's default in place of None."""
        if self.zeros is not None:
            return self.zeros
        has_bar = self.formula is not None and len(split_formula(self.formula)[1]) > 1
        return find_family(self.family).default_zeros(has_bar)

    def in_family(self, name: str) -> "Options":
        """Return them for another family, which keeps the link if it can have it."""
        link = self.link if self.link in links_of(find_family(name)) else None
        power = self.power if find_family(name).name == self.family else None
        return replace(self, family=name, link=link, power=power)

    @property
    def formula_parts(self) -> tuple[str, ...]:
        """The predictors that stand between the formula's bars, in order."""
        presence = () if self.zero_part == NO_ZERO_PART else (PRESENCE,)
        return ABUNDANCE, *presence, PRECISION


@dataclass(frozen=True)
class Specification:
    """All that is needed to make the design matrices for any rows."""

    options: Options
    response: str
    grouped_by: tuple[tuple[str, ...], ...]  # each grouping's columns; none for a vector
    recipes: dict[str, Recipe]  # by predictor, and by each random term's design_name
    factors: dict[str, Factor]
    random_terms: tuple[RandomTerm, ...]
    constant_precision: bool
    context: Context
    notes: tuple[Note, ...]
    weights_are_trials: bool = False

    @property
    def family(self) -> Family:
        """The family of the response, with its link."""
        return self.options.distribution

    @property
    def serial_terms(self) -> list[SerialTerm]:
        """The random terms that are processes."""
        return [term for term in self.random_terms if isinstance(term, SerialTerm)]

    @property
    def title(self) -> str:
        """The model's name, as it starts a sentence."""
        title = self.family.title(self.options.zero_part)
        return title[0].upper() + title[1:]

    @property
    def grouping_names(self) -> list[str]:
        """Name each grouping factor; a vector's name is empty."""
        return [":".join(columns) for columns in self.grouped_by]

    @property
    def groups(self) -> str | None:
        """The ``groups`` that gives its factors; None if it has none, or a vector."""
        factors = self.given_groups
        if len(factors) == 1 and len(factors[0]) == 1:
            return factors[0][0]
        return " + ".join(map(group_text, factors)) or None

    @property
    def given_groups(self) -> tuple[tuple[str, ...], ...]:
        """Its factors, less those that only the ones or the precision name."""
        main = {term.grouping for term in self.random_terms if term.part in GROUPED_PARTS}
        only_further = {term.grouping for term in self.random_terms} - main
        return tuple(g for k, g in enumerate(self.grouped_by) if k not in only_further)

    def variables(self, recipes: list[str] | None = None) -> list[str]:
        """List the columns that some recipes, or all, read."""
        keys = [
            key for name in recipes or self.recipes for key in self.recipes[name].factors
        ]
        return list(dict.fromkeys(v for key in keys for v in self.factors[key].variables))

    def bare_variables(self) -> list[str]:
        """List the columns that stand in the formula as they are, outside any call."""
        return [f.name for f in self.factors.values() if f.variables == (f.name,)]

    def matrix(self, name: str, frame: pd.DataFrame) -> tuple[Array, Array]:
        """Return a matrix and offset for new rows, with NaN where a value is missing."""
        recipe = self.recipes[name]
        given = {
            variable: get_column(frame, variable) for variable in self.variables([name])
        }
        rows = complete_rows(given, len(frame))
        matrix = np.full((len(frame), len(recipe.columns)), np.nan)
        offset = np.full(len(frame), np.nan)
        if rows.any():
            columns = {variable: take_rows(given[variable], rows) for variable in given}
            values = {
                key: factor_values(
                    self.factors[key], columns, frame.index[rows], self.context
                )
                for key in recipe.factors
            }
            matrix[rows], offset[rows] = build_matrix(
                recipe, self.factors, values, rows.sum()
            )
        return matrix, offset


@dataclass(frozen=True)
class Dataset:
    """The rows of a fit, in the caller's order."""

    y: Array
    groupings: tuple[Grouping, ...]
    index: pd.Index
    columns: Columns  # the variables that the formula reads
    matrices: dict[str, Array]
    offsets: dict[str, Array]
    n_dropped: int
    positions: Array  # of the rows in the caller's frame
    trials: Array | None = None  # of which y counts the successes
    weights: Array | None = None

    @property
    def groupings_or_rows(self) -> tuple[Grouping, ...]:
        """The groupings. Without any, each row is a subject of its own."""
        return self.groupings or (Grouping(self.index, np.arange(len(self.y))),)

    def with_groups(self, spec: Specification) -> tuple[pd.DataFrame, Any]:
        """Return a frame and a ``groups`` from which the same model can be built again."""
        frame = self.frame
        if spec.grouped_by == ((),):
            return frame, self.labels(0)
        for k, columns in enumerate(spec.grouped_by):
            if columns[0] not in frame:
                frame[columns[0]] = self.labels(k).array
        return frame, spec.groups

    @property
    def observed(self) -> Array:
        """The response on the scale of its mean: with trials, the share of successes."""
        return self.y if self.trials is None else self.y / self.trials

    def labels(self, grouping: int) -> pd.Series:
        """Return each row's level of a grouping."""
        chosen = self.groupings[grouping]
        return pd.Series(chosen.levels[chosen.codes], self.index)

    @property
    def frame(self) -> pd.DataFrame:
        """The variables that the formula reads."""
        return pd.DataFrame(self.columns, pd.RangeIndex(len(self.y))).set_axis(self.index)


def complete_rows(columns: Columns, n_rows: int) -> Array:
    """Mask the rows with no missing value."""
    rows = np.ones(n_rows, dtype=bool)
    for column in columns.values():
        kind = dtype.kind if isinstance(dtype := column.dtype, np.dtype) else "O"
        if kind == "f":
            rows &= ~np.isnan(column.values)
        elif kind not in "biu":
            rows &= ~np.asarray(column.array.isna())
    return rows


def require_data(dataset: Dataset | None) -> Dataset:
    """Return the rows of a fit, or say that they were removed."""
    if dataset is None:
        raise DataError(
            "This needs the data of the fit, which were removed (remove_data=True). "
            "Summaries, Wald tests and predictions for new rows still work."
        )
    return dataset
