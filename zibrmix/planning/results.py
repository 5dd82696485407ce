"""The result of planning a study."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from zibrmix._checks import check_choice, check_share
from zibrmix._files import PathLike
from zibrmix._wording import suggest
from zibrmix.io.clade_names import full_name
from zibrmix.planning.draws import Simulation
from zibrmix.report.document import write_document

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NOT_ENOUGH = "no size tried is enough"


class StudyPlan:
    """Each taxon's power, for each size and fold change that was tried.

    Attributes
    ----------
    power : pandas.DataFrame
        A row for each ``taxon``, ``n_subjects``, ``n_visits`` and ``fold_change``.
        ``power`` is that of the joint test, for a taxon that is named in advance.
        ``power_lower`` and ``power_upper`` are 95% limits, which allow for the size of the
        pilot. ``discovery`` is the probability of being on the list at that false discovery
        rate, and ``tested`` the share of the draws that could test the taxon.
    notes : list of str
        How the pilot was read, and what is in doubt.
    """

    def __init__(
        self, power: pd.DataFrame, notes: list[str], simulation: Simulation
    ) -> None:
        self.power, self.notes, self._simulation = power, notes, simulation

    def __repr__(self) -> str:
        sizes = self.power.groupby(["fold_change", "n_visits", "n_subjects"])
        medians = sizes[["power", "discovery"]].median().round(2)
        return f"The median of {self.power['taxon'].nunique()} taxa:\n{medians}"

    def sample_size(self, power: float = 0.8, by: str = "power") -> pd.DataFrame:
        """Return the fewest subjects, of the sizes tried, that reach a power.

        Parameters
        ----------
        power : float
        by : {"power", "power_lower", "discovery"}
            The column that must reach it.

        Returns
        -------
        pandas.DataFrame
            A row for each ``taxon``, ``n_visits`` and ``fold_change``, with ``n_subjects``
            and what it reaches. If no size tried is enough, ``n_subjects`` is NaN,
            ``note`` says so, and the figure is the largest size's.
        """
        check_share("power", power, 0.8)
        check_choice("by", by, ("power", "power_lower", "discovery"))
        keys, rows = ["taxon", "n_visits", "fold_change"], []
        for key, own in self.power.groupby(keys, sort=False):
            own = own.sort_values("n_subjects")
            if len(enough := own[own[by] >= power]):
                rows.append([*key, enough["n_subjects"].iloc[0], enough[by].iloc[0], ""])
            else:
                rows.append([*key, np.nan, own[by].iloc[-1], _NOT_ENOUGH])
        return pd.DataFrame(rows, columns=[*keys, "n_subjects", by, "note"])

    def plot(self, taxon: Any = None, fig: "Figure | None" = None) -> "Figure":
        """Plot power against subjects, with a panel for each fold change and visits.

        Parameters
        ----------
        taxon : optional
            Draw this one, with its limits. By default, draw all and their median.
        fig : matplotlib.figure.Figure, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        from zibrmix.planning.report import plot_power  # loads Matplotlib

        rows, taxa = self.power, list(self.power["taxon"].unique())
        if taxon is not None:
            if (taxon := full_name(taxon, taxa)) not in taxa:
                raise KeyError(f"No taxon {taxon!r}. {suggest(str(taxon), map(str, taxa))}")
            rows = rows[[name == taxon for name in rows["taxon"]]]
        return plot_power(rows, fig)

    def write_report(self, path: PathLike, power: float = 0.8) -> None:
        """Write one HTML page, with a methods paragraph for a protocol.

        Parameters
        ----------
        path : str or path
        power : float
            The power for which it gives the subjects needed.
        """
        from zibrmix.planning.report import plan_page  # loads Matplotlib

        sizes = self.sample_size(power)
        write_document(
            path, lambda: plan_page(self._simulation, self.power, sizes, power, self.notes)
        )
