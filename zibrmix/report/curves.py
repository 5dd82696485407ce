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
        labels = list(dict.fromkeys(effects["contrast"]))
        fig, axes = plots.panels(fig, len(measures), 3, (4.5, 1.2 + 0.3 * len(labels)))
        for ax, name in zip(axes, measures, strict=True):
            _draw_forest(ax, estimated[estimated["measure"] == name], labels)
            ax.set_xlabel(f"{titles[name]}, {100 * (1 - alpha):g}% interval")
        return fig
    fig, axes = plots.panels(fig, len(curves) * len(measures), len(measures), (4.0, 3.2))
    for k, curve in enumerate(curves):
        for ax, name in zip(axes[k * len(measures) :], measures, strict=False):
            rows = curve.rows(effects[effects["measure"] == name])
            _draw(ax, curve, rows, alpha)
            ax.set(ylabel=titles[name], xlabel=plots.literal(curve.along))
    axes[0].legend(fontsize=8, frameon=False)
    return fig


def _draw_forest(ax: Axes, rows: pd.DataFrame, labels: list[str]) -> None:
    low, high = shown_range(rows, "ci")
    for row in rows.itertuples():
        logs = np.array([row.ci_lower, row.estimate, row.ci_upper])
        ratios, height = np.exp(logs.clip(low, high)), labels.index(row.contrast)
        ax.plot(ratios[::2], [height] * 2, color=plots.INK)
        for k, (log, ratio) in enumerate(zip(logs, ratios, strict=True)):
            if marker := "<" if log < low else ">" if log > high else "o" * (k == 1):
                ax.plot(ratio, height, marker, color=plots.INK, clip_on=False)
    ax.axvline(1, **plots.GUIDE)
    ax.set_yticks(
        range(len(labels)), [plots.literal(x.replace(" - ", " vs ")) for x in labels]
    )
    ax.set(xscale="log", xlim=np.exp([low, high]), ylim=(len(labels) - 0.5, -0.5))
    plots.plain_log_ticks(ax.xaxis)


def shown_range(rows: pd.DataFrame, limits: str = "band") -> tuple[float, float]:
    """Return log ratios between which an axis shows 1, and all finite limits in reason."""
    values = rows[["estimate", f"{limits}_lower", f"{limits}_upper"]].to_numpy(float)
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
