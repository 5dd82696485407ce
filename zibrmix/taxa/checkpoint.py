"""A folder of finished taxa, from which an interrupted run resumes."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from zibrmix import __version__
from zibrmix._arrays import Array
from zibrmix._files import PathLike, replacing
from zibrmix.exceptions import ZIBRError
from zibrmix.taxa.analysis import Outcome
from zibrmix.taxa.study import Study


def _digest(*items: Any) -> str:
    digest = hashlib.sha256()
    for item in items:
        is_array = isinstance(item, np.ndarray)
        digest.update(repr(item.shape if is_array else item).encode())
        digest.update(item.tobytes() if is_array else b";")
    return digest.hexdigest()


def fingerprint(study: Study, taxa: Sequence[Any], columns: Sequence[Array]) -> str:
    """Sum up all that the results depend on, which the order of the taxa is not."""
    dataset = study.dataset
    arrays = [
        *dataset.matrices.values(),
        *dataset.offsets.values(),
        *(grouping.codes for grouping in dataset.groupings),
        dataset.positions,
    ]
    each = sorted(
        _digest(str(name), column) for name, column in zip(taxa, columns, strict=True)
    )
    model = [
        study.spec.options,
        study.spec.recipes,
        study.hypotheses,
        study.settings,
        study.cov_type,
    ]
    for reference in study.references.values():
        arrays += [reference.values, reference.errors, np.array(reference.taxon or "")]
    return _digest(__version__, *model, *arrays, study.baseline_rows, *each)


class Checkpoint:
    """One small JSON file for each taxon, beside a record of the inputs."""

    def __init__(self, folder: PathLike, inputs: str) -> None:
        self.folder, self.inputs = Path(folder).expanduser(), inputs
        self.folder.mkdir(parents=True, exist_ok=True)
        record = self.folder / "zibrmix-inputs.txt"
        if not record.exists():
            with replacing(record) as temporary:
                temporary.write_text(inputs)
        elif record.read_bytes().strip() != inputs.encode():
            raise ZIBRError(
                f"The checkpoint folder {folder} belongs to a run with different data, "
                "options or version of zibrmix. Name another folder, or delete this one."
            )

    def _path(self, taxon: Any) -> Path:
        return self.folder / f"{_digest(self.inputs, str(taxon))[:32]}.json"

    def read(self, taxon: Any) -> Outcome | None:
        """Return a finished taxon; a damaged file counts as unfinished."""
        try:
            return Outcome(**json.loads(self._path(taxon).read_bytes()))
        except (FileNotFoundError, ValueError, TypeError):
            return None

    def write(self, taxon: Any, outcome: Outcome) -> None:
        """Record a taxon, unless it failed: the cause may have been the machine."""
        if outcome.status != "failed":
            with replacing(self._path(taxon)) as temporary:
                temporary.write_text(json.dumps(asdict(outcome)))
