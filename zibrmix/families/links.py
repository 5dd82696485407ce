"""Links between a mean and its linear predictor, and means over normal random effects."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import expit, exprel, log_expit, log_ndtr, logit, ndtr, ndtri_exp

from zibrmix._arrays import Array

_CELLS = 2**21  # most rows times nodes held at once
# A trapezoid rule's reach, its largest step, and its step times the steepest slope.
FINE_RULE = (8.5, 0.6, 0.8)


@dataclass(frozen=True)
class Link(ABC):
    """A function of a mean that has no bounds."""

    name: ClassVar[str]
    ratio_name: ClassVar[str]  # of an exponentiated coefficient
    steepness: ClassVar[float] = 1.0  # of its inverse, against the logistic curve's
    number: ClassVar[int] = 0  # in _core/simd/sweeps.h, where 0 is a law's own link

    def to_own(self, eta: Array) -> Array:
        """Return the predictor on the scale of the law's own link."""
        return eta

    def from_own(self, own: Array | float) -> Array | float:
        """Invert :meth:`to_own`."""
        return own

    @abstractmethod
    def __call__(self, mean: Array) -> Array:
        """Return the predictor, kept finite at the bounds of the mean."""

    @abstractmethod
    def inverse(self, eta: Array) -> Array:
        """Return the mean."""

    @abstractmethod
    def slope(self, eta: Array) -> Array:
        """Return the derivative of :meth:`inverse`."""

    @abstractmethod
    def moment(self, eta: Array, sd: Array) -> Array:
        """Return E inverse(eta + sd z), for standard normal z."""

    @abstractmethod
    def of_mean(self, eta: Array, sd: Array) -> Array:
        """Return the link of the first moment, with no loss of digits near a bound."""


class ShareLink(Link):
    """A link for a mean between 0 and 1: the quantile of some latent variable's law."""

    latent_variance: ClassVar[float]
    steepness = 2.0

    @abstractmethod
    def complement(self, eta: Array) -> Array:
        """Return one less the mean."""

    def moment(self, eta: Array, sd: Array) -> Array:
        """Integrate by the trapezoid rule."""
        return self._averaged(self.inverse, eta, sd)

    def of_mean(self, eta: Array, sd: Array) -> Array:
        """Integrate the mean and its complement apart."""
        with np.errstate(divide="ignore"):
            logits = np.log(self.moment(eta, sd))
            logits -= np.log(self._averaged(self.complement, eta, sd))
            link = self.from_own(logits)
        return np.where(np.isfinite(link), link, eta)

    def _averaged(self, function: Callable[[Array], Array], eta: Array, sd: Array) -> Array:
        nodes, weights = normal_rule(sd * self.steepness)
        means = [
            function(eta[rows, None] + sd[rows, None] * nodes) @ weights
            for rows in row_chunks(len(eta), len(nodes))
        ]
        return np.minimum(np.concatenate(means), 1)

    def __call__(self, mean: Array) -> Array:
        """Return the predictor, kept finite at 0 and 1."""
        return np.asarray(self.from_own(logit(np.clip(mean, 1e-300, 1 - 1e-16))))


class Logit(ShareLink):
    """eta = log(mean / (1 - mean))."""

    name, ratio_name = "logit", "odds ratio"
    latent_variance, steepness = np.pi**2 / 3, 1.0

    def inverse(self, eta: Array) -> Array:
        """Return the mean."""
        return expit(eta)

    def complement(self, eta: Array) -> Array:
        """Return one less the mean."""
        return expit(-eta)

    def slope(self, eta: Array) -> Array:
        """Return mean (1 - mean)."""
        return expit(eta) * expit(-eta)


class Probit(ShareLink):
    """eta is the normal quantile of the mean."""

    name, ratio_name, number, latent_variance = "probit", "exp(probit difference)", 1, 1.0

    def inverse(self, eta: Array) -> Array:
        """Return the mean."""
        return ndtr(eta)

    def complement(self, eta: Array) -> Array:
        """Return one less the mean."""
        return ndtr(-eta)

    def slope(self, eta: Array) -> Array:
        """Return the normal density."""
        return np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)

    def to_own(self, eta: Array) -> Array:
        """Return the logit of the mean."""
        return log_ndtr(eta) - log_ndtr(-eta)

    def from_own(self, own: Array | float) -> Array | float:
        """Return the predictor that has a logit."""
        return -np.sign(own) * ndtri_exp(log_expit(-np.abs(own)))


class ComplementaryLogLog(ShareLink):
    """eta = log(-log(1 - mean)), the log of a cumulative hazard."""

    name, ratio_name, number, latent_variance = "cloglog", "hazard ratio", 2, np.pi**2 / 6

    def inverse(self, eta: Array) -> Array:
        """Return the mean."""
        return -np.expm1(-_hazard(eta))

    def complement(self, eta: Array) -> Array:
        """Return one less the mean."""
        return np.exp(-_hazard(eta))

    def slope(self, eta: Array) -> Array:
        """Return the hazard times one less the mean."""
        return np.exp(eta - _hazard(eta))

    def to_own(self, eta: Array) -> Array:
        """Return the logit of the mean."""
        return eta + _hazard(eta) + np.log(exprel(-_hazard(eta)))

    def from_own(self, own: Array | float) -> Array | float:
        """Return the predictor that has a logit."""
        return np.log(np.logaddexp(0, own))


def _hazard(eta: Array) -> Array:
    return np.exp(np.minimum(eta, 700))


class Log(Link):
    """eta = log(mean)."""

    name, ratio_name = "log", "rate ratio"

    def __call__(self, mean: Array) -> Array:
        """Return the predictor, kept finite at 0."""
        return np.log(np.maximum(mean, 1e-300))

    def inverse(self, eta: Array) -> Array:
        """Return the mean."""
        with np.errstate(over="ignore"):
            return np.exp(eta)

    def slope(self, eta: Array) -> Array:
        """Return the mean, which is its own derivative."""
        return self.inverse(eta)

    def moment(self, eta: Array, sd: Array) -> Array:
        """Return the mean of the lognormal distribution."""
        return self.inverse(self.of_mean(eta, sd))

    def of_mean(self, eta: Array, sd: Array) -> Array:
        """Return eta + sd^2 / 2."""
        return eta + sd**2 / 2


class Identity(Link):
    """eta is the mean."""

    name, ratio_name = "identity", "difference"

    def __call__(self, mean: Array) -> Array:
        """Return the mean."""
        return mean

    def inverse(self, eta: Array) -> Array:
        """Return eta."""
        return eta

    def slope(self, eta: Array) -> Array:
        """Return ones."""
        return np.ones_like(eta)

    def moment(self, eta: Array, sd: Array) -> Array:
        """Return eta."""
        return eta

    def of_mean(self, eta: Array, sd: Array) -> Array:
        """Return eta."""
        return eta


LOGIT, LOG, IDENTITY = Logit(), Log(), Identity()
SHARE_LINKS = (LOGIT, Probit(), ComplementaryLogLog())


def normal_rule(sd: Array) -> tuple[Array, Array]:
    """Return trapezoid nodes that resolve a logistic curve of that slope to 1e-10."""
    steepest = float(np.nan_to_num(sd).max(initial=0))
    if steepest == 0:
        return np.zeros(1), np.ones(1)
    reach, longest, resolution = FINE_RULE
    step = min(longest, resolution / steepest)
    nodes = step * np.arange(-int(reach / step) - 1, int(reach / step) + 2)
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()


def row_chunks(n_rows: int, n_nodes: int) -> list[slice]:
    """Cut the rows into runs whose values at all nodes fit in memory."""
    size = max(1, _CELLS // n_nodes)
    return [slice(first, first + size) for first in range(0, max(n_rows, 1), size)]
