"""The abundance effect that other taxa are tested against: the median's, or one taxon's."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix.estimation.rank import is_estimable
from zibrmix.families.parts import ABUNDANCE
from zibrmix.inference.fit import Fit
from zibrmix.inference.hypotheses.terms import columns_named
from zibrmix.inference.hypotheses.units import unit_labels
from zibrmix.inference.robust import unit_influences
from zibrmix.inference.score.target import NullValue

MEDIAN = "median"
WHOLE_TERM = ""  # in the place of a contrast's label
FEWEST_FOR_A_MEDIAN = 5
_N_RESAMPLES = 1000
_NEAR_SHARE = 0.4  # of the taxa
_STEPS_FOR_THE_MEDIAN, _STEPS_FOR_A_RESAMPLE = 300, 20


@dataclass(frozen=True)
class Reference:
    """A term's abundance coefficients in the family of comparisons, and their errors."""

    columns: tuple[str, ...]
    values: Array
    units: pd.Index
    errors: Array  # each unit's share
    other_variance: Array
    taxon: str | None  # None for a median

    @property
    def std_err(self) -> Array:
        """The standard errors of the values."""
        return np.sqrt((self.errors**2).sum(axis=0) + np.diag(self.other_variance))

    def for_fit(self, fit: Fit, term: str, reach: dict[str, float]) -> NullValue | None:
        """Return it as one taxon's null value; None if that taxon cannot be compared."""
        recipe = fit.spec.recipes[ABUNDANCE]
        if tuple(recipe.columns[j] for j in columns_named(recipe, term)) != self.columns:
            return None
        return self.as_null_value(fit, reach)

    def as_null_value(self, fit: Fit, reach: dict[str, float]) -> NullValue | None:
        """Return it for a fit that has the same columns; None for the reference's own."""
        if fit.spec.response == self.taxon:
            return None
        # A taxon with missing values may lack some units, whose errors then stand alone.
        shared = self.units.get_indexer(unit_labels(fit.data))
        absent = np.delete(self.errors, shared, axis=0)
        other_variance = self.other_variance + absent.T @ absent
        return NullValue(self.values, self.errors[shared], other_variance, reach)


def taxon_reference(
    fit: Fit, weights: Array, names: tuple[str, ...], units: pd.Index
) -> Reference | None:
    """Return one taxon's contrasts, a row of weights each, unless one has no estimate."""
    rows = np.zeros((len(weights), fit.layout.n_params))
    rows[:, fit.layout.slices[ABUNDANCE]] = weights[:, list(fit.structure.kept[ABUNDANCE])]
    if not (
        fit.solution.blocks[0].is_usable
        and is_estimable(weights, fit.structure.null[ABUNDANCE]).all()
        and is_estimable(rows, fit.solution.undetermined).all()
    ):
        return None
    moves = unit_influences(fit.solution, leave_out=False)[0]
    influences = moves @ (rows @ fit.solution.matrix).T
    errors = np.zeros((len(units), len(rows)))
    n_units, n_coefficients = len(influences), fit.layout.sizes[ABUNDANCE]
    inflation = np.sqrt(n_units / max(n_units - n_coefficients, 1))
    errors[units.get_indexer(unit_labels(fit.data))] = influences * inflation
    no_more = np.zeros((len(rows), len(rows)))
    values = rows @ fit.solution.linear
    return Reference(names, values, units, errors, no_more, fit.spec.response)


def median_reference(taxa: Sequence[Reference], rng: Any) -> Reference:
    """Return the median effect. Units are resampled for all taxa at once.

    Taxa share their subjects, so their errors are correlated, and the median's error does
    not vanish with their number. Several columns get the spatial median, on axes on which
    the typical error is round, so that their coding does not matter.
    """
    first = taxa[0]
    values = np.array([taxon.values for taxon in taxa])
    errors = np.stack([taxon.errors for taxon in taxa], axis=1)  # units, taxa, columns
    whitener = _whitener(errors)
    values, errors, back = values @ whitener, errors @ whitener, np.linalg.inv(whitener)
    # Signs go to the units in an order that their labels do not affect.
    ranks = (errors**2).sum(axis=(1, 2)).argsort().argsort()
    signs = np.random.default_rng(rng).choice([-1.0, 1.0], (_N_RESAMPLES, len(ranks)))[
        :, ranks
    ]
    resampled = values + np.tensordot(signs, errors, 1)
    medians = _spatial_median(resampled, _STEPS_FOR_A_RESAMPLE)
    # The median follows each taxon as often as that taxon is near the middle.
    distances = np.linalg.norm(resampled - medians[:, None], axis=2)
    nearness = (distances <= np.quantile(distances, _NEAR_SHARE, axis=1)[:, None]).mean(
        axis=0
    )
    shares = np.tensordot(errors, nearness / nearness.sum(), (1, 0))
    rest = np.atleast_2d(np.cov((medians - signs @ shares) @ back, rowvar=False))
    median = _spatial_median(values[None], _STEPS_FOR_THE_MEDIAN)[0]
    return Reference(first.columns, median @ back, first.units, shares @ back, rest, None)


def _whitener(errors: Array) -> Array:
    """Return W that makes the taxa's mean error covariance round, each at unit volume."""
    covariances, k = np.einsum("ijk,ijl->jkl", errors, errors), errors.shape[2]
    volumes = np.linalg.det(covariances)
    is_full = volumes > 1e-10 * covariances.diagonal(axis1=1, axis2=2).prod(axis=1)
    if k == 1 or not is_full.any():
        return np.eye(k)
    shapes = covariances[is_full] / volumes[is_full, None, None] ** (1 / k)
    return np.linalg.inv(np.linalg.cholesky(shapes.mean(axis=0))).T


def _spatial_median(points: Array, n_steps: int) -> Array:
    """Return the point with the least total distance to each set, by Weiszfeld's steps."""
    if points.shape[2] == 1:
        return np.median(points, axis=1)
    centres = points.mean(axis=1)
    for _ in range(n_steps):
        distances = np.linalg.norm(points - centres[:, None], axis=2)
        weights = 1 / np.maximum(distances, 1e-12 * distances.max() + 1e-300)
        centres = np.einsum("ij,ijk->ik", weights / weights.sum(axis=1)[:, None], points)
    return centres
