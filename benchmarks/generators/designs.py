"""Invented data with the grouping factors that ecologists and psychologists have."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import expit


@dataclass(frozen=True)
class Design:
    data: pd.DataFrame
    terms: str
    presence: str | None = None
    reml: bool = False
    response: str = "y"
    options: dict = field(default_factory=dict)
    r_family: str = "beta_family"

    @property
    def formula(self):
        return f"{self.response} ~ {self.terms}" + (
            f" | {self.presence}" if self.presence else ""
        )


def effects(rng, data, **sds):
    """Add up a normal effect for each level of some factors."""
    return sum(
        rng.normal(0, sd, data[name].max() + 1)[data[name]] for name, sd in sds.items()
    )


def with_response(rng, data, eta, phi, presence=np.inf):
    y = rng.beta(phi * expit(eta), phi * expit(-eta)).clip(1e-12, 1 - 1e-12)
    return data.assign(y=y * (rng.random(len(y)) < expit(presence)))


def nested(rng, n_rows, n_covariates=1, **n_levels):
    """Return balanced factors, each within the one before, and normal covariates."""
    data = pd.DataFrame({k: np.arange(n_rows) * n // n_rows for k, n in n_levels.items()})
    return data.assign(**{f"x{j}": rng.normal(size=n_rows) for j in range(n_covariates)})


def meadows(rng):
    """Five regions that do not differ, 25 meadows and 150 transects."""
    data = nested(rng, 1500, 4, region=5, meadow=25, transect=150)
    data = with_response(rng, data, -2.3 + effects(rng, data, meadow=0.45, transect=0.3), 8)
    return Design(data, "x0 + x1 + x2 + x3 + (1 | region/meadow/transect)")


def leaves(rng):
    """Two years crossed with plants in plots in two sites, none of which matters."""
    data = nested(rng, 600, site=2, plot=60, plant=300).assign(
        year=rng.integers(2, size=600)
    )
    data = with_response(rng, data, -3.5 + 0.1 * data["x0"], 20)
    return Design(data, "x0 + (1 | year) + (1 | site/plot/plant)")


def ratings(rng):
    """Each of 80 people rates 30 items, with a slope of their own, and some zeros."""
    data = nested(rng, 2400, 0, person=80).assign(item=np.arange(2400) % 30)
    data["x"] = effects(rng, data, item=1)
    eta = (0.4 + effects(rng, data, person=0.3)) * data["x"]
    eta += effects(rng, data, person=0.3, item=0.4)
    data = with_response(rng, data, eta, 4, 2.5 + eta + effects(rng, data, person=1.5))
    return Design(
        data, "x + (1 + x | person) + (1 | item)", "x + (1 | person) + (1 | item)"
    )


def blocks(rng):
    data = nested(rng, 120, block=4, plot=24)
    eta = -1 + 0.3 * data["x0"] + effects(rng, data, block=0.3, plot=0.4)
    return Design(with_response(rng, data, eta, 12), "x0 + (1 | block/plot)")


def nests(rng):
    data = nested(rng, 200, 2, nest=40).assign(year=rng.integers(5, size=200))
    eta = 0.5 + 0.3 * data["x0"] + effects(rng, data, nest=0.5, year=0.2)
    return Design(with_response(rng, data, eta, 6), "x0 + x1 + (1 | nest) + (1 | year)")


def reefs(rng):
    data = nested(rng, 432, 2, coast=3, reef=18, line=72)
    eta = -1.5 + 0.2 * data["x0"] + effects(rng, data, coast=0.3, reef=0.5)
    return Design(with_response(rng, data, eta, 10), "x0 + x1 + (1 | coast/reef/line)")


def observers(rng):
    data = nested(rng, 360, site=30)
    data = data.assign(month=np.arange(360) % 6, observer=rng.integers(4, size=360))
    eta = 0.2 * data["x0"] + effects(rng, data, site=0.6, month=0.3)
    terms = "x0 + (1 | site) + (1 | month) + (1 | observer)"
    return Design(with_response(rng, data, eta, 15), terms)


def cages(rng):
    data = nested(rng, 300, cage=15, mouse=60)
    eta, presence = (effects(rng, data, cage=sd, mouse=sd) for sd in (0.5, 0.8))
    terms = "x0 + (1 | cage/mouse)"
    return Design(with_response(rng, data, eta - 3, 30, presence + 0.7), terms, terms)


def runs(rng):
    data = nested(rng, 480, subject=80).assign(run=rng.integers(6, size=480))
    eta, presence = (effects(rng, data, run=sd / 2, subject=sd) for sd in (0.6, 1.2))
    terms = "x0 + (1 | subject) + (1 | run)"
    return Design(with_response(rng, data, eta - 3, 25, presence + 0.5), terms, terms)


def farms(rng):
    data = nested(rng, 576, county=6, farm=24, field=96)
    eta = effects(rng, data, county=0.2, farm=0.4, field=0.3) - 1
    presence = 1 + effects(rng, data, farm=0.8, field=0.5)
    terms = "x0 + (1 | county/farm/field)"
    return Design(with_response(rng, data, eta, 8, presence), terms, terms)


def _answers(rng, terms):
    """28 people answer 8 items, nearly always with yes, and differ in little else."""
    data = nested(rng, 896, 0, subject=28).assign(item=np.arange(896) % 8)
    data = data.assign(a=np.arange(896) // 8 % 2 - 0.5, b=np.arange(896) // 16 % 2 - 0.5)
    eta = 3.2 + 0.8 * data["a"] + effects(rng, data, subject=0.7) * (1 + data["a"])
    eta += effects(rng, data, item=0.3)
    data = data.assign(y=1 * (rng.random(896) < expit(eta))).sample(859, random_state=rng)
    return Design(
        data, f"a * b + {terms}", options={"family": "binomial"}, r_family="binomial"
    )


def maximal(rng):
    return _answers(rng, "(1 + a * b | subject) + (1 + b | item)")


def pruned(rng):
    return _answers(rng, "(1 + a | subject) + (1 | item) + (0 + b | item)")


def litters(rng):
    """Counts above zero, with two slopes that do not vary."""
    data = nested(rng, 1021, 2, subject=171)
    mean = np.exp(1.6 + 0.2 * data["x0"] + effects(rng, data, subject=0.4))
    data["y"] = rng.poisson(mean * rng.gamma(5, 0.2, 1021))
    return Design(
        data[data["y"] > 0],
        "x0 + x1 + (1 | subject) + (0 + x0 | subject) + (0 + x1 | subject)",
        options={"family": "negbin", "zeros": "hurdle"},
        r_family="truncated_nbinom2",
    )


def _successes(rng, data, eta, terms):
    data = data.assign(n=1 + rng.poisson(12, len(data)))
    data["y"] = rng.binomial(data["n"], expit(eta))
    return Design(
        data, terms, None, False, "cbind(y, n - y)", {"family": "binomial"}, "binomial"
    )


def huts(rng):
    """Seven sleepers take turns in seven huts, with an effect for each night."""
    data = nested(rng, 343, hut=7, night=343).assign(sleeper=np.arange(343) % 7)
    eta = 0.4 * data["x0"] - 0.7 + effects(rng, data, hut=0.3, sleeper=0.2, night=0.7)
    return _successes(rng, data, eta, "x0 + (1 | hut) + (1 | sleeper) + (1 | night)")


def experiments(rng):
    data = nested(rng, 288, experiment=2, unit=36)
    eta = 0.5 * data["x0"] + effects(rng, data, unit=0.6)
    return _successes(
        rng, data, eta, "x0 + (1 | experiment) + (1 | unit) + (0 + x0 | unit)"
    )


SINGULAR = [maximal, litters, huts, pruned, experiments]
BY_ML = [meadows, leaves, ratings, blocks, nests, reefs, observers, cages, runs, farms]
BY_REML = [meadows, blocks, nests, cages]
