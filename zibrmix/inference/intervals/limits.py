"""The values of one parameter that a test does not reject.

A test's *deviate* is a signed statistic that falls as the tested value rises, in nearly a
straight line for a balanced normal model. A limit is where its size reaches the critical
value.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf, isnan, nan

from zibrmix.estimation.optimise.paths import Station

_MOST_GROWTH = 3.0  # of the distance, in one step
_MOST_TRIALS = 25


@dataclass(frozen=True)
class Trial:
    """A value that was tested. Its deviate is NaN if the test could not be made."""

    value: float
    deviate: float
    station: Station  # the nearest maximum that is known


@dataclass
class Search:
    """The search for an interval's limits, which learns from all of its trials."""

    test: Callable[[float, Station], Trial]
    trials: list[Trial]
    std_err: float  # a rough one, for a first step
    reach: float  # a limit that is further off counts as infinite
    near: float  # in the deviate; from further off, interpolation is not trusted
    tolerance: float  # in the deviate, between a line and a parabola; the parabola is used

    def trial(self, value: float) -> Trial:
        """Test a value, starting from the nearest maximum."""
        nearest = min(self.trials, key=lambda trial: abs(trial.station.value - value))
        self.trials.append(self.test(value, nearest.station))
        return self.trials[-1]

    def limit(
        self, side: int, level: float, inner: Trial | None, outer: Trial | None
    ) -> float:
        """Return where ``-side * deviate`` rises to ``level``, in the direction ``side``.

        ``inner`` is known to be below the level and ``outer`` above it. One may be None.
        The answer lies between them, and a test that cannot be made rejects nothing.
        """
        origin = inner or outer
        assert origin is not None
        latest, inner, outer = self._narrowed(side, level, inner, outer)
        for _ in range(_MOST_TRIALS):
            value, is_settled = self._interpolate(latest, -side * level)
            if inner and outer:
                low, high = sorted((inner.value, outer.value))
                if high - low < self.tolerance * self.std_err:  # the deviate jumps here
                    break
                if not low < value < high:
                    value, is_settled = (low + high) / 2, False
            else:
                way, covered = side if inner else -side, abs(latest.value - origin.value)
                if covered >= self.reach * (1 - 1e-9):
                    break
                first_step = max(abs(latest.deviate + side * level), 0.5) * self.std_err
                most = min(_MOST_GROWTH * (covered or first_step), self.reach)
                if not covered < way * (value - origin.value) < most:
                    value = origin.value + way * (
                        most if covered else min(first_step, most)
                    )
                    is_settled = False
            if is_settled:
                return value
            latest = self.trial(value)
            if -side * latest.deviate > level:
                outer = latest
            else:
                inner = latest
        if inner and outer:
            return (inner.value + outer.value) / 2
        return outer.value if outer else side * inf

    def aim(self, side: int, level: float, centre: Trial) -> None:
        """Test the value at which the deviate may reach a level, to serve two limits."""
        if all(abs(t.deviate + side * level) > self.near / 4 for t in self.trials):
            self.trial(centre.value + (side * level + centre.deviate) * self.std_err)

    def _narrowed(
        self, side: int, level: float, inner: Trial | None, outer: Trial | None
    ) -> tuple[Trial, Trial | None, Trial | None]:
        """Return the trial that is nearest to a level, and the known ones around it."""
        for trial in sorted(self.trials, key=lambda trial: side * trial.value):
            is_between = inner and side * inner.value < side * trial.value
            if is_between and not (outer and side * trial.value >= side * outer.value):
                is_beyond = -side * trial.deviate > level
                inner, outer = (inner, trial) if is_beyond else (trial, outer)
        ends = [trial for trial in (inner, outer) if trial]
        return min(ends, key=lambda t: abs(t.deviate + side * level)), inner, outer

    def _interpolate(self, latest: Trial, wanted: float) -> tuple[float, bool]:
        """Return where the trials near the latest put a deviate, and if that is exact."""
        others = [
            t for t in self.trials if t.value != latest.value and not isnan(t.deviate)
        ]
        others.sort(key=lambda trial: abs(trial.value - latest.value))
        if not others or not (slope := _slope(latest, others[0])) < 0:
            return nan, False
        gap = wanted - latest.deviate
        on_line = latest.value + gap / slope
        if len(others) == 1:
            return on_line, abs(gap) < self.tolerance
        # Newton's divided differences give the parabola's distance from the line there.
        bend = (_slope(*others[:2]) - slope) / (others[1].value - latest.value)
        distance = bend * (on_line - latest.value) * (on_line - others[0].value)
        local_slope = slope + bend * (2 * on_line - latest.value - others[0].value)
        if not local_slope < slope / 2:
            return on_line, False
        is_settled = abs(gap) < self.near and abs(distance) < self.tolerance
        return on_line - distance / local_slope, is_settled


def _slope(first: Trial, second: Trial) -> float:
    run = first.value - second.value
    return (first.deviate - second.deviate) / run if run else nan
