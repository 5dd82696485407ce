"""Directions of theta, made uncorrelated and freed of the nuisance coefficients.

A *direction* is a column whose product with a unit's score gives that unit's score for
one combination of the parameters.
"""

from dataclasses import dataclass

from zibrmix._arrays import Array
from zibrmix._core.matrices import orthonormal_under, principal_axes

_LEAST_INFORMATION = 1e-6  # in standardised columns, where one row has about 1
_LEAST_SQUARED_SCORE = 1e-6  # summed over the units, where the model expects 1


@dataclass(frozen=True)
class UnitScores:
    """One block's score and Hessian in theta, for every unit."""

    scores: Array
    hessians: Array  # that weigh the units
    information: Array  # minus their sum
    nuisance: Array  # directions
    observed: Array | None  # the scores' derivatives, if `hessians` are only the design's
    unseen: Array | None  # variance of the whole score that the units' shares do not show

    def refitted(self, sensitivity: Array) -> Array:
        """Let the nuisance coefficients follow, in a score's derivative."""
        information = self.information if self.observed is None else -self.observed.sum(0)
        nuisance = whitened(self.nuisance, information)
        return sensitivity - sensitivity @ nuisance @ (nuisance.T @ information)


def whitened(directions: Array, information: Array) -> Array:
    """Return combinations D with D' I D the identity, less those with no information."""
    return orthonormal_under(directions, information, _LEAST_INFORMATION)


def efficient_directions(tested: Array, nuisance: Array, information: Array) -> Array:
    """Return the whitened directions of the efficient score, s_t - I_tn I_nn^-1 s_n."""
    if not nuisance.size:
        return whitened(tested, information)
    nuisance = whitened(nuisance, information)
    overlap = nuisance.T @ information @ tested
    return whitened(tested - nuisance @ overlap, information)


def with_nonzero_scores(directions: Array, scores: Array) -> Array:
    """Leave out whitened directions in which every unit's score is zero but for rounding.

    That happens when a taxon comes and goes symmetrically in time, as in 0, 1, 0.
    """
    projected = scores @ directions
    sizes, axes = principal_axes(projected.T @ projected)
    n_zero = sizes.searchsorted(_LEAST_SQUARED_SCORE, "right")
    return directions @ axes[:, n_zero:] if n_zero else directions
