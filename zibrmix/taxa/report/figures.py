"""The plots of one taxon in a report: which variables they show, and their shapes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from zibrmix._arrays import Array
from zibrmix.exceptions import ZIBRError
from zibrmix.families.base import HURDLE
from zibrmix.families.parts import ABUNDANCE, PREDICTORS, PRESENCE
from zibrmix.families.supports import PROPORTIONS
from zibrmix.formula.dates import as_times, in_days, is_time
from zibrmix.formula.specification import Dataset, Specification
from zibrmix.formula.structure import find_structure
from zibrmix.inference.fit import Fit
from zibrmix.inference.prediction.predictor import Predictor
from zibrmix.inference.prediction.response import Response
from zibrmix.report import sketches
from zibrmix.report.plots import GROUP_COLOURS
from zibrmix.taxa.analysis import fit_abundance
from zibrmix.taxa.study import Study

_MOST_COLOURS = 6
_N_DRAWS = 100


@dataclass(frozen=True)
class Figure:
    """Abundance and presence against one variable, coloured by another."""

    abundance: sketches.Sketch | None
    presence: sketches.Sketch | None
    coloured_by: str | None
    legend: list[str]
    classes: list[str]  # of the style sheet, for the colour of each level


def taxon_figures(
    study: Study,
    taxon: Any,
    proportions: Array,
    estimates: Mapping[str, float],
    terms: Sequence[str],
    tested_in: str | None,
) -> list[Figure]:
    """Draw a taxon's data and fit for each term, and no view twice.

    ``tested_in`` is the family in which its abundance was tested.
    """
    spec, dataset = study.for_taxon(taxon, proportions)
    shares, title = _as_shares(study, spec, dataset, dataset.y)
    logits, chances = np.full((2, len(shares)), np.nan)
    if any(name.startswith(f"{ABUNDANCE}_") for name in estimates):
        fit = fit_abundance(spec, dataset, study.settings, tested_in or spec.family.name)
        logits, chances = expected_points(study, fit)
    if spec.options.zero_part == HURDLE:
        chances = fitted_presence(spec, dataset, estimates)
    views = dict.fromkeys(_choose_view(spec, dataset, term) for term in terms)
    figures = []
    for x, by in views:
        if x is None:
            continue
        colours, legend = (None, []) if by is None else _codes(spec, dataset, by)
        if _is_discrete(spec, dataset, x):
            axis = sketches.level_axis(x, *_codes(spec, dataset, x), colours)
        else:
            if colours is None:
                colours = np.zeros(len(dataset.y), dtype=int)
            label, values = _as_numbers(x, dataset.columns[x])
            axis = sketches.numeric_axis(label, values, colours)
        presence = None
        if not dataset.y.all():
            presence = sketches.presence_sketch(axis, dataset.y, chances)
        abundance = sketches.abundance_sketch(axis, shares, logits, title)
        figures.append(Figure(abundance, presence, by, legend, _classes(spec, dataset, by)))
    return figures


def _as_shares(
    study: Study, spec: Specification, dataset: Dataset, y: Array
) -> tuple[Array, str]:
    """Return a response as the shares that are plotted, and what to call them."""
    if not spec.family.support.is_discrete:
        return y, "Abundance where present"
    assert study.reads is not None
    depths = study.reads.depths[dataset.positions]
    shares = np.clip(y, 0.5, depths - 0.5) / depths
    if spec.options.zero_part == HURDLE:
        return shares * (y > 0), "Abundance where present"
    return shares, "Abundance, with zeros at half a read"


def expected_points(study: Study, fit: Fit) -> tuple[Array, Array]:
    """Return the logit at which the model expects each row's point, and P(y > 0).

    Both are for the row's own subject. The logit of a mean would float above the points,
    whose average is a mean of logits.
    """
    response = Predictor(fit, None, "mean", "subject", parts=PREDICTORS).response()
    rng, totals = np.random.default_rng(0), np.zeros((3, response.n_rows))
    for _ in range(_N_DRAWS):
        y = response.draw(rng)
        shares = _as_shares(study, fit.spec, fit.data, y)[0]
        is_shown = PROPORTIONS.is_interior(shares)
        totals += [logit(np.where(is_shown, shares, 0.5)), is_shown, y > 0]
    logits, n_shown, n_positive = totals
    fallback = response.eta[ABUNDANCE]
    return np.where(
        n_shown > 0, logits / np.maximum(n_shown, 1), fallback
    ), n_positive / _N_DRAWS


def fitted_presence(
    spec: Specification, dataset: Dataset, estimates: Mapping[str, float]
) -> Array:
    """Return each row's chance of presence from the stored estimates, without a refit."""
    has_abundance = any(name.startswith(f"{ABUNDANCE}_") for name in estimates)
    structure = find_structure(spec, dataset, with_abundance=has_abundance)
    if list(estimates) != structure.names:
        raise ZIBRError("The stored estimates are not those of this taxon's model.")
    linear = structure.layout.to_linear(np.array(list(estimates.values())))
    response = Response(structure.layout, linear, structure.problem(dataset).design, None)
    return response.value(PRESENCE)


def _classes(spec: Specification, dataset: Dataset, by: str | None) -> list[str]:
    """Give each variable's levels colours of their own, as far as there are enough."""
    first = 0
    for name in spec.variables() if by else []:
        n_levels = dataset.columns[name].nunique()
        if name == by:
            return [f"c{(first + k) % len(GROUP_COLOURS)}" for k in range(n_levels)]
        first += n_levels * (
            n_levels <= _MOST_COLOURS and _is_discrete(spec, dataset, name)
        )
    return [""]


def _as_numbers(name: str, column: pd.Series) -> tuple[str, Array]:
    """Return an axis's label and values, with dates counted from the first."""
    values = in_days(column).to_numpy(float)
    if not is_time(column):
        return name, values
    if as_times(column).dtype.kind == "m":
        return f"{name}, in days", values
    return f"{name}, in days from {as_times(column).min():%Y-%m-%d}", values - values.min()


def _choose_view(
    spec: Specification, dataset: Dataset, label: str
) -> tuple[str | None, str | None]:
    """Return the variable along the axis, and the one that colours."""
    fixed = [name for name in PREDICTORS if name in spec.recipes]
    terms = [t for name in fixed for t in spec.recipes[name].terms if t.label == label]
    own = [v for term in terms for key in term.factors for v in spec.factors[key].variables]
    if not own:
        return None, None
    numeric = [name for name in own if not _is_discrete(spec, dataset, name)]
    x = numeric[0] if numeric else own[-1]
    candidates = [*own, *spec.variables(fixed)] if numeric else own
    for name in candidates:
        is_few = dataset.columns[name].nunique() <= _MOST_COLOURS
        if name != x and is_few and _is_discrete(spec, dataset, name):
            return x, name
    return x, None


def _is_discrete(spec: Specification, dataset: Dataset, name: str) -> bool:
    column = dataset.columns[name]
    n_values = column.nunique()
    if not (column.dtype.kind in "iuf" or is_time(column)) or n_values <= 2:
        return True
    return any(
        factor.variables == (name,) and len(factor.levels or ()) == n_values
        for factor in spec.factors.values()
    )


def _codes(spec: Specification, dataset: Dataset, name: str) -> tuple[Array, list[str]]:
    """Return each row's level and their labels, in the model's order if it has one."""
    codes, values = pd.factorize(dataset.columns[name], sort=True)
    labels = [str(value) for value in values]
    for factor in spec.factors.values():
        levels = [str(level) for level in factor.levels or ()]
        if factor.variables == (name,) and sorted(levels) == sorted(labels):
            return np.array([levels.index(label) for label in labels])[codes], levels
    return codes, labels
