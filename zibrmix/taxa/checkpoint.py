"""A folder of finished taxa, from which an interrupted run resumes."""

import base64
import hashlib
import json
import re
from collections.abc import Iterator, Mapping, Set
from dataclasses import asdict, dataclass, fields, is_dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from zibrmix import __version__
from zibrmix._arrays import Array
from zibrmix._files import PathLike, replacing
from zibrmix.exceptions import ZIBRError
from zibrmix.inference.score.pvalues import Draws
from zibrmix.taxa.analysis import Outcome
from zibrmix.taxa.study import Study

# Raise it whenever a taxon's numbers, its file or `_run_digest` change.
CHECKPOINT_FORMAT = 10
_RECORD = "zibrmix-inputs.txt"

Proportions = Mapping[Any, Array]


def _digest(*items: Any) -> str:
    digest = hashlib.sha256()
    for item in items:
        is_array = isinstance(item, np.ndarray)
        digest.update(repr(item.shape if is_array else item).encode())
        digest.update(item.tobytes() if is_array else b";")
    return digest.hexdigest()


def _taxon_digests(proportions: Proportions) -> list[str]:
    return sorted(_digest(str(name), column) for name, column in proportions.items())


def _leaves(item: Any) -> Iterator[Any]:
    """Yield all the numbers, texts and arrays within something, in a fixed order."""
    if is_dataclass(item):
        item = {field.name: getattr(item, field.name) for field in fields(item)}
    if isinstance(item, Mapping):
        item = sorted(item.items(), key=lambda pair: str(pair[0]))
    elif isinstance(item, Set):
        item = sorted(item, key=str)
    elif isinstance(item, pd.Series | pd.Index):
        item = item.to_numpy()
    if isinstance(item, np.ndarray):
        yield item if item.dtype.kind in "biuf" else [*map(str, item.flat)]
    elif isinstance(item, list | tuple):
        yield len(item)
        for each in item:
            yield from _leaves(each)
    else:  # a function's address differs from run to run, and its work is in the designs
        yield re.sub(r" at 0x\w+", "", repr(item))


def _run_digest(study: Study, proportions: Proportions) -> str:
    """Sum up all that a worker is given, but for the order of the taxa."""
    each, whole = _taxon_digests(proportions), study.unthinned
    if whole is not None:
        each += _taxon_digests(dict(zip(whole.taxa, whole.proportions, strict=True)))
    given = replace(study, unthinned=None), whole and whole.reads
    return _digest(__version__, CHECKPOINT_FORMAT, *_leaves(given), *each)


def _data_digest(study: Study, proportions: Proportions) -> str:
    """Sum up the data alone. Every version must give the same, so never change this."""
    dataset = study.dataset
    variables = [
        [name, [str(value) for value in dataset.columns[name]]]
        for name in sorted(dataset.columns)
    ]
    groups = sorted(pd.factorize(each.codes)[0].tolist() for each in dataset.groupings)
    described = json.dumps([dataset.positions.tolist(), variables, groups])
    return _digest(described, *_taxon_digests(proportions))


@dataclass(frozen=True)
class Inputs:
    """A study, and the proportions of its taxa."""

    study: Study
    proportions: Proportions


class Checkpoint:
    """One small JSON file for each taxon, beside a record of the inputs.

    ``given`` is the study before rarefying, on which versions agree, and ``fitted`` after.
    """

    def __init__(self, folder: PathLike, given: Inputs, fitted: Inputs) -> None:
        self.folder = Path(folder).expanduser()
        self.notes: list[str] = []
        self._run = _run_digest(fitted.study, fitted.proportions)
        record = {
            "version": __version__,
            "format": CHECKPOINT_FORMAT,
            "data": _data_digest(given.study, given.proportions),
            "run": self._run,
        }
        self.folder.mkdir(parents=True, exist_ok=True)
        if (self.folder / _RECORD).exists():
            earlier = self._read_record()
            if earlier.get("run") == self._run:
                return
            if earlier:
                self._check_only_version_differs(earlier, record)
                # Only files that the earlier run named are ours to delete.
                for taxon in {*given.proportions, *fitted.proportions}:
                    self._path(earlier["run"], taxon).unlink(missing_ok=True)
            self.notes.append(
                "The checkpoint folder was written by another version of zibrmix, so "
                "every taxon was recomputed."
            )
        with replacing(self.folder / _RECORD) as temporary:
            temporary.write_text(json.dumps(record))

    def _read_record(self) -> dict[str, Any]:
        """Return the earlier run's record; empty for format 1, which names no data."""
        text = (self.folder / _RECORD).read_text("utf-8", "replace").strip()
        if re.fullmatch("[0-9a-f]{64}", text):
            return {}
        try:
            record = json.loads(text)
            return {key: record[key] for key in ("version", "format", "data", "run")}
        except (ValueError, KeyError, TypeError):
            raise ZIBRError(
                f"The checkpoint folder {self.folder} has a damaged {_RECORD}, so it may "
                "belong to different data. Name another folder, or delete this one."
            ) from None

    def _check_only_version_differs(
        self, earlier: dict[str, Any], record: dict[str, Any]
    ) -> None:
        is_outdated = earlier["data"] == record["data"] and any(
            earlier[key] != record[key] for key in ("version", "format")
        )
        if not is_outdated:
            raise ZIBRError(
                f"The checkpoint folder {self.folder} belongs to a run with different data "
                "or options. Name another folder, or delete this one."
            )

    def _path(self, run: str, taxon: Any) -> Path:
        return self.folder / f"{_digest(run, str(taxon))[:32]}.json"

    def read(self, taxon: Any) -> Outcome | None:
        """Return a finished taxon; a damaged file counts as unfinished."""
        try:
            saved = json.loads(self._path(self._run, taxon).read_bytes())
            draws = [{n: _read_draws(d) for n, d in own.items()} for own in saved["draws"]]
            return Outcome(**saved | {"draws": draws})
        except (FileNotFoundError, ValueError, TypeError, KeyError, AttributeError):
            return None

    def write(self, taxon: Any, outcome: Outcome) -> None:
        """Record a taxon, unless it failed: the cause may have been the machine."""
        if outcome.status != "failed":
            with replacing(self._path(self._run, taxon)) as temporary:
                temporary.write_text(json.dumps(asdict(outcome), default=_write_array))


def _write_array(array: Array) -> str:
    return base64.b64encode(array.astype("<f4").tobytes()).decode()


def _read_draws(saved: dict[str, Any]) -> Draws:
    arrays: dict[str, Any] = {
        name: np.frombuffer(base64.b64decode(saved[name]), "<f4").reshape(2, -1)
        for name in ("squares", "scatters")
    }
    return Draws(**saved | arrays)
