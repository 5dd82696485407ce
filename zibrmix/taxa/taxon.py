"""The models of one taxon, each fitted when it is first needed."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from zibrmix._arrays import Array
from zibrmix._notes import Note
from zibrmix.estimation.fitting import Settings
from zibrmix.estimation.integration.rules import (
    exact_control,
)
from zibrmix.exceptions import DataError, ZIBRError
from zibrmix.families.base import HURDLE, INFLATE, NO_ZERO_PART
from zibrmix.families.negbin import NegativeBinomial
from zibrmix.families.parts import ABUNDANCE, ONE, PRECISION, PRESENCE
from zibrmix.families.supports import PROPORTIONS
from zibrmix.formula.response import refused_ones, takes_zeros
from zibrmix.formula.specification import Dataset, Specification
from zibrmix.formula.structure import TooFewNonZeroError, find_structure
from zibrmix.formula.terms import ONLY_INTERCEPT
from zibrmix.inference.family_choice import working_fit
from zibrmix.inference.fit import Fit, run_fit, unfitted
from zibrmix.inference.intervals.effects import OVERALL, measure_of
from zibrmix.taxa.reads import Role, depth_roles
from zibrmix.taxa.study import Study

NOMINAL_DEPTHS = (1e4, 1e9)  # the least and the most, where the true ones are unknown
_FEWEST_NON_ZERO = 10  # and two for each coefficient; with fewer, chi-square is far off


class Taxon:
    """A column of the study's design.

    Unless it is wanted ``in_detail``, its models get no estimates: score tests need only
    the null fits.
    """

    def __init__(
        self, study: Study, name: Any, proportions: Array, in_detail: bool = True
    ) -> None:
        self.study, self.name, self.in_detail = study, name, in_detail
        self.spec, self.dataset = study.for_taxon(name, proportions)
        self._proportions = proportions
        # The status and the reason, if its abundance cannot be fitted.
        self.obstacle = _abundance_obstacle(self.spec, self.dataset)

    def _estimate(
        self,
        spec: Specification,
        dataset: Dataset,
        with_abundance: bool = True,
        is_own: bool = True,
    ) -> Fit:
        structure = find_structure(spec, dataset, with_abundance=with_abundance)
        settings = self.study.settings
        if not is_own:
            settings = Settings(exact_control(structure.layout.q), False, settings.seed)
        if not self.in_detail:
            return unfitted(spec, dataset, structure, settings)
        cov_type = self.study.cov_type if is_own else "nonrobust"
        return run_fit(
            spec, dataset, structure, settings, cov_type=cov_type, keep_rules=True
        )

    @cached_property
    def fit(self) -> Fit | None:
        """The user's model or, past an obstacle, whatever part of it can be fitted."""
        spec, y = self.spec, self.dataset.y
        if not self.in_detail:
            spec = replace(spec, options=spec.options.in_family(reference_family(spec)))
        if self.obstacle is None:
            try:
                return self._estimate(spec, self.dataset)
            except TooFewNonZeroError as error:
                self.obstacle = "too_few_nonzero", str(error)
        if y.all() or not y.any() or spec.options.zero_part != HURDLE:
            return None
        return self._estimate(spec, self.dataset, with_abundance=False)

    @cached_property
    def tested(self) -> Fit | None:
        """The same in the family whose scores are used."""
        return working_fit(self.fit) if self.fit and self.in_detail else self.fit

    @cached_property
    def overall(self) -> Fit | None:
        """The abundance part's terms fitted to the counts; None if that fails."""
        if (
            measure_of(self.spec, ABUNDANCE) == OVERALL
            and self.spec.family.takes_raw_tables
        ):
            return None  # it would only stand in for a model that could not be fitted
        model = _overall_model(self.study, self.spec, self.dataset, self._proportions)
        try:
            return self._estimate(*model, is_own=False)
        except ZIBRError:
            return None

    @cached_property
    def comparable(self) -> Fit | None:
        """The abundance part alone, to compare with other taxa's; None if it has none."""
        if self.obstacle:
            return None
        try:
            family = reference_family(self.spec)
            return fit_abundance(self.spec, self.dataset, self.study.settings, family)
        except TooFewNonZeroError:
            return None

    def for_users(self) -> Fit:
        """Return its full fit, or say why there is none."""
        if (fit := self.fit) is None or self.obstacle:
            assert self.obstacle is not None
            raise DataError(f"{self.name!r} has no full fit. {self.obstacle[1]}")
        spec, structure = fit.spec, fit.structure
        if self.study.references:
            text = (
                "The study's tests and effect sizes are relative to its reference. Those "
                "of this fit are not: they are against zero."
            )
            spec = replace(spec, notes=(*spec.notes, Note("reference", text)))
            structure = replace(structure, notes=(*structure.notes, spec.notes[-1]))
        return replace(
            fit, spec=spec, structure=structure, solution=fit.solution.without_rules()
        )


def _abundance_obstacle(spec: Specification, dataset: Dataset) -> tuple[str, str] | None:
    """Return the status and reason, if the abundance part cannot be fitted."""
    n_ones = int(refused_ones(dataset.y, spec.options).sum())
    n_inside = int(spec.family.support.is_interior(dataset.y).sum())
    needed = max(
        _FEWEST_NON_ZERO,
        2 * sum(len(spec.recipes[p].columns) for p in (ABUNDANCE, PRECISION)),
    )
    if not dataset.y.any():
        return "absent", "It is zero in every sample."
    if not dataset.y.all() and not takes_zeros(spec.options):
        return "failed", "It has zeros, which zeros='none' does not allow in this family."
    if n_ones:
        return (
            "exact_ones",
            f"It is exactly 1 in {n_ones} samples; use ones='inflate'.",
        )
    if n_inside < needed:
        below = " below 1" * (spec.family.support is PROPORTIONS)
        return (
            "too_few_nonzero",
            f"It has {n_inside} non-zero values{below}; its abundance needs {needed}.",
        )
    return None


def _counts_and_depths(
    study: Study, proportions: Array, rows: Array
) -> tuple[Array, Array]:
    """Return a taxon's reads in some samples, and those samples' depths.

    Without depths, all samples get the one at which the taxon's least share is one read.
    Those counts are not rounded: the law's score needs no whole numbers.
    """
    if study.reads is not None:
        return study.reads.counts(proportions, rows), study.reads.depths[rows]
    shares = proportions[rows]
    if study.spec.family.support is not PROPORTIONS:  # so that their unit does not matter
        shares = shares / (shares.max() or 1)
    depth = np.clip(1 / shares[shares > 0].min(initial=1), *NOMINAL_DEPTHS)
    return np.maximum(shares * depth, shares > 0), np.full(len(rows), depth)


def _overall_model(
    study: Study, spec: Specification, dataset: Dataset, proportions: Array
) -> tuple[Specification, Dataset]:
    """Return the model of the overall change: negative binomial, with zeros included.

    Keeping a share of a taxon's reads multiplies this distribution's mean by that share,
    and changes nothing else. A model of two parts loses some of the change to new zeros.
    """
    rows = dataset.positions
    counts, depths = _counts_and_depths(study, proportions, rows)
    offset = dataset.offsets[ABUNDANCE]
    if depth_roles(spec.options)[ABUNDANCE] is not Role.OFFSET:
        offset = offset + np.log(depths)
    if (whole := study.unthinned) is not None:
        counts = whole.counts(spec.response, rows)
        offset = offset + np.log(whole.reads.depths[rows] / depths)
    recipes = {name: r for name, r in spec.recipes.items() if name not in (PRESENCE, ONE)}
    options = replace(
        spec.options.in_family(NegativeBinomial.name), zeros=NO_ZERO_PART, ones="error"
    )
    spec = replace(
        spec,
        options=options,
        recipes=recipes | {PRECISION: ONLY_INTERCEPT},
        random_terms=tuple(t for t in spec.random_terms if t.part == ABUNDANCE),
        constant_precision=True,
    )
    offsets = {ABUNDANCE: offset, PRECISION: 0 * depths}
    dataset = replace(
        dataset,
        y=counts,
        trials=None,
        matrices=dataset.matrices | {PRECISION: np.ones((len(counts), 1))},
        offsets=dataset.offsets | offsets,
    )
    return spec, dataset


def reference_family(spec: Specification) -> str:
    """Name the family whose coefficients are on one scale for rare and common taxa."""
    return spec.family.working_family or spec.family.name


def fit_abundance(
    spec: Specification, dataset: Dataset, settings: Settings, family: str
) -> Fit:
    """Fit the abundance part alone, in some family."""
    apart = () if spec.options.zero_part == INFLATE else (PRESENCE, ONE)
    recipes = {name: r for name, r in spec.recipes.items() if name not in apart}
    spec = replace(spec, recipes=recipes, options=spec.options.in_family(family))
    return run_fit(spec, dataset, find_structure(spec, dataset), settings)
