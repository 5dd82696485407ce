"""Profile-likelihood intervals.

A parameter is held near a target by a stiff quadratic penalty. Wherever it ends, the
result is exactly a point of the profile, so one method serves coefficients, standard
deviations and correlations alike.
"""

from dataclasses import dataclass

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.steps import Point
from zibrmix._notes import Note, warn
from zibrmix._wording import list_some
from zibrmix.estimation import tolerances
from zibrmix.estimation.blocks.outer_block import make_block
from zibrmix.estimation.control import QuadControl, SAEMControl
from zibrmix.estimation.differences import central_differences
from zibrmix.estimation.fitting import prepare_block
from zibrmix.estimation.integration.likelihood import Likelihood
from zibrmix.estimation.integration.rules import (
    make_rule,
)
from zibrmix.estimation.optimise.paths import Station
from zibrmix.estimation.optimise.rivals import refit
from zibrmix.estimation.optimise.search import climb
from zibrmix.exceptions import ZIBRError
from zibrmix.families.parts import Part
from zibrmix.inference.checks.drift import is_without_variance
from zibrmix.inference.fit import Fit
from zibrmix.inference.hypotheses.wald import critical_value
from zibrmix.inference.intervals.limits import Search, Trial
from zibrmix.inference.parallel import slow_progress

_STIFFNESS = 400.0  # of the penalty, in units of the likelihood's own curvature
_FAR = 100.0  # standard errors, beyond which a limit counts as infinite
_NEAR = 0.05  # in the root of the deviance; from further off, a limit is not interpolated
_ALL_BUT_CONSTANT = 0.99  # a serial correlation over the longest series


@dataclass(frozen=True)
class _Profile:
    """One parameter's profile; a further parameter stands as its linear predictor."""

    likelihood: Likelihood
    index: int
    top: Point
    scale: float
    bounds: tuple[float, float]

    @property
    def _is_in_factor(self) -> bool:
        factor = self.likelihood.block.layout.in_factor
        return factor.start <= self.index < factor.stop

    def position(self, theta: Array) -> float:
        layout, linear = self.likelihood.block.layout, self.likelihood.block.matrix @ theta
        return (layout.to_natural(linear) if self._is_in_factor else linear)[self.index]

    def _gradient(self, theta: Array) -> Array:
        block = self.likelihood.block
        if not self._is_in_factor:
            return block.matrix[self.index]
        return (
            block.layout.natural_jacobian(block.matrix @ theta)[self.index] @ block.matrix
        )

    def hold(self, target: float, near: Station) -> Trial:
        """Test a value. The deviate is the signed root of the deviance."""
        is_at_a_bound = np.isclose(target, self.bounds, 0, 1e-9 * self.scale).any()
        stiffness = _STIFFNESS / self.scale**2 * (1e3 if is_at_a_bound else 1)

        def objective(x: Array) -> Point:
            point, gradient = self.likelihood(x), self._gradient(x)
            miss, bend = self.position(x) - target, np.outer(gradient, gradient)
            if self._is_in_factor and self.likelihood.block.q > 1:
                curvature = central_differences(self._gradient, x, 1e-7)
                bend += miss * (curvature + curvature.T) / 2
            return Point(
                x,
                point.value - stiffness * miss**2 / 2,
                point.gradient - stiffness * miss * gradient,
                point.hessian - stiffness * bend,
                point.subjects,
            )

        end = refit(
            self.likelihood,
            near.theta,
            objective=objective,
            least_sd=tolerances.BOUNDARY_SIZE,
            is_only_maximum=lambda end: True,  # a profile follows one ridge
        )[-1]
        miss = self.position(end.theta) - target
        drop = self.top.value - (end.value + stiffness * miss**2 / 2)
        is_sound = end.remaining_gain < 0.01 and drop > -0.02
        # The penalty's pull is the profile's slope, which covers the rest of the way.
        root = np.sqrt(2 * max(drop + stiffness * miss**2, 0))
        deviate = np.copysign(root, self.position(self.top.theta) - target)
        return Trial(
            target, deviate, Station(target, end.theta, None) if is_sound else near
        )

    def limit(self, side: int, critical: float) -> float:
        """Find where the root of the deviance is critical; NaN if that fails."""
        bound, centre = self.bounds[side > 0], self.position(self.top.theta)
        start = Trial(centre, 0.0, Station(centre, self.top.theta, None))
        tolerance = 1e-3 + self.likelihood.tolerance
        reach = min(abs(bound - centre), abs(centre) + _FAR * self.scale)
        search = Search(self.hold, [start], self.scale, reach, _NEAR, tolerance)
        limit = search.limit(side, critical, start, None) if reach else bound
        if np.isinf(limit) or not reach:
            return bound
        last = search.trials[-1]
        return limit if last.station.value == last.value else np.nan


def _likelihood(
    fit: Fit, parts: tuple[Part, ...], keep_separated: bool
) -> tuple[Likelihood, Point]:
    block = (
        make_block(fit.problem, parts)
        if keep_separated
        else prepare_block(fit.problem, parts)[0]
    )
    control = fit.settings.control
    if isinstance(control, SAEMControl):
        control = QuadControl() if block.q <= 1 else SAEMControl()
    likelihood = make_rule(block, control=control, seed=fit.settings.block_seed(parts))
    return likelihood, climb(likelihood, likelihood, block.inverse @ fit.solution.linear)[
        -1
    ]


def _limits_of_rho_at_a_bound(fit: Fit, j: int, critical: float) -> Array:
    """Return those of a serial correlation that is undefined, or at 0 or 1.

    Its limit lies infinitely far out, so the other end is sought among correlations.
    """
    term = fit.layout.serial_terms[j - fit.layout.in_factor.stop]
    if is_without_variance(fit, term):
        return np.array(term.rho.bounds)
    likelihood, top = _likelihood(fit, (fit.layout.part_of(term.part),), False)
    process = likelihood.block.process
    profile = _Profile(likelihood, j, top, 1.0, (-np.inf, np.inf))
    side = -1 if fit.params[j] else 1

    def test(correlation: float, near: Station) -> Trial:
        theta = top.theta.copy()
        theta[process.rho_position] = target = process.start(correlation)
        root = abs(profile.hold(target, Station(target, theta, None)).deviate)
        return Trial(correlation, -side * root, near)

    inside, outside = (1e-4, 0.995)[::side]
    start = Trial(inside, 0.0, Station(inside, top.theta, None))
    search = Search(test, [start], 0.1, 1.0, _NEAR, 0.01)
    if not abs((far := search.trial(outside)).deviate) > critical:
        return np.array(term.rho.bounds)
    limit = process.start(search.limit(side, critical, start, far))
    return np.sort([fit.params[j], term.rho.to_natural(limit)])


def profile_intervals(fit: Fit, alpha: float, chosen: list[int]) -> Array:
    """Return the limits of the chosen parameters."""
    if fit.settings.reml:
        raise ZIBRError(
            "Profile intervals need a maximum-likelihood fit. Refit with reml=False, or "
            "use method='bootstrap'."
        )
    critical, layout = critical_value(alpha, np.inf), fit.layout
    model_based, limits, tops = fit.with_covariance("nonrobust").bse, [], {}
    for j in slow_progress("Profiles", chosen):
        if j >= layout.in_factor.stop and fit.is_boundary_correlation[j]:
            limits.append(_limits_of_rho_at_a_bound(fit, j, critical))
            continue
        parts = next(
            b.parts
            for b in fit.solution.blocks
            if b.matrix[j].any() or b.separated[j].any()
        )
        key = (parts, bool(np.isnan(model_based[j])))
        if key not in tops:
            tops[key] = _likelihood(fit, *key)
        likelihood, top = tops[key]
        unit = float(np.linalg.norm(likelihood.block.matrix[j]))
        se = model_based[j]
        if parameter := layout.parameters.get(j):
            se /= abs(parameter.slope(fit.params[j]))
        if parameter or j < layout.n_fixed:
            scale, bounds = unit if np.isnan(se) else se, (-np.inf, np.inf)
        elif j < layout.n_fixed + layout.q:
            scale, bounds = (
                float(np.fmin(se, unit * (1 + fit.params[j] / unit) / 2)),
                (0.0, np.inf),
            )
        else:
            scale, bounds = (
                float(np.clip(np.nan_to_num(se, nan=0.3), 0.01, 0.3)),
                (-1.0, 1.0),
            )
        if (process := likelihood.block.process) and j >= layout.in_factor.stop:
            # Nearer to 1, grids grow without end, and the likelihood is that of the limit.
            rho, estimate = process.rho, fit.solution.linear[j]
            end = rho.with_correlation(_ALL_BUT_CONSTANT, process.span)
            end = (
                max(end, estimate + scale / 10)
                if rho.at_one > 0
                else min(end, estimate - scale / 10)
            )
            bounds = (-end, end) if rho.at_one > 0 else (end, np.inf)
        profile = _Profile(likelihood, j, top, scale, bounds)
        pair = np.array([profile.limit(side, critical) for side in (-1, 1)])
        if j >= layout.in_factor.stop:
            pair = np.where(pair == bounds, [-np.inf, np.inf], pair)
            bounds = (-np.inf, np.inf)
        if parameter:
            pair = parameter.to_natural(pair)[
                :: int(np.sign(parameter.slope(fit.params[j])))
            ]
        limits.append(np.clip(pair, *bounds))
    if failed := [
        fit.names[j] for j, pair in zip(chosen, limits, strict=True) if np.isnan(pair).any()
    ]:
        warn(
            [
                Note(
                    "not_converged",
                    f"A profile limit was not found for {list_some(failed, 20)}.",
                )
            ]
        )
    return np.reshape(limits, (len(chosen), 2))
