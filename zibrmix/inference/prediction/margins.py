"""Average marginal effects and marginal means.

Both change a variable in the data and build the designs anew, so they are right
through interactions and transforms.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix._checks import check_choice
from zibrmix._notes import Note, warn
from zibrmix._wording import name_rows
from zibrmix.estimation.rank import is_estimable
from zibrmix.exceptions import FormulaError, ZIBRError
from zibrmix.families.links import LOG, LOGIT, Link
from zibrmix.families.parts import ABUNDANCE, PREDICTORS, PRESENCE
from zibrmix.formula.axes import is_factor
from zibrmix.formula.dates import from_days, in_days
from zibrmix.formula.factors import factor_values
from zibrmix.formula.frames import get_column, take_rows
from zibrmix.formula.specification import complete_rows
from zibrmix.inference.fit import Fit
from zibrmix.inference.hypotheses.letters import compact_letters
from zibrmix.inference.hypotheses.wald import critical_value, wald_frame, with_adjusted
from zibrmix.inference.intervals.pairs import read_pairwise
from zibrmix.inference.prediction.grid import (
    ReferenceGrid,
    check_variable,
    with_values,
)
from zibrmix.inference.prediction.predictor import Predictor, delta_variance, theta_gradient
from zibrmix.inference.prediction.response import link_of, predictors_for

_MEANS = ("mean", "presence", "abundance", "nonzero", "one")
_Weighted = tuple[pd.DataFrame, Any]  # rows, and weights whose mean is 1


@dataclass(frozen=True)
class Average:
    """A weighted sum of predictions, and its gradient in theta."""

    value: float
    gradient: Array
    has_error: bool

    def __sub__(self, other: "Average") -> "Average":
        has_error = self.has_error and other.has_error
        return Average(self.value - other.value, self.gradient - other.gradient, has_error)

    def log(self) -> "Average":
        """Return its logarithm."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return Average(
                float(np.log(self.value)), self.gradient / self.value, self.has_error
            )


def average(
    fit: Fit, frame: pd.DataFrame, which: str, effects: str, weights: Any = 1.0
) -> Average:
    """Average the predictions over a frame."""
    check_choice("effects", effects, ("marginal", "zero"))
    predictor = Predictor(fit, frame, which, effects)
    value = float(np.mean(weights * predictor.values(are_own_rows=False).to_numpy()))
    gradient = theta_gradient(
        fit, lambda move: np.mean(weights * predictor.response(move).value(which))
    )
    return Average(
        value, gradient, not np.isnan(value) and not predictor.without_error().any()
    )


def _tabulate(
    fit: Fit, averages: Sequence[Average], alpha: float, index: pd.Index
) -> pd.DataFrame:
    values = np.array([each.value for each in averages])
    se = [
        np.sqrt(delta_variance(fit, a.gradient)) if a.has_error else np.nan
        for a in averages
    ]
    return wald_frame(values, np.array(se), fit.df, alpha, index)


def base_frame(fit: Fit, frame: pd.DataFrame | None) -> pd.DataFrame:
    """Return the complete rows to average over."""
    if frame is None:
        return fit.data.frame
    given = {name: get_column(frame, name) for name in fit.spec.variables()}
    rows = complete_rows(given, len(frame))
    if not rows.all() or not len(frame):
        raise ZIBRError(
            f"exog must have rows, all complete; see {name_rows(frame.index, ~rows)}."
        )
    if fit.layout.family.support.has_trials:  # on which the mean above a hurdle depends
        given = dict(frame.items()) | given
    return pd.DataFrame(
        {name: take_rows(column, rows) for name, column in given.items()}, range(len(frame))
    )


def variable_levels(fit: Fit, frame: pd.DataFrame, name: str) -> list[Any] | None:
    """Return a discrete variable's values in the fit, or else in the frame."""
    return (fit.grid if fit.dataset else fit.grid.over(frame)).levels(name)


def _slope(
    fit: Fit, frame: pd.DataFrame, name: str, which: str, effects: str, weights: Any = 1.0
) -> Average:
    x = in_days(frame[name]).to_numpy(dtype=float)
    spread = (
        x.std()
        if np.ptp(x) > 0 or not fit.dataset
        else np.std(in_days(fit.data.columns[name]))
    )
    step = np.full(len(x), 1e-5 * (spread or abs(x[0]) or 1))
    if (x > 0).all():  # log(x) must stay defined
        step = np.minimum(step, 1e-3 * x)
    below, middle, above = (
        frame.assign(**{name: from_days(x + sign * step, frame[name])})
        for sign in (-1, 0, 1)
    )
    _check_smooth(fit, [below, middle, above], name)
    weights = weights / (2 * step)
    slope = average(fit, above, which, effects, weights) - average(
        fit, below, which, effects, weights
    )
    # Separated rows sit at 0 or 1 whatever x is, so only x's own coefficients matter.
    sides = [Predictor(fit, side, which, effects) for side in (above, below)]
    changes = [sides[0].gradients(p) - sides[1].gradients(p) for p in sides[0].rows.aliased]
    has_error = all(
        is_estimable(change, fit.solution.undetermined).all() for change in changes
    )
    return Average(slope.value, slope.gradient, has_error and not np.isnan(slope.value))


def _check_smooth(fit: Fit, frames: list[pd.DataFrame], name: str) -> None:
    for factor in (f for f in fit.spec.factors.values() if name in f.variables):
        low, middle, high = (
            factor_values(
                factor,
                dict(side.reset_index(drop=True).items()),
                side.index,
                fit.spec.context,
            )
            for side in frames
        )
        jumps = np.abs(high - 2 * middle + low).max() > 1e-2 * np.abs([middle, high]).max()
        if factor.levels or jumps or np.array_equal(low, high):
            raise FormulaError(f"{factor.text} is not smooth in {name}")


def marginal_effects(
    fit: Fit,
    frame: pd.DataFrame | None,
    which: Sequence[str],
    variables: Sequence[str] | None,
    by: Sequence[str],
    effects: str,
    at: str | Mapping[str, Any],
    alpha: float,
) -> pd.DataFrame:
    """Tabulate average slopes, and contrasts of each level with the reference."""
    check_choice("effects", effects, ("marginal", "zero"))
    frame, spec = base_frame(fit, frame), fit.spec
    if variables is None:
        terms = [
            t
            for part in sorted(predictors_for("mean", fit.layout), key=PREDICTORS.index)
            if part in spec.recipes
            for t in spec.recipes[part].terms
        ]
        variables = list(
            dict.fromkeys(
                v for t in terms for k in t.factors for v in spec.factors[k].variables
            )
        )
    for name in variables:
        check_variable(fit.spec, name)
    frame = with_values(frame, _held_values(fit, frame, at, by))
    if not by:
        rows: dict[tuple[Any, ...], Average] = _effects(
            fit, frame, which, variables, effects
        )
        return _tabulate(
            fit, list(rows.values()), alpha, _index(list(rows), ["which", "variable"])
        )
    axes = _axes(fit, frame, by, {})
    by_cell = {
        cell: _effects(fit, subset, which, variables, effects)
        for cell in product(*axes.values())
        if len(subset := frame[(frame[list(axes)] == list(cell)).all(axis=1)])
    }
    keys = dict.fromkeys(key for found in by_cell.values() for key in found)
    rows = {
        (*key, *cell): found[key]
        for key in keys
        for cell, found in by_cell.items()
        if key in found
    }
    return _tabulate(
        fit, list(rows.values()), alpha, _index(list(rows), ["which", "variable", *axes])
    )


def _held_values(
    fit: Fit, frame: pd.DataFrame, at: str | Mapping[str, Any], by: Sequence[str]
) -> dict[str, Any]:
    """Return where statsmodels' ``at``, or a dict, holds the variables."""
    spec = fit.spec
    if isinstance(at, Mapping):
        for name, value in at.items():
            check_variable(spec, name)
            if np.ndim(value):
                raise ZIBRError(
                    f"at takes one value of {name!r}. For several, use marginal_trends."
                )
        return dict(at)
    check_choice("at", at, ("overall", "mean", "median", "zero"))
    keys = {k for recipe in spec.recipes.values() for t in recipe.terms for k in t.factors}
    numbers = [
        name
        for name in {name for key in keys for name in spec.factors[key].variables}
        if frame[name].dtype.kind in "iuf" + "mM" * (at != "zero")
        and not is_factor(spec, name, frame[name].nunique())
        and name not in by
        and at != "overall"
    ]
    return {name: 0.0 if at == "zero" else frame[name].agg(at) for name in numbers}


def _effects(
    fit: Fit,
    frame: pd.DataFrame,
    which: Sequence[str],
    variables: Sequence[str],
    effects: str,
) -> dict[tuple[Any, ...], Average]:
    rows: dict[tuple[Any, ...], Average] = {}
    for quantity, name in product(which, variables):
        check_choice("which", quantity, _MEANS)
        if (levels := variable_levels(fit, frame, name)) is not None:
            means = [
                average(fit, with_values(frame, {name: level}), quantity, effects)
                for level in levels
            ]
            for level, mean in zip(levels[1:], means[1:], strict=True):
                is_switch = len(levels) == 2 and list(levels) == [0, 1]
                rows[quantity, name if is_switch else f"{name}[{level} - {levels[0]}]"] = (
                    mean - means[0]
                )
            continue
        try:
            rows[quantity, name] = _slope(fit, frame, name, quantity, effects)
        except ZIBRError as error:
            text = (
                f"{name!r} has no average slope ({error}). Use marginal_means(at=...) "
                "instead."
            )
            warn([Note("unidentified", text)])
            rows[quantity, name] = Average(np.nan, np.zeros(0), False)
    return rows


def cell_averages(
    fit: Fit,
    frame: pd.DataFrame,
    axes: Mapping[str, Sequence[Any]],
    which: str,
    effects: str,
) -> list[Average]:
    """Average over the frame at each combination of the axes' values."""
    cells = (dict(zip(axes, cell, strict=True)) for cell in product(*axes.values()))
    return [average(fit, with_values(frame, cell), which, effects) for cell in cells]


def means_table(
    fit: Fit, means: Sequence[Average], which: str, alpha: float, index: pd.Index
) -> pd.DataFrame:
    """Tabulate averages, with intervals that are symmetric on the link's scale."""
    table = _tabulate(fit, means, alpha, index).drop(columns=["statistic", "pvalue"])
    if link := link_of(which, fit.layout.family):
        eta = link(table[["estimate"]].to_numpy())
        margins = critical_value(alpha, fit.df) * table[["std_err"]].to_numpy() * [-1, 1]
        table[["ci_lower", "ci_upper"]] = link.inverse(eta + margins / link.slope(eta))
    return table


def _axes(
    fit: Fit, frame: pd.DataFrame, by: Sequence[str], at: Mapping[str, Any]
) -> dict[str, list[Any]]:
    """Return the values that each variable takes in a table."""
    axes = {}
    for name in dict.fromkeys([*by, *at]):
        check_variable(fit.spec, name)
        values = (
            np.atleast_1d(at[name]).tolist()
            if name in at
            else variable_levels(fit, frame, name)
        )
        if values is None:
            raise FormulaError(
                f"{name!r} is continuous: give its values, as at={{{name!r}: [0, 1]}}."
            )
        axes[name] = values
    return axes


@dataclass(frozen=True)
class Cells:
    """The arguments that say which cells a table has, and how each is averaged."""

    frame: pd.DataFrame | None
    by: Sequence[str]
    at: Mapping[str, Any]
    which: str
    effects: str
    over: str
    within: Sequence[str] = ()  # after the bar: each value has its own comparisons

    @classmethod
    def read(
        cls, fit: Fit, frame: pd.DataFrame | None, by: Sequence[str], *rest: Any
    ) -> "Cells":
        """Take ``by`` as names, or as one text such as ``"arm | visit"``."""
        within: list[str] = []
        if len(by) == 1 and by[0] not in fit.spec.variables():
            by, within = read_pairwise(fit.spec, by[0])
        return replace(cls(frame, by, *rest), within=within)

    def lay_out(self, fit: Fit) -> tuple[Iterator[_Weighted], dict[str, list[Any]]]:
        """Return each cell's weighted rows, and the values of the table's variables."""
        check_choice("over", self.over, ("data", "grid"))
        linear = (f"linear-{PRESENCE}", f"linear-{ABUNDANCE}")
        check_choice("which", self.which, (*_MEANS, *linear))
        frame = self._rows(fit)
        axes = _axes(fit, frame, [*self.by, *self.within], self.at)
        cells = (dict(zip(axes, cell, strict=True)) for cell in product(*axes.values()))
        if self.over == "data":
            return ((with_values(frame, cell), 1.0) for cell in cells), axes
        grid = fit.grid if self.frame is None else fit.grid.over(frame)
        trials = _typical_trials(fit, frame, self.which)
        return (self._on_grid(grid, cell, trials) for cell in cells), axes

    def _rows(self, fit: Fit) -> pd.DataFrame:
        is_kept = {name for axis in fit.kept_axes for name in axis} == {
            *fit.spec.variables()
        }
        if self.over == "grid" and self.frame is None and not fit.dataset and is_kept:
            return pd.DataFrame()  # the grid needs none
        return base_frame(fit, self.frame)

    def _on_grid(
        self, grid: ReferenceGrid, cell: Mapping[str, Any], trials: Mapping[str, Any]
    ) -> _Weighted:
        part = None if self.which in _MEANS else self.which.removeprefix("linear-")
        rows, weights = grid.points(cell, part)
        return with_values(rows, trials), weights * len(rows)


def _typical_trials(fit: Fit, frame: pd.DataFrame, which: str) -> dict[str, Any]:
    """Return the columns that give the trials, from the row with their median number."""
    if not fit.layout.family.support.has_trials or frame.empty:
        return {}
    trials = Predictor(fit, frame, which, "zero").rows.design.trials
    if trials is None:
        return {}
    row = np.argsort(trials, kind="stable")[len(trials) // 2]
    variables = fit.spec.variables()
    return {name: frame[name].iloc[row] for name in frame if name not in variables}


def _cell_means(fit: Fit, cells: Cells) -> tuple[list[Average], dict[str, list[Any]]]:
    rows, axes = cells.lay_out(fit)
    if not cells.by:
        raise FormulaError("Name at least one variable in by.")
    which, effects = cells.which, cells.effects
    return [average(fit, own, which, effects, weights) for own, weights in rows], axes


def linear_quantity(which: str) -> str:
    """Name the linear predictor that ``type="response"`` averages and transforms back."""
    part = ABUNDANCE if which == "mean" else which.removeprefix("linear-")
    check_choice("which", part, (ABUNDANCE, PRESENCE))
    return f"linear-{part}"


def marginal_means(
    fit: Fit, cells: Cells, alpha: float, back_transform: bool, letters: str | None
) -> pd.DataFrame:
    """Tabulate the means. ``letters`` is the correction for a compact letter display."""
    means, axes = _cell_means(fit, cells)
    values = list(product(*axes.values()))
    table = means_table(fit, means, cells.which, alpha, _index(values, list(axes)))
    if letters:
        pvalues = _differences(fit, means, cells, axes, letters, alpha)["pvalue_adjusted"]
        k, pairs = len(cells.by), _pairs(values, len(cells.by))
        differing = [pair for pair, p in zip(pairs, pvalues, strict=True) if p < alpha]
        known = table["estimate"].mask(table["std_err"].isna()).to_numpy()
        found = np.full(len(values), "", dtype=object)
        for place in {cell[k:] for cell in values}:
            is_here = np.array([cell[k:] == place for cell in values])
            found += compact_letters(np.where(is_here, known, np.nan), differing)
        table["letters"] = found
    if back_transform:
        link, scaled = _link_behind(fit, cells), ["estimate", "ci_lower", "ci_upper"]
        table["std_err"] *= link.slope(table["estimate"].to_numpy())
        table[scaled] = link.inverse(table[scaled].to_numpy())
    return table


def _link_behind(fit: Fit, cells: Cells) -> Link:
    return fit.layout.family.link if cells.which.endswith(ABUNDANCE) else LOGIT


def pairs_of_means(
    fit: Fit, cells: Cells, correction: str, alpha: float, back_transform: bool, ratio: bool
) -> pd.DataFrame:
    """Tabulate the differences between the means, or their ratios."""
    if ratio and cells.which not in _MEANS and not back_transform:
        raise ZIBRError(
            f"ratio=True is for means, and {cells.which!r} is on a link's scale."
        )
    means, axes = _cell_means(fit, cells)
    if back_transform:  # as in emmeans, differences on other links' scales stay there
        ratio = _link_behind(fit, cells) in (LOG, LOGIT)
    elif ratio:
        means = [mean.log() for mean in means]
    table = _differences(
        fit, means, cells, axes, correction, alpha, " / " if ratio else " - "
    )
    if ratio:
        scaled = ["estimate", "ci_lower", "ci_upper"]
        table[scaled] = np.exp(table[scaled])
        table["std_err"] *= table["estimate"]
    return table


def marginal_trends(
    fit: Fit, variable: str, cells: Cells, correction: str | None, alpha: float
) -> pd.DataFrame:
    """Tabulate a variable's average slope in each cell, or the slopes' differences."""
    check_variable(fit.spec, variable)
    rows, axes = cells.lay_out(fit)
    if any(f.levels and f.variables == (variable,) for f in fit.spec.factors.values()):
        raise FormulaError(
            f"{variable!r} is a factor, and has no slope. Use marginal_means."
        )
    if correction is not None and not cells.by:
        raise FormulaError("To compare slopes, name at least one variable in by.")
    values = list(product(*axes.values()))
    slopes = [
        _slope(fit, own, variable, cells.which, cells.effects, weights)
        for own, weights in rows
    ]
    if correction is not None:
        return _differences(fit, slopes, cells, axes, correction, alpha)
    index = _index(values, list(axes)) if axes else pd.Index([variable], name="variable")
    return _tabulate(fit, slopes, alpha, index)


def _pairs(values: list[tuple[Any, ...]], k: int) -> list[tuple[int, int]]:
    """List the cells that differ only in their first k variables."""
    pairs = combinations(range(len(values)), 2)
    return [(a, b) for a, b in pairs if values[a][k:] == values[b][k:]]


def _differences(
    fit: Fit,
    means: Sequence[Average],
    cells: Cells,
    axes: Mapping[str, Sequence[Any]],
    correction: str,
    alpha: float,
    sign: str = " - ",
) -> pd.DataFrame:
    values, k = list(product(*axes.values())), len(cells.by)
    pairs, names = _pairs(values, k), [":".join(map(str, cell[:k])) for cell in values]
    labels = [(f"{names[b]}{sign}{names[a]}", *values[a][k:]) for a, b in pairs]
    index = _index(labels, [":".join(cells.by), *list(axes)[k:]])
    differences = [means[b] - means[a] for a, b in pairs]
    table = _tabulate(fit, differences, alpha, pd.RangeIndex(len(pairs)))
    families, _ = pd.factorize(
        pd.Series([each[1 : 1 + len(cells.within)] for each in labels])
    )
    adjusted = [
        with_adjusted(rows, correction, len(set(names)), fit.df, alpha)
        for _, rows in table.groupby(families)
    ]
    return pd.concat(adjusted or [table]).sort_index().set_axis(index)


def _index(cells: list[tuple[Any, ...]], names: list[str]) -> pd.Index:
    index = pd.MultiIndex.from_tuples(cells, names=names)
    return index if len(names) > 1 else index.get_level_values(0)
