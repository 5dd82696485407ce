"""Grouping factors, and the random terms that vary over their levels."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from zibrmix._arrays import Array


@dataclass(frozen=True)
class Grouping:
    """A grouping factor on the rows of a fit."""

    levels: Any  # their labels, as a pandas Index that carries the factor's name
    codes: Array  # each row's position in `levels`


@dataclass(frozen=True)
class RandomTerm:
    """The effects that one grouping factor has in one part, one for each column."""

    part: str  # the predictor that they add to
    grouping: int  # its position among the model's groupings
    clusters: tuple[int, ...]  # effects with the same number are correlated

    @property
    def design_name(self) -> str:
        """The name of its design matrix, beside those of the predictors."""
        return random_name(self.part, self.grouping)

    def keeping(self, columns: tuple[int, ...]) -> "RandomTerm":
        """Return the term with only some of its columns."""
        return replace(self, clusters=tuple(self.clusters[j] for j in columns))

    def effect_names(self, columns: tuple[str, ...]) -> tuple[str, ...]:
        """Name its effects, given the names of its design's columns."""
        return columns

    def loadings(self, matrix: Array) -> Array:
        """Return what multiplies its effects in each row, given its design."""
        return matrix


def random_name(part: str, grouping: int = 0) -> str:
    """Name the design matrix of a random term."""
    return f"random_{part}_{grouping + 1}" if grouping else f"random_{part}"


def parent_levels(fine: Grouping, coarse: Grouping) -> Array | None:
    """Return the level of ``coarse`` that holds each of ``fine``; None unless nested."""
    parents = np.empty(len(fine.levels), dtype=np.intp)
    parents[fine.codes] = coarse.codes
    return parents if (parents[fine.codes] == coarse.codes).all() else None


def finest(groupings: Sequence[Grouping], among: Iterable[int] | None = None) -> int:
    """Return the position of the grouping with most levels."""
    positions = range(len(groupings)) if among is None else sorted(among)
    return max(positions, key=lambda position: len(groupings[position].levels))


def outermost(groupings: Sequence[Grouping]) -> int | None:
    """Return the position of the grouping that all are nested in, if there is one."""
    position = min(range(len(groupings)), key=lambda k: len(groupings[k].levels))
    others = [each for k, each in enumerate(groupings) if k != position]
    is_nested = all(parent_levels(each, groupings[position]) is not None for each in others)
    return position if is_nested else None


def constant_columns(matrix: Array, grouping: Grouping) -> tuple[Array, Array]:
    """Return one row of each level, and which columns equal it on all the level's rows."""
    by_level = np.empty((len(grouping.levels), matrix.shape[1]))
    by_level[grouping.codes] = matrix
    # Transforms such as poly() can round differently from row to row.
    differences = np.abs(by_level[grouping.codes] - matrix).max(axis=0, initial=0)
    return by_level, differences <= 1e-10 * np.ptp(matrix, axis=0)
