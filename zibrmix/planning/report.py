"""A plan's plot and page. Importing this module loads Matplotlib."""

import pandas as pd
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import MaxNLocator

from zibrmix import __version__
from zibrmix._wording import join_words
from zibrmix.families import FAMILIES
from zibrmix.planning.draws import Simulation
from zibrmix.report import pages, plots

_PANEL = (3.6, 3.0)
_COLOURS = ("#6A3D9A", "#A89400", "#E7298A", "#0072B2", "#8C510A", "#009E73")  # of taxa


def plot_power(rows: pd.DataFrame, fig: FigureBase | None) -> Figure:
    """Draw one taxon's power with its limits, or each taxon's with their median."""
    cells, is_one = rows.groupby(["fold_change", "n_visits"]), rows["taxon"].nunique() == 1
    fig, axes = plots.panels(fig, len(cells), 3, _PANEL)
    for ax, ((fold_change, n_visits), own) in zip(axes, cells, strict=True):
        middle = own.groupby("n_subjects").median(numeric_only=True)
        if is_one:
            limits = middle["power_lower"], middle["power_upper"]
            ax.vlines(middle.index, *limits, color="0.75", linewidth=5, label="95% limits")
        else:
            each = own.pivot(index="n_subjects", columns="taxon", values="power")
            is_named = each.shape[1] <= len(_COLOURS)
            for k, (taxon, power) in enumerate(each.items()):
                colour = _COLOURS[k] if is_named else "0.8"
                label = plots.literal(f" {taxon}") if is_named else None
                ax.plot(each.index, power, ".-", color=colour, linewidth=0.7, label=label)
        whose = "" if is_one else ", median taxon"
        for column, style, label in (
            ("power", "o-", "Named"),
            ("discovery", "s--", "Listed"),
        ):
            ax.plot(
                middle.index, middle[column], style, color=plots.INK, label=label + whose
            )
        ax.set(xlabel="Subjects in all", ylabel="Power", ylim=(0, 1.02))
        visits = "1 visit" if n_visits == 1 else f"{n_visits} visits"
        ax.set_title(f"Fold change {fold_change:g}, {visits}", fontsize=10)
        ax.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes[0].legend(fontsize=8, frameon=False)
    return fig


def plan_page(
    simulation: Simulation,
    power: pd.DataFrame,
    sizes: pd.DataFrame,
    wanted: float,
    notes: list[str],
) -> str:
    """Lay out a plan."""
    n_panels = power.groupby(["fold_change", "n_visits"]).ngroups
    shape = _PANEL[0] * min(n_panels, 3), _PANEL[1] * -(-n_panels // 3)
    needed = dict(sizes.set_index(["fold_change", "n_visits", "taxon"])["n_subjects"])
    sections = []
    for cell, own in power.groupby(["fold_change", "n_visits"]):
        rows = [
            (taxon, needed[*cell, taxon], list(each.itertuples()))
            for taxon, each in own.groupby("taxon", sort=False)
        ]
        sections.append((*cell, sorted(rows, key=lambda row: -row[2][-1].power)))
    return pages.render(
        "plan.html",
        summary={"title": f"Power of a study: {simulation.protocol.design.name}"},
        plot=pages.image(plot_power(power, Figure(shape, layout="constrained"))),
        sections=sections,
        subjects=sorted(set(power["n_subjects"])),
        wanted=wanted,
        methods=methods_paragraph(simulation, power),
        notes=notes,
    )


def _values(power: pd.DataFrame, column: str) -> str:
    return join_words(f"{x:g}" for x in power[column].unique()).replace(" and ", " or ")


def methods_paragraph(simulation: Simulation, power: pd.DataFrame) -> str:
    """Say what was simulated, and what it assumes."""
    pilot, protocol = simulation.pilot, simulation.protocol
    design, options = protocol.design, protocol.settings.options
    pool = protocol.pool(pilot, int(power["n_visits"].min()))
    family = FAMILIES[options.family]
    sentences = [
        f"Power was estimated by resampling a pilot of {len(pool)} subjects, with "
        f"{sum(map(len, pool)):,} samples and {pilot.n_taxa} taxa that passed the filters.",
        f"For each size, {simulation.n_sim} studies of {_values(power, 'n_subjects')} "
        "subjects were drawn with replacement, each subject with "
        f"{'up to ' * protocol.keeps_short_series}{_values(power, 'n_visits')} consecutive "
        "samples.",
        f"{protocol.allocation:.0%} of the subjects were given to the second arm at random."
        if design.has_arms
        else "Half of the series were reversed at random, to remove the pilot's own trend.",
        f"The fold change of {_values(power, 'fold_change')} compares {design.change}.",
        "It was planted in each taxon in turn, by binomial thinning of its reads; a rise, "
        "by thinning the other samples.",
        "This assumes that all subjects respond alike, and that the study's subjects vary "
        "as the pilot's do.",
    ]
    if protocol.dropout:
        sentences.append(f"{protocol.dropout:.0%} of the subjects dropped out at random.")
    if protocol.depth_ratio < 1:
        reads = protocol.depth_ratio * pilot.typical_depth
        sentences.append(f"Samples were thinned to a median of {reads:,.0f} reads.")
    if pilot.depths is None:
        sentences.append(
            f"Every sample was taken to have {pilot.typical_depth:,.0f} reads."
        )
    sentences += [
        f"Each taxon was analysed by the joint score test of {design.test}, in a "
        f"{family.label} mixed model with the formula {options.formula} and a random "
        f"intercept for each subject, at the level {simulation.alpha:g}.",
        "The probability of a discovery is at a false discovery rate of "
        f"{simulation.alpha:g}, if {simulation.share_changed:.0%} of the taxa change that "
        "much.",
        "The 95% limits allow for the number of draws, and approximately for the number of "
        "the pilot's subjects that carry the taxon.",
        f"The plan used zibrmix {__version__}.",
    ]
    return " ".join(sentences)
