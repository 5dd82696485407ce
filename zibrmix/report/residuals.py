"""Plots of residuals. Importing this module loads Matplotlib."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from zibrmix._arrays import Array
from zibrmix.formula.dates import as_times
from zibrmix.inference.checks import diagnostics
from zibrmix.inference.fit import Fit
from zibrmix.inference.prediction.predictor import Predictor
from zibrmix.report.plots import GUIDE, INK, jitter, literal, panels

_N_BINS = 8


def plot_residuals(
    fit: Fit, fig: FigureBase | None, x: pd.Series | None, n_sim: int, rng: Any
) -> Figure:
    """Draw quantile residuals against the uniform, and against x or the prediction."""
    residuals = diagnostics.quantile_residuals(fit, n_sim, rng).to_numpy()
    checks = diagnostics.residual_checks(fit, n_sim, rng)["pvalue"]
    fig, (left, right) = panels(fig, 2, 2, (4.4, 4.0))
    grid = (np.arange(len(residuals)) + 0.5) / len(residuals)
    left.plot(grid, np.sort(residuals), ".", markersize=3, color=INK)
    left.plot([0, 1], [0, 1], **GUIDE)
    lines = [
        f"{name.replace('_', ' ')}: p = {pvalue:.3f}" for name, pvalue in checks.items()
    ]
    left.text(0.02, 0.98, "\n".join(lines), va="top", fontsize=8, transform=left.transAxes)
    left.set(xlabel="Uniform quantile", ylabel="Quantile residual")
    if x is None:
        means = Predictor(fit, None, "mean", "marginal").values()
        x = means.rank(pct=True).rename("Rank of the predicted mean")
    is_known = x.notna().to_numpy()
    _draw_against(right, as_times(x[is_known]).reset_index(drop=True), residuals[is_known])
    right.set(xlabel=literal(x.name or ""), ylabel="Quantile residual, with quartiles")
    return fig


def _draw_against(ax: Axes, x: pd.Series, residuals: Array) -> None:
    is_factor = x.dtype.kind not in "iufM"
    if is_factor:
        codes, levels = pd.factorize(x, sort=True)
        ax.set_xticks(range(len(levels)), [*map(literal, levels)])
        x = pd.Series(codes)
    spots = x + jitter(len(x), 0.4) if is_factor else x
    ax.plot(spots, residuals, ".", markersize=3, color="0.6")
    is_binned = not is_factor and x.nunique() > _N_BINS
    keys = np.ceil(x.rank(pct=True) * _N_BINS) if is_binned else x
    bins = pd.DataFrame({"x": x, "y": residuals}).groupby(keys.to_numpy())
    for level in (0.25, 0.5, 0.75):
        ax.axhline(level, **GUIDE)
        quartiles = bins["x"].mean(), bins["y"].quantile(level)
        ax.plot(*quartiles, "s" if is_factor else "o-", markersize=3, color=INK)


def plot_autocorrelation(table: pd.DataFrame, fig: FigureBase | None) -> Figure:
    """Draw the correlation at each lag, over the range that the model allows."""
    fig, (ax,) = panels(fig, 1, 1, (5.0, 3.4))
    band = table.index, table["lower"], table["upper"]
    ax.vlines(*band, color="0.8", linewidth=10, label="95% of simulated data")
    ax.plot(table.index, table["observed"], "o-", color=INK, label="Observed")
    ax.axhline(0, **GUIDE)
    ax.set(xlabel="Visits apart", ylabel="Correlation of residuals", xticks=table.index)
    ax.legend(fontsize=8, frameon=False)
    return fig
