"""HDF5 files, and AnnData's among them."""

import io
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from zibrmix._arrays import Array
from zibrmix._wording import list_some
from zibrmix.exceptions import FileFormatError
from zibrmix.io.attributes import add_note, annotations_of
from zibrmix.io.contents import Experiment, choose, paired_grid, require
from zibrmix.io.sources import check_size

_SAMPLES_JUDGED = 200
_LOG_RANGE = (0.3, 40)  # of the largest logarithm of counts: log10(2) to log2(1e12)


def is_hdf5(content: bytes) -> bool:
    """Tell whether a file is HDF5."""
    return content.startswith(b"\x89HDF")


def open_hdf5(content: bytes, path: Path) -> Any:
    """Open a file whose arrays are all inside it, and together within the size limit."""
    h5py = require("h5py", "all", path, "a BIOM or AnnData file")
    file = h5py.File(io.BytesIO(content))
    links: dict[str, Any] = {}
    file.visititems_links(links.__setitem__)
    n_bytes = 0
    for name, link in links.items():
        item = file[name] if isinstance(link, h5py.HardLink) else None
        is_array = isinstance(item, h5py.Dataset)
        if item is None or (is_array and (item.external or item.is_virtual)):
            raise FileFormatError(f"{path} links to data elsewhere, at {name!r}.")
        if is_array:
            n_bytes += item.nbytes
    check_size(path, n_bytes)
    return file


def is_anndata(file: Any) -> bool:
    """Tell whether an HDF5 file has AnnData's groups."""
    return "obs" in file and "var" in file


def read_anndata(file: Any, path: Path, sheet: str | None) -> Experiment:
    """Read the given layer, or else the one named counts, or else X."""
    read = require("anndata.io", "anndata", path, "an AnnData file").read_elem
    samples = read(file["obs"])
    layers = {"X": file["X"]} if "X" in file else {}
    layers |= dict(file.get("layers", {}))
    default = next((name for name in ("counts", "X") if name in layers), None)
    has_raw = "raw/X" in file and "raw" not in layers
    if sheet == "raw" and has_raw:
        name, (table, features) = (
            "raw",
            _layer(read, file["raw"], file["raw/X"], samples, path),
        )
    else:
        name = choose(layers, sheet or default, path, "layers")
        table, features = _layer(read, file, layers[name], samples, path)
    if _are_logarithms(table.to_numpy(), is_marked=name == "X" and "uns/log1p" in file):
        problem = f"The layer {name!r} of {path} seems to hold logarithms, not abundances."
        if sheet is not None:
            add_note(table, problem, warning=True)
        elif has_raw and _are_counts(
            (raw := _layer(read, file["raw"], file["raw/X"], samples, path))[0].to_numpy()
        ):
            table, features = raw
            add_note(table, f"{problem} Read the counts in raw instead.", warning=True)
        else:
            raise FileFormatError(
                f"{problem} Save the counts as the layer 'counts', or pass sheet, one of "
                f"{list_some(layers, 20)}."
            )
    elif len(layers) > 1:
        add_note(table, f"Read the layer {name!r} of {path}; sheet picks another.")
    return Experiment(table, paired_grid(samples, path), annotations_of(features))


def _layer(
    read: Any, group: Any, stored: Any, samples: pd.DataFrame, path: Path
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a matrix as a table, and the features of the group that it belongs to."""
    features = read(group["var"])
    check_size(path, n_cells=len(samples) * len(features))
    values = read(stored)
    if sparse.issparse(values):
        check_size(path, n_cells=values.shape[0] * values.shape[1])
        values.check_format()  # toarray trusts the indices
        values = values.toarray()
    table = pd.DataFrame(values, samples.index, features.index, dtype=float, copy=False)
    return table, features


def _are_counts(values: Array) -> bool:
    return np.allclose(values, values.round(), rtol=0, atol=1e-3, equal_nan=True)


def _are_logarithms(values: Array, is_marked: bool) -> bool:
    """Tell log(1 + y) by scanpy's mark, or by the counts or the equal totals behind it."""
    values = np.nan_to_num(values[:_SAMPLES_JUDGED])

    def have_one_total(rows: Array) -> bool:
        totals = rows.sum(axis=1)
        return len(rows) > 2 and np.ptp(totals) < 1e-5 * totals.mean()

    if (values == values.round()).all() or have_one_total(values):
        return False
    if is_marked:
        return True
    if not _LOG_RANGE[0] < values.max() < _LOG_RANGE[1]:
        return False
    restored = (np.expm1(values * np.log(base)) for base in (np.e, 2, 10))
    # Single precision blurs large counts, so only the small ones are judged.
    return any(
        have_one_total(each)
        or (_are_counts(each[each < 100]) and (each[each > 0] < 100).any())
        for each in restored
    )
