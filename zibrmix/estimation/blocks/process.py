"""A block's rows by point in time, for the kernel that integrates a serial process."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.kernel import Kernel
from zibrmix.estimation.covariance.serial import SerialCorrelation

# Replicates count as one point while they lose less of their correlation than this. Steps
# so small would need endless grids, and differ from a tie by about that share.
_SAME_VALUE = 1e-4
_REPLICATE_GAP = 0.01  # of the typical gap


@dataclass(frozen=True)
class Points:
    """Each subject's points in time, which are the kernel's own subjects."""

    kernel: Kernel
    bounds: Array  # of each subject's points
    owners: Array  # the subject of each point, as its position in the block
    times: Array
    gaps: Array  # since the subject's last point; 0 at its first


class Process:
    """A serial process on a block's one part, whose pools are in order of time."""

    def __init__(
        self,
        rho: SerialCorrelation,
        packed: Any,
        times: Array,
        kernel: Kernel,
        positions: tuple[int, int],
        in_kernel: Array,
    ) -> None:
        """Take the positions in theta of rho and the sd, and theta's in the kernel."""
        self.rho, (self.rho_position, self.sd_position) = rho, positions
        self.in_kernel = in_kernel[list(positions)].tolist()
        n_subjects = len(packed.starts) - 1
        subjects = np.arange(n_subjects).repeat(np.diff(packed.starts))
        continues = np.diff(subjects, prepend=-1) == 0
        gaps = np.diff(times, prepend=0) * continues
        ordered = np.sort(gaps[gaps > 0]) if gaps.any() else np.ones(1)
        # Half of the time passes in longer gaps, however many replicates there are.
        self.typical_gap = float(ordered[ordered.cumsum().searchsorted(ordered.sum() / 2)])
        self.short_gap = float(ordered[len(ordered) // 4])
        self.span = float(np.bincount(subjects, gaps).max(initial=self.typical_gap))
        self._near = np.unique(ordered[ordered < _REPLICATE_GAP * self.typical_gap])

        @cache
        def points_apart(least_gap: float) -> Points:
            firsts = np.flatnonzero(~continues | (gaps > least_gap))
            by_point = replace(packed, starts=np.append(firsts, len(times)))
            return Points(
                Kernel([by_point], kernel.q, kernel.n_params, kernel.n_threads),
                subjects[firsts].searchsorted(np.arange(n_subjects + 1)),
                subjects[firsts],
                times[firsts],
                gaps[firsts],
            )

        self._points_apart, self.points = points_apart, points_apart(0.0)
        # With a correlation of 1, all of a subject's rows share one value.
        each, zeros = np.arange(n_subjects + 1), np.zeros(n_subjects)
        self.constant = Points(kernel, each, each[:-1], zeros, zeros)

    def start(self, correlation: float = 0.5) -> float:
        """Return the linear parameter that has a correlation over the typical gap."""
        return self.rho.with_correlation(correlation, self.typical_gap)

    def decay(self, linear: float) -> float:
        """Return how much of the correlation is lost over the longest series."""
        return 1 - abs(float(self.rho.over(linear, np.array([self.span]))[0][0]))

    def points_at(self, linear: float) -> Points:
        """Return the points that a value of the linear parameter tells apart."""
        is_constant = self.rho.over(linear, np.array([self.span, 1]))[0].min() == 1
        if is_constant:
            return self.constant
        is_same = self.rho.over(linear, self._near)[0] > 1 - _SAME_VALUE
        return self._points_apart(float(self._near[is_same].max(initial=0)))

    def links(self, linear: float) -> Array:
        """Return the terms of the process's log density; see _core/series.pxd."""
        gaps = self.points_at(linear).gaps
        rho, first, second = (each * (gaps > 0) for each in self.rho.over(linear, gaps))
        a = 1 / np.maximum(1 - rho**2, 1e-15)
        a_first = 2 * rho * first * a**2
        a_second = 2 * a_first**2 / a + 2 * (first**2 + rho * second) * a**2
        b_first = first * a + rho * a_first
        b_second = second * a + 2 * first * a_first + rho * a_second
        return np.column_stack([a, rho * a, a_first, b_first, a_second, b_second])
