"""Plots of effect sizes. Importing this module loads Matplotlib."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from zibrmix._checks import check_choice
from zibrmix.exceptions import ZIBRError
from zibrmix.formula.dates import as_times, in_days
from zibrmix.formula.specification import Specification
from zibrmix.inference.intervals.contrasts import Contrast
from zibrmix.report import plots
from zibrmix.report.ratios import Curve, as_shown, list_curves, measure_titles

_WIDEST = np.log(1e4)  # an axis shows no larger ratio


def plot_effects(
    spec: Specification,
    effects: pd.DataFrame,
    contrasts: list[Contrast],
    measure: str | None,
    fig: FigureBase | None,
    alpha: float,
) -> Figure:
    """Draw each pair's ratio, against time if it has one, with a panel for each measure."""
    curves = list_curves(contrasts)
    rows = pd.concat(curve.rows(effects) for curve in curves) if curves else effects
    estimated = rows.dropna(subset="estimate")
    titles = measure_titles(spec)
    if not (measures := [name for name in titles if name in set(estimated["measure"])]):
        raise ZIBRError("No effect could be estimated; see their status.")
    if measure is not None:
        check_choice("measure", measure, tuple(measures))
        measures = [measure]
    if not curves:
        labels = {each.label: each.in_words for each in contrasts}
        fig, axes = plots.panels(fig, len(measures), 3, (4.5, 1.2 + 0.3 * len(labels)))
        for ax, name in zip(axes, measures, strict=True):
            _draw_forest(ax, spec, estimated[estimated["measure"] == name], labels)
            ax.set_xlabel(f"{titles[name]},\nwith {100 * (1 - alpha):g}% interval")
        return fig
    fig, axes = plots.panels(fig, len(curves) * len(measures), len(measures), (4.0, 3.2))
    for k, curve in enumerate(curves):
        for ax, name in zip(axes[k * len(measures) :], measures, strict=False):
            rows = curve.rows(effects[effects["measure"] == name])
            _draw(ax, spec, curve, rows, alpha)
            ax.set(ylabel=titles[name], xlabel=plots.literal(curve.along))
    axes[0].legend(fontsize=8, frameon=False)
    return fig


def _draw_forest(
    ax: Axes, spec: Specification, rows: pd.DataFrame, labels: dict[str, str]
) -> None:
    low, high = shown_range(spec, rows, with_band=False)
    for row in rows.itertuples():
        effects = np.array([row.ci_lower, row.estimate, row.ci_upper])
        x, height = (
            as_shown(spec, effects.clip(low, high)),
            list(labels).index(row.contrast),
        )
        ax.plot(x[::2], [height] * 2, color=plots.INK)
        for k, effect in enumerate(effects):
            if marker := "<" if effect < low else ">" if effect > high else "o" * (k == 1):
                ax.plot(x[k], height, marker, color=plots.INK, clip_on=False)
    ax.axvline(float(as_shown(spec, 0)), **plots.GUIDE)
    ax.set_yticks(range(len(labels)), [*map(plots.literal, labels.values())])
    ax.set_xscale("log" if spec.family.has_ratios else "linear")
    ax.set(xlim=as_shown(spec, [low, high]), ylim=(len(labels) - 0.5, -0.5))
    if spec.family.has_ratios:
        plots.plain_log_ticks(ax.xaxis)


def shown_range(
    spec: Specification, rows: pd.DataFrame, with_band: bool = True
) -> tuple[float, float]:
    """Return the effects between which an axis shows none, and finite limits in reason."""
    limits = ["ci_lower", "ci_upper", *("band_lower", "band_upper") * with_band]
    values = rows[["estimate", *limits]].to_numpy(float)
    values, least = values[np.isfinite(values)], 1e-300
    if spec.family.has_ratios:
        values, least = values.clip(-_WIDEST, _WIDEST), 0.1
    low, high = values.min(initial=-least), values.max(initial=least)
    return low - 0.05 * (high - low), high + 0.05 * (high - low)


def _draw(
    ax: Axes, spec: Specification, curve: Curve, rows: pd.DataFrame, alpha: float
) -> None:
    low, high = shown_range(spec, rows)
    x, level = in_days(rows["at"]).to_numpy(float), f"{100 * (1 - alpha):g}%"
    is_shaded = np.zeros(len(x), dtype=bool)
    for name, opacity, label in (("band", 0.15, "band"), ("ci", 0.25, "interval")):
        limits = rows[[f"{name}_lower", f"{name}_upper"]].to_numpy(float).T
        is_finite = np.isfinite(limits).all(axis=0)
        is_shaded = is_finite & (np.r_[False, is_finite[:-1]] | np.r_[is_finite[1:], False])
        shown = as_shown(spec, limits.clip(low, high))
        style: dict[str, Any] = {"color": plots.INK, "label": f"{level} {label}"}
        ax.fill_between(
            x, shown[0], shown[1], is_shaded, alpha=opacity, linewidth=0, **style
        )
    ax.vlines(x[~is_shaded], *shown[:, ~is_shaded], color=plots.INK, alpha=0.5)
    estimates = rows["estimate"].to_numpy(float)
    y = as_shown(spec, estimates.clip(low, high))
    is_inside = (low <= estimates) & (estimates <= high)
    ax.plot(x, np.where(is_inside, y, np.nan), "o-", color=plots.INK, markersize=3)
    for marker, is_beyond in (("^", estimates > high), ("v", estimates < low)):
        ax.scatter(x[is_beyond], y[is_beyond], 30, plots.INK, marker=marker, clip_on=False)
    ax.axhline(float(as_shown(spec, 0)), **plots.GUIDE)
    ax.set_yscale("log" if spec.family.has_ratios else "linear")
    ax.set_ylim(*as_shown(spec, [low, high]))
    ax.set_title(plots.literal(curve.title), fontsize=10)
    if spec.family.has_ratios:
        plots.plain_log_ticks(ax.yaxis)
    if as_times(rows["at"]).dtype.kind == "M":
        ax.xaxis_date()  # Matplotlib too counts days from 1970
        ax.tick_params(axis="x", labelrotation=30)
