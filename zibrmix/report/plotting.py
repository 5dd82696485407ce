"""The plot methods of the results. Matplotlib is loaded only when one is called."""

from collections.abc import Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any

from zibrmix.inference.fit import Fit
from zibrmix.inference.intervals.pairs import Requests
from zibrmix.inference.intervals.tables import effect_sizes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _plots() -> Any:
    return import_module("zibrmix.report.plots")


class PlotMethods:
    """Each method draws on the figure or axes given, or on new ones."""

    _fit: Fit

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
        """Plot the ratio between levels against time, with its interval and its band.

        Parameters
        ----------
        pairwise : str
            Such as ``"arm | month"``.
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
        curves = import_module("zibrmix.report.curves")
        return curves.plot_effects(self._fit.spec, effects, contrasts, measure, fig, alpha)

    def plot_residuals(
        self, fig: "Figure | None" = None, *, n_sim: int = 250, rng: Any = 0
    ) -> "Figure":
        """Plot quantile residuals against the uniform, and against the prediction.

        Parameters
        ----------
        fig : matplotlib.figure.Figure, optional
        n_sim : int
        rng : int, numpy.random.Generator or None

        Returns
        -------
        matplotlib.figure.Figure
        """
        return _plots().plot_residuals(self._fit, fig, n_sim, rng)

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
        alpha : float
            One less the coverage of the bands.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return _plots().plot_fit(self._fit, x, by, fig, alpha)
