"""Which parts and columns a response can support, and the names of their parameters."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from zibrmix._arrays import Array
from zibrmix._core.sweeps import EFFECTS_LIMIT
from zibrmix._notes import Note
from zibrmix._wording import list_some
from zibrmix.estimation.problem import (
    PARTS,
    RANDOM_PARTS,
    Design,
    Layout,
    Problem,
    part_rows,
)
from zibrmix.estimation.rank import find_basis
from zibrmix.exceptions import DataError, FormulaError
from zibrmix.formula.specification import Dataset, Specification, random_name


class TooFewNonZeroError(DataError):
    """The values between 0 and 1 cannot determine the abundance part."""


@dataclass(frozen=True)
class Structure:
    """The columns that were kept of each recipe, and the parameters that they give."""

    layout: Layout
    kept: dict[str, tuple[int, ...]]
    columns: dict[str, tuple[str, ...]]
    null: dict[str, Array]  # combinations of all of a part's columns that its rows lack
    notes: tuple[Note, ...]

    @cached_property
    def effect_names(self) -> list[str]:
        """Name each random effect as part_column."""
        return [
            f"{p}_{c}" for p in RANDOM_PARTS for c in self.columns.get(random_name(p), ())
        ]

    @cached_property
    def names(self) -> list[str]:
        """Name each parameter."""
        names = [
            f"{part}_{column}"
            for part in self.layout.sizes
            for column in self.columns[part]
        ]
        if self.layout.phi_index is not None:
            names[self.layout.phi_index] = "phi"
        effects = self.effect_names
        return names + [
            f"sd_{effects[a]}" if a == b else f"cor_{effects[b]}__{effects[a]}"
            for a, b in self.layout.entries
        ]

    def parameters(self, part: str, positions: Collection[int]) -> list[int]:
        """Return the parameters of those of a part's columns that were kept."""
        first = self.layout.slices[part].start
        return [
            first + i for i, column in enumerate(self.kept[part]) if column in positions
        ]

    def design(self, matrices: Mapping[str, Array], offsets: Mapping[str, Array]) -> Design:
        """Keep the estimated columns of whichever matrices are given."""
        kept = {
            name: matrix if len(own) == matrix.shape[1] else matrix[:, own]
            for name, matrix in matrices.items()
            if (own := self.kept.get(name)) is not None
        }
        fixed = {part: kept[part] for part in PARTS if part in kept}
        random = {p: kept[random_name(p)] for p in RANDOM_PARTS if random_name(p) in kept}
        return Design(fixed, {part: offsets[part] for part in fixed}, random)

    def problem(self, dataset: Dataset) -> Problem:
        """Return the arrays to fit. Without groups, each row is a subject of its own."""
        codes = np.arange(len(dataset.y)) if dataset.codes is None else dataset.codes
        design = self.design(dataset.matrices, dataset.offsets)
        return Problem(dataset.y, codes, int(codes.max()) + 1, design, self.layout)


def _supported_parts(spec: Specification, y: Array) -> tuple[list[str], list[Note]]:
    parts, notes = [part for part in PARTS if part in spec.recipes], []
    if y.all():
        parts.remove("presence")
        text = (
            "The response has no zeros, so there is no presence part: the abundance part "
            "is fitted alone."
        )
        notes.append(Note("no_zeros", text))
    if "one" in parts and not (y == 1).any():
        parts.remove("one")
        notes.append(
            Note("remark", "The response has no exact ones, so there is no part for them.")
        )
    if spec.options.ones == "squeeze":
        notes.append(
            Note(
                "remark",
                f"The {np.count_nonzero(y)} non-zero values were squeezed to (y (n - 1) + "
                "1/2) / n, with n their number (Smithson and Verkuilen). Results "
                "describe the squeezed values.",
            )
        )
    return parts, notes


def find_structure(
    spec: Specification,
    dataset: Dataset,
    without: Mapping[str, Collection[int]] | None = None,
    with_abundance: bool = True,
) -> Structure:
    """Drop the columns in ``without``, then those that are collinear on a part's rows."""
    parts, notes = _supported_parts(spec, dataset.y)
    parts = [
        part for part in parts if with_abundance or part not in ("abundance", "precision")
    ]
    kept, null, effect_parts, clusters = {}, {}, [], []
    for part in parts:
        rows = part_rows(dataset.y, part)
        for name in filter(spec.recipes.__contains__, (part, random_name(part))):
            matrix, names = dataset.matrices[name], spec.recipes[name].columns
            offered = [
                j for j in range(len(names)) if j not in (without or {}).get(name, ())
            ]
            basis = find_basis(matrix.compress(rows, axis=0)[:, offered])
            kept[name] = tuple(offered[j] for j in basis.kept)
            null[name] = np.eye(len(names))[:, offered] @ basis.null
            if dropped := [names[j] for j in offered if j not in kept[name]]:
                notes.append(_collinearity_note(name, part, dropped))
        if own := kept.get(random_name(part)):
            effect_parts += [part] * len(own)
            clusters += [spec.clusters[part][j] for j in own]
            notes += _repetition_notes(dataset, rows, part, len(own))
    if with_abundance:
        _check_enough_values(spec, dataset, len(kept["abundance"]) + len(kept["precision"]))
    if len(clusters) > EFFECTS_LIMIT:
        raise FormulaError(
            f"{len(clusters)} random effects are too many; the limit is {EFFECTS_LIMIT}."
        )
    sizes = {part: len(kept[part]) for part in parts}
    constant = spec.constant_precision and with_abundance
    layout = Layout(sizes, tuple(effect_parts), tuple(clusters), constant)
    columns = {
        name: tuple(spec.recipes[name].columns[j] for j in own)
        for name, own in kept.items()
    }
    return Structure(layout, kept, columns, null, (*spec.notes, *notes))


def _collinearity_note(name: str, part: str, dropped: list[str]) -> Note:
    rows = "" if part == "presence" else " on the non-zero rows"
    place = "part" if name == part else "part's random effects"
    return Note(
        "collinear",
        f"Dropped {list_some(dropped, 20)} from the {part} {place}: constant or collinear "
        f"with earlier columns{rows}.",
    )


def _repetition_notes(
    dataset: Dataset, rows: Array, part: str, n_effects: int
) -> list[Note]:
    assert dataset.codes is not None
    counts = np.bincount(dataset.codes[rows], minlength=1)
    kind = "row" if part == "presence" else "non-zero row"
    if np.count_nonzero(counts) == 1:
        problem = f"Only one subject has {kind}s"
    elif counts.max() == 1:
        problem = f"No subject has more than one {kind}"
    elif counts.max() < n_effects:
        problem = f"No subject has as many {kind}s as random effects"
    else:
        return []
    return [
        Note(
            "unidentified",
            f"{problem}, so the data say next to nothing about the {part} part's variance "
            "components. Consider leaving out its random effects with re_formula.",
        )
    ]


def _check_enough_values(spec: Specification, dataset: Dataset, n_parameters: int) -> None:
    values = dataset.y[part_rows(dataset.y, "abundance")]
    subject = f"The response {spec.response!r}"
    if len(values) < max(n_parameters + 1, 3):
        raise TooFewNonZeroError(
            f"{subject} has only {len(values)} non-zero values below 1, too few for the "
            "abundance part and its precision. Use fewer terms, or a commoner taxon."
        )
    if np.ptp(values) == 0:
        raise TooFewNonZeroError(
            f"{subject} has the same non-zero value, {values[0]:g}, in all {len(values)} "
            "rows that have one, so its precision is infinite. Model presence alone."
        )
