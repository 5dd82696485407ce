"""Tables that hold parts beside their wholes: stacked ranks, and strata."""

import re
from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._wording import list_some
from zibrmix.exceptions import FileFormatError
from zibrmix.io.attributes import add_note, annotate
from zibrmix.io.clade_names import UNASSIGNED, name_clades
from zibrmix.io.lineages import RANKS, is_lineage, split_lineages

_CLADE = re.compile(r"(?:^|[|;]\s*)([kdpcofgst])(?:__|(?<=\|.)_|_(?=[A-Z\[]))([^|;]*)$")
_STRATUM = re.compile(
    r"(?![a-z]_)([^|]+)\|(?:unclassified|(?:g__[^|]*\.)?s__[^|]*|g__[^|]*)"
)
_MOST_PERCENT = 105


def _ancestors(name: Any, names: Collection[Any]) -> Iterator[str]:
    for mark in re.finditer(r"[|;]", str(name)):
        if (start := str(name)[: mark.start()]) in names:
            yield start


def _plain(name: Any) -> str:
    return " ".join(str(name).casefold().split())


def without_strata(table: pd.DataFrame) -> pd.DataFrame:
    """Drop HUMAnN's rows for single species, where their total is there too."""
    for axis, labels in enumerate(table.axes):
        names = {_plain(name) for name in labels}
        matches = list(filter(None, (_STRATUM.fullmatch(str(name)) for name in labels)))
        strata = [match[0] for match in matches if _plain(match[1]) in names]
        if not strata:
            continue
        table = table.drop(strata, axis=axis)
        add_note(table, f"Left out {len(strata)} strata, and kept their totals.")
        if orphans := [match[0] for match in matches if _plain(match[1]) not in names]:
            text = (
                f"Kept the strata {list_some(orphans, 3)}, which have no total. If it is "
                "there under another name, they count twice: correct the name."
            )
            add_note(table, text, warning=True)
    return table


def is_stacked(table: pd.DataFrame) -> bool:
    """Tell whether rows hold clades together with the clades that contain them."""
    names = {name for name in table.index if isinstance(name, str)}
    pairs = [(parent, name) for name in names for parent in _ancestors(name, names)]
    if any(name[len(parent)] == "|" for parent, name in pairs):
        return True
    if not table.index.is_unique:
        return False
    # In QIIME 2's tables, a parent's row has only the reads that were not resolved further.
    if pairs:
        parents, children = (
            table.loc[list(side)].fillna(0).to_numpy() for side in zip(*pairs, strict=True)
        )
        return bool((parents >= children).all())
    return bool(_top_of_bare_ranks(table))


def _top_of_bare_ranks(table: pd.DataFrame) -> list[str]:
    """Return the coarsest of names like p__A and g__B, if they hold each finer rank."""
    by_letter: dict[str, list[str]] = {letter: [] for letter in RANKS.values()}
    for name in table.index:
        if re.fullmatch(r"[kdpcofgst]__[^|;]+", str(name)):
            by_letter[name[0]].append(name)
    ranks = [names for names in by_letter.values() if names]
    if len(ranks) < 2:
        return []
    top, *finer = (table.loc[names].sum().to_numpy() for names in ranks)
    is_top = all((sums <= 1.001 * top).all() for sums in finer)
    return ranks[0] if is_top and finer[0].sum() > 0.8 * top.sum() else []


def find_rank(rank: Any, present: list[str], source: object) -> str:
    """Return the rank that a name or a letter means."""
    asked = str(rank).lower().rstrip("_")
    asked = next((name for name, letter in RANKS.items() if asked == letter), asked)
    synonym = {"kingdom": "domain", "domain": "kingdom"}.get(asked, f"level {asked}")
    for name in (asked, synonym):
        if name in present:
            return name
    raise FileFormatError(f"{source} has no rank {rank!r}. It has {', '.join(present)}.")


def pick_rank(table: pd.DataFrame, rank: str | None, source: object) -> pd.DataFrame | None:
    """Keep one rank's clades under their short names; None if they must be added up."""
    n_clades = [sum(bool(_CLADE.search(str(name))) for name in axis) for axis in table.axes]
    is_turned = not is_stacked(table) and (n_clades[1] > n_clades[0] or is_stacked(table.T))
    rows = table.T if is_turned else table
    clades = {name: match for name in rows.index if (match := _CLADE.search(str(name)))}
    letters = {match[1] for match in clades.values()}
    present = [name for name, letter in RANKS.items() if letter in letters]
    stacked = is_stacked(rows)
    if stacked and not present:
        inner = [name for name in rows.index if any(_ancestors(name, rows.index))]
        raise FileFormatError(
            f"{source} has parts beside their totals, such as {list_some(inner, 1)}. Keep "
            "one level, or mark the ranks as in 'p__Firmicutes|g__Dorea' and pass rank."
        )
    if stacked and rank is None:
        raise FileFormatError(
            f"{source} stacks several ranks. Pass rank, one of {', '.join(present)}, to "
            "read_table or fit_taxa."
        )
    if rank is None or not present:
        return None
    if not stacked and str(rank).lower().rstrip("_") not in (
        present[-1],
        RANKS[present[-1]],
    ):
        return None
    wanted = find_rank(rank, present, source)
    kept = {name: match[2] for name, match in clades.items() if match[1] == RANKS[wanted]}
    if stacked:
        kept = {name: kept[name] for name in kept if not any(_ancestors(name, kept))}
    short = _short_names(kept, wanted)
    # Reads that end in g__ and in __ are one clade, so they are added up.
    is_unnamed = (is_lineage(name) and not kept.get(name) for name in rows.index)
    if not stacked and any(is_unnamed):
        return None
    # Unless ranks are stacked, the other rows are other reads, which the totals need.
    chosen = (rows.loc[list(kept)] if stacked else rows).rename(index=short)
    note = f"Kept {len(chosen)} of {len(rows)} clades for the rank {wanted}."
    if stacked and (rest := _reads_beyond(rows, chosen)).any():
        chosen.loc[UNASSIGNED] = rest
        note += f" Reads with no {wanted} stay in the totals, as {UNASSIGNED!r}."
    named = kept if stacked else filter(is_lineage, rows.index)
    lineages = {short.get(name, name): name for name in named}
    chosen = chosen.T if is_turned else chosen
    chosen.attrs = dict(table.attrs)
    annotate(chosen, {"lineage": lineages})
    add_note(chosen, note)
    chosen.attrs["rank"] = wanted
    return chosen


def _short_names(clades: dict[str, str], rank: str) -> dict[str, str]:
    """Name lineages by their last step, unless others share that name."""
    ranks = split_lineages({lineage: lineage for lineage in clades})
    ranks = ranks.assign(**{rank: list(clades.values())}).loc[:, :rank]
    names = name_clades(list(map(tuple, ranks.to_numpy())), list(ranks.columns))
    counts = Counter(names)
    return {
        lineage: name if name.endswith(clade) and counts[name] == 1 else lineage
        for (lineage, clade), name in zip(clades.items(), names, strict=True)
    }


def _reads_beyond(rows: pd.DataFrame, chosen: pd.DataFrame) -> Any:
    """Return the counts that the chosen clades lack. Shares need no total, so get zeros."""
    roots = _top_of_bare_ranks(rows) if not any("|" in str(n) for n in rows.index) else []
    roots = roots or [name for name in rows.index if not any(_ancestors(name, rows.index))]
    totals = rows.loc[roots].sum().to_numpy()
    rest = totals - chosen.sum().to_numpy()
    values = rows.fillna(0).to_numpy()
    is_percent = np.allclose(totals, 100, atol=1) or (values != values.round()).any()
    if totals.max() <= _MOST_PERCENT and is_percent:
        return np.zeros(len(totals))
    return np.where(rest > 1e-6 * totals, rest, 0)
