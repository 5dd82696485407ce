"""Plots of a fit. Importing this module loads Matplotlib."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from zibrmix._arrays import Array
from zibrmix._checks import check_choice
from zibrmix.exceptions import ZIBRError
from zibrmix.families.links import LOG, LOGIT
from zibrmix.families.parts import ABUNDANCE, ONE, PRECISION, PRESENCE, Form
from zibrmix.families.supports import AMOUNTS, COUNTS, NUMBERS, PROPORTIONS, SUCCESSES
from zibrmix.formula.dates import as_times, from_days, in_days
from zibrmix.inference.fit import Fit
from zibrmix.inference.hypotheses.wald import critical_value, parameter_table
from zibrmix.inference.prediction import margins
from zibrmix.inference.prediction.grid import check_variable
from zibrmix.inference.prediction.random_effects import constant_effects, posterior_effects
from zibrmix.report.ratios import is_basis_column

PART_COLOURS = {
    ABUNDANCE: "#0072B2",
    PRESENCE: "#D55E00",
    ONE: "#009E73",
    PRECISION: "#CC79A7",
}
# Levels of a factor never take a part's colour.
GROUP_COLOURS = (
    "#6A3D9A",
    "#A89400",
    "#222222",
    "#8C510A",
    "#E7298A",
    "#88AADD",
    "#999999",
)
INK = "#333333"  # for what is neither a part nor a level
GUIDE: dict[str, Any] = {"color": "0.5", "linewidth": 0.8, "linestyle": "--"}
_MOST_AVERAGED_ROWS = 200
_MOST_LABELS = 60


def literal(name: Any) -> str:
    """Keep Matplotlib from reading a name as mathematics."""
    return str(name).replace("$", r"\$")


def group_colour(number: int) -> str:
    """Return a colour that stays distinct to colour-blind readers."""
    return GROUP_COLOURS[number % len(GROUP_COLOURS)]


def jitter(n: int, width: float) -> Array:
    """Return offsets that spread points evenly over a width, the same on every call."""
    return (np.arange(n) * 0.618034 % 1 - 0.5) * width


def _new_figure(width: float, height: float) -> Figure:
    from matplotlib import pyplot

    return pyplot.figure(figsize=(width, height), layout="constrained")


def panels(
    fig: FigureBase | None, n: int, columns: int, size: tuple[float, float]
) -> tuple[Any, list[Axes]]:
    """Return a figure, new unless one is given, and n axes in rows of some columns."""
    columns = min(n, columns)
    rows = -(-n // columns)
    fig = fig or _new_figure(size[0] * columns, size[1] * rows)
    axes = [fig.add_subplot(rows, columns, i + 1) for i in range(n)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return fig, axes


def plot_trace(fit: Fit, fig: FigureBase | None) -> Figure:
    """Draw each parameter's iterates."""
    phases, linear = fit.solution.history()
    fig, axes = panels(fig, len(fit.names), 3, (3.3, 1.8))
    for ax, name, path in zip(
        axes, fit.names, fit.layout.to_natural(linear).T, strict=True
    ):
        ax.plot(path, color=INK, linewidth=1.2)
        for phase, style in (("smooth", "--"), ("newton", ":")):
            if phase in phases:
                ax.axvline(phases.index(phase) - 1, **{**GUIDE, "linestyle": style})
        ax.set_title(literal(name), fontsize=9 if len(name) < 38 else 7)
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        ax.tick_params(labelsize=8)
    fig.supxlabel(
        "Iteration (dashed: smoothing begins; dotted: Newton steps begin)", fontsize=9
    )
    return fig


def plot_coefficients(
    fit: Fit, ax: Axes | None, alpha: float, exponentiate: bool, intercepts: bool
) -> Any:
    """Draw a forest of the coefficients, coloured by part."""
    table = parameter_table(fit, alpha, exponentiate)
    rows = [
        (part, column, j)
        for part, stretch in fit.layout.slices.items()
        for j, column in enumerate(fit.structure.columns[part], stretch.start)
        if fit.is_coefficient[j]
    ]
    rows = [row for row in rows if intercepts or row[1] != "Intercept"] or rows
    ax = ax or panels(None, 1, 1, (6.5, 1.1 + 0.35 * len(rows)))[1][0]
    for height, (part, _, j) in enumerate(rows):
        row = table.iloc[j]
        if np.isnan(row["std_err"]):
            ax.text(
                0.5,
                height,
                "not estimable",
                color="0.4",
                ha="center",
                va="center",
                transform=ax.get_yaxis_transform(),
            )
            continue
        ax.plot(row[["ci_lower", "ci_upper"]], [height] * 2, color=PART_COLOURS[part])
        ax.plot(row["estimate"], height, "o", color=PART_COLOURS[part])
    ax.axvline(int(exponentiate), **GUIDE)
    labels, name = [f"{part}: {column}" for part, column, _ in rows], "Coefficient"
    if exponentiate:
        kinds = [_ratio_name(fit, part, column) for part, column, _ in rows]
        name = kinds[0].capitalize() if len(set(kinds)) == 1 else "exp(coefficient)"
        if len(set(kinds)) > 1:
            labels = [
                f"{label} ({kind})" for label, kind in zip(labels, kinds, strict=True)
            ]
    ax.set_yticks(range(len(rows)), [*map(literal, labels)])
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.set_xscale("log" if exponentiate else "linear")
    if exponentiate:
        plain_log_ticks(ax.xaxis)
    ax.set_xlabel(f"{name} and {100 * (1 - alpha):g}% interval")
    return ax.figure


def _ratio_name(fit: Fit, predictor: str, column: str) -> str:
    """Say what the exponential of a coefficient is."""
    if column == "Intercept":
        return "baseline"
    if is_basis_column(fit.spec, predictor, column):
        return "exp(coefficient)"
    if predictor == PRECISION:
        return "ratio of precisions"
    family = fit.layout.family
    if predictor == ABUNDANCE and family.support is PROPORTIONS and family.link == LOGIT:
        return "ratio of y / (1 - y)"  # a proportion is no chance, so these are no odds
    if predictor == ABUNDANCE and family.link == LOG and not family.support.is_discrete:
        return "fold change"
    return family.link.ratio_name if predictor == ABUNDANCE else "odds ratio"


def plain_log_ticks(axis: Axis) -> None:
    """Label a logarithmic axis with numbers such as 0.5 and 2."""
    decades = np.ptp(np.log10(axis.get_view_interval()))
    steps = (1, 1.5, 2, 3, 5, 7) if decades < 1 else (1, 2, 5) if decades < 2.5 else (1,)
    axis.set_major_locator(LogLocator(subs=steps, numticks=7))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(NullLocator())


def plot_random_effects(fit: Fit, fig: FigureBase | None, alpha: float) -> Figure:
    """Draw each effect's posterior means in order, with intervals."""
    groupings = range(len(fit.solution.n_levels))
    if not (effects := sorted(a for k in groupings for a in constant_effects(fit, k))):
        raise ZIBRError("The model has no random effects to plot.")
    longest = max(n for n in (0, *fit.solution.n_levels) if n <= _MOST_LABELS)
    fig, axes = panels(fig, len(effects), 3, (4.0, max(3.5, 1 + 0.11 * longest)))
    for effect, ax in zip(effects, axes, strict=True):
        term = fit.layout.effect_terms[effect]
        levels, means, covariances = posterior_effects(fit, term.grouping)
        a = constant_effects(fit, term.grouping).index(effect)
        order, heights = np.argsort(means[:, a], kind="stable"), np.arange(len(means))
        sd = np.sqrt(np.maximum(covariances[order, a, a], 0))
        margin, colour = critical_value(alpha, np.inf) * sd, PART_COLOURS[term.part]
        ax.errorbar(
            means[order, a], heights, xerr=margin, fmt=".", color=colour, elinewidth=0.6
        )
        ax.axvline(0, **GUIDE)
        ax.margins(y=0.02)
        if len(levels) <= _MOST_LABELS:
            ax.set_yticks(heights, [literal(label) for label in levels[order]], fontsize=6)
        else:
            ax.set_ylabel("Subjects, in order")
        name = fit.structure.effect_names[effect] + fit.structure.grouping_suffix(effect)
        ax.set_xlabel(literal(name))
    return fig


def plot_fit(
    fit: Fit, x: str, by: str | None, fig: FigureBase | None, only: str | None, alpha: float
) -> Figure:
    """Draw presence and abundance over a variable, averaged over each group's own rows."""
    for name in filter(None, (x, by)):
        check_variable(fit.spec, name)
    frame = fit.data.frame.reset_index(drop=True)
    levels, groups = (
        margins.variable_levels(fit, frame, x),
        [None] if by is None else margins.variable_levels(fit, frame, by),
    )
    if groups is None or by == x:
        raise ZIBRError(
            f"by must be a factor or a two-valued variable other than x, not {by!r}."
        )
    support = fit.layout.family.support
    offered = [_ORDERED_PANEL] if fit.layout.family.cuts else _PANELS[support]
    shown = [panel for panel in offered if panel.part in fit.layout.sizes]
    is_linked = any(
        len(block.parts) > 1 or block.parts[0].form != Form.AS_IS
        for block in fit.solution.blocks
    )
    if only is not None:
        check_choice("which", only, ("mean",))
        shown, is_linked = [_OVERALL_PANEL], True
    fig, axes = panels(fig, len(shown), 2, (4.6, 3.6))
    for i, group in enumerate(groups):
        rows = frame if by is None else frame[frame[by] == group]
        y, colour = fit.data.observed[rows.index], INK if by is None else group_colour(i)
        if levels is None:
            positions = in_days(rows[x]).to_numpy(dtype=float)
            spots = np.linspace(positions.min(), positions.max(), 15)
            grid: Sequence[Any] = from_days(spots, rows[x]).tolist()
        else:
            grid = [level for level in levels if (rows[x] == level).any()]
            dodge = 0.5 * ((i + 0.5) / len(groups) - 0.5)
            spots, positions = (
                np.array([*map(levels.index, v)]) + dodge for v in (grid, rows[x])
            )
        spread = jitter(len(rows), 0.35 / len(groups))
        sample = rows.sample(min(len(rows), _MOST_AVERAGED_ROWS), random_state=0)
        for ax, panel in zip(axes, shown, strict=True):
            which = panel.linked_quantity if is_linked else panel.part
            means = margins.cell_averages(fit, sample, {x: grid}, which, "marginal")
            table = margins.means_table(fit, means, which, alpha, pd.Index(spots))
            is_spread = levels is not None and panel.draw_data is not _draw_shares
            panel.draw_data(ax, positions + is_spread * spread, y, colour)
            _draw_curve(ax, table, colour, levels is None, literal(f" {group}"))
    for ax, panel in zip(axes, shown, strict=True):
        ax.set_xlabel(literal(x))
        if levels is not None:
            ax.set_xticks(range(len(levels)), [literal(level) for level in levels])
            ax.set_xlim(-0.5, len(levels) - 0.5)
        elif as_times(frame[x]).dtype.kind == "M":
            ax.xaxis_date()  # Matplotlib too counts days from 1970
            ax.tick_params(axis="x", labelrotation=30)
        ax.set(ylabel=panel.label, yscale=panel.scale)
        top = ax.get_ylim()[1]
        ax.set_ylim(
            panel.bottom, panel.top or (min(top, 1.2) if support is PROPORTIONS else top)
        )
    if by is not None:
        axes[0].legend(title=literal(by), fontsize=8, title_fontsize=8)
    return fig


def _draw_values(ax: Axes, positions: Array, y: Array, colour: str) -> None:
    rows = PROPORTIONS.is_interior(y)
    _draw_all(ax, positions[rows], y[rows], colour)


def _draw_all(ax: Axes, positions: Array, y: Array, colour: str) -> None:
    ax.plot(positions, y, ".", markersize=3, alpha=0.35, color=colour)


def _draw_shares(ax: Axes, positions: Array, y: Array, colour: str) -> None:
    points = pd.DataFrame({"x": positions, "present": y > 0})
    bins = (
        points["x"]
        if points["x"].nunique() <= 10
        else np.ceil(points["x"].rank(pct=True) * 6)
    )
    shares = points.groupby(bins.to_numpy()).mean()
    ax.plot(
        shares["x"],
        shares["present"],
        "o",
        markersize=5,
        markerfacecolor="none",
        color=colour,
    )


@dataclass(frozen=True)
class _Panel:
    """How `plot_fit` shows one part."""

    part: str
    linked_quantity: str  # what matches the data when another part has a say in them
    draw_data: Callable[[Axes, Array, Array, str], None]
    label: str
    scale: str
    bottom: float | None = None
    top: float | None = None


_PANELS = {
    PROPORTIONS: (
        _Panel(
            PRESENCE,
            PRESENCE,
            _draw_shares,
            "Probability of presence",
            "linear",
            -0.03,
            1.03,
        ),
        _Panel(ABUNDANCE, "nonzero", _draw_values, "Mean abundance when present", "log"),
    ),
    COUNTS: (_Panel(ABUNDANCE, "mean", _draw_all, "Mean count", "symlog", -0.2),),
    AMOUNTS: (_Panel(ABUNDANCE, "mean", _draw_all, "Mean amount", "linear"),),
    NUMBERS: (_Panel(ABUNDANCE, "mean", _draw_all, "Mean", "linear"),),
    SUCCESSES: (_Panel(ABUNDANCE, "mean", _draw_all, "Share of successes", "linear"),),
}
_OVERALL_PANEL = _Panel(ABUNDANCE, "mean", _draw_all, "Mean, zeros included", "linear")
_ORDERED_PANEL = _Panel(
    ABUNDANCE, "mean", _draw_all, "Mean proportion", "linear", -0.03, 1.03
)


def _draw_curve(
    ax: Axes, table: pd.DataFrame, colour: str, is_continuous: bool, label: str
) -> None:
    spots, lower, upper = table.index, table["ci_lower"], table["ci_upper"]
    ax.plot(
        spots, table["estimate"], "-" if is_continuous else "s", color=colour, label=label
    )
    if is_continuous:
        ax.fill_between(spots, lower, upper, color=colour, alpha=0.18, linewidth=0)
    else:
        ax.vlines(spots, lower, upper, color=colour)
