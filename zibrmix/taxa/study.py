"""The design that all taxa share, and each taxon's data set."""

import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix._notes import Note
from zibrmix.estimation.fitting import Settings
from zibrmix.families.parts import ONE
from zibrmix.formula import syntax
from zibrmix.formula.assemble import on_rows
from zibrmix.formula.context import Context, trust_of
from zibrmix.formula.functions import FUNCTIONS
from zibrmix.formula.response import prepare_response, refused_ones
from zibrmix.formula.selection import choose_rows
from zibrmix.formula.specification import Dataset, Specification
from zibrmix.formula.terms import ONLY_INTERCEPT
from zibrmix.inference.hypotheses.terms import Hypothesis, list_hypotheses
from zibrmix.inference.hypotheses.units import (
    UnitChoice,
    choose_units,
    too_few_texts,
    unit_labels,
)
from zibrmix.inference.intervals.contrasts import Contrast, list_contrasts
from zibrmix.inference.intervals.pairs import Requests
from zibrmix.taxa.baseline import BASELINE, baseline_means
from zibrmix.taxa.reads import Reads, Unthinned
from zibrmix.taxa.reference import Reference


@dataclass(frozen=True)
class Study:
    """All that a worker needs to analyse any taxon."""

    spec: Specification
    dataset: Dataset  # `positions` are rows of the matched metadata
    baseline_rows: Array | None  # those of each dataset row's subject, padded with -1
    context: dict[str, Any]  # kept apart from `spec`, which would drop lambdas in transit
    hypotheses: list[Hypothesis]
    settings: Settings
    cov_type: str
    references: dict[str, Reference] = field(default_factory=dict)  # by term
    # If rarefying gave the reference equal reads: what turns each response into reads.
    matched_depths: Array | None = None
    reads: Reads | None = None  # if they are known
    requests: Requests = field(default_factory=Requests)
    ones_by_taxon: bool = False  # True treats exact ones only in the taxa that have some
    # By measure, term and contrast; None if too few taxa have that effect.
    effect_references: dict[tuple[str, str, str], Reference | None] = field(
        default_factory=dict
    )
    unthinned: Unthinned | None = None  # if only the zero part called for rarefying
    details: str = "all"  # or "discoveries", which alone then get fits and effects

    @cached_property
    def contrasts(self) -> list[Contrast]:
        """What each taxon gets effect sizes for."""
        return list_contrasts(self.spec, self.dataset, self.hypotheses, self.requests)

    def hypotheses_of(self, spec: Specification) -> list[Hypothesis]:
        """Return those of a taxon, which may have lost a level and with it some columns."""
        if spec.recipes == self.spec.recipes:
            return self.hypotheses
        listed = list_hypotheses(spec, [h.term for h in self.hypotheses])
        by_name = {(h.term, h.part): h for h in listed}
        return [by_name[h.term, h.part] for h in self.hypotheses]

    def contrasts_of(self, spec: Specification, dataset: Dataset) -> list[Contrast]:
        """Return those of a taxon's contrasts that mean what the study's do."""
        depends_on_baseline = self.requests.pairwise and self.baseline_rows is not None
        if spec.recipes == self.spec.recipes and not depends_on_baseline:
            return self.contrasts
        intact = [
            own
            for own, shared in zip(self.hypotheses_of(spec), self.hypotheses, strict=True)
            if [*map(len, own.columns.values())] == [*map(len, shared.columns.values())]
        ]
        requests = self.requests
        if any(spec.recipes[n].columns != r.columns for n, r in self.spec.recipes.items()):
            requests = replace(requests, contrasts={})
        return list_contrasts(spec, dataset, intact, requests, self.dataset)

    @property
    def units(self) -> pd.Index:
        """The labels of the independent units."""
        return unit_labels(self.dataset)

    @property
    def test_units(self) -> dict[str, UnitChoice]:
        """The units of each term's score test."""
        hypotheses = {h.term: h for h in self.hypotheses}
        return {
            term: choose_units(self.spec, self.dataset, h) for term, h in hypotheses.items()
        }

    @property
    def too_few_units(self) -> list[str]:
        """A sentence for each term that the design cannot give a discovery."""
        return too_few_texts(self.spec, self.dataset, self.hypotheses)

    @property
    def shared_terms(self) -> list[str]:
        """The tested terms that mean the same for every taxon, as a baseline does not."""
        terms = list(dict.fromkeys(hypothesis.term for hypothesis in self.hypotheses))
        if self.baseline_rows is None:
            return terms
        return [term for term in terms if not syntax.mentions(term, BASELINE)]

    def for_taxon(self, name: Any, proportions: Array) -> tuple[Specification, Dataset]:
        """Put one taxon into the shared design. Exact ones are left for the caller."""
        spec, dataset, y = self.spec, self.dataset, proportions[self.dataset.positions]
        new, rows = {}, ~np.isnan(y)
        if self.baseline_rows is not None:
            new[BASELINE] = pd.Series(baseline_means(proportions, self.baseline_rows))
        if new or not rows.all():
            spec = replace(spec, context=Context(self.context, trust_of(spec.context)))
            rows = choose_rows(new, dataset.index, rows, spec.options.missing)
            spec, dataset = on_rows(spec, dataset, rows, new)
            y = y[rows]
        variable = self._response_variable(name, spec, dataset)
        response, columns, trials = syntax.quote_name(variable), {}, None
        if spec.family.support.is_discrete:
            assert self.reads is not None
            y = self.reads.counts(proportions, dataset.positions)
            if spec.family.support.has_trials:
                trials = self.reads.depths[dataset.positions]
                response = f"cbind({response}, {self.reads.name} - {response})"
                columns[self.reads.name] = pd.Series(trials)
        columns = {variable: pd.Series(y), **columns, **dataset.columns}
        if self.ones_by_taxon:
            spec, dataset = _for_its_ones(spec, dataset, y)
        if spec.options.ones == "squeeze" and y.any():
            y = prepare_response(y, None, str(name), dataset.index, spec.options)
        options = replace(spec.options, formula=f"{response} {spec.options.formula}")
        return (
            replace(spec, response=str(name), options=options),
            replace(dataset, y=y, columns=columns, trials=trials),
        )

    def _response_variable(self, name: Any, spec: Specification, dataset: Dataset) -> str:
        """Return the nearest to a taxon's name that a formula can hold, and has free."""
        variable = re.sub(r"[`\\\x00-\x1f]", "_", str(name))
        taken = {"", ".", *dataset.columns, *spec.grouping_names, *self.context, *FUNCTIONS}
        if self.reads is not None:
            taken.add(self.reads.name)
        while variable in taken:
            variable += "_"
        return variable


def _for_its_ones(
    spec: Specification, dataset: Dataset, y: Array
) -> tuple[Specification, Dataset]:
    """Squeeze no taxon that has no ones, and give a part to ones that would be refused."""
    if spec.options.ones == "squeeze" and not (y == 1).any():
        return replace(spec, options=replace(spec.options, ones="error")), dataset
    if not (n_ones := int(refused_ones(y, spec.options).sum())):
        return spec, dataset
    note = Note(
        "remark", f"It is exactly 1 in {n_ones} samples, which got a part of their own."
    )
    spec = replace(
        spec,
        options=replace(spec.options, ones="inflate"),
        recipes=spec.recipes | {ONE: ONLY_INTERCEPT},
        notes=(*spec.notes, note),
    )
    matrices = dataset.matrices | {ONE: np.ones((len(y), 1))}
    return spec, replace(dataset, matrices=matrices, offsets=dataset.offsets | {ONE: 0 * y})
