"""The first stage of a study: reading its table and sheet, and matching their samples."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix.exceptions import DataError
from zibrmix.families.base import HURDLE
from zibrmix.families.supports import NUMBERS
from zibrmix.formula import frames
from zibrmix.formula.response import takes_zeros
from zibrmix.formula.syntax import has_dot, mentioned
from zibrmix.formula.weights import GIVEN_EXPOSURE, GIVEN_WEIGHTS
from zibrmix.io.clade_names import full_name
from zibrmix.io.metadata import carried_metadata, load_metadata, warn_of_doubts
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
    table, sheet = _as_frames(table, metadata, settings)
    used = _mentioned_columns(sheet, settings, also_read)
    warn_of_doubts(sheet, sheet.columns if has_dot(settings.options.formula) else used)
    data = read_abundances(
        table,
        sheet,
        settings.scale,
        settings.sample_column,
        used,
        settings.taxonomy,
        settings.rank,
        settings.not_taxa,
        settings.empty,
        settings.options.distribution,
    )
    groups, subject, subset, baseline = (
        _on_matched_rows(value, sheet, data)
        for value in (settings.groups, settings.subject, settings.subset, settings.baseline)
    )
    if (reference := settings.reference) != MEDIAN:
        reference = full_name(reference, data.taxa)
    check_reference(reference, data.taxa)
    is_raw = data.scale == "amounts" and settings.options.distribution.takes_raw_tables
    is_rarefied = settings.rarefy and not settings.rarefies_if_needed
    if is_raw and (settings.depth is not None or is_rarefied):
        raise DataError(
            "Amounts are not rarefied, so leave out depth= and rarefy=. For a table of "
            "reads, pass scale='counts'."
        )
    depths = read_depths(settings.depth, sheet, data)
    vectors = {
        name: _on_matched_rows(settings.scope[name], sheet, data)
        for name in (GIVEN_WEIGHTS, GIVEN_EXPOSURE)
        if name in settings.scope
    }
    return Samples(
        data, sheet, depths, groups, subject, subset, baseline, reference, vectors
    )


def with_hurdle_for_zeros(settings: StudySettings, data: Abundances) -> StudySettings:
    """Give the zeros of a table a hurdle, if they would otherwise stop its fits."""
    options = settings.options
    if options.zeros is None and not takes_zeros(options) and (data.proportions == 0).any():
        return replace(settings, options=replace(options, zeros=HURDLE))
    return settings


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
    return mentioned(sheet.columns, texts)


def _as_frames(
    table: Any, metadata: Any, settings: StudySettings
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Read what was given as a file."""
    if isinstance(table, str | os.PathLike):
        if not Path(table).expanduser().exists():
            raise DataError(
                f"table must be a DataFrame or a file for read_table; {table} is not there."
            )
        is_signed = settings.options.distribution.support is NUMBERS
        table = load_table(table, empty=settings.empty or "missing", is_signed=is_signed)
    elif not isinstance(table, pd.DataFrame):
        table = frames.as_frame(table, "table")
    if metadata is None:
        metadata = carried_metadata(table, settings.sample_column)
    elif isinstance(metadata, str | os.PathLike):
        metadata = load_metadata(metadata, settings.sample_column)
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
