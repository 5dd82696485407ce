"""The binomial law, of trials that are independent."""

from dataclasses import dataclass

import numpy as np

from zibrmix._arrays import Array
from zibrmix.families.counts import TrialsFamily, log_binomial_coefficient
from zibrmix.families.laws import Start, pool_means
from zibrmix.families.links import ShareLink


@dataclass(frozen=True)
class Binomial(TrialsFamily):
    """Each trial succeeds with the probability link.inverse(eta)."""

    name = "binomial"
    label = "binomial"
    aliases = ("bernoulli", "BI")
    quantities = ("mean", "abundance", "var")
    first_start = Start(1.0)

    def statistics(self, response: Array, pool: Array) -> list[Array]:
        """Return the means of the successes, the failures and the log coefficient."""
        columns = [*response.T, log_binomial_coefficient(*response.T)]
        return [pool_means(column, pool) for column in columns]

    def moment_start(
        self, statistics: Array, count: Array, offset: Array
    ) -> tuple[Array | float, float]:
        """Return the log odds of all trials together, kept finite."""
        successes, failures = statistics[:2] @ count + 0.5
        return np.log(successes / failures), 0.0

    def variance(self, mean: Array, log_precision: Array, trials: Array | None) -> Array:
        """Return u (1 - u) / n, for the share of n trials."""
        assert trials is not None
        return mean * (1 - mean) / trials

    def draw(
        self,
        eta: Array,
        log_precision: Array,
        trials: Array | None,
        rng: np.random.Generator,
    ) -> Array:
        """Draw the successes of each row."""
        assert trials is not None
        return rng.binomial(trials.astype(np.int64), self.link.inverse(eta)).astype(float)

    def log_zero_chance(
        self, eta: Array, log_precision: Array, trials: Array | None
    ) -> Array:
        """Return n log(1 - u)."""
        assert trials is not None
        return -trials * np.logaddexp(0, self.link.to_own(eta))

    def draw_positive(
        self,
        eta: Array,
        log_precision: Array,
        trials: Array | None,
        rng: np.random.Generator,
    ) -> Array:
        """Draw the first success, and then those of the later trials."""
        assert trials is not None
        later = trials - self.draw_first_success(eta, log_precision, trials, rng)
        return 1 + self.draw(eta, log_precision, later, rng)

    def residual_variance(
        self, eta: Array, log_precision: Array, trials: Array | None
    ) -> float:
        """Return that of the link's latent variable, over the mean number of trials."""
        assert trials is not None
        assert isinstance(self.link, ShareLink)
        return float(self.link.latent_variance / trials.mean())
