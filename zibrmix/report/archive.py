"""A fit as a ZIP archive of JSON and NumPy arrays; docs/saving.md gives the format.

Records are stored under their field names, and rebuilt from their annotations. A change
to those fields is a change of format: raise FORMAT_VERSION, add a migration, and add a
fixture to tests/fixtures.
"""

import dataclasses
import io
import json
import sys
import typing
import zipfile
import zlib
from collections.abc import Callable, Mapping
from importlib import import_module
from types import ModuleType, NoneType, UnionType
from typing import Any

import numpy as np
import pandas as pd

from zibrmix import __version__
from zibrmix._arrays import Array
from zibrmix._files import PathLike, replacing
from zibrmix._wording import plain_label
from zibrmix.exceptions import FileFormatError
from zibrmix.formula.specification import Context
from zibrmix.inference.fit import Fit

FORMAT_VERSION = 1
_MANIFEST = "fit.json"
# By the version that each reads, functions that return the next version's manifest.
_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}
# A file must not be able to import anything else.
_MODULES = ("math", "numpy", "pandas", "scipy.special", "scipy.stats")


class _Writer:
    """Turns values into JSON. Each JSON object has one key, which says what it holds."""

    def __init__(self) -> None:
        self.arrays: list[Array] = []

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if isinstance(value, float) and not np.isfinite(value):
            return {"float": repr(value)}
        if isinstance(value, str | int | float | None):
            return value
        if isinstance(value, Context):
            return {"dict": self._context(value)}
        if dataclasses.is_dataclass(value) and type(value).__module__.startswith(
            "zibrmix."
        ):
            fields = dataclasses.fields(value)
            return {"record": {f.name: self.encode(getattr(value, f.name)) for f in fields}}
        if isinstance(value, dict):
            return {"dict": [[self.encode(k), self.encode(v)] for k, v in value.items()]}
        if isinstance(value, list | tuple):
            items = [self.encode(item) for item in value]
            return items if isinstance(value, list) else {"tuple": items}
        if isinstance(value, np.ndarray) and value.dtype.kind != "O":
            known = [i for i, array in enumerate(self.arrays) if array is value]
            self.arrays += [] if known else [value]
            return {"array": known[0] if known else len(self.arrays) - 1}
        if isinstance(value, pd.Index):
            levels = [self._column(value.get_level_values(i)) for i in range(value.nlevels)]
            return {"index": [[self._label(name) for name in value.names], levels]}
        if isinstance(value, pd.Series):
            return {"series": self._column(value)}
        raise TypeError(f"cannot save a {type(value).__name__}")

    def _context(self, context: Context) -> list[Any]:
        """Keep data and the usual modules. Functions are code, and stay out."""
        pairs = []
        for name, value in context.items():
            if isinstance(value, ModuleType) and value.__name__ in _MODULES:
                pairs.append([name, {"module": value.__name__}])
            elif not isinstance(value, pd.Series | pd.Index):
                try:
                    pairs.append([name, self.encode(value)])
                except TypeError:
                    continue
        return pairs

    def _label(self, label: Any) -> Any:
        if isinstance(label, tuple):
            return {"tuple": [self._label(piece) for piece in label]}
        return None if label is None else self.encode(plain_label(label))

    def _column(self, values: Any) -> Any:
        if isinstance(values.dtype, np.dtype) and values.dtype.kind != "O":
            return self.encode(values.to_numpy())
        if isinstance(values.dtype, pd.DatetimeTZDtype):
            instants = pd.DatetimeIndex(values).tz_convert(None).to_numpy()
            return {"instants": [self.encode(instants), str(values.dtype.tz)]}
        if isinstance(values.dtype, pd.CategoricalDtype):
            array = values.array.remove_unused_categories()
            labels = [self._label(label) for label in array.categories]
            return {"factor": [self.encode(array.codes), labels, bool(array.ordered)]}
        codes, found = pd.factorize(values)
        return {"labels": [self.encode(codes), [self._label(label) for label in found]]}


class _Reader:
    """Inverts `_Writer`."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive, self.arrays = archive, dict[int, Array]()

    def decode(self, value: Any, expected: Any = None) -> Any:
        if isinstance(value, list):
            return [self.decode(item) for item in value]
        if not isinstance(value, dict):
            return value
        ((kind, content),) = value.items()
        options = (
            typing.get_args(expected) if isinstance(expected, UnionType) else (expected,)
        )
        options = tuple(option for option in options if option is not NoneType)
        inner = typing.get_args(options[0])
        if kind == "record":
            return self._record(content, options)
        if kind == "dict":
            pairs = (
                (self.decode(k), self.decode(v, inner[-1] if inner else None))
                for k, v in content
            )
            return (Context if expected is Context else dict)(pairs)
        if kind == "tuple":
            return tuple(self.decode(item, inner[0] if inner else None) for item in content)
        return getattr(self, f"_read_{kind}")(self.decode(content))

    def _record(self, content: dict[str, Any], options: tuple[Any, ...]) -> Any:
        for record in options:
            if content.keys() == {field.name for field in dataclasses.fields(record)}:
                hints = typing.get_type_hints(record, vars(sys.modules[record.__module__]))
                return record(
                    **{name: self.decode(v, hints[name]) for name, v in content.items()}
                )
        raise ValueError(f"unknown record with the fields {sorted(content)}")

    def _read_float(self, text: str) -> float:
        return float(text)

    def _read_module(self, name: str) -> ModuleType:
        return import_module(_MODULES[_MODULES.index(name)])

    def _read_array(self, number: int) -> Array:
        if number not in self.arrays:
            content = io.BytesIO(self.archive.read(f"arrays/{number}.npy"))
            self.arrays[number] = np.load(content, allow_pickle=False)
        return self.arrays[number]

    def _read_instants(self, content: list[Any]) -> Any:
        return pd.DatetimeIndex(content[0], tz="UTC").tz_convert(content[1])

    def _read_factor(self, content: list[Any]) -> Any:
        return pd.Categorical.from_codes(
            content[0], pd.Index(content[1], tupleize_cols=False), content[2]
        )

    def _read_labels(self, content: list[Any]) -> Array:
        return np.fromiter([*content[1], np.nan], dtype=object)[content[0]]

    def _read_series(self, values: Any) -> pd.Series:
        return pd.Series(values, dtype=values.dtype)

    def _read_index(self, content: list[Any]) -> pd.Index:
        names, levels = content
        if len(levels) > 1:
            return pd.MultiIndex.from_arrays(levels, names=names)
        return pd.Index(levels[0], name=names[0], tupleize_cols=False)


def write_fit(fit: Fit, path: PathLike) -> None:
    """Write atomically."""
    writer = _Writer()
    manifest = {
        "format": "zibrmix",
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "fit": writer.encode(fit),
    }
    with (
        replacing(path) as temporary,
        zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED) as archive,
    ):
        archive.writestr(_MANIFEST, json.dumps(manifest, allow_nan=False))
        for number, array in enumerate(writer.arrays):
            with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read_fit(path: PathLike, context: Mapping[str, Any]) -> Fit:
    """Read any format version up to the present one."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                manifest = json.loads(archive.read(_MANIFEST))
                if (version := manifest["format_version"]) > FORMAT_VERSION:
                    raise FileFormatError(
                        f"{path} has format version {version}, written by the newer "
                        f"zibrmix {manifest.get('written_by')}; this one reads up to "
                        f"{FORMAT_VERSION}. Upgrade zibrmix."
                    )
                for step in range(version, FORMAT_VERSION):
                    manifest = _MIGRATIONS[step](manifest)
                fit = _Reader(archive).decode(manifest["fit"], Fit)
                fit.spec.context.update(context)
                return fit
        except FileFormatError:
            raise
        except (
            zipfile.BadZipFile,
            zlib.error,
            OSError,
            EOFError,
            RuntimeError,
            LookupError,
            ValueError,
            TypeError,
            AttributeError,
        ) as error:
            raise FileFormatError(
                f"{path} is truncated, damaged, or not a fit saved by zibrmix ({error})."
            ) from error
