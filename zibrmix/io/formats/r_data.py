"""R's rds and RData files: matrices, data frames, phyloseq and SummarizedExperiment."""

import re
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from scipy import sparse

from zibrmix._notes import Note, warn
from zibrmix._wording import list_some
from zibrmix.exceptions import FileFormatError
from zibrmix.io.attributes import add_note, annotations_of
from zibrmix.io.contents import Experiment, choose, grid_of, paired_grid
from zibrmix.io.formats.r_objects import RValue, parse_objects
from zibrmix.io.grid import Grid
from zibrmix.io.lineages import is_taxonomy_heading
from zibrmix.io.sources import check_size

_SIGNATURE = re.compile(
    rb"RD[XAB][23]\n|X\n\0\0\0[\x02\x03]|B\n[\x02\x03]\0\0\0|A\n[23]\n\d+\n"
)
_MATRIX_CLASSES = ("dgCMatrix", "dgRMatrix", "dgTMatrix", "dgeMatrix")
_SECONDS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}
# The years that a column of dates may hold, in seconds since 1970.
_EARLIEST, _LATEST = (pd.Timestamp(day).timestamp() for day in ("1801-01-02", "2199-12-31"))


def is_r_data(content: bytes) -> bool:
    """Tell whether an uncompressed file starts as R's do."""
    return bool(_SIGNATURE.match(content))


def read_r_data(
    content: bytes, path: Path, role: str, encoding: str | None, sheet: str | None
) -> Grid | Experiment:
    """Read the named object, or else the only one that can play the role."""
    objects: dict[str, RValue] = {}
    for name, value in parse_objects(content, path, encoding).items():
        is_list = isinstance(value.contents, list) and not value["class"].texts()
        objects |= value.named() if is_list else {name: value}
    roles = {name: found for name, value in objects.items() if (found := _roles(value))}
    fitting = [name for name in roles if role in roles[name]] or list(roles)
    matrices = [name for name in fitting if not _is_frame(objects[name])]
    other_roles: frozenset[str] = frozenset()
    if role == "table" and sheet is None and len(matrices) == 1:
        # Beside a matrix of counts, a frame of mixed columns is its metadata.
        others = [roles[name] for name in roles if name not in matrices]
        companions = [("metadata" if "metadata" in r else next(iter(r))) for r in others]
        if "table" not in companions and len(set(companions)) == len(companions):
            fitting, other_roles = matrices, frozenset(companions)
    # In a file of one experiment, sheet names an assay.
    names_assay = sheet not in roles and len(fitting) == 1
    if names_assay and objects[fitting[0]]["assays"].attributes:
        return _summarized_experiment(objects[fitting[0]], path, sheet)
    if not roles:
        for value in objects.values():
            if value.problem:
                raise value.problem
    name = choose(roles if sheet else fitting, sheet, path, "tables")
    value = objects[name]
    if value.inherits("phyloseq"):
        return _phyloseq(value, path)
    if value["assays"].attributes:
        return _summarized_experiment(value, path, None)
    if not _is_frame(value) and roles[name] == {"table"}:
        return Experiment(_matrix(value, path), other_roles=other_roles)
    return grid_of(_frame(value, path), path)


def _is_frame(value: RValue) -> bool:
    return value.inherits("data.frame", "DFrame", "DataFrame", "sample_data")


def _roles(value: RValue) -> set[str]:
    """Say what an object could be; nothing, if it is no table."""
    if value.inherits("phyloseq") or value["assays"].attributes:
        return {"table", "metadata", "taxonomy"}
    if value.inherits(*_MATRIX_CLASSES):
        return {"table"}
    if len(value["dim"].texts()) == 2 and isinstance(value.contents, np.ndarray):
        return {"taxonomy"} if value.contents.dtype == object else {"table"}
    if not _is_frame(value):
        return set()
    columns = _columns(value)
    is_numeric = [
        isinstance(column.contents, np.ndarray)
        and column.contents.dtype.kind in "if"
        and not column["class"].texts()
        for column in columns.values()
    ]
    if all(is_numeric[1:]):
        return {"table"}
    if sum(map(is_taxonomy_heading, columns)) >= len(columns) / 2:
        return {"taxonomy"}
    return {"table", "metadata"}


def _columns(value: RValue) -> dict[str, RValue]:
    return (value if isinstance(value.data, list) else value["listData"]).named()


def _matrix(value: RValue, path: Path) -> pd.DataFrame:
    is_s4 = value.inherits(*_MATRIX_CLASSES)
    shape = tuple(map(int, value["Dim" if is_s4 else "dim"].texts()))
    if len(shape) != 2:
        raise FileFormatError(f"{path} holds no plain matrix. Save as.matrix() of it.")
    check_size(path, n_cells=shape[0] * shape[1])
    if is_s4 and not value.inherits("dgeMatrix"):
        values = _sparse_matrix(value, shape).toarray()
    else:
        values = (value["x"] if is_s4 else value).data.reshape(shape, order="F")
    labels = value["Dimnames" if is_s4 else "dimnames"].texts() or [RValue()] * 2
    return pd.DataFrame(values, *(names.texts() or None for names in labels))


def _sparse_matrix(value: RValue, shape: tuple[int, ...]) -> Any:
    entries, rows, columns, starts = (value[slot].data for slot in "xijp")
    if value.inherits("dgTMatrix"):
        return sparse.coo_array((entries, (rows, columns)), shape)
    if value.inherits("dgRMatrix"):
        stored = sparse.csr_array((entries, columns, starts), shape)
    else:
        stored = sparse.csc_array((entries, rows, starts), shape)
    stored.check_format()  # toarray trusts the indices
    return stored


def _frame(value: RValue, path: Path) -> pd.DataFrame:
    if not _is_frame(value):
        return _matrix(value, path)
    items = value if isinstance(value.data, list) else value["listData"]
    plain = [
        (name, column)
        for name, column in zip(items["names"].texts(), items.texts(), strict=True)
        if column.inherits("POSIXlt")
        or (isinstance(column.data, np.ndarray) and column["dim"].texts()[1:] in ([], [1]))
    ]
    nested = [name for name in items["names"].texts() if name not in dict(plain)]
    if nested and value.inherits("data.frame"):
        text = f"{path}: left out {list_some(nested)}, which hold lists or matrices."
        warn([Note("specification", text)])
    # Names may repeat, which is reported later.
    frame = pd.DataFrame(
        {j: _vector(column, f"{path}: {name!r}") for j, (name, column) in enumerate(plain)}
    )
    frame.columns = [name for name, _ in plain]
    names = value["row.names"].texts() or value["rownames"].texts()
    # Automatic row names are stored as NA and a count.
    if names and not pd.isna(names[0]):
        frame.index = pd.Index([str(name) for name in names])
    return frame


def _vector(value: RValue, place: str) -> Any:
    if value.inherits("factor"):
        levels = value["levels"].texts()
        labels = np.array([None, *levels], dtype=object)[
            np.nan_to_num(value.data).astype(int)
        ]
        return pd.Categorical(labels, [level for level in levels if level is not None])
    if value.inherits("Date"):
        return _times(_floats(value) * _SECONDS["days"], place)
    if value.inherits("difftime"):
        unit = next(iter(value["units"].texts()), "days")
        return _floats(value) * _SECONDS[unit] / _SECONDS["days"]
    if value.inherits("POSIXlt"):
        return _times(_clock_seconds(value), place)
    if value.inherits("POSIXct"):
        return _clock_times(value, place)
    if value.inherits("integer64"):  # whole numbers, in the bits of doubles
        whole = value.data.view(np.int64)
        return pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min)
    if value["labels"]["names"].texts():  # as haven imports Stata's and SPSS's
        labels = dict(
            zip(value["labels"].texts(), value["labels"]["names"].texts(), strict=True)
        )
        codes = pd.Series(value.data)
        if codes.dropna().isin(list(labels)).all():
            return pd.Categorical(codes.map(labels), list(dict.fromkeys(labels.values())))
    return value.data


def _floats(value: RValue) -> Any:
    """Return numbers fit for arithmetic, where the bits of R's NA would raise a warning."""
    return np.where(pd.isna(value.data), np.nan, value.data).astype(float)


def _times(seconds: Any, place: str) -> pd.DatetimeIndex:
    """Return seconds since 1970 as times, without those that stand for "never"."""
    is_far = (seconds < _EARLIEST) | (seconds > _LATEST)
    if is_far.any():
        text = (
            f"{place} has dates that are infinite or outside the years 1801 to 2199, first "
            f"in row {is_far.argmax() + 1}. They were read as missing."
        )
        warn([Note("specification", text)])
    is_known = ~(is_far | np.isnan(seconds))
    micros = np.round(np.where(is_known, seconds, 0) * 1e6).astype(np.int64)
    return pd.DatetimeIndex(micros.astype("datetime64[us]")).where(is_known)


def _clock_seconds(value: RValue) -> Any:
    """Return a POSIXlt, whose fields show its own clock, as seconds since 1970."""
    second, minute, hour, day, month, year = np.broadcast_arrays(
        *map(_floats, value.data[:6])
    )
    months = 12 * (year - 70) + month  # years count from 1900, and months from 0
    firsts = np.nan_to_num(months).astype(np.int64).astype("datetime64[M]")
    starts = np.where(
        np.isnan(months), np.nan, firsts.astype("datetime64[s]").astype(float)
    )
    return starts + ((24 * (day - 1) + hour) * 60 + minute) * 60 + second


def _clock_times(value: RValue, place: str) -> pd.DatetimeIndex:
    """Return a POSIXct as R prints it: by the clock of its own time zone."""
    times = _times(_floats(value), place)
    zone = next(iter(value["tzone"].texts()), "")
    try:
        return times.tz_localize("UTC").tz_convert(ZoneInfo(zone)).tz_localize(None)
    except (KeyError, ValueError, OSError):
        if (times.dropna() != times.dropna().normalize()).any():
            text = (
                f"{place} has times with no known time zone, which were read in UTC, so a "
                "day may differ from R's. Save it with a tzone, or as.Date(format(x))."
            )
            warn([Note("specification", text)])
        return times


def _phyloseq(value: RValue, path: Path) -> Experiment:
    samples, taxa = value["sam_data"], value["tax_table"]
    sheet = None
    if samples.data is not None:
        frame = _frame(samples, path)
        if isinstance(frame.index, pd.RangeIndex):  # R's own row names start at 1
            frame.index += 1
        sheet = paired_grid(frame, path)
    return Experiment(
        _matrix(value["otu_table"], path),
        sheet,
        {} if taxa.data is None else annotations_of(_matrix(taxa, path)),
    )


def _summarized_experiment(value: RValue, path: Path, sheet: str | None) -> Experiment:
    assays = value["assays"]["data"]["listData"].named()
    name = choose(
        assays, sheet or ("counts" if "counts" in assays else None), path, "assays"
    )
    table = _matrix(assays[name], path)
    if len(assays) > 1:
        add_note(table, f"Read the assay {name!r} of {path}; sheet picks another.")
    ranges = value["rowRanges"]
    places = (value["NAMES"], ranges["partitioning"]["NAMES"], ranges["ranges"]["NAMES"])
    table.index = next((names.texts() for names in places if names.texts()), table.index)
    table.columns = value["colData"]["rownames"].texts() or table.columns
    if isinstance(table.columns, pd.RangeIndex):
        table.columns = [str(j + 1) for j in table.columns]
    features = _frame((ranges if ranges.attributes else value)["elementMetadata"], path)
    samples = _frame(value["colData"], path)
    return Experiment(
        table,
        None if samples.empty else paired_grid(samples.set_axis(table.columns), path),
        {} if features.empty else annotations_of(features.set_axis(table.index)),
    )
