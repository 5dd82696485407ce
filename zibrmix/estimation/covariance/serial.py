"""Serial processes: one effect whose value drifts within each subject.

A process is stationary, normal and Markov, with unit variance; L has its standard
deviation. Its own parameter says how the correlation falls with the gap between two times.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from zibrmix._arrays import Array
from zibrmix.estimation.random_terms import RandomTerm
from zibrmix.families.base import Parameter

SERIAL = "serial"  # stands in the place of a column's name
_FAR = 100.0  # a linear parameter of this size stands for a limit


@dataclass(frozen=True)
class SerialCorrelation(Parameter, ABC):
    """rho, the correlation one unit of time apart."""

    call: ClassVar[str]  # its name in a formula
    takes_whole_steps: ClassVar[bool]
    at_zero: ClassVar[float]  # the linear parameter where rho is 0
    at_one: ClassVar[float]
    other_starts: ClassVar[tuple[float, ...]]  # correlations over a typical gap

    @abstractmethod
    def over(self, linear: float, gaps: Array) -> tuple[Array, Array, Array]:
        """Return the correlation over some gaps, and its two derivatives."""

    @abstractmethod
    def with_correlation(self, correlation: float, gap: float) -> float:
        """Return the linear parameter that gives a correlation over a gap."""

    def half_life(self, linear: float) -> float:
        """Return the gap over which the size of the correlation halves."""
        with np.errstate(divide="ignore"):
            return float(np.log(0.5) / np.log(abs(self.to_natural(np.array(linear)))))


@dataclass(frozen=True)
class OrnsteinUhlenbeck(SerialCorrelation):
    """rho^gap for any gap. The linear parameter is log(-log rho)."""

    call, takes_whole_steps = "ou", False
    at_zero, at_one = _FAR, -_FAR
    other_starts = (0.05, 0.92)
    bounds = (0.0, 1.0)

    def to_natural(self, linear: Array) -> Array:
        """Return rho."""
        return np.exp(-np.exp(np.minimum(linear, _FAR)))

    def to_linear(self, natural: Array | float) -> Array:
        """Return the log of the rate of decay."""
        with np.errstate(divide="ignore"):
            return np.clip(np.log(-np.log(natural)), -_FAR, _FAR)

    def slope(self, natural: float) -> float:
        """Return rho log rho, which is kept below zero at the limits."""
        return min(natural * np.log(max(natural, 1e-300)), -1e-300)

    def curvature(self, natural: float) -> float:
        """Return rho log rho (1 + log rho)."""
        return self.slope(natural) * (1 + np.log(max(natural, 1e-300)))

    def over(self, linear: float, gaps: Array) -> tuple[Array, Array, Array]:
        """Return exp(-rate gap), and its derivatives in the log rate."""
        decay = np.exp(min(linear, _FAR)) * gaps
        correlation = np.exp(-decay)
        return correlation, -decay * correlation, decay * (decay - 1) * correlation

    def with_correlation(self, correlation: float, gap: float) -> float:
        """Return the log rate."""
        return float(np.log(-np.log(correlation) / gap))

    def half_life(self, linear: float) -> float:
        """Return log 2 over the rate, which holds even where rho underflows."""
        return float(np.log(2) * np.exp(-linear))


@dataclass(frozen=True)
class Autoregressive(SerialCorrelation):
    """rho^gap for whole gaps, of either sign. The linear parameter is Fisher's z."""

    call, takes_whole_steps = "ar1", True
    at_zero, at_one = 0.0, _FAR
    other_starts = (-0.4, 0.92)
    bounds = (-1.0, 1.0)

    def to_natural(self, linear: Array) -> Array:
        """Return rho."""
        return np.tanh(linear)

    def to_linear(self, natural: Array | float) -> Array:
        """Return Fisher's z."""
        with np.errstate(divide="ignore"):
            return np.clip(np.arctanh(natural), -_FAR, _FAR)

    def slope(self, natural: float) -> float:
        """Return 1 - rho^2, which is kept above zero at the limits."""
        return max(1 - natural**2, 1e-300)

    def curvature(self, natural: float) -> float:
        """Return -2 rho (1 - rho^2)."""
        return -2 * natural * self.slope(natural)

    def over(self, linear: float, gaps: Array) -> tuple[Array, Array, Array]:
        """Return rho^gap, and its derivatives in Fisher's z."""
        rho, gaps = np.tanh(linear), np.round(gaps)
        first = gaps * rho ** np.maximum(gaps - 1, 0)
        second = gaps * (gaps - 1) * rho ** np.maximum(gaps - 2, 0)
        slope = 1 - rho**2
        return rho**gaps, first * slope, (second * slope - 2 * rho * first) * slope

    def with_correlation(self, correlation: float, gap: float) -> float:
        """Return Fisher's z of the root."""
        return float(np.arctanh(np.sign(correlation) * abs(correlation) ** (1 / gap)))


PROCESSES = {kind.call: kind for kind in (OrnsteinUhlenbeck, Autoregressive)}


@dataclass(frozen=True)
class SerialTerm(RandomTerm):
    """A process in one predictor. Its design matrix holds each row's time."""

    process: str = OrnsteinUhlenbeck.call

    @property
    def design_name(self) -> str:
        """The name of its design matrix, beside those of the predictors."""
        return f"{SERIAL}_{self.part}"

    @property
    def rho(self) -> SerialCorrelation:
        """Its own parameter."""
        name = f"rho_{self.part}"
        return PROCESSES[self.process](name, "serial correlation", 0.5, predictor=self.part)

    def keeping(self, columns: tuple[int, ...]) -> "SerialTerm":
        """Return it as it is, since its one effect needs all of its columns."""
        return self

    def effect_names(self, columns: tuple[str, ...]) -> tuple[str, ...]:
        """Name its one effect."""
        return (SERIAL,)

    def loadings(self, matrix: Array) -> Array:
        """Return a column of ones, with NaN where the time is missing."""
        return 1 + 0 * matrix[:, :1]

    def times(self, matrix: Array) -> Array:
        """Return each row's time: a number, or the position of a factor's level."""
        return matrix[:, 0] if matrix.shape[1] == 1 else matrix @ np.arange(matrix.shape[1])

    def draw(self, normals: Array, linear: float, codes: Array, times: Array) -> Array:
        """Turn an independent normal draw for each row into paths of the process."""
        order = np.lexsort((times, codes))
        gaps = np.nan_to_num(np.diff(times[order], prepend=0))
        continues = np.diff(codes[order], prepend=-2) == 0
        correlation = self.rho.over(linear, gaps * continues)[0] * continues
        values = normals * np.sqrt(1 - correlation**2)
        # Each pass joins runs of rows that are twice as long.
        run = 1
        while run < len(values) and correlation[run:].any():
            values[run:] += correlation[run:] * values[:-run]
            correlation[run:] = correlation[run:] * correlation[:-run]
            run *= 2
        paths = np.empty(len(values))
        paths[order] = values
        return np.where((codes < 0) | np.isnan(times), np.nan, paths)
