"""Plots of many taxa's effect sizes."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from zibrmix._arrays import Array
from zibrmix.report import plots
from zibrmix.taxa.report.discoveries import DIRECTION_COLOURS, DOWN, UP

_MARKERS = "osD^vPX*"  # of a term's contrasts, since colour gives the direction
_GREY = "#8A8A8A"
_MOST_LABELS = 4
_LONGEST_NAME = 40
_WIDEST = np.log(1e4)  # an axis shows no larger ratio


def _colours(effects: pd.DataFrame) -> list[str]:
    """Give a colour to the discoveries alone."""
    pairs = zip(effects["estimate"], effects["is_marked"].eq(True), strict=True)
    return [
        DIRECTION_COLOURS[UP if x > 0 else DOWN] if is_marked else _GREY
        for x, is_marked in pairs
    ]


def _short(taxon: Any, room: int = _LONGEST_NAME) -> str:
    name = str(taxon)
    return plots.literal(name if len(name) <= room else f"...{name[3 - room :]}")


def _ratio_axis(ax: Axes, log_ratios: pd.DataFrame) -> float:
    """Label a symmetric axis of log ratios by the ratios, and return its half width."""
    sizes = np.abs(log_ratios.to_numpy(float))
    edge = 1.1 * min(sizes[np.isfinite(sizes)].max(initial=1e-3), _WIDEST)
    ratio = float(f"{np.exp(0.7 * edge) - 1:.1g}") + (edge < 2)
    ax.set_xticks(np.log([1 / ratio, 1, ratio]), [f"1/{ratio:g}", "1", f"{ratio:g}"])
    ax.set_xlim(-1.05 * edge, 1.05 * edge)
    ax.axvline(0, **plots.GUIDE)
    ax.spines[["top", "right"]].set_visible(False)
    return float(edge)


def volcano(effects: pd.DataFrame, title: str) -> Figure:
    """Draw one term's effects in one measure against their p-values."""
    figure = Figure((3.3, 3.0), layout="constrained")
    ax, effects = figure.add_subplot(), effects.sort_values("pvalue", kind="stable")
    # A few rare taxa with huge estimates must not squeeze the others into a line.
    sizes = effects[["estimate"]].abs()
    is_found = effects["is_marked"].to_numpy()
    usual = 1.5 * sizes[np.isfinite(sizes["estimate"])].quantile(0.9).fillna(1).item()
    edge = _ratio_axis(ax, sizes[is_found | (sizes["estimate"] <= usual)])
    x = effects["estimate"].clip(-edge, edge).to_numpy()
    y = -np.log10(effects["pvalue"].clip(lower=1e-99).to_numpy())
    ax.scatter(x[~is_found], y[~is_found], 10, _GREY, alpha=0.6, linewidths=0)
    for way, marker, side in ((UP, "^", x > 0), (DOWN, "v", x <= 0)):
        chosen = is_found & side
        ax.scatter(x[chosen], y[chosen], 22, DIRECTION_COLOURS[way], marker=marker)
    top = 1.12 * max(y.max(), 2)
    ax.set_ylim(-0.02 * top, top)
    _label_points(ax, effects["taxon"][is_found], x[is_found], y[is_found], 0.06 * top)
    ax.set(xlabel=title, ylabel="\N{MINUS SIGN}log10 p")
    return figure


def _label_points(
    ax: Axes, taxa: pd.Series, x: Array, y: Array, line_height: float
) -> None:
    """Name the highest points, toward the middle, where no other stands in the way."""
    taken: list[float] = []
    width = 0.45 * np.ptp(ax.get_xlim())  # of the longest name
    for taxon, across, height in zip(taxa, x, y, strict=True):
        side = 1 if across > 0 else -1
        is_beside = (abs(y - height) < 0.6 * line_height) & (side * x < side * across)
        is_beside &= abs(x - across) < width
        is_free = all(abs(height - other) > line_height for other in taken)
        if len(taken) < _MOST_LABELS and is_free and not is_beside.any():
            ax.annotate(
                _short(taxon, 22),
                (across, height),
                (-5 * side, 0),
                textcoords="offset points",
                size=8,
                ha="right" if side > 0 else "left",
                va="center",
            )
            taken.append(height)


def taxon_forest(
    effects: pd.DataFrame, taxa: Sequence[Any], titles: dict[str, str]
) -> Figure:
    """Draw one term's effects for some taxa, with a panel for each measure."""
    effects = effects[effects["taxon"].isin(taxa)]
    measures, contrasts = effects["measure"].unique(), effects["contrast"].unique()
    height = 1.2 + len(taxa) * min(0.1 + 0.12 * len(contrasts), 0.6)
    figure = Figure((9, height), layout="constrained")
    axes = figure.subplots(1, len(measures), sharey=True, squeeze=False)[0]
    markers = dict(zip(contrasts, cycle(_MARKERS)))
    for ax, measure in zip(axes, measures, strict=True):
        panel = effects[effects["measure"] == measure]
        edge = _ratio_axis(ax, panel[["estimate", "ci_lower", "ci_upper"]])
        for k, contrast in enumerate(contrasts):
            own = panel[panel["contrast"] == contrast].set_index("taxon").reindex(taxa)
            heights = np.arange(len(taxa)) + 0.7 * ((k + 0.5) / len(contrasts) - 0.5)
            lower, upper = (
                own[end].clip(-2 * edge, 2 * edge) for end in ("ci_lower", "ci_upper")
            )
            colours = np.array(_colours(own))
            ax.hlines(heights, lower, upper, color=list(colours))
            x, faces = (
                own["estimate"].to_numpy(),
                np.where(colours == _GREY, "white", colours),
            )
            kinds = {markers[contrast]: abs(x) <= edge, ">": x > edge, "<": x < -edge}
            for marker, rows in kinds.items():
                ax.scatter(
                    x[rows].clip(-edge, edge),
                    heights[rows],
                    22,
                    marker=marker,
                    facecolors=faces[rows],
                    edgecolors=colours[rows],
                    zorder=3,
                )
        ax.set_xlabel(titles[measure])
    axes[0].set_yticks(range(len(taxa)), [*map(_short, taxa)], fontsize=9)
    axes[0].set_ylim(len(taxa) - 0.4, -0.6)
    keys = [
        Line2D([], [], color=_GREY, marker=marker, label=plots.literal(f" {contrast}"))
        for contrast, marker in markers.items()
    ]
    figure.legend(
        handles=keys, loc="outside upper right", ncols=3, fontsize=8, frameon=False
    )
    return figure
