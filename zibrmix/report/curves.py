"""Plots of difference curves. Importing this module loads Matplotlib."""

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
from zibrmix.report.ratios import Curve, list_curves, measure_titles

_WIDEST = np.log(1e4)  # an axis shows no larger ratio


def plot_effects(
    spec: Specification,
    effects: pd.DataFrame,
    contrasts: list[Contrast],
    measure: str | None,
    fig: FigureBase | None,
    alpha: float,
) -> Figure:
    """Draw each pair's ratio against time, with a panel for each measure."""
    if not (curves := list_curves(contrasts)):
        raise ZIBRError(
            "There is no curve to draw. It needs a number or a date after the bar, as in "
            "pairwise='arm | month'."
        )
    estimated = pd.concat(curve.rows(effects) for curve in curves).dropna(subset="estimate")
    titles = measure_titles(spec)
    if not (measures := [name for name in titles if name in set(estimated["measure"])]):
        raise ZIBRError("No effect along the curve could be estimated; see their status.")
    if measure is not None:
        check_choice("measure", measure, tuple(measures))
        measures = [measure]
    fig, axes = plots.panels(fig, len(curves) * len(measures), len(measures), (4.0, 3.2))
    for k, curve in enumerate(curves):
        for ax, name in zip(axes[k * len(measures) :], measures, strict=False):
            rows = curve.rows(effects[effects["measure"] == name])
            _draw(ax, curve, rows, alpha)
            ax.set(ylabel=titles[name], xlabel=plots.literal(curve.along))
    axes[0].legend(fontsize=8, frameon=False)
    return fig


def shown_range(rows: pd.DataFrame) -> tuple[float, float]:
    """Return log ratios between which an axis shows 1, and all finite limits in reason."""
    values = rows[["estimate", "band_lower", "band_upper"]].to_numpy(float)
    values = values[np.isfinite(values)].clip(-_WIDEST, _WIDEST)
    low, high = values.min(initial=-0.1), values.max(initial=0.1)
    return low - 0.05 * (high - low), high + 0.05 * (high - low)


def _draw(ax: Axes, curve: Curve, rows: pd.DataFrame, alpha: float) -> None:
    low, high = shown_range(rows)
    x, level = in_days(rows["at"]).to_numpy(float), f"{100 * (1 - alpha):g}%"

    def ratios(column: str) -> Any:
        return np.exp(rows[column].clip(low - 1, high + 1))

    for name, opacity, label in (("band", 0.15, "band"), ("ci", 0.25, "interval")):
        limits = ratios(f"{name}_lower"), ratios(f"{name}_upper")
        style: dict[str, Any] = {"color": plots.INK, "label": f"{level} {label}"}
        if len(x) > 1:
            ax.fill_between(x, *limits, alpha=opacity, linewidth=0, **style)
        else:
            ax.vlines(x, *limits, alpha=2 * opacity, linewidth=6, **style)
    ax.plot(x, ratios("estimate"), "o-", color=plots.INK, markersize=3)
    ax.axhline(1, **plots.GUIDE)
    ax.set(yscale="log", ylim=np.exp([low, high]))
    ax.set_title(plots.literal(curve.title), fontsize=10)
    plots.plain_log_ticks(ax.yaxis)
    if as_times(rows["at"]).dtype.kind == "M":
        ax.xaxis_date()  # Matplotlib too counts days from 1970
        ax.tick_params(axis="x", labelrotation=30)
