"""What the families for counts share."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from zibrmix._arrays import Array
from zibrmix.families.base import HURDLE, INFLATE, NO_ZERO_PART, Family, Parameter
from zibrmix.families.bernoulli import Bernoulli
from zibrmix.families.count_parts import AllCounts, Inflated, Truncated
from zibrmix.families.laws import CountLaw, Start, pool_means
from zibrmix.families.links import LOG, Link
from zibrmix.families.parts import Part, Presence
from zibrmix.families.supports import COUNTS, SUCCESSES

_STIRLING_FROM = 1e3  # where two terms of the series are exact to rounding
_LARGEST_MEAN = 1e18  # that NumPy's Poisson sampler takes


@dataclass(frozen=True)
class DiscreteFamily(Family, CountLaw):
    """A law for whole numbers, which gives the zeros too."""

    zeros = (NO_ZERO_PART, INFLATE, HURDLE)
    can_separate = True
    has_heavy_tails = True

    def parts(self, zeros: str) -> tuple[Part, ...]:
        """Return the abundance part, and presence beside it if zeros have a hurdle."""
        if zeros == HURDLE:
            return Truncated(self), Presence(Bernoulli())
        return (Inflated(self) if zeros == INFLATE else AllCounts(self),)

    def title(self, zeros: str) -> str:
        """Name the model, as in "hurdle Poisson"."""
        return f"hurdle {self.label}" if zeros == HURDLE else super().title(zeros)

    def default_zeros(self, has_bar: bool) -> str:
        """Return no zero part, unless a bar asks for one as it does in pscl."""
        return INFLATE if has_bar else NO_ZERO_PART


@dataclass(frozen=True)
class CountFamily(DiscreteFamily):
    """Counts with no upper limit, and the mean exp(eta)."""

    support = COUNTS
    link: Link = LOG
    eta_meaning = "log of the mean count"

    def certain_side(self, response: Array) -> Array:
        """Return -1 for a zero, which a mean of zero makes certain."""
        return np.where(response == 0, -1.0, 0.0)


@dataclass(frozen=True)
class DispersedFamily(CountFamily):
    """Counts whose variance is in proportion to their mean."""

    quantities = ("mean", "abundance", "var", "precision")
    has_precision = dispersion_follows_depth = True
    precision_meaning = "log of 1 / dispersion"
    parameters = (Parameter("dispersion", "dispersion", example=2.0, power=-1.0),)
    is_rival = pools_unequal_responses = rare_counts_are_ones = False
    first_start = Start(0.7, 0.3)

    def other_starts(self, log_precision: float, is_singular: bool) -> tuple[Start, ...]:
        """Let a variance between subjects explain what a large dispersion does."""
        return (Start(1.5, 1.0, -0.5),) if is_singular else ()

    def statistics(self, response: Array, pool: Array) -> list[Array]:
        """Return the count, and the terms of its log probability that need only it."""
        counts = pool_means(response, pool)
        return [counts, poisson_peak(counts), np.log(np.maximum(counts, 1))]

    def variance_ratio(
        self, statistics: Array, count: Array, offset: Array
    ) -> tuple[Array, float]:
        """Return the eta that matches the total count, and the variance over the mean."""
        eta = matching_eta(statistics[0], count, offset)
        return eta, count @ (statistics[0] - np.exp(eta)) ** 2 / (count @ np.exp(eta))

    def residual_variance(
        self, eta: Array, log_precision: Array, trials: Array | None
    ) -> float:
        """Return Nakagawa's log(1 + variance / mu^2), at the average predictor."""
        mean = np.exp(eta.mean())
        return float(np.log1p(self.variance(mean, log_precision, None) / mean**2).mean())


@dataclass(frozen=True)
class TrialsFamily(DiscreteFamily):
    """Successes out of trials, with the mean share link.inverse(eta).

    Its response has two columns, the successes and the failures.
    """

    support = SUCCESSES
    eta_meaning = "{link} of the mean share of successes"

    def certain_side(self, response: Array) -> Array:
        """Return -1 where all trials failed, and 1 where all succeeded."""
        return (response[:, 1] == 0) * 1.0 - (response[:, 0] == 0)

    def draw_first_success(
        self, eta: Array, log_precision: Array, trials: Array, rng: np.random.Generator
    ) -> Array:
        """Draw the number of the first trial that succeeds, given that one does."""
        level = log_chance_of_waiting(self.log_zero_chance(eta, log_precision, trials), rng)
        low, high = np.zeros(len(eta)), trials.astype(float)
        while (high - low > 1).any():
            middle = np.ceil((low + high) / 2)
            is_over = self.log_zero_chance(eta, log_precision, middle) <= level
            low, high = np.where(is_over, low, middle), np.where(is_over, middle, high)
        return high


def log_chance_of_waiting(log_zero: Array, rng: np.random.Generator) -> Array:
    """Draw log P(no event yet) at the first event, which is uniform above P(y = 0)."""
    return np.log1p(rng.random(len(log_zero)) * np.expm1(log_zero))


def poisson_peak(y: Array) -> Array:
    """Return y log y - y - log y!, the log probability of y when it is also the mean.

    Its terms are huge and all but cancel, so large counts take Stirling's series.
    """
    large = np.maximum(y, _STIRLING_FROM)
    series = -0.5 * np.log(2 * np.pi * large) - 1 / (12 * large) + 1 / (360 * large**3)
    direct = special.xlogy(y, y) - y - special.gammaln(y + 1)
    return np.where(y < _STIRLING_FROM, direct, series)


def log_binomial_coefficient(successes: Array, failures: Array) -> Array:
    """Return the log of the number of orders, without subtracting huge numbers."""
    fewer, trials = np.minimum(successes, failures), successes + failures
    entropy = -special.xlogy(fewer, fewer / trials)
    entropy -= special.xlog1py(trials - fewer, -fewer / trials)
    return poisson_peak(successes) + poisson_peak(failures) - poisson_peak(trials) + entropy


def matching_eta(counts: Array, weights: Array, offset: Array) -> Array:
    """Return the offset plus the constant at which the means add up to the counts."""
    peak = offset.max()
    exposure = weights @ np.exp(offset - peak)
    return offset - peak + np.log((weights @ counts + 0.5) / exposure)


def draw_poisson(mean: Array, rng: np.random.Generator) -> Array:
    """Draw counts, as floats."""
    return rng.poisson(np.minimum(mean, _LARGEST_MEAN)).astype(float)
