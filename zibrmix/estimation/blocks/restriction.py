"""A linear hypothesis about a block's parameters."""

from dataclasses import dataclass

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.matrices import congruent


@dataclass(frozen=True)
class Restriction:
    """The plane of thetas ``anchor + free @ theta``; ``free`` is a projection."""

    free: Array
    held: Array  # the identity less `free`
    anchor: Array

    @classmethod
    def without(cls, directions: Array, anchor: Array | None = None) -> "Restriction":
        """Return the plane through ``anchor`` on which orthonormal directions are held."""
        held = directions @ directions.T
        origin = np.zeros(len(held)) if anchor is None else held @ anchor
        return cls(np.eye(len(held)) - held, held, origin)

    def confine(self, theta: Array) -> Array:
        """Return the nearest point of the plane."""
        return self.anchor + self.free @ theta

    def flatten(self, gradient: Array, hessian: Array) -> tuple[Array, Array]:
        """Return derivatives from which Newton's method stays on the plane."""
        return self.free @ gradient, congruent(self.free, hessian) - self.held
