"""Which parts and columns a response can support, and the names of their parameters."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.sweeps import EFFECTS_LIMIT
from zibrmix._notes import Note
from zibrmix._wording import list_some
from zibrmix.estimation.covariance.serial import SerialTerm
from zibrmix.estimation.problem import Design, Layout, Problem
from zibrmix.estimation.random_terms import RandomTerm
from zibrmix.estimation.rank import find_basis
from zibrmix.exceptions import DataError, FormulaError
from zibrmix.families.base import HURDLE, Family
from zibrmix.families.parts import (
    ABUNDANCE,
    GROUPED_PARTS,
    PRECISION,
    PREDICTORS,
    PRESENCE,
    Part,
)
from zibrmix.formula.replication import mimics_noise
from zibrmix.formula.response import squeezing_note
from zibrmix.formula.serial import has_series
from zibrmix.formula.specification import Dataset, Specification
from zibrmix.formula.syntax import split_formula


class TooFewNonZeroError(DataError):
    """The non-zero values cannot determine the abundance part."""


@dataclass(frozen=True)
class Structure:
    """The columns that were kept of each recipe, and the parameters that they give."""

    layout: Layout
    kept: dict[str, tuple[int, ...]]
    columns: dict[str, tuple[str, ...]]
    null: dict[str, Array]  # combinations of all of a part's columns that its rows lack
    notes: tuple[Note, ...]
    grouping_names: tuple[str, ...]

    @cached_property
    def effect_names(self) -> list[str]:
        """Name each random effect as part_column."""
        return [
            f"{term.part}_{column}"
            for term in self.layout.random_terms
            for column in term.effect_names(self.columns[term.design_name])
        ]

    @cached_property
    def names(self) -> list[str]:
        """Name each parameter."""
        names = [
            f"{part}_{column}"
            for part in self.layout.sizes
            for column in self.columns[part]
        ]
        cholesky = self.layout.cholesky
        for name, (a, _) in zip(
            cholesky.names(self.effect_names), cholesky.entries, strict=True
        ):
            names.append(name + self.grouping_suffix(a))
        names += [""] * len(self.layout.serial_terms)
        for j, parameter in self.layout.parameters.items():
            names[j] = parameter.name
        return names

    def grouping_suffix(self, effect: int) -> str:
        """Return what says which grouping an effect belongs to, if there are several."""
        term = self.layout.effect_terms[effect]
        if len(self.grouping_names) < 2 or term in self.layout.serial_terms:
            return ""
        return f"[{self.grouping_names[term.grouping]}]"

    def parameters(self, part: str, positions: Collection[int]) -> list[int]:
        """Return the parameters of those of a part's columns that were kept."""
        first = self.layout.slices[part].start
        return [
            first + i for i, column in enumerate(self.kept[part]) if column in positions
        ]

    def aliases(self, predictor: str) -> Array:
        """Return each of a design's columns as a combination of those that were kept."""
        kept, null = list(self.kept[predictor]), self.null[predictor]
        aliases = np.eye(len(null))[kept]
        dropped = [j for j in range(len(null)) if j not in kept]
        aliases[:, dropped] = -null[kept] / np.diag(null[dropped])
        return aliases

    def design(
        self,
        matrices: Mapping[str, Array],
        offsets: Mapping[str, Array],
        trials: Array | None = None,
    ) -> Design:
        """Keep the estimated columns of whichever matrices are given."""
        kept = {
            name: matrix if len(columns) == matrix.shape[1] else matrix[:, columns]
            for name, matrix in matrices.items()
            if (columns := self.kept.get(name)) is not None
        }
        fixed = {name: kept[name] for name in PREDICTORS if name in kept}
        random: dict[str, Array] = {}
        for term in self.layout.random_terms:
            if (matrix := kept.get(term.design_name)) is not None:
                earlier, matrix = random.get(term.part), term.loadings(matrix)
                random[term.part] = matrix if earlier is None else np.c_[earlier, matrix]
        times = {
            term.part: term.times(kept[term.design_name])
            for term in self.layout.serial_terms
            if term.design_name in kept
        }
        return Design(fixed, {name: offsets[name] for name in fixed}, random, trials, times)

    def problem(self, dataset: Dataset) -> Problem:
        """Return the arrays to fit."""
        groupings = dataset.groupings_or_rows
        design = self.design(dataset.matrices, dataset.offsets, dataset.trials)
        return Problem(dataset.y, groupings, design, self.layout, dataset.weights)


def _supported_parts(spec: Specification, y: Array) -> tuple[list[Part], list[Note]]:
    parts, notes = [], []
    for part in spec.family.parts(spec.options.zero_part):
        if part.name not in spec.recipes:
            continue
        idle = part.idle_predictors(y)
        for name, (kind, text) in idle.items():
            notes.append(Note(kind, text + _idle_terms_text(spec, name)))
        if kept := part.keeping(spec.recipes.keys() - idle.keys()):
            parts.append(kept)
    if spec.options.ones == "squeeze":
        notes.append(squeezing_note(y))
    return parts, notes


def _idle_terms_text(spec: Specification, predictor: str) -> str:
    """Say what follows from a lost presence part, which a betareg user did not mean."""
    texts = split_formula(spec.options.formula)[1] if spec.options.formula else []
    if predictor != PRESENCE:
        return ""
    if spec.family.support.is_discrete and spec.options.zero_part == HURDLE:
        return " Its distribution is truncated at zero."
    if len(texts) < 2 or texts[1] == "1":
        return " zeros='none' says that this is meant."
    advice = (
        " If they are for the precision, as in betareg, pass zeros='none'."
        if len(texts) == 2
        else ""
    )
    return f" The terms after the bar, {texts[1]}, were left out with it.{advice}"


def find_structure(
    spec: Specification,
    dataset: Dataset,
    without: Mapping[str, Collection[int]] | None = None,
    with_abundance: bool = True,
) -> Structure:
    """Drop the columns in ``without``, then those that are collinear on a part's rows."""
    parts, notes = _supported_parts(spec, dataset.y)
    if not with_abundance:
        parts = [part for part in parts if part.name != ABUNDANCE]
    kept: dict[str, tuple[int, ...]] = {}
    null: dict[str, Array] = {}
    for part in parts:
        rows = part.rows(dataset.y)
        terms = [term for term in spec.random_terms if term.part in part.predictors]
        for process in (term for term in spec.serial_terms if term in terms):
            terms.remove(process)
            notes += _keep_process(dataset, part, process, kept, null)
        places = {name: f"{name} part" for name in part.predictors}
        places |= {term.design_name: f"{term.part} part's random effects" for term in terms}
        clusters = {term.design_name: term.clusters for term in terms}
        for name, place in places.items():
            names = spec.recipes[name].columns
            left_out = (without or {}).get(name, ())
            offered = [j for j in range(len(names)) if j not in left_out]
            matrix = dataset.matrices[name].compress(rows, axis=0)
            basis = find_basis(matrix[:, offered] if left_out else matrix)
            kept[name] = tuple(offered[j] for j in basis.kept)
            if basis.null.size and name in clusters:
                kept[name] = _distinct_effects(matrix, clusters[name])
            null[name] = np.zeros((len(names), basis.null.shape[1]))
            null[name][offered] = basis.null
            if dropped := [names[j] for j in offered if j not in kept[name]]:
                notes.append(_collinearity_note(part, place, dropped))
        for term in terms:
            if kept[term.design_name]:
                estimated = term.keeping(kept[term.design_name])
                columns = dataset.matrices[term.design_name].compress(rows, axis=0)
                columns = columns.take(kept[term.design_name], axis=1)
                notes += _repetition_notes(dataset, part, estimated, columns)
        n_parameters = sum(
            len(kept[name])
            for name in part.predictors
            if name not in spec.family.intercepts
        )
        if reason := part.why_undetermined(dataset.y, dataset.trials, n_parameters):
            raise TooFewNonZeroError(f"The response {spec.response!r} {reason}")
    return make_structure(spec, kept, null, (*spec.notes, *notes))


def _distinct_effects(matrix: Array, clusters: tuple[int, ...]) -> tuple[int, ...]:
    """Return the random effects that add to the covariance.

    Independent sets of effects may be collinear, unless one lies wholly within another.
    """
    sets = []
    for cluster in dict.fromkeys(clusters):
        own = np.flatnonzero(np.equal(clusters, cluster))
        sets.append([int(own[j]) for j in find_basis(matrix[:, own]).kept])
    for inner in sets[::-1]:
        outers = (outer for outer in sets if outer is not inner)
        if any(len(find_basis(matrix[:, o + inner]).kept) == len(o) for o in outers):
            sets.remove(inner)
    return tuple(sorted(j for own in sets for j in own))


def _keep_process(
    dataset: Dataset,
    part: Part,
    term: SerialTerm,
    kept: dict[str, tuple[int, ...]],
    null: dict[str, Array],
) -> list[Note]:
    """Keep all columns of a process's times, unless the part's rows have no series."""
    rows, matrix = part.rows(dataset.y), dataset.matrices[term.design_name]
    codes = dataset.groupings[term.grouping].codes[rows]
    is_kept = has_series(codes, term.times(matrix[rows]))
    kept[term.design_name] = tuple(range(matrix.shape[1] * is_kept))
    null[term.design_name] = np.zeros((matrix.shape[1], 0))
    text = (
        f"No subject has {part.row_kind}s at two times, so the {part.name} part's serial "
        "process was left out."
    )
    return [] if is_kept else [Note("unidentified", text)]


def make_structure(
    spec: Specification,
    kept: dict[str, tuple[int, ...]],
    null: dict[str, Array],
    notes: tuple[Note, ...],
) -> Structure:
    """Lay out the parameters of the columns that are kept."""
    sizes = tuple((name, len(kept[name])) for name in PREDICTORS if name in kept)
    random_terms = tuple(
        term.keeping(kept[term.design_name])
        for term in spec.random_terms
        if kept.get(term.design_name)
    )
    constant = spec.constant_precision and PRECISION in kept
    layout = _layout(spec.family, sizes, random_terms, constant, spec.options.zero_part)
    if layout.q > EFFECTS_LIMIT:
        raise FormulaError(
            f"{layout.q} random effects are too many; the limit is {EFFECTS_LIMIT}."
        )
    columns = {
        name: tuple(spec.recipes[name].columns[j] for j in positions)
        for name, positions in kept.items()
    }
    return Structure(layout, kept, columns, null, notes, tuple(spec.grouping_names))


@lru_cache(maxsize=32)
def _layout(
    family: Family,
    sizes: tuple[tuple[str, int], ...],
    random_terms: tuple[RandomTerm, ...],
    constant_precision: bool,
    zeros: str,
) -> Layout:
    """Let the taxa of a study share a layout, with all that it has worked out."""
    return Layout(family, dict(sizes), random_terms, constant_precision, zeros)


def _collinearity_note(part: Part, place: str, dropped: list[str]) -> Note:
    where = "" if part.row_kind == "row" else f" on the {part.row_kind}s"
    return Note(
        "collinear",
        f"Dropped {list_some(dropped, 20)} from the {place}: constant or collinear "
        f"with earlier columns{where}.",
    )


def _repetition_notes(
    dataset: Dataset, part: Part, term: RandomTerm, columns: Array
) -> list[Note]:
    codes = dataset.groupings[term.grouping].codes[part.rows(dataset.y)]
    counts, kind = np.bincount(codes, minlength=1), part.row_kind
    name = dataset.groupings[term.grouping].levels.name
    subject = f"level of {name!r}" if len(dataset.groupings) > 1 else "subject"
    is_telling = part.tells_effects_from_noise(term.part, dataset.trials)
    if np.count_nonzero(counts) == 1:
        problem = f"Only one {subject} has {kind}s"
    elif counts.max() == len(term.clusters) == 1 and is_telling:
        return []
    elif counts.max() == 1:
        problem = f"No {subject} has more than one {kind}"
    elif counts.max() < len(term.clusters):
        problem = f"No {subject} has as many {kind}s as random effects"
    elif (
        len(term.clusters) > 1
        and not is_telling
        and mimics_noise(columns, codes, term.clusters)
    ):
        problem = f"No {subject} has {kind}s to spare for a random slope"
    else:
        return []
    how = " with re_formula" if term.part in GROUPED_PARTS else ""
    return [
        Note(
            "unidentified",
            f"{problem}, so the data say next to nothing about the {term.part} part's "
            f"variance components. Consider leaving out its random effects{how}.",
        )
    ]
