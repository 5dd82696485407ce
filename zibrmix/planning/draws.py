"""One study drawn from the pilot, with each fold change planted and tested.

A read that is kept with chance p is just what a taxon p times as abundant would give, with
its zeros and its noise. No read can be added, so a rise is a fall of the other samples.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix.inference.hypotheses.terms import JOINT
from zibrmix.inference.score.pvalues import pooled_pvalues
from zibrmix.inference.score.relabelling import draws_for_each
from zibrmix.planning.designs import Design, draw_samples
from zibrmix.planning.pilot import Pilot
from zibrmix.taxa.abundances import Abundances
from zibrmix.taxa.analysis import analyse
from zibrmix.taxa.preparation import design_with_reads, passes_filters
from zibrmix.taxa.samples import Samples
from zibrmix.taxa.settings import StudySettings


@dataclass(frozen=True)
class Protocol:
    """All of the planned study but its size."""

    design: Design
    fold_changes: list[float]
    allocation: float
    dropout: float
    depth_ratio: float  # of its reads to the pilot's
    keeps_short_series: bool  # True if the number of visits was left to the pilot
    settings: StudySettings  # of its analysis

    def pool(self, pilot: Pilot, n_visits: int) -> list[Array]:
        """Return the series that a study with so many visits draws from."""
        return pilot.long_enough(
            self.design.fewest_visits if self.keeps_short_series else n_visits
        )


@dataclass(frozen=True)
class Simulation:
    """All that a plan's figures rest on."""

    pilot: Pilot
    protocol: Protocol
    alpha: float
    n_sim: int
    share_changed: float


def draw_pvalues(
    pilot: Pilot, protocol: Protocol, n_subjects: int, n_visits: int, number: int
) -> Array:
    """Return the joint p-values of one draw, by fold change and taxon; NaN if untested."""
    settings, design = protocol.settings, protocol.design
    seed = [settings.fitting.seed, n_subjects, n_visits, number]
    sheet = draw_samples(
        design,
        protocol.pool(pilot, n_visits),
        n_subjects,
        n_visits,
        protocol.allocation,
        protocol.dropout,
        np.random.default_rng(seed),
    )
    rows = sheet.pop("row").to_numpy()
    totals = np.ceil(pilot.totals[rows] * protocol.depth_ratio)
    depths = (
        None if pilot.depths is None else np.ceil(pilot.depths[rows] * protocol.depth_ratio)
    )
    pvalues = np.full((len(protocol.fold_changes), len(pilot.taxa)), np.nan)
    if sheet[design.test.split(":")].nunique().min() < 2:  # every subject dropped out
        return pvalues
    study = design_with_reads(_as_samples(sheet, totals, depths), settings)[0]
    joint = [h.part for h in study.hypotheses].index(JOINT)
    for found, fold_change in zip(pvalues, protocol.fold_changes, strict=True):
        chances = chances_kept(fold_change, *design.exposure(sheet), protocol.depth_ratio)
        counts = pilot.counts[rows]
        kept = thin(counts, chances, np.random.default_rng([*seed, 1]))
        shares = np.minimum(kept / totals[:, None], 1)
        if depths is None:  # whose reads are only assumed, and must not round the shares
            shares = pilot.proportions[rows] * kept / np.maximum(counts, 1)
        kept = np.flatnonzero(passes_filters(shares, settings))
        columns, n_draws = np.ascontiguousarray(shares.T), draws_for_each(len(kept))
        found[kept] = pooled_pvalues(
            [
                analyse(study, pilot.taxa[j], columns[j], n_draws, False).draws[joint]
                for j in kept
            ]
        )
    return pvalues


def _as_samples(sheet: pd.DataFrame, totals: Array, depths: Array | None) -> Samples:
    """Describe the samples alone, since all taxa share their design."""
    data = Abundances(
        proportions=np.zeros((len(sheet), 1)),
        taxa=["taxon"],
        metadata=sheet,
        matched=np.ones(len(sheet), dtype=bool),
        scale="proportions" if depths is None else "counts",
        totals=totals,
        are_reads=depths is not None,
        left_out=[],
        notes=[],
        cautions=[],
    )
    return Samples(data, sheet, depths, "subject", None, None, None, None)


def chances_kept(
    fold_change: float, exposure: Array, most: Array | float = 1.0, depth_ratio: float = 1.0
) -> Array:
    """Return each sample's chance to keep a read, for a ratio of fold_change^exposure.

    ``most`` is the largest exposure that any sample has at the same time. A rise first
    uses up the reads that a lower depth leaves spare.
    """
    highest = depth_ratio * max(fold_change, 1.0) ** most
    return np.minimum(depth_ratio * fold_change**exposure / np.maximum(highest, 1), 1)


def thin(counts: Array, chances: Array, rng: np.random.Generator) -> Array:
    """Keep each read with its sample's chance. Samples are in rows, and NaNs stay."""
    counts = np.asarray(counts)
    whole = np.nan_to_num(counts).astype(np.int64)
    kept = rng.binomial(whole, np.reshape(chances, (-1, 1)[: counts.ndim]))
    return np.where(np.isnan(counts), np.nan, kept) if np.isnan(counts).any() else kept
