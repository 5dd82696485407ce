"""Mixed models of counts in plain NumPy and SciPy, with no code of zibrmix.

Each law returns its log probability, and the derivatives in eta and the log of its
parameter.
"""

import numpy as np
from scipy import optimize, special, stats
from scipy.special import digamma, expit, gammaln, log_expit


def log_rising(x, k):
    """Return log gamma(x + k) - log gamma(x), which stays exact for a huge x."""
    return np.where(
        k > 0, gammaln(np.maximum(k, 1)) - special.betaln(x, np.maximum(k, 1)), 0
    )


def poisson(y, trials, eta, precision):
    mean = np.exp(np.minimum(eta, 200))
    return y * eta - mean - gammaln(y + 1), y - mean, 0 * eta


def binomial(y, trials, eta, precision):
    orders = -special.betaln(y + 1, trials - y + 1) - np.log(trials + 1)
    value = orders + y * log_expit(eta) + (trials - y) * log_expit(-eta)
    return value, y - trials * expit(eta), 0 * eta


def negbin(y, trials, eta, theta):
    x = eta - np.log(theta)
    value = log_rising(theta, y) - gammaln(y + 1) + y * log_expit(x) + theta * log_expit(-x)
    in_eta = y * expit(-x) - theta * expit(x)
    in_precision = theta * (digamma(y + theta) - digamma(theta) + log_expit(-x)) - in_eta
    return value, in_eta, in_precision


def nbinom1(y, trials, eta, dispersion):
    size = np.exp(np.clip(eta, -200, 200)) / dispersion
    value = log_rising(size, y) - gammaln(y + 1) + y * np.log(dispersion)
    value -= (size + y) * np.log1p(dispersion)
    in_eta = size * (digamma(y + size) - digamma(size) - np.log1p(dispersion))
    return value, in_eta, (y - size * dispersion) / (1 + dispersion) - in_eta


def genpois(y, trials, eta, dispersion):
    t = np.exp(np.clip(eta, -200, 200)) / np.sqrt(dispersion)
    m = t + (1 - dispersion**-0.5) * y
    safe = np.where(m > 0, m, 1.0)
    value = np.log(t) + (y - 1) * np.log(safe) - m - gammaln(y + 1)
    slope = (y - 1) / safe - 1
    return np.where(m > 0, value, -1e6), 1 + slope * t, -(1 + slope * (m - y)) / 2


def tweedie(power):
    """Return the law at a power, as a Poisson mixture of Gammas; it has no derivatives."""
    t, u = power - 1, 2 - power

    def law(y, trials, eta, dispersion):
        # The series over the number j of amounts does not depend on the mean.
        positive = np.where(y > 0, y, 1.0)
        peak = positive**u / (dispersion * u)
        reach = int(10 * np.sqrt(peak.max() * t)) + 25
        j = np.maximum(np.floor(peak) - reach, 1) + np.arange(2 * reach)
        logs = j * (u / t * np.log(positive / (dispersion * t)) - np.log(dispersion * u))
        logs -= gammaln(j + 1) + gammaln(j * u / t)
        series = special.logsumexp(logs, axis=1, keepdims=True) - np.log(positive)
        eta = np.clip(eta, -300, 300)
        value = -(y * np.exp(-t * eta) / t + np.exp(u * eta) / u) / dispersion
        return value + series * (y > 0), 0 * eta, 0 * eta

    return law


def betabinomial(y, trials, eta, phi):
    a, b = (np.maximum(phi * expit(side * eta), 1e-200) for side in (1, -1))
    orders = -special.betaln(y + 1, trials - y + 1) - np.log(trials + 1)
    value = orders + log_rising(a, y) + log_rising(b, trials - y) - log_rising(phi, trials)
    in_a, in_b = digamma(a + y) - digamma(a), digamma(b + trials - y) - digamma(b)
    in_precision = a * in_a + b * in_b - phi * (digamma(phi + trials) - digamma(phi))
    return value, a * b / phi * (in_a - in_b), in_precision


LAWS = {
    law.__name__: law for law in (poisson, binomial, negbin, nbinom1, genpois, betabinomial)
}


class RandomIntercept:
    """The likelihood, on a grid for each subject that zooms in on its posterior.

    `family` is the name of one of the LAWS, or a function like them.
    """

    def __init__(self, family, y, trials, x, offset, groups):
        self.law, self.x = LAWS.get(family, family), np.asarray(x, float)
        self.y, self.trials, self.offset = (
            np.broadcast_to(np.asarray(v, float), len(y))[:, None]
            for v in (y, trials, offset)
        )
        self.codes = np.unique(groups, return_inverse=True)[1]
        self.members = np.eye(self.codes.max() + 1)[self.codes].T

    def __call__(self, point, zooms=2):
        """Return the value and gradient at (coefficients, log precision, sd)."""
        *beta, log_precision, sd = point
        fixed = (self.x @ beta)[:, None] + self.offset
        low, high = np.full((2, len(self.members)), [[-9.0], [9.0]])
        for n_nodes in [31] * zooms + [121]:
            z = np.linspace(low, high, n_nodes).T
            eta = fixed + sd * z[self.codes]
            value, in_eta, in_precision = self.law(
                self.y, self.trials, eta, np.exp(log_precision)
            )
            joint = self.members @ value + stats.norm.logpdf(z)
            step, has_mass = z[:, 1] - z[:, 0], joint > joint.max(axis=1)[:, None] - 25
            low = np.where(has_mass, z, np.inf).min(axis=1) - step
            high = np.where(has_mass, z, -np.inf).max(axis=1) + step
        weights = special.softmax(joint, axis=1)[self.codes]
        gradient = np.r_[
            (weights * in_eta).sum(axis=1) @ self.x,
            (weights * in_precision).sum(),
            (weights * in_eta * z[self.codes]).sum(),
        ]
        return (special.logsumexp(joint, axis=1) + np.log(step)).sum(), gradient

    def maximum(self, starts):
        """Return the highest value that L-BFGS reaches from any of the starts."""
        return self(self.best_point(starts))[0]

    def best_point(self, starts):
        bounds = [(-60, 60)] * self.x.shape[1] + [(-12, 22), (0, 40)]
        ends = [
            optimize.minimize(
                lambda point: tuple(-part for part in self(point)),
                start,
                jac=True,
                bounds=bounds,
                method="L-BFGS-B",
                options={"ftol": 1e-10, "maxcor": 20},
            )
            for start in starts
        ]
        return min(ends, key=lambda end: np.nan_to_num(end.fun, nan=np.inf)).x
