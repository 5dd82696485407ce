"""Tables that stack several taxonomic ranks."""

import re
from collections import Counter
from pathlib import Path

import pandas as pd

from zibrmix.exceptions import FileFormatError

RANKS = {
    "kingdom": "kd",
    "phylum": "p",
    "class": "c",
    "order": "o",
    "family": "f",
    "genus": "g",
    "species": "s",
    "strain": "t",
}
_CLADE = re.compile(r"(?:^|[|;]\s*)([kdpcofgst])__([^|;]*)$")


def is_stacked(table: pd.DataFrame) -> bool:
    """Tell whether rows hold clades together with the clades that contain them."""
    names = {name for name in table.index if isinstance(name, str) and _CLADE.search(name)}
    pairs = [(parent, name) for name in names if (parent := _CLADE.sub("", name)) in names]
    if any("|" in name for _, name in pairs):
        return True
    # In QIIME 2's tables, a parent's row has only the reads that were not resolved further.
    parents = [parent for parent, _ in pairs]
    children = [name for _, name in pairs]
    return (
        bool(pairs)
        and table.index.is_unique
        and bool((table.loc[parents].to_numpy() >= table.loc[children].to_numpy()).all())
    )


def choose_rank(table: pd.DataFrame, rank: str | None, path: Path) -> pd.DataFrame:
    """Keep one rank's clades under their short names. Nothing is ever added up."""
    is_turned = not any(_CLADE.search(str(name)) for name in table.index)
    rows = table.T if is_turned else table
    clades = {name: match for name in rows.index if (match := _CLADE.search(str(name)))}
    present = [
        name
        for name, letters in RANKS.items()
        if any(m[1] in letters for m in clades.values())
    ]
    stacked = is_stacked(rows)
    if rank is None:
        if stacked:
            raise FileFormatError(
                f"{path} stacks several ranks. Pass rank, one of {', '.join(present)}."
            )
        return table
    wanted = [
        name for name in present if str(rank).lower().rstrip("_") in (name, *RANKS[name])
    ]
    if stacked and not wanted:
        raise FileFormatError(f"{path} has no rank {rank!r}. It has {', '.join(present)}.")
    if not stacked and (not wanted or wanted != present[-1:]):
        raise FileFormatError(
            f"{path} has no totals by the rank {rank!r}, and ranks are never added up. "
            "Collapse the table first, as `qiime taxa collapse` does, or leave out rank."
        )
    kept = {
        name: match[2] for name, match in clades.items() if match[1] in RANKS[wanted[0]]
    }
    counts = Counter(kept.values())
    short = {
        lineage: clade if clade and counts[clade] == 1 else lineage
        for lineage, clade in kept.items()
    }
    # Unless ranks are stacked, the other rows are other reads, which the totals need.
    chosen = (rows.loc[list(kept)] if stacked else rows).rename(index=short)
    note = f"Kept {len(chosen)} of {len(rows)} clades for the rank {wanted[0]}."
    chosen = chosen.T if is_turned else chosen
    chosen.attrs = {
        "annotations": {"lineage": {label: lineage for lineage, label in short.items()}},
        "notes": [*table.attrs.get("notes", []), note],
    }
    return chosen
