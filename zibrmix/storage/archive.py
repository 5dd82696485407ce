"""A saved file: a ZIP archive of JSON and NumPy arrays; docs/saving.md has the format."""

import io
import json
import tokenize
import zipfile
import zlib
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import numpy as np

from zibrmix import __version__
from zibrmix._arrays import Array
from zibrmix._files import PathLike, replacing
from zibrmix.exceptions import FileFormatError
from zibrmix.storage import format_1, format_2, format_3, format_4
from zibrmix.storage.schema import Document
from zibrmix.storage.values import Encoder, decode

FORMAT_VERSION = 5
_MANIFEST = "fit.json"
# By the version that each reads, functions that return the next version's JSON.
_MIGRATIONS: dict[int, Callable[[Document], Document]] = {
    1: format_1.migrate,
    2: format_2.migrate,
    3: format_3.migrate,
    4: format_4.migrate,
}
_DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError),
    *(LookupError, ValueError, TypeError, AttributeError, ArithmeticError),
    *(AssertionError, MemoryError, tokenize.TokenError, SyntaxError, ImportError),
)

Restored = TypeVar("Restored")


def write_archive(document: Document, path: PathLike) -> None:
    """Write atomically."""
    encoder = Encoder()
    manifest = {
        "format": "zibrmix",
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        **encoder.encode(document),
    }
    with (
        replacing(path) as temporary,
        zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED) as archive,
    ):
        archive.writestr(_MANIFEST, json.dumps(manifest, allow_nan=False))
        for number, array in enumerate(encoder.arrays):
            with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)


def read_archive(path: PathLike, restore: Callable[[Document], Restored]) -> Restored:
    """Read any format version up to the present one, and hand it to ``restore``."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                return restore(_read_document(archive, path))
        except FileFormatError:
            raise
        except _DAMAGE as error:
            raise FileFormatError(
                f"{path} is truncated, damaged, or not a fit saved by zibrmix ({error})."
            ) from error


def _read_document(archive: zipfile.ZipFile, path: PathLike) -> Any:
    manifest = json.loads(archive.read(_MANIFEST))
    if (version := manifest["format_version"]) > FORMAT_VERSION:
        raise FileFormatError(
            f"{path} has format version {version}, written by the newer zibrmix "
            f"{manifest.get('written_by')}; this one reads up to {FORMAT_VERSION}. "
            "Upgrade zibrmix."
        )
    for step in range(version, FORMAT_VERSION):
        manifest = _MIGRATIONS[step](manifest)

    @cache
    def read_array(number: int) -> Array:
        content = io.BytesIO(archive.read(f"arrays/{number}.npy"))
        return np.load(content, allow_pickle=False)

    return decode(manifest, read_array)
