"""What a hypothesis tests in one predictor, and that score under other labels.

A *direction* is a column whose product with a unit's score gives that unit's score for
one combination of the parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.matrices import congruent
from zibrmix._core.scores import UnitScores, projected
from zibrmix.estimation.optimise.paths import Station
from zibrmix.estimation.rank import orthonormal
from zibrmix.families.parts import CUTS
from zibrmix.inference.hypotheses.null_fits import Null, NullFits, without_columns
from zibrmix.inference.hypotheses.terms import main_effects
from zibrmix.inference.score.frame import Frame, stratum_totals
from zibrmix.inference.score.pvalues import PRIOR_DF, Draws

STEADY = "steady "  # begins the name of a score for a difference that never changes
_LEAST_INFORMATION = 1e-6  # in standardised columns, where one row has about 1
# As shares of the variance that the model expects, which for yes or no cannot be far off.
_LEAST_VARIANCE, _LEAST_BINARY_VARIANCE = 0.5, 0.9


@dataclass(frozen=True)
class NullValue:
    """An estimate that stands in the place of zero, for a term's abundance coefficients."""

    values: Array
    errors: Array  # each unit's share of its error
    other_variance: Array  # of the error that no unit accounts for
    reach: dict[str, float]  # how far its error moves each predictor's coefficients

    def independent(self, n_units: int) -> "NullValue":
        """Return it for a test on other units, where its error must count in full."""
        variance = self.other_variance + self.errors.T @ self.errors
        errors = np.zeros((n_units, len(self.values)))
        return replace(self, errors=errors, other_variance=variance)


@dataclass(frozen=True)
class Target:
    """The directions of theta that are tested in one predictor."""

    frame: Frame
    tested: Array
    nuisance: Array
    directions: dict[str, Array]  # of the hypothesis's columns, by predictor

    @cached_property
    def compares_units(self) -> bool:
        """Whether whole units are shuffled, and not their rows too."""
        return self.frame.compares_units(self.tested, self.nuisance)

    def score(self, station: Station, null_value: NullValue | None) -> "Score | str":
        """Return the score at a null fit, or the status that says why there is none."""
        frame, units = self.frame, station.units
        if units is None:
            return "not_converged"
        scores, observed = units.spread_over(len(frame.units))
        weights = frame.weighing_hessians(station.theta, observed)
        directions = frame.units, self.tested, self.nuisance, frame.intercept
        if not (found := UnitScores(scores, weights, *directions)).is_finite:
            return "not_converged"
        others, overlaps, swept = found.others, found.overlaps, found
        if frame.strata is not None:
            swept, others, overlaps = self._within_strata(scores, weights)
        efficient, own, k = swept.directions, swept.own, swept.own.shape[1]
        # Fitting the other coefficients takes a share of the units' degrees of freedom.
        if swept.n_units * (k - np.vdot(overlaps, overlaps)) <= 1.01 * k:
            return "too_few_units"
        unseen = None if units.unseen is None else congruent(efficient, units.unseen)
        adjusted, least = own, 0.0
        if (part := frame.part).law.can_separate or null_value is not None:
            refitted, information = efficient, -units.hessian
            if weights is not observed:
                refitted = projected(efficient, self.nuisance, information)[0]
            sensitivity = refitted.T.dot(information)
        if part.law.can_separate:
            # Units without events all have about the same score, and too little scatter.
            least = (
                _LEAST_BINARY_VARIANCE if frame.problem.is_binary(part) else _LEAST_VARIANCE
            )
            least *= float(np.vdot(sensitivity.T, refitted))
        if null_value is not None:
            if frame.grouping != frame.problem.unit_grouping:
                null_value = null_value.independent(len(frame.units))
            slope = sensitivity @ self._moves(null_value)
            adjusted = own - null_value.errors[frame.units] @ slope.T
            variance = slope @ null_value.other_variance @ slope.T
            unseen = variance if unseen is None else unseen + variance
        return Score(self, station, swept, found, adjusted, others, overlaps, unseen, least)

    def _within_strata(
        self, scores: Array, hessians: Array
    ) -> tuple[UnitScores, Array, Array]:
        """Project out each stratum's intercept too, as one of the other coefficients."""
        frame, intercept, strata = self.frame, self.frame.intercept, self.frame.strata
        assert strata is not None
        scores, hessians = scores[frame.units], hessians[frame.units]
        slopes = -hessians @ intercept
        totals = stratum_totals(slopes, strata)
        sizes = np.maximum(totals @ intercept, _LEAST_INFORMATION)[:, None]
        sweeps = np.eye(len(intercept)) - intercept[:, None] * (totals / sizes)[:, None]
        swept = UnitScores(
            (scores[:, None] @ sweeps)[:, 0],
            sweeps.swapaxes(1, 2) @ hessians @ sweeps,
            np.arange(len(scores)),
            self.tested,
            self.nuisance,
            intercept,
        )
        members = np.eye(strata.max() + 1)[strata] / np.sqrt(sizes)
        of_strata = members * (scores @ intercept)[:, None]
        overlaps = members[..., None] * (slopes[:, None] @ sweeps @ swept.directions)
        return (
            swept,
            np.hstack([swept.others, of_strata]),
            np.hstack([swept.overlaps, overlaps]),
        )

    def _moves(self, null_value: NullValue) -> Array:
        """Return theta's derivative in the null value."""
        moves = np.zeros((len(self.tested), len(null_value.values)))
        for name in self.directions.keys() & null_value.reach.keys():
            if self.directions[name].shape == moves.shape:
                moves += null_value.reach[name] * self.directions[name]
        return moves


@dataclass(slots=True)
class Score:
    """A target's efficient score, unit by unit."""

    target: Target
    station: Station
    efficient: UnitScores
    unswept: UnitScores  # the same, with the strata's intercepts left in
    adjusted: Array  # the units' scores, less their shares of the null value's error
    others: Array  # this and the next are as in `Relabelling.flip`
    overlaps: Array
    unseen: Array | None  # variance that no unit shows
    least_scatter: float

    def _scatter(self, adjusted: Array) -> float:
        unseen = 0.0 if self.unseen is None else self.unseen.trace()
        return max(float(np.vdot(adjusted, adjusted) + unseen), self.least_scatter)

    @property
    def t_statistic(self) -> float:
        """That of a single column, with its variance moderated toward itself."""
        total, scatter = float(self.efficient.own.sum()), self._scatter(self.adjusted)
        df = self.efficient.n_units + PRIOR_DF
        return total / max(df * scatter - total**2, 1e-100) ** 0.5

    def draws(self) -> Draws:
        """Return it as observed, and under other labels."""
        frame, own, adjusted = self.target.frame, self.efficient.own, self.adjusted
        relabelling, k, share = frame.relabelling, own.shape[1], 1.0
        found = np.empty((2, 2, relabelling.n_draws + 1))
        flips, shuffles = found[:, 0], found[:, 1]
        relabelling.flip(adjusted, self.others, self.overlaps, self.unseen, flips)
        flips[1, 0] = max(flips[1, 0], self.least_scatter)
        if frame.grouping is None:
            shuffles[:] = flips
        else:
            if compares_units := self.target.compares_units:
                share = frame.free_share(k)
            tied = frame.shuffle(
                self.station,
                self.efficient.directions,
                self.unswept,
                compares_units,
                shuffles[:, 1:],
            )
            if tied is not None:
                own, adjusted = tied, tied - (own - adjusted)
            total, scatter = np.add.reduce(own), self._scatter(adjusted)
            if (
                tied is None
                and (mean := shuffles[1, 1:].sum() / relabelling.n_draws) > scatter
            ):
                # A shuffle undoes a random slope, which can inflate its scores.
                shuffles[:, 1:] *= scatter / mean
            shuffles[0, 0] = total[0] * abs(total[0]) if k == 1 else total.dot(total)
            shuffles[1, 0] = scatter
        scale = frame.size(self.efficient.directions) / k**2
        return Draws(found[0], found[1], k, self.efficient.n_units, share, scale)


def make_targets(
    nulls: NullFits, null: Null, frame_of: Callable[[str, bool], Frame]
) -> dict[str, Target]:
    """Return a target for each predictor that a null hypothesis touches.

    ``arm + arm:time`` gets another, for a difference that is the same at all times. That
    is the usual case, and few columns show it best.
    """
    block, recipes = null.block, nulls.fit.spec.recipes
    # Only coefficients are projected out. Projecting out the variances too raises the
    # type I error on real data.
    names = [*block.locations, *null.columns, *(n for n in CUTS if n in block.positions)]
    whole = {name: nulls.directions(block, name) for name in names}
    others = [without_columns(whole[name], null.columns.get(name, [])) for name in whole]
    nuisance = orthonormal(np.hstack(others))
    directions = {name: whole[name][:, own] for name, own in null.columns.items()}
    targets = {}
    for name, own in null.columns.items():
        tested = null.tested[:, (null.tested[block.positions[name]] ** 2).sum(axis=0) > 0.5]
        if not tested.size:  # the part has no rows at those levels
            continue
        targets[name] = Target(
            frame_of(name, len(whole) == 1), tested, nuisance, directions
        )
        if (main := main_effects(recipes[name], own)) != own:
            steady = orthonormal(whole[name][:, main])
            targets[STEADY + name] = replace(targets[name], tested=steady)
    return targets
