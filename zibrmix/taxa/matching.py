"""Matching a table's samples to the metadata, whichever way the table lies."""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix._wording import list_some
from zibrmix.exceptions import DataError
from zibrmix.formula.frames import get_column
from zibrmix.io.attributes import CarriedSheet
from zibrmix.io.cells import names_identifiers
from zibrmix.io.lineages import is_taxonomy_heading

BY_ORDER = "by their order, since the table has no sample names"


@dataclass(frozen=True)
class Match:
    """Where each row of the metadata stands among the table's samples, or -1."""

    axis: int  # 0 if the table has samples in rows
    positions: Array
    names: pd.Index  # of the metadata's rows
    how: str

    @property
    def size(self) -> int:
        """The number of the table's samples that were found."""
        return len(np.unique(self.positions[self.positions >= 0]))


def _as_written(name: Any) -> str:
    return str(int(name) if isinstance(name, float) and name.is_integer() else name).strip()


def _as_in_r(name: Any) -> str:
    """Mangle as R's make.names does."""
    text = re.sub(r"[^\w.]", ".", _as_written(name))
    return text if re.match(r"[^\W\d_]|\.(?!\d)", text) else f"X{text}"


def _as_number(name: Any) -> str:
    return re.sub(r"^X?0*(?=\d+$)", "", _as_written(name))


_SPELLINGS: dict[str, Callable[[Any], str]] = {
    "": _as_written,
    ", allowing for R's changes to names": _as_in_r,
    ", ignoring leading zeros": _as_number,
}


_TOOL_SUFFIX = re.compile(
    r"(?:[-_.](?:profiled?|metaphlan\d?|mpa|bugs|list|taxonomic|bracken|kraken2?|k2|"
    r"k?2?report|kreport2?|species|genus|abundance|rpks?|cpm|relab|genefamilies|humann\d?|"
    r"pathabundance|kneaddata|paired|merged|trimmed|filt|filtered|clean|sorted|out|output|"
    r"fastq|fq|fasta|fa|gz|bam|txt|tsv|S\d+|L\d{3}|R[12](?:_001)?|[FR](?=_filt)|"
    r"[12](?=\.f)))+",
    re.IGNORECASE,
)


def _stems(long: pd.Index, short: pd.Index) -> list[str]:
    """Cut long names to short ones, at a tool's suffix or one that most of them share."""
    known = set(map(_as_written, short))
    cuts = []
    for name in map(_as_written, long):
        ends = [mark.start() for mark in re.finditer(r"[-_. ]", name)]
        starts = dict.fromkeys([0, max(map(name.rfind, "/\\")) + 1])  # past any folder
        cuts.append(
            [(name[s:i], name[i:]) for s in starts for i in (len(name), *ends[::-1])]
        )
    counts = Counter(suffix for options in cuts for suffix in {end for _, end in options})

    def is_added(suffix: str) -> bool:
        is_shared = counts[suffix] > 0.8 * len(long) and re.search("[A-Za-z]{2}", suffix)
        return bool(not suffix or is_shared or _TOOL_SUFFIX.fullmatch(suffix))

    return [
        next(
            (stem for stem, end in options if stem in known and is_added(end)),
            options[0][0],
        )
        for options in cuts
    ]


def _across_suffixes(
    axis: int, labels: pd.Index, names: pd.Index, source: str
) -> Iterator[Match]:
    """Match names that differ by a suffix on one side, if that is one to one."""
    table_names, sheet_names = list(map(_as_written, labels)), list(map(_as_written, names))
    for ours, theirs in (
        (_stems(labels, names), sheet_names),
        (table_names, _stems(names, labels)),
    ):
        pairs = zip([*table_names, *sheet_names], [*ours, *theirs], strict=True)
        example = next(((name, stem) for name, stem in pairs if name != stem), None)
        is_one_to_one = len({*ours}) == len({*table_names}) and len({*theirs}) == len(
            {*sheet_names}
        )
        if example and is_one_to_one:
            known = {stem: position for position, stem in enumerate(ours)}
            positions = np.array([known.get(stem, -1) for stem in theirs])
            how = f"by {source}, ignoring suffixes ({example[0]!r} is {example[1]!r})"
            yield Match(axis, positions, names, how)


def _is_unnamed(labels: pd.Index) -> bool:
    return labels.name is None and labels.dtype.kind in "iu"


def with_row_names(
    table: pd.DataFrame, metadata: pd.DataFrame, column: str | None
) -> pd.DataFrame:
    """Move a column of names, if there is one, into an index of row numbers."""
    if not _is_unnamed(table.index) or not table.columns.is_unique:
        return table
    starts_with_ranks = sum(is_taxonomy_heading(str(n)) for n in table.columns[:2]) == 2
    if starts_with_ranks and not table.iloc[:, 0].is_unique:
        return table

    def is_text(name: Any) -> bool:
        return bool(table[name].map(lambda value: isinstance(value, str)).all())

    def holds_names(name: Any) -> bool:
        return table[name].dtype.kind != "f" and (
            is_text(name) or names_identifiers(str(name))
        )

    shared = [
        name for name in table.columns if name in metadata or name == metadata.index.name
    ]
    candidates = [
        *[column] * (column in table),
        *(
            name
            for name in shared
            if holds_names(name) and table[name].nunique() > 0.7 * len(table)
        ),
        *(name for name in table.columns[:1] if name not in shared and holds_names(name)),
    ]
    return table.set_index(candidates[0]) if candidates else table


def _name_sources(
    metadata: pd.DataFrame, column: str | None
) -> Iterator[tuple[str, pd.Index]]:
    if column is not None:
        yield f"the column {column!r}", pd.Index(get_column(metadata, column))
        return
    if not _is_unnamed(metadata.index):
        yield "the metadata's index", metadata.index
    for name, values in metadata.items():
        if values.dtype.kind != "f" and values.nunique() > 0.7 * len(values):
            yield f"the column {name!r}", pd.Index(values)
    if _is_unnamed(metadata.index):
        yield "the metadata's index", metadata.index


def _candidates(
    table: pd.DataFrame, metadata: pd.DataFrame, column: str | None
) -> Iterator[Match]:
    for axis, labels in enumerate(table.axes):
        for source, names in _name_sources(metadata, column):
            # Row numbers are not names, and may match only other row numbers.
            is_numbering = isinstance(labels, pd.RangeIndex) and labels.name is None
            if is_numbering and not (
                names is metadata.index and _is_unnamed(names) and axis == 0
            ):
                continue
            for manner, spell in _SPELLINGS.items():
                if spell is _as_number and "i" not in (labels.dtype.kind, names.dtype.kind):
                    continue
                known = {spell(label): position for position, label in enumerate(labels)}
                if len(known) == labels.nunique():
                    positions = np.array([known.get(spell(name), -1) for name in names])
                    yield Match(axis, positions, names, f"by {source}{manner}")
            yield from _across_suffixes(axis, labels, names, source)


def _own_pairing(
    table: pd.DataFrame, metadata: pd.DataFrame, column: str | None
) -> Match | None:
    """Pair the samples as the table's own file does, whatever numbers its columns hold."""
    carried = table.attrs.get("metadata")
    if not isinstance(carried, CarriedSheet) or not carried.grid.is_paired:
        return None
    grid, names = carried.grid, metadata.index
    own = {row[0] for row in grid.rows}
    pairing = metadata.attrs.get("pairing", {})
    to_own = pairing.get("names", {})
    is_own_sheet = (
        {*to_own.values()} == own
        and names.name == pairing["heading"]
        and all(name in to_own for name in names)
    )
    if not is_own_sheet:
        # Another sheet reaches samples that are only numbered through a shared column.
        heading = column or names.name
        if heading not in grid.header[1:] or not all(map(str.isdigit, own)):
            return None
        j = grid.header.index(heading)
        to_own = {row[j]: row[0] for row in grid.rows}
        if len(to_own) < len(own):
            return None
        names = pd.Index(get_column(metadata, heading)) if column else names
    found = [sum(str(label) in own for label in labels) for labels in table.axes]
    # Features may be numbered too, but then they have more or fewer of the names.
    fits = [(n, n / len(labels)) for n, labels in zip(found, table.axes, strict=True)]
    axis = int(fits[1] > fits[0])
    known = {str(label): i for i, label in enumerate(table.axes[axis])}
    own_names = (to_own.get(_as_written(name), "") for name in names)
    positions = np.array([known.get(name, -1) for name in own_names])
    match = Match(axis, positions, names, "as their file pairs them")
    return match if match.size and fits[0] != fits[1] else None


def match_samples(table: pd.DataFrame, metadata: pd.DataFrame, column: str | None) -> Match:
    """Find the axis, the metadata's names and the spelling that match most samples."""
    own = _own_pairing(table, metadata, column)
    matches = [own] if own else [m for m in _candidates(table, metadata, column) if m.size]
    if not matches:
        if (
            column is None
            and isinstance(table.index, pd.RangeIndex)
            and len(table) == len(metadata)
        ):
            return Match(
                0,
                np.arange(len(table)),
                metadata.index,
                BY_ORDER,
            )
        raise DataError(
            f"No sample of the metadata ({list_some(metadata.index, 3)}) is among the "
            f"table's rows ({list_some(table.index, 3)}) or columns "
            f"({list_some(table.columns, 3)}). Make the names agree one to one, or "
            "name the metadata's column of them in sample_column."
        )
    best = max(matches, key=lambda match: match.size)
    for other in (match for match in matches if match.size == best.size):
        is_numbering = _is_unnamed(metadata.index) and other.names is metadata.index
        if (other.axis != best.axis or (other.positions != best.positions).any()) and not (
            is_numbering and best.names is not other.names
        ):
            raise DataError(
                f"The samples match equally well {best.how} and {other.how}, in different "
                "ways. Pass sample_column, and give the taxa names that no sample has."
            )
    found = pd.Index(best.positions)
    if (repeated := found.duplicated() & (best.positions >= 0)).any():
        raise DataError(
            f"The metadata have duplicate samples: {list_some(best.names[repeated])}."
        )
    return best
