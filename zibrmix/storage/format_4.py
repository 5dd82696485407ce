"""From the JSON of format 4 to that of format 5.

The names here are those of the two formats, and must never change.
"""

import copy
import re
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix.formula.specification import Specification
from zibrmix.inference.intervals.contrasts import Contrast
from zibrmix.inference.intervals.tables import with_places, with_ratios

Json = dict[str, Any]

_RENAMED = {"pvalue": "pvalue_lrt", "qvalue": "qvalue_lrt"}


def migrate(manifest: Json) -> Json:
    """Return the same fit or study in format 5. Any exposure stays in its formula."""
    migrated = copy.deepcopy(manifest)
    migrated["model"] |= {"exposure": None, "power": None}
    if "study" in migrated:
        names = migrated["study"]["tests"]["names"]["$index"][1][0]["$labels"][1]
        names[:] = [_RENAMED.get(n, n) if isinstance(n, str) else n for n in names]
        migrated["study"] |= _facts(" ".join(migrated["study"]["notes"]))
    return migrated


def _facts(notes: str) -> Json:
    """Read what was done to the table from the notes, which alone had it."""
    ranks = re.findall(r"up to \d+ taxa, by (.+?)\.|clades for the rank (\w+)", notes)
    found = re.search(r"Samples were rarefied to ([\d,]+)(?: to ([\d,]+))? reads", notes)
    return {
        "rank": "".join(ranks[-1]) if ranks else None,
        "depths_from_least": False,
        "routine_notes": [],
        "rarefying": found
        and {
            "depths": [int(n.replace(",", "")) for n in (found[1], found[2] or found[1])],
            "follows_trend": "remove the trend" in notes,
            "spares_overall": "Overall fold changes need no rarefying" in notes,
        },
    }


def migrate_baselines(rows: Array | None) -> Array | None:
    """Make a column of the baseline rows, from when each subject could have only one."""
    return None if rows is None else rows.reshape(len(rows), -1)


def migrate_effects(
    table: pd.DataFrame, spec: Specification, contrasts: list[Contrast]
) -> pd.DataFrame:
    """Add the columns that a study's effects lacked, and where a column's effect holds."""
    if "at" not in table:
        table = table.assign(at=np.nan, band_lower=np.nan, band_upper=np.nan)
    table = with_places(table, contrasts)
    for each in contrasts:
        is_own = (table["term"] == each.term) & (table["contrast"] == each.column)
        part = table["measure"].replace("overall", "abundance")
        table.loc[is_own & part.isin(list(each.weights)), "contrast"] = each.label
    return with_ratios(table, spec)
