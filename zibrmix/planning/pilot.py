"""A pilot study as reads and series, ready to be drawn from."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix._wording import suggest
from zibrmix.exceptions import DataError, ZIBRError
from zibrmix.formula.dates import in_days
from zibrmix.formula.frames import as_vector, get_column
from zibrmix.formula.selection import select_subset
from zibrmix.io.clade_names import full_name
from zibrmix.taxa.depth import check_depths
from zibrmix.taxa.preparation import filter_taxa
from zibrmix.taxa.reads import Reads
from zibrmix.taxa.samples import Samples
from zibrmix.taxa.settings import StudySettings
from zibrmix.taxa.taxon import NOMINAL_DEPTHS

FEWEST_SUBJECTS, ENOUGH_SUBJECTS = 5, 20
_BACKGROUND = 16  # taxa that stand for those that taxa= leaves out


@dataclass(frozen=True)
class Pilot:
    """The samples that a plan may draw."""

    taxa: list[Any]  # that are drawn: those that are planned for, then some others
    n_planned: int
    n_taxa: int  # that pass the filters, and so share a list of discoveries
    proportions: Array  # samples by taxa
    counts: Array
    totals: Array  # what the proportions are shares of, in reads
    depths: Array | None  # if they are known
    series: list[Array]  # each subject's samples, in order of time

    @property
    def weights(self) -> Array:
        """How many of the taxa that pass the filters each drawn taxon stands for."""
        weights = np.ones(len(self.taxa))
        n_others = max(len(self.taxa) - self.n_planned, 1)
        weights[self.n_planned :] = (self.n_taxa - self.n_planned) / n_others
        return weights

    def long_enough(self, n_visits: int) -> list[Array]:
        """Return the series that have so many visits, or say why too few do."""
        lengths = np.sort([*map(len, self.series)])[::-1]
        if len(lengths) < FEWEST_SUBJECTS:
            raise DataError(
                f"The pilot has {len(lengths)} subjects, and a plan needs "
                f"{FEWEST_SUBJECTS} at the very least."
            )
        if n_visits > lengths[FEWEST_SUBJECTS - 1]:
            raise DataError(
                f"The plan needs {n_visits} visits, and only {(lengths >= n_visits).sum()} "
                "subjects of the pilot have so many. Repeating a sample would hide how a "
                f"subject varies, so plan for at most {lengths[FEWEST_SUBJECTS - 1]}."
            )
        return [own for own in self.series if len(own) >= n_visits]

    @property
    def typical_depth(self) -> float:
        """The median number of reads, known or assumed."""
        depths = self.totals if self.depths is None else self.depths
        return float(np.median(depths[np.concatenate(self.series)]))


def read_pilot(samples: Samples, settings: StudySettings, time: Any, taxa: Any) -> Pilot:
    """Choose the pilot's samples and taxa, and turn its proportions into reads."""
    data = samples.data
    series = _series(samples, time)
    rows = np.concatenate([np.zeros(0, dtype=int), *series])
    if not len(rows):
        raise DataError(
            "No sample of the pilot has a subject, a time and is in the subset."
        )
    passing = np.flatnonzero(filter_taxa(data, rows, settings)["status"] != "filtered")
    planned = passing if taxa is None else _named(taxa, data.taxa, passing)
    # A taxon's chance of the list depends on the others, from the rarest to the commonest.
    others = np.setdiff1d(passing, planned)
    others = others[np.argsort(np.nanmean(data.proportions[np.ix_(rows, others)], axis=0))]
    strata = np.array_split(others, _BACKGROUND)
    chosen = [*planned, *(own[len(own) // 2] for own in strata if len(own))]
    proportions = data.proportions[:, chosen]
    if (depths := samples.depths) is None:
        shares = data.proportions[rows]
        totals = np.full(
            len(proportions), np.clip(1 / shares[shares > 0].min(), *NOMINAL_DEPTHS)
        )
    else:
        check_depths(depths, data, np.isin(np.arange(len(depths)), rows))
        totals = data.totals if data.are_reads else depths
    reads, every = Reads(totals, totals, ""), np.arange(len(totals))
    counts = np.column_stack([reads.counts(column, every) for column in proportions.T])
    names = [data.taxa[j] for j in chosen]
    return Pilot(
        names, len(planned), len(passing), proportions, counts, totals, depths, series
    )


def _series(samples: Samples, time: Any) -> list[Array]:
    metadata, groups = samples.data.metadata, samples.groups
    if isinstance(groups, list | tuple) and len(groups) == 1:
        groups = groups[0]
    is_nested = isinstance(groups, str) and groups not in metadata and "/" in groups
    if groups is None or is_nested or isinstance(groups, list | tuple):
        raise ZIBRError(
            "groups must give one subject for each sample. A plan takes subjects to be "
            "independent, so it cannot allow for cages or sites."
        )
    frame = pd.DataFrame({"subject": _column(metadata, groups, "groups"), "time": 0})
    if time is not None:
        times = in_days(_column(metadata, time, "time"))
        if isinstance(times.dtype, pd.CategoricalDtype):
            times = times.cat.codes.where(times.notna())
        if times.dtype.kind not in "iufb":
            raise DataError(
                f"time must be numbers, dates or a categorical, unlike {time!r}."
            )
        frame["time"] = times
    frame = frame[select_subset(metadata, samples.subset)].dropna()
    frame = frame.sort_values("time", kind="stable")
    by_subject = frame.groupby(frame["subject"].astype(str), sort=True)
    return [own.index.to_numpy() for _, own in by_subject]


def _column(metadata: pd.DataFrame, given: Any, name: str) -> pd.Series:
    is_name = isinstance(given, str)
    column = (
        get_column(metadata, given) if is_name else as_vector(given, metadata.index, name)
    )
    return column.reset_index(drop=True)


def _named(wanted: Any, taxa: list[Any], passing: Array) -> list[int]:
    known = {taxa[j]: int(j) for j in passing}
    names = [wanted] if isinstance(wanted, str) else list(wanted)
    names = [full_name(name, taxa) for name in names]
    for name in (name for name in names if name not in known):
        raise DataError(
            f"{name!r} is no taxon that passes the filters. "
            f"{suggest(str(name), map(str, known))}"
        )
    if not names:
        raise DataError("taxa= names no taxon.")
    return [known[name] for name in dict.fromkeys(names)]
