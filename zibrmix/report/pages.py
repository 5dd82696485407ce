"""Self-contained HTML pages. Importing this module loads Matplotlib."""

import base64
import io
import warnings
from collections.abc import Collection, Sequence
from typing import Any

import jinja2
import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from zibrmix import __version__
from zibrmix.inference.fit import Fit
from zibrmix.report import plots
from zibrmix.report.document import Summary, format_cell


def render(template: str, **content: Any) -> str:
    """Fill a template; all text is escaped."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("zibrmix.report"), autoescape=True, trim_blocks=True
    )
    return environment.get_template(template).render(
        content, version=__version__, cell=format_cell
    )


def image(figure: Figure) -> str:
    """Return a figure as a data URL. In SVG, the browser's fonts draw any script."""
    output = io.BytesIO()
    with (
        warnings.catch_warnings(),
        matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "zibrmix"}),
    ):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(
            output,
            format="svg",
            metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")),
        )
    return f"data:image/svg+xml;base64,{base64.b64encode(output.getvalue()).decode()}"


def _figure(width: float, height: float) -> Figure:
    return Figure((width, height), layout="constrained")


def fit_page(fit: Fit, summary: Summary) -> str:
    """Lay out one fit: its summary, its coefficients and its residuals."""
    forest = _figure(7, 1 + 0.3 * fit.is_coefficient.sum())
    plots.plot_coefficients(fit, forest.add_subplot(), 0.05, False, False)
    residuals = plots.plot_residuals(fit, _figure(9, 4), 250, 0)
    return render(
        "fit.html", summary=summary, forest=image(forest), residuals=image(residuals)
    )


def taxon_forest(
    rows: pd.DataFrame, taxa: Sequence[Any], discovered: Collection[Any]
) -> Figure:
    """Draw one term's coefficients for some taxa, with a panel for each part."""
    parts, columns = list(rows["part"].unique()), list(rows["column"].unique())
    figure = _figure(9, 1.2 + len(taxa) * min(0.1 + 0.12 * len(columns), 0.6))
    axes = figure.subplots(1, max(len(parts), 1), sharey=True, squeeze=False)[0]
    for ax, part in zip(axes, parts, strict=False):
        for k, column in enumerate(columns):
            own = (
                rows[(rows["part"] == part) & (rows["column"] == column)]
                .set_index("taxon")
                .reindex(taxa)
            )
            heights = np.arange(len(taxa)) + 0.7 * ((k + 0.5) / len(columns) - 0.5)
            colour = (
                plots.PART_COLOURS[part] if len(columns) == 1 else plots.group_colour(k)
            )
            faces = [colour if taxon in discovered else "white" for taxon in taxa]
            ax.hlines(
                heights,
                own["ci_lower"],
                own["ci_upper"],
                color=colour,
                label=plots.literal(f" {column}"),
            )
            ax.scatter(
                own["estimate"],
                heights,
                s=22,
                facecolors=faces,
                edgecolors=colour,
                zorder=3,
            )
        ax.axvline(0, **plots.GUIDE)
        ax.locator_params(axis="x", nbins=5)
        ax.spines[["top", "right"]].set_visible(False)
        ax.set_xlabel(
            plots.literal(f"{part}: {columns[0] if len(columns) == 1 else 'coefficient'}")
        )
    labels = [name if len(name) <= 40 else f"...{name[-37:]}" for name in map(str, taxa)]
    axes[0].set_yticks(
        range(len(taxa)), [plots.literal(label) for label in labels], fontsize=9
    )
    axes[0].set_ylim(len(taxa) - 0.4, -0.6)
    if len(columns) > 1:
        figure.legend(
            *axes[0].get_legend_handles_labels(),
            loc="outside upper right",
            ncols=3,
            fontsize=8,
        )
    return figure
