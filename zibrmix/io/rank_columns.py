"""Stacked ranks that are written with one column for each rank."""

import re
from typing import Any

import numpy as np
import pandas as pd

from zibrmix.io.attributes import Annotations
from zibrmix.io.cells import MISSING
from zibrmix.io.lineages import RANKS

_ROUNDING = 1e-3  # how far rounded parts may exceed their whole, as a share of the sample
_LEAST_RESOLVED = 0.5  # of the top rank's reads, which the next one must repeat
_TAXON_ID = re.compile(r"tax(?:on|onomy)?[ _.]?ids?$", re.IGNORECASE)


def with_stacked_lineages(table: pd.DataFrame) -> pd.DataFrame:
    """Name the features like ``k__A|p__B`` if their rank columns show that they stack."""
    columns = _rank_columns(table.attrs.get("annotations", {}))
    if len(columns) < 2:
        return table
    known = next(iter(columns.values()))
    axis = int(np.argmax([sum(str(n) in known for n in labels) for labels in table.axes]))
    lineages = pd.Index([_lineage(str(name), columns) for name in table.axes[axis]])
    parents = _parents(lineages)
    if not parents:
        return table
    numbers = table.drop(columns=[name for name in table if _TAXON_ID.search(str(name))])
    if any(dtype.kind not in "iuf" for dtype in numbers.dtypes) or (
        numbers.shape[axis] != len(lineages)
    ):
        return table
    rows = (numbers.T if axis else numbers).set_axis(lineages)
    # Rows finer than the last column repeat a lineage, and the largest is their whole.
    largest_first = np.argsort(-rows.sum(axis=1).to_numpy(), kind="stable")
    is_whole = np.empty(len(rows), dtype=bool)
    is_whole[largest_first] = ~lineages[largest_first].duplicated()
    if not _hold_their_parts(rows.fillna(0), is_whole, parents):
        return table
    stacked = rows[is_whole].T if axis else rows[is_whole]
    stacked.attrs = {key: v for key, v in table.attrs.items() if key != "annotations"}
    return stacked


def _rank_columns(annotations: Annotations) -> dict[str, Any]:
    """Return the names at each rank, by the rank's letter."""
    by_rank = {heading.lower(): names for heading, names in annotations.items()}
    if "superkingdom" in by_rank:
        by_rank.setdefault("domain", by_rank["superkingdom"])
    return {
        letter: {str(feature): name for feature, name in by_rank[rank].items()}
        for rank, letter in RANKS.items()
        if rank in by_rank
    }


def _lineage(feature: str, columns: dict[str, Any]) -> str:
    steps = []
    for letter, names in columns.items():
        name = re.sub(r"^[a-z]?__", "", names.get(feature, "").strip())
        if name.lower() not in MISSING and name not in ("-", "None"):
            steps.append(f"{letter}__{name}")
    return "|".join(steps) or feature


def _parents(lineages: pd.Index) -> dict[str, str]:
    """Return each clade's nearest ancestor; nothing, if one below the top has none."""
    present = set(lineages)
    parents = {}
    for lineage in present:
        above = lineage.rpartition("|")[0]
        while above and above not in present:
            above = above.rpartition("|")[0]
        if above:
            parents[lineage] = above
    tops = present - parents.keys()
    top_depth = min((name.count("|") for name in parents.values()), default=0)
    return parents if all(name.count("|") <= top_depth for name in tops) else {}


def _hold_their_parts(rows: pd.DataFrame, is_whole: Any, parents: dict[str, str]) -> bool:
    """Tell clades that contain their parts from features that are merely unresolved."""
    owners = np.where(is_whole, [parents.get(name, "") for name in rows.index], rows.index)
    parts = rows.groupby(owners).sum()
    totals, parts = parts.loc[""].to_numpy(), parts.drop("")
    wholes = rows[is_whole].loc[parts.index].to_numpy()
    is_top = ~parts.index.isin(list(parents))
    return bool(
        (parts.to_numpy() <= wholes + _ROUNDING * totals).all()
        and parts.to_numpy()[is_top].sum() > _LEAST_RESOLVED * wholes[is_top].sum()
    )
