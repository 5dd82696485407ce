"""BIOM tables, in HDF5 or JSON."""

import io
import json
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from zibrmix.exceptions import FileFormatError
from zibrmix.io.sources import check_size

_HDF5 = b"\x89HDF"


def is_biom(content: bytes) -> bool:
    """Tell whether a file is HDF5, or JSON with BIOM's keys."""
    if content.startswith(_HDF5):
        return True
    return content[:100].lstrip().startswith(b"{") and b'"matrix_type"' in content


def read_biom(content: bytes, path: Path) -> pd.DataFrame:
    """Return taxa by samples, with any taxonomy in ``attrs["annotations"]``."""
    try:
        import biom
        import h5py
    except ImportError:
        raise FileFormatError(
            f"{path} is a BIOM file. To read it, run `pip install biom-format`."
        ) from None
    try:
        if content.startswith(_HDF5):
            with h5py.File(io.BytesIO(content)) as file:
                file.visititems(
                    lambda _, item: check_size(path, getattr(item, "nbytes", 0))
                )
                check_size(
                    path, n_cells=file["observation/ids"].size * file["sample/ids"].size
                )
                parsed = biom.Table.from_hdf5(file)
        else:
            document = json.loads(content)
            check_size(path, n_cells=len(document["rows"]) * len(document["columns"]))
            parsed = biom.Table.from_json(document)
    except FileFormatError:
        raise
    except Exception as error:  # biom and h5py raise many kinds
        raise FileFormatError(f"{path} is not a valid BIOM file: {error}.") from error
    taxa = [str(name) for name in parsed.ids("observation")]
    samples = [str(name) for name in parsed.ids("sample")]
    table = pd.DataFrame(parsed.matrix_data.toarray().astype(float), taxa, samples)
    for i, j in np.argwhere(table.to_numpy() < 0)[:1]:
        raise FileFormatError(
            f"{path}: the value of {taxa[i]!r} in {samples[j]!r} is negative."
        )
    lineages: list[Any] = [
        (entry or {}).get("taxonomy") for entry in parsed.metadata(axis="observation") or ()
    ]
    if any(lineages):
        texts = [
            each if isinstance(each, str) else "; ".join(each or ()) for each in lineages
        ]
        table.attrs["annotations"] = {"taxonomy": dict(zip(taxa, texts, strict=True))}
    return table
