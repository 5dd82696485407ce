"""The beta-binomial law, of trials whose chance of success varies from row to row."""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from zibrmix._arrays import Array
from zibrmix.families.base import Parameter
from zibrmix.families.beta import Beta
from zibrmix.families.counts import TrialsFamily, log_binomial_coefficient
from zibrmix.families.laws import Start, pool_means
from zibrmix.families.links import ShareLink

_SMALLER_SHAPE_STARTS = (0.05, 50.0)  # moments of heavy-tailed counts can suggest anything
_EXACT_TERMS = 12  # from which on Stirling's series has nine digits
_LARGEST_LOG_PHI = 60.0


@dataclass(frozen=True)
class BetaBinomial(TrialsFamily):
    """y is binomial, with a chance that is Beta(u phi, (1 - u) phi), of mean u."""

    name = "betabinomial"
    label = "beta-binomial"
    aliases = ("beta_binomial", "beta.binomial", "BB")
    quantities = ("mean", "abundance", "var", "precision")
    has_precision = True
    precision_meaning = "log of phi"
    parameters = (Parameter("phi", "precision", example=6.4),)
    limit = "binomial"
    pools_unequal_responses = False
    rare_counts_are_ones = False
    first_start = Beta.first_start

    def other_starts(self, log_precision: float, is_singular: bool) -> tuple[Start, ...]:
        """Return those of the Beta, which it resembles when the trials are many."""
        return Beta().other_starts(log_precision, is_singular)

    def statistics(self, response: Array, pool: Array) -> list[Array]:
        """Return the successes, the failures and the log binomial coefficient."""
        successes, failures = (pool_means(column, pool) for column in response.T)
        return [successes, failures, log_binomial_coefficient(successes, failures)]

    def moment_start(
        self, statistics: Array, count: Array, offset: Array
    ) -> tuple[Array | float, float]:
        """Match the mean share, and its variance in excess of the binomial's."""
        successes, trials = statistics[0], statistics[0] + statistics[1]
        mean = (count @ (successes / trials) + 0.5 / trials.mean()) / (
            count.sum() + 1 / trials.mean()
        )
        spread = (successes / trials - mean) ** 2 / (mean * (1 - mean))
        correlation = np.average(spread - 1 / trials, weights=count)
        smaller = min(mean, 1 - mean)
        shape = np.clip(smaller / max(correlation, 1e-300), *_SMALLER_SHAPE_STARTS)
        return logit(mean), np.log(shape / smaller)

    def variance(self, mean: Array, log_precision: Array, trials: Array | None) -> Array:
        """Return u (1 - u) times the design effect, over the trials."""
        return mean * (1 - mean) * _variance_share(log_precision, trials)

    def draw(
        self,
        eta: Array,
        log_precision: Array,
        trials: Array | None,
        rng: np.random.Generator,
    ) -> Array:
        """Draw the successes of each row."""
        assert trials is not None
        chances = Beta(self.link).draw_interior(eta, log_precision, rng)
        return rng.binomial(trials.astype(np.int64), chances).astype(float)

    def log_zero_chance(
        self, eta: Array, log_precision: Array, trials: Array | None
    ) -> Array:
        """Return the sum of log(1 - a / (phi + k)) over k < n, with a = u phi."""
        assert trials is not None
        phi = np.exp(np.minimum(log_precision, _LARGEST_LOG_PHI))
        eta = self.link.to_own(eta)
        a, b = expit(eta) * phi, np.maximum(expit(-eta) * phi, 1e-300)

        def term(k: Array | int) -> Array:
            share = a / (phi + k)
            is_small = share < 0.5
            return np.where(
                is_small, np.log1p(-share * is_small), np.log((b + k) / (phi + k))
            )

        def stirling(k: Array | int) -> Array:
            """Return lgamma(b + k) - lgamma(phi + k), but for a constant."""
            low, high = b + k, phi + k
            cubic = (low**2 + low * high + high**2) / (360 * (low * high) ** 2)
            series = a / (low * high) * (1 / 12 - cubic)
            return (low - 0.5) * term(k) - a * np.log1p(k / phi) + series

        # A difference of lgammas would lose its digits where successes are rare.
        first = sum(term(k) * (k < trials) for k in range(_EXACT_TERMS))
        return first + (stirling(np.maximum(trials, _EXACT_TERMS)) - stirling(_EXACT_TERMS))

    def draw_positive(
        self,
        eta: Array,
        log_precision: Array,
        trials: Array | None,
        rng: np.random.Generator,
    ) -> Array:
        """Draw the first success, and then the later ones, whose chance it tells of."""
        assert trials is not None
        first = self.draw_first_success(eta, log_precision, trials, rng)
        phi, eta = np.exp(log_precision), self.link.to_own(eta)
        b = np.maximum(expit(-eta) * phi + (first - 1), 1e-300)
        chances = rng.beta(expit(eta) * phi + 1, b)
        return 1.0 + rng.binomial((trials - first).astype(np.int64), chances)

    def residual_variance(
        self, eta: Array, log_precision: Array, trials: Array | None
    ) -> float:
        """Return that of the link's latent variable, over the effective trials."""
        assert trials is not None
        assert isinstance(self.link, ShareLink)
        return float(
            self.link.latent_variance * _variance_share(log_precision, trials.mean()).mean()
        )


def _variance_share(log_precision: Array, trials: Array | None) -> Array:
    """Return (1 + (n - 1) / (1 + phi)) / n."""
    assert trials is not None
    return (1 + (trials - 1) * expit(-log_precision)) / trials
