"""Models with several predictors in plain NumPy and SciPy, with no code of zibrmix.

Parameters go by the names that zibrmix gives them. All random effects are intercepts.
"""

from dataclasses import dataclass, field
from itertools import product

import numpy as np
import pandas as pd
from scipy import special, stats
from scipy.special import expit, log_expit

from tests.twins.count_twin import LAWS

PREDICTORS = ("abundance", "presence", "one", "precision")
TRIALS = 20


@dataclass(frozen=True)
class Kind:
    """A model, and true values of its parameters."""

    formula: str
    truth: dict
    options: dict = field(default_factory=dict)

    @property
    def family(self):
        return self.options.get("family", "beta")


def _part(name, intercept, treat=None, time=None, sd=None):
    values = {"Intercept": intercept, "treat": treat, "time": time}
    named = {f"{name}_{column}": value for column, value in values.items()}
    named[f"sd_{name}_Intercept"] = sd
    return {key: value for key, value in named.items() if value is not None}


_SHARES = _part("abundance", -0.3, 0.5, -0.5, sd=0.8)
_COUNTS = _part("abundance", 2.0, 0.5, -0.5, sd=0.7) | _part("presence", 0.6, 0.5, sd=1.2)
_TERMS = "treat + time | treat"
KINDS = {
    "Ordered Beta": Kind(
        "y ~ treat + time",
        _SHARES | {"phi": 6.0, "cut_lower": -2.0, "cut_upper": 1.5},
        {"family": "ordbeta"},
    ),
    "Inflated negative binomial": Kind(
        f"y ~ {_TERMS}", _COUNTS | {"theta": 2.0}, {"family": "negbin", "zeros": "inflate"}
    ),
    "Hurdle negative binomial": Kind(
        f"y ~ {_TERMS}", _COUNTS | {"theta": 2.0}, {"family": "negbin", "zeros": "hurdle"}
    ),
    "Inflated beta-binomial": Kind(
        f"cbind(y, trials - y) ~ {_TERMS}",
        _COUNTS | _SHARES | {"phi": 8.0},
        {"family": "betabinomial", "zeros": "inflate"},
    ),
    "Random ones": Kind(
        "y ~ treat + time",
        _SHARES | _part("one", -1.5, 0.0, sd=1.5) | {"phi": 6.0},
        {"zeros": "none", "ones": "inflate", "one_formula": "treat + (1 | subject)"},
    ),
    "Random precision": Kind(
        "y ~ treat + time | (1 | subject)",
        _SHARES | _part("precision", 2.5, sd=0.7),
        {"zeros": "none"},
    ),
}


def _with_effects(params):
    return [name for name in PREDICTORS if f"sd_{name}_Intercept" in params]


def _effects(params, z):
    """Turn standard normal columns into each predictor's effects."""
    names = _with_effects(params)
    correlation = np.eye(len(names))
    for (i, a), (j, b) in product(enumerate(names), repeat=2):
        if (value := params.get(f"cor_{a}_Intercept__{b}_Intercept")) is not None:
            correlation[i, j] = correlation[j, i] = value
    values, axes = np.linalg.eigh(correlation)
    correlated = z @ (axes * np.sqrt(np.maximum(values, 0))).T
    return {
        name: params[f"sd_{name}_Intercept"] * correlated[..., k]
        for k, name in enumerate(names)
    }


def predictors(params, rows, effects):
    columns = {
        "Intercept": np.ones(len(rows)),
        "treat": rows["treat"],
        "time": rows["time"],
    }
    eta = {"precision": np.log(params.get("phi", params.get("theta", 1.0)))}
    if "sigma" in params:
        eta["precision"] = -2 * np.log(params["sigma"])
    for name in (name for name in PREDICTORS if f"{name}_Intercept" in params):
        fixed = sum(
            params.get(f"{name}_{c}", 0) * np.asarray(x) for c, x in columns.items()
        )
        eta[name] = fixed[:, None] + effects.get(name, 0)
    return eta


def _log_proportion(kind, params, y, eta):
    inside = np.where((y > 0) & (y < 1), y, 0.5)
    mean, phi = expit(eta["abundance"]), np.exp(eta["precision"])
    if kind.family == "logitnormal":
        between = stats.norm.logpdf(special.logit(inside), eta["abundance"], phi**-0.5)
        between = between - np.log(inside * (1 - inside))
    else:
        between = stats.beta.logpdf(inside, mean * phi, (1 - mean) * phi)
    if kind.family == "ordbeta":
        zero = expit(params.get("cut_lower", -np.inf) - eta["abundance"])
        one = expit(eta["abundance"] - params.get("cut_upper", np.inf))
        chance = np.select([y == 0, y == 1], [zero, one], 1 - zero - one)
        return np.log(np.maximum(chance, 1e-300)) + np.where(y == inside, between, 0)
    presence, one = eta.get("presence", np.inf), eta.get("one", -np.inf)
    positive = np.where(y == 1, log_expit(one), log_expit(-one) + between)
    return np.where(y == 0, log_expit(-presence), log_expit(presence) + positive)


def log_density(kind, params, y, eta):
    """Return the log density or probability of y, given the predictors."""
    if kind.family not in LAWS:
        return _log_proportion(kind, params, y, eta)
    own, zero = (
        LAWS[kind.family](k, TRIALS, eta["abundance"], np.exp(eta["precision"]))[0]
        for k in (y, 0 * y)
    )
    presence = eta.get("presence", np.inf)
    present, absent = log_expit(presence), log_expit(-presence)
    if kind.options.get("zeros") == "hurdle":
        return np.where(y > 0, present + own - np.log(-np.expm1(zero)), absent)
    return np.where(y > 0, present + own, np.logaddexp(absent, present + zero))


def _grid(params, n_nodes):
    n_effects = len(_with_effects(params))
    z = np.array(list(product(np.linspace(-6.5, 6.5, n_nodes), repeat=n_effects)))
    z = z[(z**2).sum(axis=1) <= 6.5**2 + 1e-9]
    return _effects(params, z), special.log_softmax(-0.5 * (z**2).sum(axis=1))


def log_likelihood(kind, params, data, n_nodes=101):
    """Integrate each subject's effects on one even grid."""
    effects, log_weights = _grid(params, n_nodes)
    total = 0.0
    for _, rows in data.groupby("subject"):
        eta, y = predictors(params, rows, effects), rows["y"].to_numpy(float)[:, None]
        total += special.logsumexp(
            log_density(kind, params, y, eta).sum(axis=0) + log_weights
        )
    return total


def maximum(kind, params, covariance, data, n_nodes=101):
    """Return the value near some estimates, after a Newton step with their covariance."""
    gradient = []
    for name, value in params.items():
        sides = [{**params, name: value + step} for step in (1e-5, -1e-5)]
        above, below = (log_likelihood(kind, side, data, n_nodes) for side in sides)
        gradient.append((above - below) / 2e-5)
    return (
        log_likelihood(kind, params, data, n_nodes) + gradient @ covariance @ gradient / 2
    )


def _draw_counts(kind, eta, rng):
    """Invert the distribution function, from 1 up if there is a hurdle."""
    values = np.arange(TRIALS + 1 if "binomial" in kind.family else 3000, dtype=float)
    law = LAWS[kind.family](values, TRIALS, eta["abundance"], np.exp(eta["precision"]))[0]
    law[:, : int(kind.options.get("zeros") == "hurdle")] = -np.inf
    cumulative = special.softmax(law, axis=1).cumsum(axis=1)
    return (cumulative < rng.random((len(law), 1))).sum(axis=1, keepdims=True)


def simulate(kind, rng, n_subjects=100, n_visits=6, truth=None):
    """Draw a study of two arms."""
    params = kind.truth if truth is None else truth
    subject = np.repeat(np.arange(n_subjects), n_visits)
    times = np.tile(np.linspace(0, 1, n_visits), n_subjects)
    rows = pd.DataFrame({"subject": subject, "treat": subject % 2, "time": times})
    z = rng.standard_normal((n_subjects, len(_with_effects(params))))[subject, None]
    eta = predictors(params, rows, _effects(params, z))
    mean, phi = expit(eta["abundance"]), np.exp(eta["precision"])
    if kind.family in LAWS:
        y = _draw_counts(kind, eta, rng)
    elif kind.family == "logitnormal":
        y = expit(rng.normal(eta["abundance"], phi**-0.5))
    else:
        y = rng.beta(mean * phi, (1 - mean) * phi).clip(1e-12, 1 - 1e-12)
    first, second = rng.random((2, len(rows), 1))
    if kind.family == "ordbeta":
        y[first < expit(params["cut_lower"] - eta["abundance"])] = 0
        y[first > expit(params["cut_upper"] - eta["abundance"])] = 1
    y = np.where(first < expit(eta.get("one", -np.inf)), 1, y)
    y = np.where(second < expit(eta.get("presence", np.inf)), y, 0)
    return rows.assign(y=y[:, 0], trials=TRIALS)
