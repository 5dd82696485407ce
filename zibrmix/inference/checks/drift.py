"""Whether subjects drift over time, and what a fitted serial process amounts to."""

from functools import cache, partial

import numpy as np
import pandas as pd
from scipy.special import ndtri

from zibrmix._arrays import Array
from zibrmix._notes import ADVICE, Note
from zibrmix.estimation.covariance.serial import SerialTerm
from zibrmix.estimation.random_terms import finest
from zibrmix.exceptions import DataError
from zibrmix.families.base import HURDLE, INFLATE
from zibrmix.families.parts import ABUNDANCE, PRESENCE
from zibrmix.formula import frames
from zibrmix.formula.dates import in_days, is_time
from zibrmix.formula.steps import time_name
from zibrmix.inference.fit import Fit
from zibrmix.inference.prediction.response import Response

_FEWEST_TIMES = 4  # of a subject, for it to show drift beside its own level
_FEWEST_SUBJECTS = 6
_CLEAR_DRIFT = 3.0  # a t statistic over the subjects
_LEAST_EXCESS = 0.1  # of the correlation between neighbours
_N_DRAWS = 30
_MOST_ROWS = 50_000  # beyond, a summary would be slowed by looking for drift


def read_times(fit: Fit, time: object) -> Array | None:
    """Return the rows' times: those given, or those of the model's own process."""
    if time is None:
        return next(iter(fit.problem.design.times.values()), None)
    if not fit.data.groupings:
        raise DataError(
            "A check of serial correlation needs groups, the subject of each row."
        )
    if isinstance(time, str):
        if time not in fit.data.columns:
            raise DataError(
                f"The model does not use {time!r}, so pass its values: time=data[{time!r}]."
            )
        values = fit.data.columns[time]
    elif (
        isinstance(time, pd.Series) and time.index.is_unique and len(time) > len(fit.data.y)
    ):
        values = time.reindex(fit.data.index)
    else:
        values = frames.as_vector(time, fit.data.index, "time")
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.cat.codes.where(values.notna())
    numbers = pd.to_numeric(in_days(values), errors="coerce").to_numpy(float)
    if np.isnan(numbers).any():
        raise DataError("time must be numbers, dates or ordered levels, with none missing.")
    return numbers


def neighbour_products(scores: Array, codes: Array, times: Array) -> tuple[Array, Array]:
    """Return each subject's products of successive scores, and the sum of their squares.

    Scores are taken about the subject's mean. The products are in excess of what another
    order would give. Tied rows are averaged, and those with NaN left out.
    """
    known = ~np.isnan(scores)
    pairs, point = np.unique(np.c_[codes, times][known], axis=0, return_inverse=True)
    point, owners = point.ravel(), pairs[:, 0].astype(int)
    values, n = np.bincount(point, scores[known]) / np.bincount(point), codes.max() + 1
    sizes = np.maximum(np.bincount(owners, minlength=n), 1)
    values -= (np.bincount(owners, values, n) / sizes)[owners]
    products = values[1:] * values[:-1] * (owners[1:] == owners[:-1])
    squares = np.bincount(owners, values**2, n) * (sizes > 2)
    return np.bincount(owners[1:], products, n) * (sizes > 2) + squares / sizes, squares


def serial_correlation(residuals: Array, codes: Array, times: Array) -> float:
    """Return that of quantile residuals' normal scores, which is near 0 without drift."""
    products, squares = neighbour_products(ndtri(residuals), codes, times)
    return float(products.sum() / max(squares.sum(), 1e-300))


def drift_notes(fit: Fit) -> list[Note]:
    """Say if subjects clearly drift along a variable of a model that lets none do so."""
    layout, data = fit.layout, fit.dataset
    if (
        data is None
        or not data.groupings
        or layout.serial_terms
        or len(data.y) > _MOST_ROWS
    ):
        return []
    if fit.spec.options.formula is None or ABUNDANCE not in layout.sizes:
        return []
    codes = data.groupings[finest(data.groupings)].codes
    found, scores = [], cache(partial(_residual_scores, fit))
    for name in fit.spec.variables([ABUNDANCE]):
        column = data.columns.get(name)
        if not isinstance(column, pd.Series) or len(column) != len(codes):
            continue
        if column.dtype.kind not in "iuf" and not is_time(column):
            continue
        times = in_days(column).to_numpy(float)
        if len(np.unique(times)) < _FEWEST_TIMES:
            continue
        products, squares = neighbour_products(scores(), codes, times)
        # Each subject counts about equally, so that a wild one does not decide.
        shares = products[squares > 0] / np.sqrt(squares[squares > 0])
        if (
            len(shares) >= _FEWEST_SUBJECTS
            and products.sum() > _LEAST_EXCESS * squares.sum()
        ):
            found.append(
                (shares.mean() / max(shares.std(ddof=1), 1e-300) * len(shares) ** 0.5, name)
            )
    statistic, name = max(found, default=(0.0, ""))
    if statistic < _CLEAR_DRIFT:
        return []
    zeros = ", zeros='hurdle'" * (layout.zeros == INFLATE)
    text = (
        f"Subjects drift: rows that are close in {name} are more alike than the model "
        "allows, so the Wald p-values may be too small. To allow for that, call "
        f"results.update(serial={name!r}{zeros})."
    )
    return [Note(ADVICE, text)]


def _residual_scores(fit: Fit) -> Array:
    """Return where each row falls among draws with its subject's effects, less a half.

    Under the model these have a mean of zero in every row, whatever the family. A hurdle's
    zeros say nothing of abundance, and get NaN.
    """
    problem, rng = fit.problem, np.random.default_rng(fit.settings.seed)
    z = np.zeros((len(problem.y), fit.layout.q))
    for each in (p for p in fit.solution.posteriors if p.effects):
        z[:, each.effects] = each.means[problem.groupings[each.grouping].codes]
    response = Response(fit.layout, fit.solution.linear, problem.design, z)
    if is_hurdle := fit.layout.zeros == HURDLE:
        response.eta[PRESENCE] = np.full(len(z), np.inf)
    signs = [np.sign(problem.y - response.draw(rng)) for _ in range(_N_DRAWS)]
    return np.where(is_hurdle & (problem.y == 0), np.nan, np.mean(signs, axis=0) / 2)


def is_without_variance(fit: Fit, term: SerialTerm) -> bool:
    """Tell whether a process's standard deviation is estimated at zero."""
    return not fit.params[fit.layout.sd_position(term)]


def process_notes(fit: Fit) -> list[Note]:
    """Give each process's half-life, or name the limit that it has reached."""
    notes = []
    for term in fit.layout.serial_terms:
        j, name = fit.layout.rho_position(term), term.rho.name
        linear = fit.solution.linear[j]
        if is_without_variance(fit, term):
            text = (
                f"The {term.part} part has no serial variance: its subjects drift no more "
                f"than chance explains. The fit is valid. {name} is undefined, and is 0."
            )
        elif fit.takes_binary_noise(term):
            text = (
                f"The serial process takes all the noise of the {term.part} part, so its "
                "standard deviation is held at its limit. The tests are valid, but the "
                "part's coefficients grow with it: for odds ratios, leave it out there."
            )
            notes.append(Note("unidentified", text))
            continue
        elif linear == term.rho.at_zero:
            text = (
                f"{name} is at its limit of 0: the process has no memory, and acts as a "
                "random effect for each time. The fit is valid."
            )
            if term.part == PRESENCE:
                text += " But it rescales the coefficients, so leave it out of presence."
        elif linear == term.rho.at_one:
            text = (
                f"{name} is at its limit of 1: the process does not change, and acts as a "
                "random intercept. The fit is valid."
            )
        else:
            half_life = f"{term.rho.half_life(linear):.3g} {_unit_of_time(fit, term)}"
            text = f"The serial correlation in {term.part} has a half-life of {half_life}."
            notes.append(Note("remark", text))
            continue
        notes.append(Note("boundary", text))
    return notes


def _unit_of_time(fit: Fit, term: SerialTerm) -> str:
    factor = fit.spec.factors[fit.spec.recipes[term.design_name].factors[0]]
    # A fit that was saved in format 4 keeps its time as a factor.
    if factor.levels is not None or factor.name != time_name(factor.name):
        return f"steps of {time_name(factor.name)}"
    column = fit.dataset.columns.get(factor.name) if fit.dataset else None
    return "days" if column is not None and is_time(column) else f"units of {factor.name}"
