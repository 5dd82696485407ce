"""The call that plans a study."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix._checks import check_count, check_share
from zibrmix._notes import Note, warn
from zibrmix.exceptions import DataError, ZIBRError
from zibrmix.formula.response import takes_zeros
from zibrmix.formula.specification import Options
from zibrmix.inference.arguments import make_settings
from zibrmix.inference.parallel import parallel_map
from zibrmix.planning.designs import Design, find_design
from zibrmix.planning.draws import Protocol, Simulation, draw_pvalues
from zibrmix.planning.pilot import ENOUGH_SUBJECTS, Pilot, read_pilot
from zibrmix.planning.power import discovery_chances, pilot_error, power_limits
from zibrmix.planning.results import StudyPlan
from zibrmix.taxa.design import with_formula
from zibrmix.taxa.samples import read_samples
from zibrmix.taxa.settings import StudySettings


def plan_study(
    table: Any,
    metadata: Any = None,
    groups: Any = None,
    *,
    fold_change: float | Sequence[float],
    n_subjects: int | Sequence[int],
    n_visits: int | Sequence[int] | None = None,
    time: str | None = None,
    design: str = "arm",
    alpha: float = 0.05,
    n_sim: int = 200,
    share_changed: float = 0.1,
    allocation: float = 0.5,
    dropout: float = 0.0,
    read_depth: float | None = None,
    taxa: Any = None,
    family: str = "beta",
    zeros: str | None = None,
    ones: str | None = None,
    subset: Any = None,
    scale: str | None = None,
    empty: str | None = None,
    depth: Any = None,
    taxonomy: Any = None,
    rank: str | None = None,
    not_taxa: Sequence[Any] | None = None,
    min_prevalence: float = 0.1,
    min_abundance: float = 0.0,
    sample_column: str | None = None,
    rng: Any = 0,
    n_jobs: int | None = None,
    disp: bool | None = None,
) -> StudyPlan:
    """Estimate each taxon's power in a future study, from the real subjects of a pilot.

    Each draw takes subjects from the pilot, plants the change by thinning reads, and makes
    the joint test of :func:`fit_taxa`.

    Parameters
    ----------
    table, metadata
        The pilot, as in :func:`fit_taxa`.
    groups : str or array_like
        The subject of each row of the metadata.
    fold_change : float or sequence of float
        The second arm's abundance over the first's, or after over before.
    n_subjects : int or sequence of int
        In both arms together.
    n_visits : int or sequence of int, optional
        Samples of each subject. By default, up to the pilot's median number, or two for
        before and after.
    time : str, optional
        The column that orders a subject's samples; by default, the metadata's order.
    design : {"arm", "arm by time", "before and after"}
        With ``"arm by time"``, the change grows from none to ``fold_change``.
    alpha : float
        The level of the test, and the false discovery rate.
    n_sim : int
        Draws for each size.
    share_changed : float
        The share of the taxa that change, which decides the probability of a discovery.
    allocation : float
        The share of the subjects in the second arm.
    dropout : float
        The share of the subjects who leave, at random, after their first visit and before
        their last.
    read_depth : float, optional
        The planned median number of reads, if it is lower than the pilot's.
    taxa : sequence, optional
        Plan for these taxa alone, which is faster. Up to 16 others stand for the rest.
    subset : str or array_like, optional
        The pilot's samples to use, such as its controls.
    family, zeros, ones, scale, empty, depth, taxonomy, rank, not_taxa
        As in :func:`fit_taxa`.
    min_prevalence, min_abundance, sample_column, rng, n_jobs, disp
        The same.

    Returns
    -------
    StudyPlan

    Warns
    -----
    SpecificationWarning
        If the pilot is small, has no read depths, or its table is in doubt.
    """
    chosen = find_design(design)
    check_share("alpha", alpha)
    check_count("n_sim", n_sim, 1)
    _check_shares(chosen, share_changed, allocation, dropout)
    options = Options(None, ones=ones or "error", family=family, zeros=zeros)
    settings = StudySettings(
        options=with_formula(options, f"~ {chosen.terms}", False),
        fitting=make_settings("quad", None, False, rng),
        groups=groups,
        subset=subset,
        depth=depth,
        scale=scale,
        empty=empty,
        sample_column=sample_column,
        taxonomy=taxonomy,
        rank=rank,
        not_taxa=not_taxa,
        min_prevalence=min_prevalence,
        min_abundance=min_abundance,
        rarefy=False,
        test=chosen.test,
        ones_by_taxon=ones in (None, "squeeze"),
    )
    samples = read_samples(table, metadata, settings, also_read=[time])
    pilot = read_pilot(samples, settings, time, taxa)
    protocol = Protocol(
        chosen,
        _fold_changes(fold_change),
        allocation,
        dropout,
        _depth_ratio(pilot, read_depth),
        n_visits is None,
        # The draws have their own columns, and the pilot's vectors need not travel.
        replace(settings, groups=None, subset=None, depth=None, taxonomy=None),
    )
    sizes = _sizes(pilot, protocol, n_subjects, n_visits)
    cautions = [*samples.data.cautions, *_cautions(pilot, protocol, sizes)]
    warn([Note("specification", " ".join(cautions))] if cautions else [])

    tasks = ((pilot, protocol, *size, k) for size in sizes for k in range(n_sim))
    bar: dict[str, Any] = {"total": len(sizes) * n_sim, "desc": "Draws"}
    bar["disable"] = None if disp is None else not disp
    pvalues = np.array(list(parallel_map(draw_pvalues, tasks, n_jobs, bar)))
    simulation = Simulation(pilot, protocol, alpha, n_sim, share_changed)
    power = _power_table(simulation, sizes, pvalues)
    return StudyPlan(power, [*samples.data.notes, *cautions], simulation)


def _check_shares(design: Design, changed: Any, allocation: Any, dropout: Any) -> None:
    check_share("allocation", allocation, 0.5)
    if not isinstance(changed, Real) or not 0 < float(changed) <= 1:
        raise ZIBRError(f"share_changed must be above 0 and at most 1, not {changed!r}.")
    if not isinstance(dropout, Real) or not 0 <= float(dropout) < 1:
        raise ZIBRError(f"dropout must be a share from 0 to below 1, not {dropout!r}.")
    if allocation != 0.5 and not design.has_arms:
        raise ZIBRError(f"The design {design.name!r} has no arms for allocation= to share.")


def _listed(values: Any) -> list[Any]:
    return list(values) if pd.api.types.is_list_like(values) else [values]


def _fold_changes(given: Any) -> list[float]:
    values = _listed(given)
    if not values or not all(isinstance(x, Real) and 0 < float(x) < np.inf for x in values):
        raise ZIBRError(
            f"fold_change must be ratios above 0, such as 2 or 0.5, not {given!r}."
        )
    return list(dict.fromkeys(map(float, values)))


def _whole_numbers(name: str, given: Any, least: int) -> list[int]:
    values = _listed(given)
    if not values or not all(isinstance(n, Integral) and int(n) >= least for n in values):
        raise ZIBRError(f"{name} must be whole numbers of at least {least}, not {given!r}.")
    return sorted(set(map(int, values)))


def _depth_ratio(pilot: Pilot, read_depth: Any) -> float:
    if read_depth is None:
        return 1.0
    if not isinstance(read_depth, Real) or not float(read_depth) >= 1:
        raise ZIBRError(f"read_depth must be a number of reads, not {read_depth!r}.")
    if pilot.depths is None:
        raise DataError("read_depth needs the pilot's own: give counts, or depth=.")
    if float(read_depth) > pilot.typical_depth:
        raise DataError(
            f"read_depth is above the pilot's median of {pilot.typical_depth:,.0f} reads. "
            "The pilot cannot say what deeper sequencing would find."
        )
    return float(read_depth) / pilot.typical_depth


def _sizes(
    pilot: Pilot, protocol: Protocol, n_subjects: Any, n_visits: Any
) -> list[tuple[int, int]]:
    """Cross the numbers of subjects and of visits, and refuse any that cannot be drawn."""
    design, subjects = protocol.design, _whole_numbers("n_subjects", n_subjects, 4)
    if n_visits is None:
        usual = int(np.median([*map(len, pilot.long_enough(design.fewest_visits))]))
        n_visits = usual if design.has_arms else 2
    visits = _whole_numbers("n_visits", n_visits, design.fewest_visits)
    protocol.pool(pilot, visits[-1])
    if protocol.dropout and visits[0] == 1:
        raise ZIBRError("With one visit nobody can drop out. Lower n_subjects instead.")
    if not 2 <= round(protocol.allocation * subjects[0]) <= subjects[0] - 2:
        raise ZIBRError(f"Of {subjects[0]} subjects, one arm would get fewer than two.")
    return list(product(subjects, visits))


def _cautions(pilot: Pilot, protocol: Protocol, sizes: list[tuple[int, int]]) -> list[str]:
    most, texts = max(n_visits for _, n_visits in sizes), []
    if (n := len(protocol.pool(pilot, most))) < ENOUGH_SUBJECTS:
        texts.append(
            f"The pilot is small: only {n} subjects have enough visits, and "
            f"{ENOUGH_SUBJECTS} are advised. Its power can be far off: go by power_lower."
        )
    if pilot.depths is None:
        texts.append(
            "Read depths are unknown, so the plan takes every sample to have "
            f"{pilot.typical_depth:,.0f} reads, by the table's least proportion. "
            "With fewer, a fall would give more zeros. Give depth= if you have it."
        )
    if not takes_zeros(protocol.settings.options) and not pilot.counts.all():
        texts.append(
            "Some taxa have zeros, which zeros='none' does not allow for proportions. "
            "Their power is that of the test of the overall change alone."
        )
    return texts


def _power_table(
    simulation: Simulation, sizes: list[tuple[int, int]], pvalues: Array
) -> pd.DataFrame:
    """Tabulate the p-values, which are by draw, fold change and taxon."""
    pilot, protocol, alpha = simulation.pilot, simulation.protocol, simulation.alpha
    tables = []
    for (n_subjects, n_visits), draws in zip(
        sizes, np.split(pvalues, len(sizes)), strict=True
    ):
        error = pilot_error(pilot.counts, protocol.pool(pilot, n_visits))
        for fold_change, own in zip(
            protocol.fold_changes, draws.swapaxes(0, 1), strict=True
        ):
            power = (own <= alpha).mean(axis=0)
            lower, upper = power_limits(power, len(own), error * (fold_change != 1), alpha)
            rng = np.random.default_rng(protocol.settings.fitting.seed)
            columns = {
                "taxon": pd.Series(pilot.taxa),
                "n_subjects": n_subjects,
                "n_visits": n_visits,
                "fold_change": fold_change,
                "power": power,
                "power_lower": lower,
                "power_upper": upper,
                "discovery": discovery_chances(
                    own, pilot.weights, simulation.share_changed, alpha, rng
                ),
                "tested": (~np.isnan(own)).mean(axis=0),
            }
            tables.append(pd.DataFrame(columns).iloc[: pilot.n_planned])
    return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)
