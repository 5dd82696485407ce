"""The search with a serial process, whose likelihood is often highest at a limit.

The process can have no variance, or a correlation of 0, which makes it noise, or of 1,
which makes it a random intercept. Near 1 its grids grow without end, so a climb that heads
there jumps to the limit itself.
"""

from dataclasses import dataclass

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.steps import Point
from zibrmix.estimation import tolerances
from zibrmix.estimation.blocks.process import Process
from zibrmix.estimation.integration.likelihood import Likelihood
from zibrmix.estimation.searches.base import Search

_LOGISTIC_SD = np.pi / np.sqrt(3)
_SHORT = 0.2  # of the typical gap; a memory over shorter ones is a maximum of its own


@dataclass(frozen=True)
class SerialSearch(Search):
    """It tries a short memory, a long one, and none."""

    @property
    def _process(self) -> Process:
        assert self.block.process is not None
        return self.block.process

    def _with(self, theta: Array, linear: float, sd: float | None = None) -> Array:
        theta = theta.copy()
        theta[self._process.rho_position] = linear
        if sd is not None:
            theta[self._process.sd_position] = sd
        return theta

    def _constant(self, theta: Array) -> Array:
        """Return theta at a correlation of 1, where an intercept takes the variance."""
        process, block = self._process, self.block
        theta = self._with(theta, process.rho.at_one)
        columns = block.pools[block.parts[0]].random[block.parts[0].name]
        first = block.effects.index(block.subject_effects[0])
        if len(block.subject_effects) > 1 and not np.ptp(columns[:, first]):
            intercept = block.diagonal[first]
            theta[intercept] = np.hypot(theta[intercept], theta[process.sd_position])
            theta[process.sd_position] = 0
        return theta

    def nears_a_limit(self, point: Point) -> bool:
        """Tell whether little is left to gain, and that by a still longer memory."""
        (step, gain), j = point.ascent, self._process.rho_position
        decay = self._process.decay(point.theta[j])
        is_near = decay < tolerances.NEARLY_CONSTANT and gain < tolerances.ROUGH_GAIN
        is_unsettled = gain > tolerances.FINAL_GAIN_SERIAL
        return (
            is_near
            and is_unsettled
            and self._process.decay(point.theta[j] + step[j]) < decay
        )

    def ends_rough_climb(self, point: Point) -> bool:
        """Stop near the limit too."""
        return self.nears_a_limit(point)

    def own_starts(self, theta: Array) -> list[Array]:
        """Return the model without drift, and with other memories than theta's."""
        process = self._process
        starts = [self._constant(theta)]
        sd = max(abs(theta[process.sd_position]), 2 * tolerances.NEARLY_SINGULAR_SD)
        for correlation in process.rho.other_starts:
            starts.append(self._with(theta, process.start(correlation), sd))
        if process.short_gap < _SHORT * process.typical_gap:  # as when visits come in pairs
            short = process.rho.with_correlation(0.5, process.short_gap)
            starts.append(self._with(theta, short, sd))
        return starts

    def heads_for(self, point: Point, known: Array) -> bool:
        """Compare the correlations themselves, since their limits are far out in theta."""
        step, gain = point.ascent
        pair, process = np.array([point.theta + step, known]), self._process
        gaps, j = np.array([process.typical_gap, process.short_gap]), process.rho_position
        correlations = []
        for theta in pair:
            has_variance = abs(theta[process.sd_position]) > tolerances.SAME_MAXIMUM
            if self.block.is_binary:  # its scale is all but free
                theta[:j] *= _LOGISTIC_SD / np.hypot(
                    theta[process.sd_position], _LOGISTIC_SD
                )
            correlations.append(has_variance * process.rho.over(theta[j], gaps)[0])
            theta[j] = 0
        distances = np.ptp(np.c_[abs(pair), correlations], axis=0)
        return gain < 1 and distances.max() < tolerances.SAME_MAXIMUM

    def margin(self, likelihood: Likelihood) -> float:
        """Return next to none, since the finer rung errs far less than its bound."""
        return tolerances.FINAL_GAIN_SERIAL

    def last_start(self, top: Point) -> Array | None:
        """Return the limit that a climb stopped short of."""
        return self._constant(top.theta) if self.nears_a_limit(top) else None

    def limits_near(self, point: Point) -> list[Array]:
        """Return the model without drift, or with a correlation of 0, if either is near.

        A process without variance has its correlation at 0.
        """
        process, theta = self._process, point.theta
        linear, limits = theta[process.rho_position], []
        without = self._with(theta, process.rho.at_zero, 0)
        if abs(theta[process.sd_position]) < tolerances.NEARLY_SINGULAR_SD:
            limits.append(without)
        if process.decay(linear) < tolerances.NEARLY_CONSTANT:
            constant = self._constant(theta)
            is_gone = not constant[process.sd_position]
            limits.append(
                self._with(constant, process.rho.at_zero) if is_gone else constant
            )
        gaps = process.points.gaps
        if abs(process.rho.over(linear, gaps[gaps > 0])[0]).max() < tolerances.NEARLY_NOISE:
            limits.append(self._with(theta, process.rho.at_zero))
        return [limit for limit in limits if not np.array_equal(limit, theta)]
