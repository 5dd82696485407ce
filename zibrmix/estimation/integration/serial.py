"""The likelihood of a block with a serial process; _core/serial.pyx has the method."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.serial import integrate_serial
from zibrmix.estimation import tolerances
from zibrmix.estimation.integration.likelihood import Likelihood, StableGrid, Subjects
from zibrmix.estimation.integration.nodes import quadrature_grids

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
# For yes or no, a row errs by about exp(-2 pi^2 steepness / spacing), so 1e-5 at best.
_LOGISTIC_STEEPNESS, _LOGISTIC_SPACINGS = 0.45, _SPACINGS.clip(0.76)
_FAR_MOVE = 1.0  # in theta; the last modes and reaches can then lead to endless grids
# A climb's budget, for each point in time.
_MOST_CELLS, _FEWEST_POINTS = 2e6, 100


@dataclass(frozen=True)
class Paths:
    """The posterior of a process at each point in time."""

    means: Array
    variances: Array
    with_next: Array  # its covariance with the next point's value
    with_others: Array  # and with the subject's other effects
    slopes: Array  # derivative of the means in theta
    # With several groupings, each point's set and its loading on that set's errors.
    sets: Array | None = None
    roots: Array | None = None

    @classmethod
    def from_moments(cls, moments: Array, slopes: Array) -> "Paths":
        """Centre what `SerialGrid.moments` gives."""
        means, squares, products = moments[:, :3].T
        with_z, z_means = np.split(moments[:, 3:], 2, axis=1)
        return cls(
            means,
            squares - means**2,
            products - means * np.append(means[1:], 0),
            with_z - means[:, None] * z_means,
            slopes,
        )


class SerialGrid(StableGrid):
    """Grids for the process inside quadrature, both made finer until they are stable."""

    gain_tolerance = tolerances.FINAL_GAIN_SERIAL

    def __init__(self, block: Any, tolerance: float, rung: int) -> None:
        Likelihood.__init__(self, block)
        self.tolerance, self.is_costly, self._checked = tolerance, rung > 0, None
        is_normal = block.law.closed_form is not None
        ladder = (_NORMAL_LADDERS if is_normal else _LADDERS)[block.q - 1]
        self._spacings = _NORMAL_SPACINGS if is_normal else _SPACINGS
        self._steepness = 0.0 if is_normal else _STEEPNESS
        if block.is_binary:
            self._spacings, self._steepness = _LOGISTIC_SPACINGS, _LOGISTIC_STEEPNESS
        # A subject needs many nodes only if its zeros cut its posterior off on one side.
        self._table, self._edges = quadrature_grids(block.q - 1, ladder, block.q == 2)
        self._sizes = np.diff(self._edges)
        self._set_levels(np.full(len(block.subjects), rung))
        # Each point's mode and its grid's reach, by the number of points.
        self._known: dict[int, tuple[Array, Array]] = {}
        self._last_theta = np.zeros(block.kernel.n_params)
        self._moments = np.zeros((0, 0))

    def _grid(self, levels: Array, wanted: Array | bool = True) -> Any:
        return self._edges[levels], self._sizes[levels] * wanted, self._spacings[levels]

    def at_each(self, thetas: Array, centres: Array, derivatives: bool) -> Subjects:
        """Integrate at several thetas for each subject."""
        return self._one_by_one(thetas, centres, derivatives)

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
        arrays, moments, cells = integrate_serial(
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
        self.work += cells / (_MOST_CELLS * max(len(process.points.owners), _FEWEST_POINTS))
        if derivatives:
            self._moments = moments
        return Subjects(*arrays)

    def moments(self, theta: Array) -> tuple[Array, Array]:
        """Return posterior means by point, and the first one's slopes in the kernel.

        They are of w, w^2, w times the next w, w times each other effect, and those.
        """
        found, process = self.differentiate(theta), self.block.process
        points = process.points_at(np.atleast_2d(theta)[0, process.in_kernel[0]])
        products, slopes = np.split(self._moments, [2 + self.block.q], axis=1)
        return np.hstack([products, found.z_means[points.owners, :-1]]), slopes
