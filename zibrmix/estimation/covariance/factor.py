"""The covariance of a row's effects, L L', and its parameters.

In *linear* form they are the entries of L: its diagonal, and then those of each pair of
correlated effects. In *natural* form the same places hold standard deviations and
correlations.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from zibrmix._arrays import Array


@dataclass(frozen=True)
class CholeskyFactor:
    """The structure of L. Effects with the same number in ``clusters`` are correlated."""

    clusters: tuple[int, ...]

    @property
    def q(self) -> int:
        """The number of effects."""
        return len(self.clusters)

    @cached_property
    def entries(self) -> list[tuple[int, int]]:
        """The row and column of each parameter."""
        pairs = [(a, b) for b in range(self.q) for a in range(b + 1, self.q)]
        linked = [(a, b) for a, b in pairs if self.clusters[a] == self.clusters[b]]
        return [(a, a) for a in range(self.q)] + linked

    @cached_property
    def _index(self) -> tuple[Array, Array]:
        rows, columns = np.array(self.entries, dtype=int).reshape(-1, 2).T
        return rows, columns

    def names(self, effects: Sequence[str]) -> list[str]:
        """Name the natural parameters."""
        return [
            f"sd_{effects[a]}" if a == b else f"cor_{effects[b]}__{effects[a]}"
            for a, b in self.entries
        ]

    def matrix(self, linear: Array) -> Array:
        """Return L, for one vector or for each row of several."""
        factor = np.zeros((*linear.shape[:-1], self.q, self.q))
        factor[..., *self._index] = linear
        return factor

    def correlation(self, natural: Array) -> Array:
        """Return the correlation matrix."""
        lower = self.matrix(natural)
        np.fill_diagonal(lower, 0.5)
        return lower + lower.T

    def to_natural(self, linear: Array) -> Array:
        """Convert one vector, or each row. An undefined correlation comes out as 0."""
        factor = self.matrix(linear)
        sd = np.sqrt((factor**2).sum(axis=-1))
        unit = factor / np.where(sd > 0, sd, 1)[..., None]
        natural = np.clip(unit @ unit.swapaxes(-1, -2), -1, 1)[..., *self._index]
        natural[..., : self.q] = sd
        return natural

    def to_linear(self, natural: Array) -> Array:
        """Invert :meth:`to_natural` for one vector."""
        factor = natural[: self.q, None] * _semidefinite_cholesky(self.correlation(natural))
        return factor[self._index]

    def jacobian(self, linear: Array) -> Array:
        """Differentiate :meth:`to_natural`; at a zero standard deviation, from above."""
        factor, jacobian = self.matrix(linear), np.zeros((len(linear), len(linear)))
        sd = np.sqrt((factor**2).sum(axis=1))
        unit = np.where(sd[:, None] > 0, factor, np.eye(self.q))
        unit /= np.where(sd > 0, sd, 1)[:, None]
        for row, (a, b) in enumerate(self.entries):
            gradient = np.zeros_like(factor)
            if a == b:
                gradient[a] = unit[a]
            elif sd[a] > 0 and sd[b] > 0:
                correlation = unit[a] @ unit[b]
                gradient[a] = (unit[b] - correlation * unit[a]) / sd[a]
                gradient[b] = (unit[a] - correlation * unit[b]) / sd[b]
            jacobian[row] = gradient[self._index]
        return jacobian

    def is_boundary_correlation(self, natural: Array) -> Array:
        """Mask the correlations that are 1, -1 or undefined."""
        rows, columns = self._index
        is_undefined = (natural[rows] == 0) | (natural[columns] == 0)
        return (rows != columns) & (is_undefined | (abs(natural) > 1 - 1e-12))

    def wald_limits(self, natural: Array, margins: Array) -> Array:
        """Return limits that respect the bounds, from the plain ones' two margins."""
        limits, is_boundary = (
            natural[:, None] + margins,
            self.is_boundary_correlation(natural),
        )
        for j, value in enumerate(natural):
            if j < self.q and limits[j, 0] > 0:
                limits[j] = value * np.exp(margins[j] / value)
            elif j < self.q:  # too near zero for the log scale, whose upper limit explodes
                limits[j] = np.maximum(limits[j], 0)
            elif not is_boundary[j]:
                limits[j] = np.tanh(np.arctanh(value) + margins[j] / (1 - value**2))
        return limits


def _semidefinite_cholesky(matrix: Array) -> Array:
    """Factor a correlation matrix that may be singular."""
    lower = np.zeros_like(matrix)
    for j in range(len(matrix)):
        rest = matrix[j:, j] - lower[j:, :j] @ lower[j, :j]
        if rest[0] > 1e-14:
            lower[j:, j] = rest / np.sqrt(rest[0])
    return lower
