"""The plot methods of the results. Matplotlib is loaded only when one is called."""

from collections.abc import Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any

import pandas as pd

from zibrmix.formula.frames import as_vector, get_column
from zibrmix.inference.checks.diagnostics import autocorrelations
from zibrmix.inference.fit import Fit
from zibrmix.inference.intervals.pairs import Requests
from zibrmix.inference.intervals.tables import effect_sizes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _plots(module: str = "plots") -> Any:
    return import_module(f"zibrmix.report.{module}")


class PlotMethods:
    """Each method draws on the figure or axes given, or on new ones."""

    _fit: Fit
    model: Any

    def _column(self, given: Any) -> Any:
        """Return a column on the fit's rows, even one that the model does not use."""
        if given is None:
            return None
        data, source = self._fit.data, self.model._source
        if (
            isinstance(given, pd.Series)
            and given.index.is_unique
            and len(given) > len(data.y)
        ):
            return given.reindex(data.index)
        if not isinstance(given, str):
            return as_vector(given, data.index, "The variable")
        if given in data.columns or source is None:
            return get_column(data.with_groups(self._fit.spec)[0], given).rename(given)
        return get_column(source, given).iloc[data.positions].rename(given)

    def plot_trace(self, fig: "Figure | None" = None) -> "Figure":
        """Plot each parameter's iterates, with the changes of phase marked.

        Parameters
        ----------
        fig : matplotlib.figure.Figure, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        return _plots().plot_trace(self._fit, fig)

    def plot_coefficients(
        self,
        ax: "Axes | None" = None,
        *,
        alpha: float = 0.05,
        exponentiate: bool = False,
        intercepts: bool = False,
    ) -> "Figure":
        """Plot the coefficients with their Wald intervals.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        alpha : float
            One less the coverage.
        exponentiate : bool
            Show odds ratios.
        intercepts : bool
            Show the intercepts too.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return _plots().plot_coefficients(self._fit, ax, alpha, exponentiate, intercepts)

    def plot_effects(
        self,
        pairwise: str,
        fig: "Figure | None" = None,
        *,
        at: Mapping[str, Any] | None = None,
        versus: Any = None,
        measure: str | None = None,
        alpha: float = 0.05,
    ) -> "Figure":
        """Plot the ratios between levels with their intervals, as a curve if in time.

        Parameters
        ----------
        pairwise : str
            Such as ``"site"`` or ``"arm | month"``.
        fig : matplotlib.figure.Figure, optional
        at, versus, alpha
            As in :meth:`effect_sizes`, whose rows are drawn.
        measure : str, optional
            Draw only this one, such as ``"presence"``.

        Returns
        -------
        matplotlib.figure.Figure
        """
        requests = Requests.checked(pairwise, at, versus, None)
        effects, contrasts = effect_sizes(self._fit, [], requests, alpha)
        curves = _plots("curves")
        return curves.plot_effects(self._fit.spec, effects, contrasts, measure, fig, alpha)

    def plot_residuals(
        self, fig: "Figure | None" = None, *, x: Any = None, n_sim: int = 250, rng: Any = 0
    ) -> "Figure":
        """Plot quantile residuals against the uniform, and against the prediction.

        Parameters
        ----------
        fig : matplotlib.figure.Figure, optional
        x : str or array_like, optional
            A column of the data, or a value for each row, in place of the prediction.
        n_sim : int
        rng : int, numpy.random.Generator or None

        Returns
        -------
        matplotlib.figure.Figure
        """
        return _plots("residuals").plot_residuals(
            self._fit, fig, self._column(x), n_sim, rng
        )

    def plot_autocorrelation(
        self, time: Any, fig: "Figure | None" = None, *, n_sim: int = 250, rng: Any = 0
    ) -> "Figure":
        """Plot the correlation of a subject's residuals by how many visits lie between.

        The band holds 95% of the correlations in data simulated from the fit.

        Parameters
        ----------
        time : str or array_like
            A column of the data, or each row's time.
        fig : matplotlib.figure.Figure, optional
        n_sim : int
        rng : int, numpy.random.Generator or None

        Returns
        -------
        matplotlib.figure.Figure
        """
        table = autocorrelations(self._fit, self._column(time), n_sim, rng)
        return _plots("residuals").plot_autocorrelation(table, fig)

    def plot_random_effects(
        self, fig: "Figure | None" = None, *, alpha: float = 0.05
    ) -> "Figure":
        """Plot each subject's effects, in order, with posterior intervals.

        Parameters
        ----------
        fig : matplotlib.figure.Figure, optional
        alpha : float
            One less the coverage.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return _plots().plot_random_effects(self._fit, fig, alpha)

    def plot_fit(
        self,
        x: str,
        by: str | None = None,
        fig: "Figure | None" = None,
        *,
        which: str | None = None,
        alpha: float = 0.05,
    ) -> "Figure":
        """Plot fitted presence and abundance over a variable, with bands and the data.

        Curves integrate out the random effects, and average the other variables over up
        to 200 of each group's own rows. Circles are observed shares of presence.

        Parameters
        ----------
        x : str
            A column that the model uses.
        by : str, optional
            A factor that the model uses; each level gets a curve.
        fig : matplotlib.figure.Figure, optional
        which : "mean", optional
            Draw the overall mean, zeros included, in place of the parts.
        alpha : float
            One less the coverage of the bands.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return _plots().plot_fit(self._fit, x, by, fig, which, alpha)
