"""Predictions, with delta-method errors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix._checks import check_choice, check_count, make_rng
from zibrmix._notes import Note, warn
from zibrmix._wording import name_rows
from zibrmix.estimation.differences import central_differences
from zibrmix.estimation.mixtures import inflation
from zibrmix.estimation.rank import is_estimable
from zibrmix.estimation.tolerances import NO_INFLATION
from zibrmix.exceptions import ZIBRError
from zibrmix.families.base import INFLATE
from zibrmix.families.links import LOGIT
from zibrmix.families.parts import ABUNDANCE, PRECISION, PREDICTORS, PRESENCE
from zibrmix.inference.arguments import read_params
from zibrmix.inference.fit import Fit
from zibrmix.inference.hypotheses.wald import critical_value
from zibrmix.inference.prediction.paths import PathPosterior, path_posterior
from zibrmix.inference.prediction.posterior import posterior_draws, weighted_quantiles
from zibrmix.inference.prediction.random_effects import row_means, row_variances
from zibrmix.inference.prediction.response import (
    Response,
    draw_effects,
    link_of,
    predictors_for,
)
from zibrmix.inference.prediction.rows import Rows, locate_levels, make_rows, new_labels

EFFECTS = ("marginal", "zero", "subject")
_ROWS_AT_ONCE = 10_000
_STEP = 1e-4  # in theta, whose columns are standardised


@dataclass(frozen=True, repr=False)
class PredictionResults:
    """Predictions with their uncertainty.

    Attributes
    ----------
    predicted, se : pandas.Series
        The predictions and their standard errors.
    """

    predicted: pd.Series
    se: pd.Series
    _limits: Callable[[float], Array]

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals, computed on the link scale.

        Parameters
        ----------
        alpha : float
            One less the coverage.

        Returns
        -------
        pandas.DataFrame
            The columns ``ci_lower`` and ``ci_upper``.
        """
        limits = self._limits(alpha)
        # Rounding on the way through the link must not leave the prediction outside.
        predicted = self.predicted.to_numpy()
        lower, upper = (
            np.minimum(limits[:, 0], predicted),
            np.maximum(limits[:, 1], predicted),
        )
        return pd.DataFrame({"ci_lower": lower, "ci_upper": upper}, self.predicted.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Tabulate the predictions.

        Parameters
        ----------
        alpha : float
            One less the coverage.

        Returns
        -------
        pandas.DataFrame
            The columns ``predicted``, ``se``, ``ci_lower`` and ``ci_upper``.
        """
        table = self.conf_int(alpha)
        table.insert(0, "se", self.se.to_numpy())
        table.insert(0, "predicted", self.predicted.to_numpy())
        return table

    def __repr__(self) -> str:
        return repr(self.summary_frame())


def theta_gradient(fit: Fit, function: Callable[[Array], Array]) -> Array:
    """Differentiate a function of the move away from the estimates, in theta."""
    return central_differences(function, np.zeros(fit.solution.matrix.shape[1]), _STEP)


def delta_variance(fit: Fit, gradient: Array) -> Array:
    """Return the variance of each row's function."""
    covariance = fit.theta_covariance(fit.cov_type)
    return np.maximum(((gradient @ covariance) * gradient).sum(axis=-1), 0)


class Predictor:
    """One quantity over some rows, as a function of the parameters."""

    def __init__(
        self,
        fit: Fit,
        frame: pd.DataFrame | None,
        which: str,
        effects: str,
        groups: Any = None,
        allow_new_groups: bool = False,
        parts: tuple[str, ...] | None = None,
    ) -> None:
        check_choice("effects", effects, EFFECTS)
        self.fit, self.which, self.parts = (
            fit,
            which,
            parts or predictors_for(which, fit.layout),
        )
        source = fit.data if frame is None else frame
        self.rows: Rows = make_rows(
            fit.spec,
            fit.structure,
            source,
            self.parts,
            with_random=effects != "zero",
            with_times=effects == "subject" or self.parts == PREDICTORS,
        )
        self.z = (
            None if effects == "marginal" else np.zeros((len(source.index), fit.layout.q))
        )
        self.levels: list[Array] = []  # of each row in each grouping, if they matter
        self._paths: list[PathPosterior] = []
        if effects == "subject" and fit.layout.q:
            groupings = fit.data.groupings
            self.levels = [grouping.codes for grouping in groupings]
            if frame is not None:
                pairs = zip(groupings, new_labels(fit.spec, frame, groups), strict=True)
                self.levels = [
                    locate_levels(g.levels, labels, allow_new_groups) for g, labels in pairs
                ]
            times = self.rows.design.times
            self._paths = [
                path_posterior(fit, term, self.levels[term.grouping], times[term.part])
                for term in fit.layout.serial_terms
                if term.part in times
            ]
            self.z = self._posterior_means(None)

    def _posterior_means(self, move: Array | None) -> Array:
        z = row_means(self.fit.solution, self.levels, move)
        for path in self._paths:
            z[:, path.effect] = path.means
            if move is not None:
                z[:, path.effect] += path.slopes @ (self.fit.solution.matrix @ move)
        return z

    @property
    def _is_sampled(self) -> bool:
        """Whether intervals come from draws of the posterior, or from its moments."""
        return len(self.levels) == 1 and not self.fit.layout.serial_terms

    def response(self, move: Array | None = None, z_move: Array | float = 0.0) -> Response:
        """Return the distribution after a move in theta, which subjects' effects follow."""
        solution, z = self.fit.solution, self.z
        linear = (
            solution.linear if move is None else solution.linear + solution.matrix @ move
        )
        if self.levels:
            z = self._posterior_means(move) + z_move
        return Response(self.fit.layout, linear, self.rows.design, z)

    def gradients(self, part: str) -> Array:
        """Return each row's linear predictor as a contrast of the linear vector."""
        layout = self.fit.layout
        return self.rows.design.fixed[part] @ np.eye(layout.n_params)[layout.slices[part]]

    def without_error(self) -> Array:
        """Mask the rows that depend on a direction with no standard error."""
        mask = np.zeros(len(self.rows.index), dtype=bool)
        for part in self.rows.aliased:
            is_free = ~is_estimable(self.gradients(part), self.fit.solution.undetermined)
            if (
                part == PRESENCE
                and self.fit.layout.zeros == INFLATE
                and part not in self.which
            ):
                # Where the inflation has vanished, its coefficients no longer matter.
                is_free &= (
                    inflation(self.fit.layout, self.rows.design, self.fit.solution.linear)
                    > NO_INFLATION
                )
            mask |= is_free
        return mask

    def undetermined(self, response: Response) -> Array:
        """Mask the rows whose value the data say nothing about."""
        mask = dict(self.rows.aliased)
        for part in mask.keys() & {
            name
            for p in self.fit.layout.parts
            if p.law.can_separate
            for name in p.locations
        }:
            is_free = ~is_estimable(self.gradients(part), self.fit.solution.separated)
            mask[part] = mask[part] | (is_free & (np.abs(response.eta[part]) < 12))
        unknown = np.any([np.zeros(response.n_rows, dtype=bool), *mask.values()], axis=0)
        if unknown.any() and PRESENCE in mask and self.which in ("mean", "var"):
            # Where the taxon is never present, its abundance does not matter.
            sd = np.linalg.norm(response.loadings[PRESENCE], axis=1)
            unknown &= mask[PRESENCE] | ~(LOGIT.moment(response.eta[PRESENCE], sd) < 1e-6)
        return unknown

    def values(self, are_own_rows: bool = True) -> pd.Series:
        """Predict, with NaN and a warning where the data do not determine the value."""
        response = self.response()
        if (unknown := self.undetermined(response)).any():
            rows = name_rows(self.rows.index, unknown) if are_own_rows else "some levels"
            warn(
                [
                    Note(
                        "unidentified",
                        f"The fit does not determine {self.which!r} for "
                        f"{rows}: a needed column was "
                        "dropped or separated. The prediction there is NaN.",
                    )
                ]
            )
        values = np.where(unknown, np.nan, response.value(self.which))
        return pd.Series(values, self.rows.index, name=self.which)

    def with_errors(self) -> PredictionResults:
        """Predict with standard errors; a subject's own uncertainty is part of them."""
        fit, which, predicted = self.fit, self.which, self.values()
        link = self.response().link(which)

        def finite_link(move: Array | None, z_move: Array | float = 0.0) -> Array:
            return np.where(np.isinf(link), 0, self.response(move, z_move).link(which))

        variance = delta_variance(fit, theta_gradient(fit, finite_link))
        variance[self.without_error() | predicted.isna().to_numpy()] = np.nan
        from_parameters = np.sqrt(variance)
        if self.levels:
            slopes = central_differences(
                lambda z: finite_link(None, z), np.zeros(fit.layout.q), _STEP
            )
            variance += row_variances(fit.solution, self.levels, slopes)
            variance += sum(
                path.added_variance(self.levels, slopes) for path in self._paths
            )
        limits = partial(
            self._limits, link, from_parameters if self._is_sampled else np.sqrt(variance)
        )
        scale = link_of(which, fit.layout.family)
        slope = 1.0 if scale is None else scale.slope(link)
        se = pd.Series(np.sqrt(variance) * slope, predicted.index, name="se")
        return PredictionResults(predicted, se, limits)

    def _limits(self, link: Array, se: Array, alpha: float) -> Array:
        """Return intervals, given the error that the posterior draws do not carry."""
        margin = critical_value(alpha, self.fit.df) * se
        limits = link[:, None] + margin[:, None] * [-1, 1]
        if self._is_sampled:
            noise = margin / critical_value(alpha, np.inf)
            known = np.flatnonzero(np.isfinite(link + se))
            for first in range(0, len(known), _ROWS_AT_ONCE):
                rows = known[first : first + _ROWS_AT_ONCE]
                limits[rows] = self._posterior_limits(
                    rows, self.levels[0][rows], noise[rows], alpha
                )
        scale = link_of(self.which, self.fit.layout.family)
        return limits if scale is None else scale.inverse(limits)

    def _posterior_limits(
        self, rows: Array, subjects: Array, noise: Array, alpha: float
    ) -> Array:
        fit, design = self.fit, self.rows.design.take(rows)
        distinct, which = np.unique(subjects, return_inverse=True)
        z, weights, normals = posterior_draws(fit.problem, fit.solution, distinct)
        links = [
            Response(fit.layout, fit.solution.linear, design, own[which]).link(self.which)
            for own in z
        ]
        draws = np.array(links) + normals[:, None] * noise
        return weighted_quantiles(draws, weights[:, which], [alpha / 2, 1 - alpha / 2])


def simulate_responses(
    fit: Fit,
    frame: pd.DataFrame | None,
    n_sim: int,
    effects: str,
    groups: Any,
    rng: Any,
    params: Any = None,
) -> pd.DataFrame:
    """Draw responses: for new subjects, for subjects at zero, or for the fitted ones."""
    check_count("n_sim", n_sim, 1)
    generator = make_rng(rng)
    predictor = Predictor(fit, frame, "mean", effects, groups, parts=PREDICTORS)
    unknown, codes = predictor.undetermined(predictor.response()), None
    if effects == "marginal" and fit.layout.q:
        codes = (
            [grouping.codes for grouping in fit.problem.groupings]
            if frame is None
            else [pd.factorize(labels)[0] for labels in new_labels(fit.spec, frame, groups)]
        )
    linear, design = fit.solution.linear, predictor.rows.design
    if params is not None:
        if isinstance(params, Mapping | pd.Series) and isinstance(
            next(iter(params.keys()), ""), str
        ):
            params = dict(zip(fit.names, fit.params, strict=True)) | dict(params)
        natural = read_params(params, fit.structure)
        if (natural[fit.layout.n_fixed :][: fit.layout.q] < 0).any():
            raise ZIBRError("A standard deviation cannot be negative.")
        linear = fit.layout.to_linear(natural)
        if fit.layout.family.special_case:
            eta = Response(fit.layout, linear, design, None).eta
            if caution := fit.layout.family.caution(eta[ABUNDANCE], eta[PRECISION]):
                warn([Note("unidentified", caution)])
    draws, z = np.empty((len(unknown), n_sim)), predictor.z
    for column in draws.T:
        if codes is not None:
            z = draw_effects(fit.layout, linear, design, codes, generator)
            # The spare draw keeps a seed's results what they have always been.
            generator.standard_normal(fit.layout.q)
        drawn = Response(fit.layout, linear, design, z).draw(generator)
        column[:] = np.where(unknown, np.nan, drawn)
    return pd.DataFrame(draws, predictor.rows.index)
