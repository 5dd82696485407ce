"""What a null hypothesis tests in one block, as far as the design settles it."""

from dataclasses import dataclass, field, replace

import numpy as np

from zibrmix._arrays import Array
from zibrmix.estimation.blocks.block import Block
from zibrmix.estimation.optimise.paths import Station
from zibrmix.estimation.problem import Problem
from zibrmix.estimation.rank import orthonormal
from zibrmix.estimation.row_scores import Series, row_scores
from zibrmix.families.parts import CUTS, PRECISION
from zibrmix.inference.hypotheses.null_fits import Null, NullFits, without_columns
from zibrmix.inference.hypotheses.terms import main_effects
from zibrmix.inference.score.between import Comparison, Residuals, pattern_residuals
from zibrmix.inference.score.design_weights import DesignHessians
from zibrmix.inference.score.projection import UnitScores
from zibrmix.inference.score.split import Split, split_hypothesis
from zibrmix.inference.score.within import RowScore, row_score

# By predictor, grouping and weights. Fits with the same designs can share them.
Splits = dict[tuple[str, int, bytes], Split | None]


@dataclass(frozen=True)
class Known:
    """What the tests of one fit have learnt of its design, by block and grouping."""

    splits: Splits
    design_hessians: dict[tuple[int, str, int], DesignHessians] = field(
        default_factory=dict
    )
    series: dict[tuple[int, int], list[Series]] = field(default_factory=dict)


@dataclass(frozen=True)
class Target:
    """The directions of theta that are tested, and how the units are to be weighed."""

    problem: Problem
    block: Block
    tested: Array
    nuisance: Array
    directions: dict[str, Array]  # of the tested columns, by predictor
    grouping: int | None
    comparisons: list[Comparison] | None  # None unless each predictor's is between units
    design_hessians: DesignHessians | None  # that stand in for the observed ones
    known: Known

    @property
    def reweighs(self) -> bool:
        """Whether it weighs units unlike the likelihood, at whose maximum U is not 0."""
        return any(each.other_patterns.size for each in self.comparisons or [])

    def unit_scores(self, station: Station) -> UnitScores | None:
        """Return every unit's score and Hessian, or None if they are not finite."""
        if (units := station.units) is None:
            return None
        sizes, grouping = self.problem.n_levels, self.grouping
        scores, hessians = units.spread_over(
            sum(sizes) if grouping is None else sizes[grouping]
        )
        if not np.isfinite(scores.sum() + hessians.sum()):
            return None
        observed = None
        if self.design_hessians is not None:
            hessians, observed = self.design_hessians.at(station.theta), hessians
        information = -hessians.sum(axis=0)
        return UnitScores(
            scores, hessians, information, self.nuisance, observed, units.unseen
        )

    def between_scores(self, units: UnitScores) -> list[Residuals]:
        """Return the residuals of each predictor whose units say anything."""
        found = (pattern_residuals(units, each) for each in self.comparisons or [])
        return [each for each in found if each is not None]

    def within_scores(self, units: UnitScores, station: Station) -> list[RowScore]:
        """Return the block's score by row, if it has any."""
        by_row = [
            (
                each,
                row_scores(
                    self.problem, self.block, each, station.theta, station.posteriors
                ),
            )
            for each in self._series()
        ]
        score = row_score(units, self.tested, by_row)
        return [] if score is None else [score]

    def _series(self) -> list[Series]:
        """Return the rows that can be reordered. Crossed units have none of their own."""
        if self.grouping is None:
            return []
        if (key := (id(self.block), self.grouping)) not in self.known.series:
            self.known.series[key] = [
                Series.of(self.problem, self.block, part, self.grouping)
                for part in self.block.parts
            ]
        return self.known.series[key]


def make_target(nulls: NullFits, null: Null, grouping: int | None, known: Known) -> Target:
    """Describe a null hypothesis, for the units that are a grouping's levels."""
    fit, block = nulls.fit, null.block
    # Only coefficients are projected out. Projecting out the variances too raises the
    # type I error on real data.
    cuts = [name for name in CUTS if name in block.positions]
    names = dict.fromkeys([*block.locations, *null.columns, *cuts])
    directions = {name: nulls.directions(block, name) for name in names}
    others = [without_columns(directions[n], null.columns.get(n, [])) for n in names]
    comparisons = design_hessians = None
    if grouping is not None:
        comparisons = _comparisons(nulls, null, directions, grouping, known.splits)
        name = next(iter(null.columns))
        if name == PRECISION or (block.parts[0].law.has_heavy_tails and len(names) == 1):
            if (key := (id(block), name, grouping)) not in known.design_hessians:
                known.design_hessians[key] = DesignHessians(
                    fit.problem, block, name, grouping
                )
            design_hessians = known.design_hessians[key]
    return Target(
        fit.problem,
        block,
        null.tested,
        orthonormal(np.concatenate(others, axis=1)),
        {name: directions[name][:, columns] for name, columns in null.columns.items()},
        grouping,
        comparisons,
        design_hessians,
        known,
    )


def for_main_effects(nulls: NullFits, null: Null, target: Target) -> Target | None:
    """Aim the test of ``arm + arm:time`` at a difference that is the same at all times.

    The null fit stays the same. Return None if the hypothesis has no such part.
    """
    recipes = nulls.fit.spec.recipes
    columns = {name: main_effects(recipes[name], own) for name, own in null.columns.items()}
    if columns == null.columns:
        return None
    directions = {name: nulls.directions(null.block, name) for name in columns}
    tested = orthonormal(np.hstack([directions[n][:, own] for n, own in columns.items()]))
    comparisons = None
    if target.comparisons is not None and target.grouping is not None:
        narrow = replace(null, columns=columns)
        own = _comparisons(nulls, narrow, directions, target.grouping, target.known.splits)
        # The other patterns of the hypothesis are held at zero, and not projected out.
        comparisons = own and [
            replace(each, other_patterns=whole.other_patterns)
            for each, whole in zip(own, target.comparisons, strict=True)
        ]
    return replace(target, tested=tested, comparisons=comparisons)


def _comparisons(
    nulls: NullFits, null: Null, directions: dict[str, Array], grouping: int, splits: Splits
) -> list[Comparison] | None:
    """Split the hypothesis in each predictor; None unless all compare units."""
    found = []
    for name, columns in null.columns.items():
        # The recoded coefficients, as weights on the design's own.
        recoded = np.eye(directions[name].shape[1])
        if name in nulls.bases:
            recoded = np.linalg.inv(nulls.bases[name])
            recoded[abs(recoded) < 1e-12 * abs(recoded).max(axis=1, keepdims=True)] = 0
        weights = recoded[columns]
        if (key := (name, grouping, weights.tobytes())) not in splits:
            splits[key] = split_hypothesis(nulls.fit, name, weights, grouping)
        if (split := splits[key]) is None:
            return None
        own = directions[name] @ recoded
        pattern = orthonormal(own @ split.pattern)
        others = orthonormal(own @ split.other_patterns)
        is_bounded = nulls.fit.layout.part_of(name).law.can_separate or name == PRECISION
        found.append(Comparison(split, pattern, others, is_bounded))
    return found
