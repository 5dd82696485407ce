"""The first stage of a study: reading its table and sheet, and matching their samples."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix.exceptions import DataError
from zibrmix.families import find_family
from zibrmix.families.supports import AMOUNTS
from zibrmix.formula import frames
from zibrmix.formula.syntax import mentions
from zibrmix.formula.weights import GIVEN_EXPOSURE, GIVEN_WEIGHTS
from zibrmix.io.clade_names import full_name
from zibrmix.io.metadata import carried_metadata, read_metadata
from zibrmix.io.tables import load_table
from zibrmix.taxa.abundances import Abundances, read_abundances
from zibrmix.taxa.composition import check_reference
from zibrmix.taxa.depth import read_depths
from zibrmix.taxa.reference import MEDIAN
from zibrmix.taxa.settings import StudySettings


@dataclass(frozen=True)
class Samples:
    """The samples that have both abundances and metadata, and the vectors over them."""

    data: Abundances
    sheet: pd.DataFrame  # the metadata as they were read, with unmatched rows
    depths: Array | None  # if they are known
    groups: Any
    subject: Any
    subset: Any
    baseline: Any
    reference: Any  # "median", a taxon's name in full, or None
    vectors: dict[str, Any] = field(default_factory=dict)  # of weights and exposures


def read_samples(
    table: Any, metadata: Any, settings: StudySettings, also_read: Sequence[Any] = ()
) -> Samples:
    """Read, orient, match and normalise a table. Nothing is filtered or fitted.

    ``also_read`` names columns of the metadata that the settings do not.
    """
    table, sheet = _as_frames(table, metadata, settings.sample_column, settings.empty)
    data = read_abundances(
        table,
        sheet,
        settings.scale,
        settings.sample_column,
        _mentioned_columns(sheet, settings, also_read),
        settings.taxonomy,
        settings.rank,
        settings.not_taxa,
        settings.empty,
        find_family(settings.options.family).support is AMOUNTS,
    )
    groups, subject, subset, baseline = (
        _on_matched_rows(value, sheet, data)
        for value in (settings.groups, settings.subject, settings.subset, settings.baseline)
    )
    if (reference := settings.reference) != MEDIAN:
        reference = full_name(reference, data.taxa)
    check_reference(reference, data.taxa)
    depths = read_depths(settings.depth, sheet, data)
    vectors = {
        name: _on_matched_rows(settings.scope[name], sheet, data)
        for name in (GIVEN_WEIGHTS, GIVEN_EXPOSURE)
        if name in settings.scope
    }
    return Samples(
        data, sheet, depths, groups, subject, subset, baseline, reference, vectors
    )


def _mentioned_columns(
    sheet: pd.DataFrame, settings: StudySettings, also_read: Sequence[Any]
) -> list[str]:
    groups, options = settings.groups, settings.options
    is_list = isinstance(groups, list | tuple) and len(groups) != len(sheet)
    texts = [options.formula, options.re_formula, *(groups if is_list else [groups])]
    texts += [
        *also_read,
        options.serial,
        options.weights,
        settings.subject,
        settings.baseline,
        settings.subset,
        settings.depth,
    ]
    return [
        name
        for name in sheet.columns
        if any(isinstance(text, str) and mentions(text, name) for text in texts)
    ]


def _as_frames(
    table: Any, metadata: Any, sample_column: str | None, empty: str | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Read what was given as a file."""
    if isinstance(table, str | os.PathLike):
        if not Path(table).expanduser().exists():
            raise DataError(
                f"table must be a DataFrame or a file for read_table; {table} is not there."
            )
        table = load_table(table, empty=empty or "missing")
    elif not isinstance(table, pd.DataFrame):
        table = frames.as_frame(table, "table")
    if metadata is None:
        metadata = carried_metadata(table, sample_column)
    elif isinstance(metadata, str | os.PathLike):
        metadata = read_metadata(metadata, sample_column=sample_column)
    return table, frames.as_frame(metadata, "metadata")


def _on_matched_rows(value: Any, sheet: pd.DataFrame, data: Abundances) -> Any:
    """Cut a vector over the metadata down to the rows that have abundances."""
    if isinstance(value, list | tuple) and len(value) != len(sheet):
        return [_on_matched_rows(item, sheet, data) for item in value]
    if value is None or isinstance(value, str) or np.shape(value)[:1] != (len(sheet),):
        return value
    if isinstance(value, pd.DataFrame) and value.shape[1] > 1:
        return value[data.matched].set_axis(data.metadata.index)
    return frames.as_vector(value, sheet.index, "A vector").to_numpy()[data.matched]
