"""What a hypothesis tests in one predictor, and that score under other labels.

A *direction* is a column whose product with a unit's score gives that unit's score for
one combination of the parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.matrices import orthonormal_under
from zibrmix.estimation.optimise.paths import Station
from zibrmix.estimation.rank import orthonormal
from zibrmix.families.parts import CUTS
from zibrmix.inference.hypotheses.null_fits import Null, NullFits, without_columns
from zibrmix.inference.hypotheses.terms import main_effects
from zibrmix.inference.score.frame import Frame, stratum_totals
from zibrmix.inference.score.pvalues import PRIOR_DF, Draws

STEADY = "steady "  # begins the name of a score for a difference that never changes
_LEAST_INFORMATION = 1e-6  # in standardised columns, where one row has about 1
_LEAST_SHARE = 1e-3  # of the tested columns' information; a visit without events has less
_LEAST_SCORE = 1e-4  # of a unit, where the model expects a sum of squares of 1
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
        if units is None or not np.isfinite(units.scores.sum() + units.hessians.sum()):
            return "not_converged"
        scores, hessians = units.spread_over(len(frame.units))
        observed = -hessians.sum(axis=0)
        weights = frame.weighing_hessians(station.theta, hessians)
        scores, informations = scores[frame.units], -weights[frame.units]
        efficient, own, others, overlaps = self._efficient_scores(scores, informations)
        n_units, k = int((abs(own) > _LEAST_SCORE).any(axis=1).sum()), own.shape[1]
        # Fitting the other coefficients takes a share of the units' degrees of freedom.
        if n_units * (k - np.vdot(overlaps, overlaps)) <= 1.01 * k:
            return "too_few_units"

        refitted, least = efficient, 0.0
        if weights is not hessians:
            refitted = _projected(efficient, whitened(self.nuisance, observed), observed)
        sensitivity = refitted.T @ observed
        if (part := frame.part).law.can_separate:
            # Units without events all have about the same score, and too little scatter.
            share = (
                _LEAST_BINARY_VARIANCE if frame.problem.is_binary(part) else _LEAST_VARIANCE
            )
            least = share * float(np.vdot(sensitivity.T, refitted))
        errors, unseen = self._uncertainty(efficient, sensitivity, units.unseen, null_value)
        return Score(
            self,
            station,
            scores,
            informations,
            efficient,
            own,
            others,
            overlaps,
            errors,
            unseen,
            n_units,
            least,
        )

    def _efficient_scores(self, scores: Array, informations: Array) -> tuple[Array, ...]:
        """Return their directions, and the arrays of `Relabelling.flipped`."""
        frame = self.frame
        if frame.strata is not None:
            scores, informations, of_strata, slopes = _within_strata(
                scores, informations, frame.intercept, frame.strata
            )
        information = informations.sum(axis=0)
        nuisance = whitened(self.nuisance, information)
        projected = _projected(self.tested, nuisance, information)
        least = (
            _LEAST_SHARE * np.vdot(projected, information @ projected) / projected.shape[1]
        )
        efficient = orthonormal_under(
            projected, information, max(least, _LEAST_INFORMATION)
        )
        others, overlaps = scores @ nuisance, nuisance.T @ informations @ efficient
        if frame.strata is not None:
            members = np.eye(frame.strata.max() + 1)[frame.strata]
            others = np.hstack([others, members * of_strata])
            overlaps = np.hstack(
                [overlaps, members[..., None] * (slopes @ efficient)[:, None]]
            )
        return efficient, scores @ efficient, others, overlaps

    def _uncertainty(
        self,
        efficient: Array,
        sensitivity: Array,
        unseen: Array | None,
        null_value: NullValue | None,
    ) -> tuple[Array | float, Array]:
        """Return each unit's share of the null value's error, and any other variance."""
        frame, k = self.frame, efficient.shape[1]
        variance = np.zeros((k, k)) if unseen is None else efficient.T @ unseen @ efficient
        if null_value is None:
            return 0.0, variance
        if frame.grouping != frame.problem.unit_grouping:
            null_value = null_value.independent(len(frame.units))
        slope = sensitivity @ self._moves(null_value)
        variance += slope @ null_value.other_variance @ slope.T
        return null_value.errors[frame.units] @ slope.T, variance

    def _moves(self, null_value: NullValue) -> Array:
        """Return theta's derivative in the null value."""
        moves = np.zeros((len(self.tested), len(null_value.values)))
        for name in self.directions.keys() & null_value.reach.keys():
            if self.directions[name].shape == moves.shape:
                moves += null_value.reach[name] * self.directions[name]
        return moves


@dataclass(frozen=True)
class Score:
    """A target's efficient score, unit by unit."""

    target: Target
    station: Station
    in_theta: Array  # the units' scores for all parameters
    informations: Array
    efficient: Array  # the directions
    own: Array  # the units' scores along those
    others: Array  # this and the next are as in `Relabelling.flipped`
    overlaps: Array
    errors: Array | float  # what the null value's error adds to each unit's score
    unseen: Array  # variance that no unit shows
    n_units: int  # whose score is not zero
    least_scatter: float

    def _scatter(self, own: Array) -> float:
        scatter = ((own - self.errors) ** 2).sum() + self.unseen.trace()
        return max(float(scatter), self.least_scatter)

    @property
    def t_statistic(self) -> float:
        """That of a single column, with its variance moderated toward itself."""
        total, scatter = float(self.own.sum()), self._scatter(self.own)
        return total / max((self.n_units + PRIOR_DF) * scatter - total**2, 1e-100) ** 0.5

    def draws(self) -> Draws:
        """Return it as observed, and under other labels."""
        frame, efficient, k = self.target.frame, self.efficient, self.own.shape[1]
        flips = shuffles = frame.relabelling.flipped(
            self.own - self.errors, self.others, self.overlaps, self.unseen
        )
        if frame.grouping is not None:
            own, (sums, scatters) = frame.shuffled(
                self.station,
                efficient,
                self.in_theta,
                self.informations,
                self.target.compares_units,
            )
            if own is None:
                # A shuffle undoes a random slope, which can inflate its scores.
                own = self.own
                share = min(self._scatter(own) / max(scatters.mean(), 1e-100), 1)
                sums, scatters = sums * share**0.5, scatters * share
            sums = np.column_stack([own.sum(axis=0), sums])
            shuffles = sums, np.append(self._scatter(own), scatters)
        sums, scatters = map(np.array, zip(flips, shuffles, strict=True))
        scatters[:, 0] = np.maximum(scatters[:, 0], self.least_scatter)
        squares = sums[:, 0] * abs(sums[:, 0]) if k == 1 else (sums**2).sum(axis=1)
        share = frame.free_share(k) if self.target.compares_units else 1.0
        return Draws(
            squares, scatters, k, self.n_units, share, frame.size(efficient) / k**2
        )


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


def whitened(directions: Array, information: Array) -> Array:
    """Return combinations D with D' I D the identity, less those with no information."""
    return orthonormal_under(directions, information, _LEAST_INFORMATION)


def _projected(directions: Array, nuisance: Array, information: Array) -> Array:
    return directions - nuisance @ (nuisance.T @ information @ directions)


def efficient_directions(tested: Array, nuisance: Array, information: Array) -> Array:
    """Return the whitened directions of the efficient score, s_t - I_tn I_nn^-1 s_n."""
    nuisance = whitened(nuisance, information)
    return whitened(_projected(tested, nuisance, information), information)


def _within_strata(
    scores: Array, informations: Array, intercept: Array, strata: Array
) -> tuple[Array, ...]:
    """Project each stratum's intercept out of the units' scores and informations.

    Each unit's whitened score for that intercept, and its overlap with theta, follow.
    """
    slopes = informations @ intercept
    totals = stratum_totals(slopes, strata)
    sizes = np.maximum(totals @ intercept, _LEAST_INFORMATION)[:, None]
    sweeps = np.eye(len(intercept)) - intercept[:, None] * (totals / sizes)[:, None]
    return (
        (scores[:, None] @ sweeps)[:, 0],
        sweeps.swapaxes(1, 2) @ informations @ sweeps,
        (scores @ intercept)[:, None] / np.sqrt(sizes),
        (slopes[:, None] @ sweeps)[:, 0] / np.sqrt(sizes),
    )
