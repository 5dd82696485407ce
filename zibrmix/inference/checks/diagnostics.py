"""Residuals from simulation, checks of fit, and the influence of each subject."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from zibrmix._arrays import Array
from zibrmix._checks import check_count, make_rng
from zibrmix.estimation.random_terms import finest
from zibrmix.exceptions import DataError
from zibrmix.families.supports import NUMBERS
from zibrmix.inference.checks.drift import read_times, serial_correlation
from zibrmix.inference.fit import Fit
from zibrmix.inference.hypotheses.units import unit_labels
from zibrmix.inference.prediction.response import simulate

_LONGEST_LAG, _FEWEST_PAIRS = 10, 10


def _simulate(fit: Fit, rng: np.random.Generator) -> Array:
    return simulate(fit.problem, fit.solution.linear, rng)


def quantile_residuals(fit: Fit, n_sim: int, rng: Any) -> pd.Series:
    """Return where each response falls among simulated ones, with ties broken at random."""
    check_count("n_sim", n_sim, 1)
    generator, y = make_rng(rng), fit.data.y
    below, tied = np.zeros(len(y)), np.ones(len(y))
    for _ in range(n_sim):
        drawn = _simulate(fit, generator)
        below += drawn < y
        tied += drawn == y
    residuals = (below + tied * generator.random(len(y))) / (n_sim + 1)
    return pd.Series(residuals, fit.data.index, name="quantile_residual")


def _distance_from_uniform(values: Array) -> float:
    ordered, n = np.sort(values), max(len(values), 1)
    return float(
        np.abs(ordered - (np.arange(len(ordered)) + 0.5) / n).max(initial=0) + 0.5 / n
    )


def _ranks(samples: Array, inside: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Place each sample among the others, row by row: among all, and the non-zero ones."""
    order = np.lexsort((rng.random(samples.shape), samples), axis=0)
    ranks = np.argsort(order, axis=0) + rng.random(samples.shape)
    zeros = ((samples == 0) & ~inside).sum(axis=0)
    among_inside = (ranks - zeros) / np.maximum(inside.sum(axis=0), 1)
    return ranks / len(samples), np.where(inside, among_inside, np.nan)


def _dispersion(residuals: Array, codes: Array) -> float:
    """Return the variance within groups of the residuals' normal scores."""
    rows = ~np.isnan(residuals)
    scores, codes = ndtri(residuals[rows]), codes[rows]
    counts = np.bincount(codes, minlength=1)
    scores -= (np.bincount(codes, scores, minlength=1) / np.maximum(counts, 1))[codes]
    return float(scores @ scores / max(len(codes) - np.count_nonzero(counts), 1))


def residual_checks(fit: Fit, n_sim: int, rng: Any, time: Any = None) -> pd.DataFrame:
    """Compare statistics of the data with those of whole simulated data sets.

    Rows of a subject are dependent, so tests for independent residuals would reject far
    too often; the simulations give the right reference.
    """
    check_count("n_sim", n_sim, 19)
    generator, problem, times = make_rng(rng), fit.problem, read_times(fit, time)
    samples = np.array([problem.y, *(_simulate(fit, generator) for _ in range(n_sim))])
    codes = np.zeros(len(problem.y), dtype=int)
    if fit.data.groupings:
        codes = max(problem.groupings, key=lambda grouping: len(grouping.levels)).codes
    overall, non_zero = _ranks(
        samples, fit.layout.family.support.is_interior(samples), generator
    )
    statistics = {
        "uniformity": [_distance_from_uniform(row) for row in overall],
        "uniformity_non_zero": [
            _distance_from_uniform(row[~np.isnan(row)]) for row in non_zero
        ],
        "zeros": (samples == 0).mean(axis=1),
        "zeros_by_subject": [
            np.var(np.bincount(codes, y == 0) / np.bincount(codes)) for y in samples
        ],
        "dispersion": [_dispersion(row, codes) for row in non_zero],
    }
    if fit.layout.family.support is NUMBERS:
        statistics = {name: statistics[name] for name in ("uniformity", "dispersion")}
    if times is not None:
        # Zeros that come at random would hide the drift of the other values.
        statistics["serial_correlation"] = [
            np.mean([serial_correlation(row, codes, times) for row in rows])
            for rows in zip(overall, non_zero, strict=True)
        ]
    rows = []
    for name, values in statistics.items():
        observed, values = values[0], np.asarray(values)
        above, below = (values >= observed).mean(), (values <= observed).mean()
        pvalue = above if name.startswith("uniformity") else min(1, 2 * min(above, below))
        rows.append((observed, np.median(values[1:]), pvalue))
    return pd.DataFrame(
        rows, pd.Index(list(statistics), name="check"), ["observed", "expected", "pvalue"]
    )


def autocorrelations(fit: Fit, time: Any, n_sim: int, rng: Any) -> pd.DataFrame:
    """Correlate residuals about each subject's mean, in the data and in simulations."""
    check_count("n_sim", n_sim, 19)
    generator, times = make_rng(rng), read_times(fit, time)
    if times is None:
        raise DataError("An autocorrelation needs each row's time.")
    codes = fit.data.groupings[finest(fit.data.groupings)].codes
    samples = np.array([fit.data.y, *(_simulate(fit, generator) for _ in range(n_sim))])
    scores = pd.DataFrame(ndtri(_ranks(samples, samples != 0, generator)[0]).T)
    visits = scores.groupby([codes, times]).mean()
    centred = (visits - visits.groupby(level=0).transform("mean")).to_numpy()
    owners, rows = visits.index.get_level_values(0).to_numpy(), {}
    for lag in range(1, _LONGEST_LAG + 1):
        if (is_pair := owners[lag:] == owners[:-lag]).sum() >= _FEWEST_PAIRS:
            products = (centred[lag:] * centred[:-lag])[is_pair].mean(axis=0)
            observed, *simulated = products / (centred**2).mean(axis=0)
            rows[lag] = [observed, *np.quantile(simulated, [0.025, 0.975])]
    if not rows:
        raise DataError("Too few subjects have rows at two times for an autocorrelation.")
    return pd.DataFrame.from_dict(rows, "index", columns=["observed", "lower", "upper"])


def influence(fit: Fit) -> pd.DataFrame:
    """Tabulate how far each subject moves the estimates."""
    solution, position = fit.solution, fit.problem.unit_grouping
    groupings = (
        fit.problem.groupings if position is None else [fit.problem.groupings[position]]
    )
    influences = fit.leave_one_out()[0]
    gradients = fit.layout.natural_jacobian(solution.linear) @ solution.matrix
    is_coefficient = solution.matrix[fit.is_coefficient].any(axis=0)
    on_coefficients = influences[:, is_coefficient]
    precision = np.linalg.pinv(
        solution.model_covariance[np.ix_(is_coefficient, is_coefficient)]
    )
    distances = ((on_coefficients @ precision) * on_coefficients).sum(axis=1)
    table = pd.DataFrame(
        influences @ gradients.T / fit.with_covariance("nonrobust").bse,
        unit_labels(fit.data),
        fit.names,
    )
    table.insert(0, "cooks_distance", distances / max(is_coefficient.sum(), 1))
    table.insert(
        0, "n_rows", np.concatenate([np.bincount(each.codes) for each in groupings])
    )
    return table


def variance_inflation(fit: Fit) -> pd.DataFrame:
    """Tabulate Fox and Monette's (1992) generalised factors, in each part."""
    model_based, rows = fit.with_covariance("nonrobust"), {}
    for part in fit.layout.sizes:
        recipe = fit.spec.recipes[part]
        terms = {
            term: fit.structure.parameters(part, recipe.positions(term))
            for term in recipe.terms
            if term.factors
        }
        used = [j for own in terms.values() for j in own]
        is_known = not np.isnan(model_based.bse[used]).any()
        for term, own in terms.items():
            sets = own, [j for j in used if j not in own], used
            logs = [
                np.linalg.slogdet(model_based.covariance[np.ix_(s, s)])[1] for s in sets
            ]
            factor = np.exp(logs[0] + logs[1] - logs[2]) if is_known else np.nan
            if len(own) < len(term.columns):
                factor = np.inf  # a collinear column was dropped
            rows[term.label, part] = factor, len(own), factor ** (0.5 / max(len(own), 1))
    keys = sorted(rows)
    index = pd.MultiIndex.from_tuples(keys, names=["term", "part"])
    return pd.DataFrame([rows[key] for key in keys], index, ["vif", "df", "vif_adjusted"])
