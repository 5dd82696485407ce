"""Reading a taxonomy, and adding features up by one of its ranks."""

import os
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from zibrmix._wording import list_some
from zibrmix.exceptions import DataError, FileFormatError
from zibrmix.io.attributes import Annotations, add_note, annotate, annotations_of
from zibrmix.io.cells import names_identifiers
from zibrmix.io.clade_names import UNASSIGNED, name_clades
from zibrmix.io.contents import Experiment, SeveralPartsError, role_by_name
from zibrmix.io.detection import read_file
from zibrmix.io.lineages import (
    RANKS,
    is_lineage,
    is_taxonomy_heading,
    names_by_rank,
    split_lineages,
)
from zibrmix.io.rank_columns import with_stacked_lineages
from zibrmix.io.ranks import find_rank, is_stacked, pick_rank, without_strata
from zibrmix.io.strangers import is_leftover, names_a_measurement


def at_rank(
    table: pd.DataFrame,
    rank: str | None,
    taxonomy: Any,
    source: object,
    not_features: Collection[Any] = (),
    encoding: str | None = None,
) -> pd.DataFrame:
    """Attach any taxonomy, and return the table at one rank, in the same orientation."""
    table = without_strata(table)
    if taxonomy is not None:
        table = with_taxonomy(table, taxonomy, encoding)
    table = with_stacked_lineages(table)
    if taxonomy is None or is_stacked(table) or is_stacked(table.T):
        picked = pick_rank(table, rank, source)
        if picked is not None:
            return picked
    if rank is None:
        return table
    names = taxonomy_of(table)
    if names is None:
        raise DataError(
            f"{source} has no taxonomy to add up by the rank {rank!r}. Pass taxonomy, or "
            "leave out rank."
        )
    column = find_rank(rank, list(names.columns), source)
    return _add_up(table, names.loc[:, :column], not_features)


def taxonomy_of(table: pd.DataFrame) -> pd.DataFrame | None:
    """Return the features' names by rank, from annotations or from their own names."""
    names = names_by_rank(table.attrs.get("annotations", {}))
    if names is not None and names.shape[1]:
        return names.set_axis(names.index.map(str))
    for labels in table.axes:
        if any(map(is_lineage, labels)):
            lineages = {
                str(name): str(name) for name in labels if not names_a_measurement(name)
            }
            return split_lineages(
                {k: v if is_lineage(v) else "" for k, v in lineages.items()}
            )
        if labels.name and str(labels.name).lower() in RANKS:
            texts = labels.map(str).unique()
            return pd.DataFrame({labels.name.lower(): texts}, texts)
    return None


def with_taxonomy(table: pd.DataFrame, taxonomy: Any, encoding: str | None) -> pd.DataFrame:
    """Return the table with this taxonomy in place of its own."""
    own = table.attrs.get("annotations", {})
    labels = {str(name) for axis in table.axes for name in axis}
    annotations: Annotations
    if isinstance(taxonomy, str) and taxonomy in own:
        annotations = {taxonomy: own[taxonomy]}
    elif isinstance(taxonomy, str) and taxonomy in table.columns:
        annotations = annotations_of(table[[taxonomy]])
        table = table.drop(columns=taxonomy)
    elif isinstance(taxonomy, str | os.PathLike):
        annotations = _read_taxonomy(Path(taxonomy).expanduser(), labels, encoding)
    elif isinstance(taxonomy, pd.Series | Mapping):
        annotations = _keyed(_as_column(pd.Series(taxonomy)), labels)
    elif isinstance(taxonomy, pd.DataFrame):
        annotations = _keyed(taxonomy, labels)
    else:
        raise DataError("taxonomy must be a file, a DataFrame or a column of the table.")
    names = names_by_rank(annotations)
    if names is None and len(annotations) == 1:
        annotations = {"taxonomy": next(iter(annotations.values()))}
        names = names_by_rank(annotations)
    if names is None:
        raise DataError(
            f"The taxonomy has no ranks in {list_some(annotations, 10)}. Head a column of "
            "lineages 'taxonomy', or columns of names 'family', 'genus' and so on."
        )
    _feature_axis(table, names.index)
    table = table.copy(deep=False)
    others = {name: own[name] for name in own if not is_taxonomy_heading(name)}
    annotate(table, {**others, **annotations})
    return table


def _as_column(names: pd.Series) -> pd.DataFrame:
    return names.to_frame(
        names.name if is_taxonomy_heading(str(names.name)) else "taxonomy"
    )


def _read_taxonomy(path: Path, labels: set[str], encoding: str | None) -> Annotations:
    if not path.exists():
        raise DataError(f"taxonomy={str(path)!r} is no file, and no column of the table.")
    try:
        return _read_part(path, labels, encoding, None)
    except SeveralPartsError as error:
        parts = error.names
    # sheet names the table's part, so the taxonomy is the part that has ranks for it.
    found = {}
    for part in [name for name in parts if role_by_name(name) == "taxonomy"] or parts:
        with suppress(FileFormatError, DataError):
            annotations = _read_part(path, labels, encoding, part)
            names = names_by_rank(annotations)
            if names is not None and labels.intersection(names.index):
                found[part] = annotations
    if len(found) != 1:
        raise FileFormatError(
            f"{path} has {'several' if found else 'no'} taxonomies of the table's features "
            f"among {list_some(found or parts, 20)}. Give the one that you mean as a "
            "DataFrame, or as a file of its own."
        )
    return found.popitem()[1]


def _read_part(
    path: Path, labels: set[str], encoding: str | None, part: str | None
) -> Annotations:
    found = read_file(path, "taxonomy", encoding, part)
    if isinstance(found, Experiment):
        return found.annotations
    header, rows = found.header, found.rows
    if ";" in header[1 % len(header)]:  # mothur's and Greengenes' files have no header
        rows = [header, *rows]
        header = ["id", "taxonomy", *map(str, range(2, len(header)))]
    return _keyed(pd.DataFrame(map(list, rows), columns=header), labels)


def _keyed(frame: pd.DataFrame, labels: set[str]) -> Annotations:
    """Label a taxonomy by the index or the column that names most of the features."""
    keys = [column.astype(str) for _, column in frame.items()]
    counts = [len(labels.intersection(key)) for key in keys]
    is_numbered = isinstance(frame.index, pd.RangeIndex)
    in_index = len(labels.intersection(frame.index.map(str)))
    if keys and (max(counts) > in_index or (is_numbered and max(counts) == in_index)):
        key = keys[int(np.argmax(counts))]
        frame = frame.set_axis(pd.Index(key))
        if names_identifiers(str(key.name)) or not is_taxonomy_heading(str(key.name)):
            frame = frame.drop(columns=key.name)
    frame = frame[
        ~frame.reset_index(drop=True).assign(_key=frame.index).duplicated().to_numpy()
    ]
    if (repeated := frame.index[frame.index.duplicated()]).size:
        raise DataError(
            f"The taxonomy has different rows for {list_some(repeated.unique())}. Keep one."
        )
    return annotations_of(frame)


def _feature_axis(table: pd.DataFrame, features: pd.Index) -> int:
    counts = [labels.map(str).isin(features).sum() for labels in table.axes]
    if not any(counts):
        raise DataError(
            f"No feature of the taxonomy ({list_some(features, 3)}) is among the table's "
            f"rows ({list_some(table.index, 3)}) or columns "
            f"({list_some(table.columns, 3)}). Make the names agree."
        )
    return int(np.argmax(np.divide(counts, table.shape)))


def _add_up(
    table: pd.DataFrame, names: pd.DataFrame, not_features: Collection[Any]
) -> pd.DataFrame:
    axis = _feature_axis(table, names.index)
    if axis == 0:
        # Descriptions and ranks in a user's own frame are not samples.
        table = table.drop(columns=[c for c in table if is_taxonomy_heading(str(c))])
    labels = table.axes[axis]
    if not labels.is_unique:
        raise DataError(
            f"The table has duplicate taxa: {list_some(labels[labels.duplicated()])}."
        )
    known = dict(zip(names.index, map(tuple, names.to_numpy()), strict=True))
    # What may not be a feature keeps its name, for the checks that come later.
    is_aside = np.array(
        [
            name in not_features
            or (names_a_measurement(name) and not any(known.get(str(name), ())))
            for name in labels
        ]
    )
    features, aside = table, None
    if is_aside.any():
        features = table.drop(labels[is_aside], axis=axis)
        aside = table.drop(labels[~is_aside], axis=axis)
    paths = [known.get(str(name), ("",) * names.shape[1]) for name in labels[~is_aside]]
    clades = {path: i for i, path in enumerate(dict.fromkeys(paths))}
    members = sparse.csr_array(
        (np.ones(len(paths)), ([clades[path] for path in paths], np.arange(len(paths))))
    )
    values = _checked_numbers(features)
    if axis:
        values = values.T
    # A few samples at a time, since the product may copy its operand.
    sums = np.hstack(
        [
            _known_sums(members, values[:, j : j + 128])
            for j in range(0, values.shape[1], 128)
        ]
    )
    clade_names = name_clades(list(clades), list(names.columns))
    added = pd.DataFrame(sums, clade_names, table.axes[1 - axis])
    if axis:
        added = added.T
    if aside is not None:
        added = pd.concat([added, aside], axis=axis)
    added.attrs = dict(table.attrs)
    added.attrs["rank"] = str(names.columns[-1])
    annotate(added, annotations_of(pd.DataFrame(list(clades), clade_names, names.columns)))
    add_note(
        added,
        f"Added {len(paths)} features up to {len(clades)} taxa, by {names.columns[-1]}.",
    )
    unknown = [name for name in labels[~is_aside] if str(name) not in known]
    if absent := [name for name in unknown if not is_leftover(name)]:
        text = (
            f"The taxonomy lacks {list_some(absent)}, whose values stay in the totals as "
            f"{UNASSIGNED!r}. Remove any that is not a taxon."
        )
        add_note(added, text, warning=True)
    return added


def _known_sums(members: Any, values: Any) -> Any:
    """Add up each clade's values. It is missing only where all of them are."""
    is_missing = np.isnan(values)
    if not is_missing.any():
        return members @ values
    sums = members @ np.where(is_missing, 0, values)
    return np.where(members @ (~is_missing).astype(float) > 0, sums, np.nan)


def _checked_numbers(table: pd.DataFrame) -> Any:
    try:
        values = table.to_numpy(dtype=float)
    except (TypeError, ValueError):
        text = [name for name, dtype in table.dtypes.items() if dtype.kind not in "iuf"]
        raise DataError(
            f"The table's {list_some(text)} cannot be added up. Keep only numbers in it."
        ) from None
    for i, j in np.argwhere(values < 0)[:1]:
        raise DataError(
            f"The table is negative at {table.index[i]!r}, {table.columns[j]!r}."
        )
    return values
