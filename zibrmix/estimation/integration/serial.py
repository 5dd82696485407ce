"""The likelihood of a block with a serial process; _core/serial.pyx has the method."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.serial import integrate_serial
from zibrmix._core.steps import Point
from zibrmix.estimation import tolerances
from zibrmix.estimation.integration.likelihood import Likelihood, StableGrid, Subjects
from zibrmix.estimation.integration.nodes import quadrature_grids
from zibrmix.families.parts import PRECISION

# Nodes for each of the other effects, by their number. The first rung only finds the way.
_LADDERS = {
    0: (1,) * 8,
    1: (4, 8, 12, 20, 32, 56, 96, 160),
    2: (3, 4, 6, 8, 12, 16, 24, 32),
}
MOST_OTHER_EFFECTS = max(_LADDERS)
# The spacing of the process's grids on each rung, in standard deviations. For a normal
# law, each point then errs by 2 exp(-2 pi^2 / spacing^2).
_SPACINGS = np.array([1.35, 1.15, 1.0, 0.88, 0.76, 0.66, 0.56, 0.48])
_NORMAL_LADDERS = {0: (1,) * 3, 1: (3,) * 3, 2: (3,) * 3}  # exact for a normal posterior
_NORMAL_SPACINGS = np.array([1.15, 0.95, 0.85])
_STEEPNESS = 0.75  # of a law in its predictor, where it has a cliff and not a peak
_TOLERANCE = 4e-3  # for the coarser of two rungs; the finer is used
_FAR_MOVE = 1.0  # in theta; the last modes and reaches can then lead to endless grids
_NEAR_THE_LIMIT = 8.0  # in log precision, from the largest that rounding allows
_LEAST_PEAK = 0.1  # the curvature of a true maximum in log precision
_LEFT_TO_GAIN = 2e-3  # near that limit, the slope in log precision is also what remains


@dataclass(frozen=True)
class Paths:
    """The posterior of a process at each point in time."""

    means: Array
    variances: Array
    with_next: Array  # its covariance with the next point's value
    others: list[int]  # some of the model's effects
    with_others: Array
    slopes: Array  # derivative of the means in theta


class SerialGrid(StableGrid):
    """Grids for the process inside quadrature, both made finer until they are stable."""

    gain_tolerance = tolerances.FINAL_GAIN_SERIAL

    def __init__(self, block: Any, tolerance: float = _TOLERANCE, rung: int = 1) -> None:
        Likelihood.__init__(self, block)
        self.tolerance, self.is_costly, self._checked = tolerance, rung > 0, None
        is_normal = block.law.closed_form is not None
        ladder = (_NORMAL_LADDERS if is_normal else _LADDERS)[block.q - 1]
        self._spacings = _NORMAL_SPACINGS if is_normal else _SPACINGS
        self._steepness = 0.0 if is_normal else _STEEPNESS
        self._table, self._edges = quadrature_grids(block.q - 1, ladder)
        self._sizes = np.diff(self._edges)
        self._set_levels(np.full(len(block.subjects), rung))
        # Each point's mode and its grid's reach, by the number of points.
        self._known: dict[int, tuple[Array, Array]] = {}
        self._last_theta = np.zeros(block.n_params)
        self._moments = np.zeros((0, 0))

    def __call__(self, theta: Array) -> Point:
        """Hold a constant precision once the process has taken all the noise.

        The likelihood then has a finite limit, which rounding keeps the search short of.
        """
        point, block = super().__call__(theta), self.block
        if not point.is_finite or not block.is_too_precise(point.theta, _NEAR_THE_LIMIT):
            return point
        j = np.arange(len(theta))[block.positions[PRECISION]]
        is_flat = abs(point.gradient[j]) < _LEFT_TO_GAIN
        is_flat &= abs(point.hessian[j, j]) < _LEAST_PEAK
        if len(j) > 1 or not is_flat.all():
            return point
        gradient, hessian = point.gradient.copy(), point.hessian.copy()
        gradient[j] = hessian[j] = hessian[:, j] = 0
        hessian[j, j] = -_LEFT_TO_GAIN
        return Point(point.theta, point.value, gradient, hessian, point.subjects)

    def _grid(self, levels: Array, wanted: Array | bool = True) -> Any:
        return self._edges[levels], self._sizes[levels] * wanted, self._spacings[levels]

    def integrate(self, theta: Array, nodes: Any, derivatives: bool = False) -> Subjects:
        """Run the kernel."""
        process, shared = self.block.process, np.atleast_2d(theta)[0]
        linear, sd = shared[process.in_kernel]
        points = process.points_at(linear)
        n_points = len(points.owners)
        if abs(shared - self._last_theta).max() > _FAR_MOVE:
            self._known.clear()
            self.centres[:] = 0
        self._last_theta = shared.copy()
        modes, reaches = self._known.setdefault(
            n_points, (np.zeros(n_points), np.ones((n_points, 2)))
        )
        arrays, moments = integrate_serial(
            points.kernel,
            theta,
            owners=points.owners,
            bounds=points.bounds,
            links=process.links(linear),
            parameter=process.in_kernel[0],
            steepness=self._steepness * abs(sd),
            table=self._table,
            starts=nodes[0],
            counts=nodes[1],
            spacings=nodes[2],
            centres=self.centres,
            modes=modes,
            reaches=reaches,
            derivatives=derivatives,
        )
        if derivatives:
            self._moments = moments
        return Subjects(*arrays)

    def paths(self, theta: Array, others: list[int]) -> Paths:
        """Return the posterior of the process, in the kernel's own parameters."""
        found, process = self.differentiate(theta), self.block.process
        points = process.points_at(np.atleast_2d(theta)[0, process.in_kernel[0]])
        means, squares, products = self._moments[:, :3].T
        with_z, slopes = np.split(self._moments[:, 3:], [len(others)], axis=1)
        return Paths(
            means,
            squares - means**2,
            products - means * np.append(means[1:], 0),
            others,
            with_z - means[:, None] * found.z_means[points.owners, :-1],
            slopes,
        )
