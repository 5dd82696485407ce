"""BIOM tables, in HDF5 or JSON."""

import json
import re
from collections.abc import Iterator, Sequence
from itertools import chain, repeat
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from zibrmix.exceptions import FileFormatError
from zibrmix.io.contents import Experiment, paired_grid, require
from zibrmix.io.lineages import is_taxonomy_heading
from zibrmix.io.sources import check_size


def is_biom_json(content: bytes) -> bool:
    """Tell whether a file is JSON with BIOM's keys."""
    is_json = content[:100].lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{")
    return is_json and b'"matrix_type"' in content


def read_biom_json(content: bytes, path: Path) -> Experiment:
    """Read BIOM 1."""
    biom = require("biom", "biom", path, "a BIOM file")
    document = _as_specified(json.loads(content))
    check_size(path, n_cells=len(document["rows"]) * len(document["columns"]))
    return _experiment(biom.Table.from_json(document), path)


def _as_specified(document: dict[str, Any]) -> dict[str, Any]:
    """Undo what R's tools write: single values in arrays, and metadata without names."""

    def single(value: Any) -> Any:
        return value[0] if isinstance(value, list) and len(value) == 1 else value

    for key in document.keys() - {"rows", "columns", "data", "shape"}:
        document[key] = single(document[key])
    for axis in ("rows", "columns"):
        for entry in document[axis]:
            about = entry.get("metadata")
            if isinstance(about, dict):
                about = {key: single(value) for key, value in about.items()}
            elif about and axis == "rows":
                about = {"taxonomy": about}
            elif about:
                values = about if isinstance(about, list) else [about]
                about = {f"column {j}": value for j, value in enumerate(values, 1)}
            entry.update(id=single(entry["id"]), metadata=about or None)
    return document


def read_biom_hdf5(file: Any, path: Path) -> Experiment:
    """Read BIOM 2."""
    if "observation/ids" not in file:
        raise FileFormatError(f"{path} is an HDF5 file, but neither BIOM nor AnnData.")
    biom = require("biom", "biom", path, "a BIOM file")
    check_size(path, n_cells=file["observation/ids"].size * file["sample/ids"].size)
    # biom's own parser drops the empty names, so that finer ranks would move up.
    parsers = {
        name: _names
        for name, stored in file.get("observation/metadata", {}).items()
        if is_taxonomy_heading(name)
        and getattr(stored, "ndim", 0) == 2
        and stored.dtype.kind in "OS"
    }
    named = file.get("observation/group-metadata/ranks")
    ranks = [] if named is None else re.split("[;,]", ";".join(_names(named[()])))
    return _experiment(biom.Table.from_hdf5(file, parse_fs=parsers), path, ranks)


def _names(stored: Any) -> list[str]:
    """Return names without the empty ones that pad their end."""
    names = [
        name.decode() if isinstance(name, bytes) else name for name in np.ravel(stored)
    ]
    while names and not names[-1]:
        names.pop()
    return names


def _experiment(parsed: Any, path: Path, ranks: Sequence[str] = ()) -> Experiment:
    taxa = [str(name) for name in parsed.ids("observation")]
    samples = [str(name) for name in parsed.ids("sample")]
    parsed.matrix_data.check_format()  # toarray trusts the indices
    values = parsed.matrix_data.toarray().astype(float, copy=False)
    annotations: dict[str, dict[str, str]] = {}
    for taxon, entry in zip(taxa, parsed.metadata(axis="observation") or (), strict=False):
        for key, text in _descriptions(entry or {}, ranks):
            annotations.setdefault(key, {})[taxon] = text
    sheet = None
    if entries := parsed.metadata(axis="sample"):
        frame = pd.DataFrame([dict(each or {}) for each in entries], samples)
        sheet = paired_grid(frame, path, keeps_text=False)
    return Experiment(pd.DataFrame(values, taxa, samples, copy=False), sheet, annotations)


def _descriptions(entry: dict[str, Any], ranks: Sequence[str]) -> Iterator[tuple[str, str]]:
    """Yield a feature's metadata as text, and its name at each rank that the file names."""
    for key, value in entry.items():
        if not isinstance(value, list | tuple):
            yield key, "" if value is None else str(value)
            continue
        names = [str(name) for name in value]
        # A lineage's leading separators do not count, so an empty first rank is marked.
        yield key, re.sub("^;", "__;", "; ".join(names))
        if is_taxonomy_heading(key):
            for rank, name in zip(ranks, chain(names, repeat("")), strict=False):
                yield rank.strip(), name
