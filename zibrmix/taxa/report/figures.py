"""The plots of one taxon in a report: which variables they show, and their shapes."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import logit

from zibrmix._arrays import Array
from zibrmix._wording import join_words
from zibrmix.estimation.random_terms import finest
from zibrmix.families.base import HURDLE
from zibrmix.families.parts import ABUNDANCE, PREDICTORS, PRESENCE
from zibrmix.families.supports import AMOUNTS, NUMBERS, PROPORTIONS
from zibrmix.formula.dates import as_times, from_days, in_days, is_time
from zibrmix.formula.specification import Dataset, Specification
from zibrmix.inference.fit import Fit
from zibrmix.inference.hypotheses.terms import variables_of
from zibrmix.inference.prediction.predictor import Predictor
from zibrmix.inference.prediction.response import Response
from zibrmix.inference.prediction.rows import make_rows
from zibrmix.report import sketches
from zibrmix.report.curves import shown_range
from zibrmix.report.plots import GROUP_COLOURS
from zibrmix.report.ratios import Curve, list_curves, measure_titles
from zibrmix.report.sketches import Fits
from zibrmix.taxa.baseline import BASELINE
from zibrmix.taxa.study import Study
from zibrmix.taxa.taxon import Taxon

_MOST_COLOURS = 6
_N_DRAWS = 100
_CURVE_POINTS, _MOST_AVERAGED_ROWS = 16, 100


@dataclass(frozen=True)
class Figure:
    """Abundance and presence against one variable, coloured by another."""

    abundance: sketches.Sketch | None
    presence: sketches.Sketch | None
    coloured_by: str | None
    legend: list[str]
    classes: list[str]  # of the style sheet, for the colour of each level


def taxon_figures(taxon: Taxon, fit: Fit | None, terms: Sequence[str]) -> list[Figure]:
    """Draw a taxon's data and the fit that was tested for each term, and no view twice."""
    study, spec, dataset = taxon.study, taxon.spec, taxon.dataset
    heights, title = _as_points(study, spec, dataset, slice(None), dataset.y)
    model = _Model(study, spec, dataset, fit, ~np.isnan(heights))
    subjects = dataset.groupings_or_rows[finest(dataset.groupings_or_rows)].codes
    figures = []
    has_variables = {h.term for h in study.hypotheses if variables_of(study.spec, h)}
    for x, by in dict.fromkeys(_choose_view(study, t) for t in terms if t in has_variables):
        colours, legend = (None, []) if by is None else _codes(spec, dataset, by)
        if _is_discrete(spec, dataset, x):
            axis = sketches.level_axis(x, *_codes(spec, dataset, x), colours)
            logits, chances = model.in_bins(axis)
        else:
            if colours is None:
                colours = np.zeros(len(dataset.y), dtype=int)
            label, values = _as_numbers(x, dataset.columns[x])
            axis = sketches.numeric_axis(label, values, colours)
            logits, chances = model.along(axis, x, values)
        presence = None
        if not dataset.y.all() and spec.family.support is not NUMBERS:
            presence = sketches.presence_sketch(axis, dataset.y, chances)
        abundance = sketches.abundance_sketch(
            axis, heights, logits, title, _unit(spec, dataset), subjects
        )
        figures.append(Figure(abundance, presence, by, legend, _classes(spec, dataset, by)))
    return figures


def effect_sketches(
    spec: Specification, curve: Curve, effects: pd.DataFrame
) -> list[sketches.Sketch]:
    """Draw one taxon's difference curve in each measure that has it."""
    columns = ["estimate", "ci_lower", "ci_upper", "band_lower", "band_upper"]
    rows, found = curve.rows(effects).dropna(subset=columns[:3]), []
    for measure, title in measure_titles(spec).items():
        if len(own := rows[rows["measure"] == measure]):
            label, x = _as_numbers(curve.along, own["at"])
            axis = sketches.numeric_axis(label, x, np.zeros(len(x), dtype=int))
            logs = own[columns].to_numpy(float).T
            shown, as_ratios = shown_range(spec, own), spec.family.has_ratios
            found.append(sketches.effect_sketch(title, axis, x, logs, shown, as_ratios))
    return found


@dataclass(frozen=True)
class _Model:
    """Where one taxon's model expects its points, and its share of samples with it."""

    study: Study
    spec: Specification
    dataset: Dataset
    fit: Fit | None
    is_shown: Array  # the rows that have a point

    def in_bins(self, axis: sketches.Axis) -> tuple[Fits, Fits]:
        """Average over the rows of each level."""
        logits, chances = self._expected(np.arange(len(self.is_shown)), {})
        return (
            sketches.binned_fits(axis, self.is_shown, logits),
            sketches.binned_fits(axis, np.ones_like(self.is_shown), chances),
        )

    def along(self, axis: sketches.Axis, name: str, values: Array) -> tuple[Fits, Fits]:
        """Move a number over each colour's range, and average over that colour's rows."""
        column, logits, chances = self.dataset.columns[name], {}, {}
        if name == BASELINE or not self._can_move(name):
            return self.in_bins(axis)
        for colour in np.unique(axis.colours):
            own = np.flatnonzero(axis.colours == colour)
            grid = np.linspace(values[own].min(), values[own].max(), _CURVE_POINTS)
            rows = own[:: -(-len(own) // _MOST_AVERAGED_ROWS)]
            days = grid.repeat(len(rows)) + (in_days(column).iloc[0] - values[0])
            found = self._expected(
                np.tile(rows, len(grid)), {name: from_days(days, column)}
            )
            logits[colour], chances[colour] = (
                (axis.place(grid), each.reshape(len(grid), -1).mean(axis=1))
                for each in found
            )
        return logits, chances

    def _can_move(self, name: str) -> bool:
        """Tell whether the formula's terms can be computed between a number's values."""
        factors = self.spec.factors.values()
        return all(f.is_rowwise and not (f.levels and name in f.variables) for f in factors)

    def _expected(self, rows: Array, moved: dict[str, Any]) -> tuple[Array, Array]:
        """Return the logit at which some rows' points are expected, and P(y > 0)."""
        logits, chances = np.full((2, len(rows)), np.nan)
        if (fit := self.fit) is None:
            return logits, chances
        design, layout, linear = (
            fit.problem.design.take(rows),
            fit.layout,
            fit.solution.linear,
        )
        if moved:
            frame = self.dataset.frame.iloc[rows].reset_index(drop=True).assign(**moved)
            design = make_rows(fit.spec, fit.structure, frame, PREDICTORS).design
        if ABUNDANCE in layout.sizes:
            z = Predictor(fit, None, "mean", "subject").z
            assert z is not None
            response = Response(layout, linear, design, z[rows])
            logits, chances = expected_points(
                self.study, self.spec, self.dataset, rows, response
            )
        if self.spec.options.zero_part == HURDLE:
            chances = Response(layout, linear, design, None).value(PRESENCE)
        return logits, chances


def _unit(spec: Specification, dataset: Dataset) -> float | None:
    """Return what the plotted shares are of; None if the values are plotted as they are.

    For amounts it is so far above them that the logit of their share is its log.
    """
    if spec.family.support is not AMOUNTS:
        return None if spec.family.support is NUMBERS else 1.0
    unit = 10.0 ** (np.ceil(np.log10(dataset.y.max())) + 2)
    return 10.0 if unit == 1 else unit  # which would be labelled in percent


def _as_points(
    study: Study, spec: Specification, dataset: Dataset, rows: Array | slice, y: Array
) -> tuple[Array, str]:
    """Return a response's heights, NaN where it has no point, and what to call them."""
    if (unit := _unit(spec, dataset)) is None:
        return y, "Value"
    shares, title = y / unit, "Abundance where present"
    if spec.family.support.is_discrete:
        assert study.reads is not None
        depths = study.reads.depths[dataset.positions[rows]]
        shares = np.clip(y, 0.5, depths - 0.5) / depths
        if spec.options.zero_part == HURDLE:
            shares = shares * (y > 0)
        else:
            title = "Abundance, with zeros at half a read"
    return logit(np.where(PROPORTIONS.is_interior(shares), shares, np.nan)), title


def expected_points(
    study: Study, spec: Specification, dataset: Dataset, rows: Array, response: Response
) -> tuple[Array, Array]:
    """Return the logit at which the model expects each row's point, and P(y > 0).

    Both are for the row's own subject. The logit of a mean would float above the points,
    whose average is a mean of logits.
    """
    if spec.family.support is NUMBERS:
        return response.value("mean"), np.ones(response.n_rows)
    rng, totals = np.random.default_rng(0), np.zeros((3, response.n_rows))
    for _ in range(_N_DRAWS):
        y = response.draw(rng)
        heights = _as_points(study, spec, dataset, rows, y)[0]
        totals += [np.nan_to_num(heights), ~np.isnan(heights), y > 0]
    logits, n_shown, n_positive = totals
    fallback = response.eta[ABUNDANCE]
    return np.where(
        n_shown > 0, logits / np.maximum(n_shown, 1), fallback
    ), n_positive / _N_DRAWS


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


def default_view(study: Study) -> tuple[str, str | None]:
    """Return the view of the first curve's variables, or else of the first test."""
    held = {name for curve in list_curves(study.contrasts)[:1] for name in curve.variables}
    about = (h for h in study.hypotheses if held & set(variables_of(study.spec, h)))
    return _choose_view(study, next(about, study.hypotheses[0]).term)


def _choose_view(study: Study, label: str) -> tuple[str, str | None]:
    """Return the variable along the axis, and the one that colours."""
    spec, dataset = study.spec, study.dataset
    fixed = [name for name in PREDICTORS if name in spec.recipes]
    own = [v for h in study.hypotheses if h.term == label for v in variables_of(spec, h)]
    for curve in list_curves(study.contrasts):
        if curve.variables[0] in own and not curve.is_course:
            return curve.along, curve.variables[0]
        if curve.along in own and curve.is_course:
            others = (name for name in own if name != curve.along)
            return curve.along, next(
                (n for n in others if _can_colour(spec, dataset, n)), None
            )
    own = list(dict.fromkeys(own))
    numeric = [name for name in own if not _is_discrete(spec, dataset, name)]
    x = numeric[0] if numeric else own[-1]
    candidates = [*own, *spec.variables(fixed)] if numeric else own
    for name in candidates:
        if name != x and _can_colour(spec, dataset, name):
            return x, name
    return x, None


def _can_colour(spec: Specification, dataset: Dataset, name: str) -> bool:
    is_few = dataset.columns[name].nunique() <= _MOST_COLOURS
    return is_few and _is_discrete(spec, dataset, name)


def absence_sentence(taxon: Taxon, term: str) -> str:
    """Say where in a term's view no sample has the taxon; empty if that is nowhere."""
    spec, dataset = taxon.spec, taxon.dataset
    if spec.family.support is NUMBERS or not any(
        variables_of(spec, h) for h in taxon.study.hypotheses if h.term == term
    ):
        return ""
    x, by = _choose_view(taxon.study, term)
    if not _is_discrete(spec, dataset, x):
        x, by = by or "", None
    if not x:
        return ""
    codes, levels = _codes(spec, dataset, x)
    arms, names = _codes(spec, dataset, by) if by else (0 * codes, [""])
    clauses = []
    for arm, name in enumerate(names):
        present = pd.Series(dataset.y > 0)[arms == arm].groupby(codes[arms == arm]).any()
        spans: list[str] = []
        for is_present, run in groupby(present.index, present.get):
            own = [levels[code] for code in run]
            if not is_present:
                spans += [f"{own[0]} to {own[-1]}"] if len(own) > 2 else own
        if not present.any():
            clauses.append(f"with {by} {name}")
        elif spans:
            clauses.append(f"with {by} {name} " * bool(by) + f"at {x} {join_words(spans)}")
    return f"It is absent from all samples {', and '.join(clauses)}." if clauses else ""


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
