"""Simulated data. Nothing here was measured on anyone."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._checks import check_choice, check_count, make_rng
from zibrmix.exceptions import ZIBRError
from zibrmix.families import find_family
from zibrmix.families.base import NO_ZERO_PART, Family
from zibrmix.families.parts import CUT_LOWER, CUT_UPPER, POWER, PRECISION
from zibrmix.inference.prediction.response import draw_response

__all__ = ["load_example", "load_example_study", "simulate_data"]

_SIMULATED = "Simulated by zibrmix; not real measurements."


def simulate_data(
    n_subjects: int = 100,
    n_visits: int = 5,
    *,
    abundance: Mapping[str, float] | None = None,
    presence: Mapping[str, float] | None = None,
    family: str = "beta",
    zeros: str | None = None,
    phi: float | None = None,
    sigma: float | None = None,
    theta: float | None = None,
    dispersion: float | None = None,
    shape: float | None = None,
    power: float | None = None,
    cut_lower: float | None = None,
    cut_upper: float | None = None,
    trials: int = 20,
    sd_abundance: float = 0.5,
    sd_presence: float = 0.7,
    correlation: float = 0.0,
    sd_slope: float = 0.0,
    slope_correlation: float = 0.0,
    dropout: float = 0.0,
    rng: Any = 0,
) -> pd.DataFrame:
    """Simulate a two-arm longitudinal study. The defaults are the paper's Setting 2.

    Parameters
    ----------
    n_subjects, n_visits : int
        The second half of the subjects is treated. Time runs evenly from 0 to 1.
    abundance, presence : dict, optional
        Coefficients of ``"Intercept"``, ``"treat"``, ``"time"`` and ``"treat:time"``;
        those left out are zero. The default is ``{"Intercept": -0.5, "treat": 0.5}``.
    family, zeros : str
        As in :meth:`ZIBRMixed.from_formula`. Counts have a presence part only if
        ``zeros`` is ``"inflate"`` or ``"hurdle"``.
    phi, sigma, theta, dispersion, shape, power, cut_lower, cut_upper : float, optional
        Whichever of these the family has; by default 6.4, 1, 2, 2, 2, 1.5, -2 and 2.
    trials : int
        Each row's number of trials, in a family that has them.
    sd_abundance, sd_presence, correlation : float
        Standard deviations of the two random intercepts, and their correlation.
    sd_slope, slope_correlation : float
        Standard deviation of a random slope on time in the abundance part, and its
        correlation with that part's intercept.
    dropout : float
        The share of rows to remove at random.
    rng : int, numpy.random.Generator or None
        The default is a fixed seed.

    Returns
    -------
    pandas.DataFrame
        The columns ``subject``, ``treat``, ``time`` and ``y``, and any ``trials``.
    """
    check_count("n_subjects", n_subjects, 1)
    check_count("n_visits", n_visits, 1)
    law = find_family(family)
    given = {
        "phi": phi,
        "sigma": sigma,
        "theta": theta,
        "dispersion": dispersion,
        "shape": shape,
        POWER: power,
    }
    constants = _constant_predictors(
        law, given | {CUT_LOWER: cut_lower, CUT_UPPER: cut_upper}
    )
    zeros = law.default_zeros(has_bar=False) if zeros is None else zeros
    check_choice("zeros", zeros, law.zeros)
    if min(sd_abundance, sd_presence, sd_slope) < 0 or not 0 <= dropout < 1:
        raise ZIBRError("Standard deviations cannot be negative, and dropout is in [0, 1).")
    has_presence = zeros != NO_ZERO_PART
    if presence is not None and not has_presence:
        raise ZIBRError(f"family={family!r} has no presence part with zeros='none'.")
    check_count("trials", trials, 1)
    if not (abs(correlation) <= 1 and abs(slope_correlation) <= 1):
        raise ZIBRError("Correlations must be between -1 and 1.")
    generator: Any = rng if isinstance(rng, np.random.RandomState) else make_rng(rng)
    subject = np.repeat(np.arange(n_subjects), n_visits)
    treat, time = (
        (subject >= n_subjects // 2).astype(int),
        np.tile(np.linspace(0, 1, n_visits), n_subjects),
    )
    columns = {
        "Intercept": np.ones(len(time)),
        "treat": treat,
        "time": time,
        "treat:time": treat * time,
    }

    def fixed(coefficients: Mapping[str, float] | None) -> Any:
        coefficients = (
            {"Intercept": -0.5, "treat": 0.5} if coefficients is None else coefficients
        )
        for name in coefficients:
            check_choice("A coefficient's name", name, tuple(columns))
        return sum(value * columns[name] for name, value in coefficients.items())

    z = generator.standard_normal((3, n_subjects))[:, subject]
    slope = sd_slope * (slope_correlation * z[0] + np.sqrt(1 - slope_correlation**2) * z[2])
    eta = {
        "abundance": fixed(abundance) + sd_abundance * z[0] + slope * time,
        "presence": fixed(presence)
        + sd_presence * (correlation * z[0] + np.sqrt(1 - correlation**2) * z[1]),
        **{name: np.full(len(time), value) for name, value in constants.items()},
    }
    if not has_presence:
        eta["presence"] = np.full(len(time), np.inf)
    totals = np.full(len(time), trials) if law.support.has_trials else None
    data = pd.DataFrame(
        {
            "subject": subject,
            "treat": treat,
            "time": time,
            "y": draw_response(law.parts(zeros)[0], eta, totals, generator),
        }
    )
    if totals is not None:
        data["trials"] = totals
    kept = np.sort(generator.permutation(len(data))[round(dropout * len(data)) :])
    data = data.iloc[kept].reset_index(drop=True)
    data.attrs["source"] = _SIMULATED
    return data


def _constant_predictors(
    family: Family, given: dict[str, float | None]
) -> dict[str, float]:
    """Return the predictors of the family's parameters, from their arguments."""
    names = [parameter.name for parameter in family.parameters]
    for name in (name for name in given if given[name] is not None and name not in names):
        takes = " and ".join(names) or "no such parameter"
        raise ZIBRError(f"family={family.name!r} takes {takes}, not {name}.")
    constants = {PRECISION: np.inf}
    for parameter in family.parameters:
        value = given[parameter.name]
        if parameter.predictor == PRECISION and value is not None and not value > 0:
            raise ZIBRError(f"{parameter.name} must be positive.")
        if parameter.predictor == POWER and value is not None and not 1 < value < 2:
            raise ZIBRError("power must be between 1 and 2.")
        natural = parameter.example if value is None else value
        constants[parameter.predictor] = float(parameter.to_linear(natural))
    if family.cuts and not constants[CUT_LOWER] < constants[CUT_UPPER]:
        raise ZIBRError("cut_lower must be below cut_upper.")
    return constants


def load_example() -> pd.DataFrame:
    """Return a simulated trial: one taxon in 60 subjects at up to 6 visits.

    Treatment raises presence by 1.0 and abundance by 0.6 on the logit scale, and time
    raises abundance by 0.5. Age and site have no effect.

    Returns
    -------
    pandas.DataFrame
        The columns ``subject``, ``treat``, ``time``, ``age``, ``site`` and ``y``.
    """
    # RandomState's streams never change, so the example is the same in every NumPy.
    state = np.random.RandomState(7)
    data = simulate_data(
        60,
        6,
        abundance={"Intercept": -2.5, "treat": 0.6, "time": 0.5},
        presence={"Intercept": 0.2, "treat": 1.0},
        phi=15,
        sd_presence=1.2,
        dropout=0.1,
        rng=state,
    )
    subject = data["subject"].to_numpy()
    data.insert(3, "age", state.randint(20, 70, 60)[subject])
    data.insert(4, "site", np.array(["east", "north", "west"])[subject % 3])
    data["subject"] = [f"S{number + 1:02}" for number in subject]
    return data


def load_example_study() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a simulated study of 12 taxa, of which the first three respond to treatment.

    Returns
    -------
    table : pandas.DataFrame
        Counts, with samples in rows. The last column, ``other``, has the remaining reads.
    metadata : pandas.DataFrame
        Each sample's ``subject``, ``treat`` and ``time``.
    """
    state, depth = np.random.RandomState(11), 100_000
    studies = [
        simulate_data(
            40,
            5,
            abundance={"Intercept": -4.0, "treat": effect},
            presence={"Intercept": 0.7, "treat": effect},
            phi=80,
            rng=state,
        )
        for effect in [1.0, -1.0, 0.8, *[0.0] * 9]
    ]
    names = pd.Index([f"sample{number + 1:03}" for number in range(200)], name="sample")
    table = pd.DataFrame(
        {
            f"taxon{i:02}": np.ceil(s["y"] * depth).astype(int)
            for i, s in enumerate(studies, 1)
        }
    )
    table["other"] = depth - table.sum(axis=1)
    table.attrs["source"] = _SIMULATED
    return table.set_axis(names), studies[0].drop(columns="y").set_axis(names)


def load_example_course() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a simulated study of 8 taxa in 40 infants, sampled over two years.

    All taxa rise and level off. After a Caesarean, the first is a tenth as abundant at
    month 5 and then catches up, and the second is three times as abundant throughout.

    Returns
    -------
    table : pandas.DataFrame
        Counts, with samples in rows. The last column, ``other``, has the remaining reads.
    metadata : pandas.DataFrame
        Each sample's ``infant``, ``delivery`` and ``month``.
    """
    state, depth, n_taxa = np.random.RandomState(6), 20_000, 8
    infant, visit = np.divmod(np.arange(40 * 8), 8)
    month = np.round(3 * (visit + state.random_sample(len(visit))), 1)
    is_caesarean = infant % 2 == 1
    logs = -9 + 2 * (1 - np.exp(-month / 5))[:, None]
    logs = logs + state.normal(0, 0.7, (40, n_taxa))[infant]
    logs[is_caesarean, 0] -= np.log(10) * np.exp(-(((month[is_caesarean] - 5) / 7) ** 2))
    logs[is_caesarean, 1] += np.log(3)
    counts = state.poisson(depth * np.exp(logs) * state.gamma(0.7, 1 / 0.7, logs.shape))
    names = pd.Index([f"sample{k + 1:03}" for k in range(len(month))], name="sample")
    table = pd.DataFrame(counts, names, [f"taxon{k + 1:02}" for k in range(n_taxa)])
    table["other"] = depth - table.sum(axis=1)
    table.attrs["source"] = _SIMULATED
    columns = {
        "infant": [f"I{number + 1:02}" for number in infant],
        "delivery": np.where(is_caesarean, "caesarean", "vaginal"),
        "month": month,
    }
    return table, pd.DataFrame(columns, names)
