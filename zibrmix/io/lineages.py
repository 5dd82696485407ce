"""Each feature's names by rank, from lineages or from columns of ranks."""

import re
from collections.abc import Mapping
from statistics import median
from typing import Any

import pandas as pd

from zibrmix.io.attributes import Annotations

RANKS = {
    "domain": "d",
    "kingdom": "k",
    "phylum": "p",
    "class": "c",
    "order": "o",
    "family": "f",
    "genus": "g",
    "species": "s",
    "strain": "t",
}
_BY_LETTER = {letter: rank for rank, letter in RANKS.items()} | {"sk": "domain"}
_BY_POSITION = list(RANKS)[1:]
_LINEAGE_HEADING = re.compile(
    r"taxon|(?:consensus[ _]?)?(?:lineage|taxonomy)|classification", re.IGNORECASE
)
_NUMBERED_HEADING = re.compile(r"(?:rank|level|taxonomy|ta)[ _.]?\d+", re.IGNORECASE)
_PREFIX = re.compile(r"(sk|[a-z])(?:__|[_:](?=[^\W_]|\[))|D_\d+__|__")
_CONFIDENCE = re.compile(r"\([\d.]+\)$")
_ROOTS = ("root", "cellular organisms")  # NCBI's steps above the domain
_RANK_LINEAGE = "rank_lineage"  # taxpasta's column of each step's rank
_NO_NAME = {
    "",
    "na",
    "nan",
    "none",
    "unassigned",
    "unclassified",
    "unknown",
    "unidentified",
}


def is_taxonomy_heading(heading: str) -> bool:
    """Tell whether a column is headed as a rank or a lineage."""
    return heading.lower().replace(" ", "_") in (*RANKS, _RANK_LINEAGE) or any(
        pattern.fullmatch(heading) for pattern in (_LINEAGE_HEADING, _NUMBERED_HEADING)
    )


def is_lineage(name: Any) -> bool:
    """Tell whether a feature's own name is a lineage."""
    return isinstance(name, str) and bool(re.match(r"(?:[a-z]|D_\d)__|[dk]_|[^;]+;", name))


def names_by_rank(annotations: Annotations) -> pd.DataFrame | None:
    """Return features by ranks, coarsest first, with "" where there is no name."""
    headings = {heading.lower().replace(" ", "_"): heading for heading in annotations}
    if "superkingdom" in headings:  # NCBI's word
        headings.setdefault("domain", headings["superkingdom"])
    if {"lineage", _RANK_LINEAGE} <= headings.keys():
        names, ranks = (annotations[headings[each]] for each in ("lineage", _RANK_LINEAGE))
        return split_lineages({key: _marked(names[key], ranks[key]) for key in names})
    columns = {rank: annotations[headings[rank]] for rank in RANKS if rank in headings}
    lineages = [
        texts
        for heading, texts in annotations.items()
        if _LINEAGE_HEADING.fullmatch(heading)
        and any(is_lineage(text) or "|" in text for text in texts.values())
    ] or [
        texts
        for texts in annotations.values()
        if sum(
            text.startswith(("k__", "d__", "D_0__")) and ";" in text
            for text in texts.values()
        )
        > len(texts) / 2
    ]
    if lineages and len(columns) < 2:
        found = split_lineages(lineages[0])
        stated = annotations[headings["rank"]] if "rank" in headings else {}
        if not _end_as_stated(found, stated):  # NCBI's unranked clades have shifted them
            found.columns = [f"level {i + 1}" for i in range(found.shape[1])]
        return found
    if columns:
        return pd.DataFrame(columns).fillna("").map(lambda text: _split_name(text)[1])
    numbered = {
        h: texts for h, texts in annotations.items() if _NUMBERED_HEADING.fullmatch(h)
    }
    if numbered:
        return split_lineages(pd.DataFrame(numbered).fillna("").agg(";".join, axis=1))
    return None


def _end_as_stated(names: pd.DataFrame, ranks: Mapping[Any, str]) -> bool:
    """Tell whether each lineage ends at the rank that another column gives it."""
    return all(
        names.loc[key].ne("")[::-1].idxmax() == rank
        for key, rank in ranks.items()
        if rank in _BY_POSITION[1:] and key in names.index
    )


def _rank_letter(rank: str) -> str | None:
    """Return the letter of one of the usual ranks."""
    return RANKS.get(rank.strip().lower().replace("superkingdom", "domain"))


def _marked(lineage: str, ranks: str) -> str:
    """Write a lineage's steps at the usual ranks as ``g__Dorea``."""
    letters = map(_rank_letter, ranks.split(";"))
    steps = zip(letters, lineage.split(";"), strict=False)
    return ";".join(f"{letter}__{name}" for letter, name in steps if letter)


def _split_name(text: str) -> tuple[str | None, str]:
    """Return a name's rank, if a prefix gives it, and the bare name."""
    text = _CONFIDENCE.sub("", text.strip(' "')).strip(' "')
    letter = None
    if prefix := _PREFIX.match(text):
        letter, text = prefix[1], text[prefix.end() :].strip()
    if text.lower() in _NO_NAME:
        text = ""
    return letter and _BY_LETTER.get(letter, "other"), text


def split_lineages(lineages: Mapping[Any, str]) -> pd.DataFrame:
    """Place each name by its prefix, or else by its position."""
    lineages = dict(lineages.items())
    steps = {}
    for text in set(lineages.values()):
        parts = re.split(r"[;|]|,(?=[a-z]:)", text.strip('; "'))
        steps[text] = [_split_name(part) for part in parts if part.lower() not in _ROOTS]
    ranks = _BY_POSITION
    depths = [len(path) for path in steps.values() if not any(rank for rank, _ in path)]
    # Longer lineages, such as PR2's, have ranks between the usual ones.
    if depths and median(depths) > _BY_POSITION.index("species") + 1:
        ranks = [f"level {i + 1}" for i in range(max(depths))]
    rows: dict[str, dict[str, str]] = {}
    for text, path in steps.items():
        rows[text] = {rank: name for rank, name in path if rank}
        if not rows[text]:
            rows[text] = {
                rank: name for rank, (_, name) in zip(ranks, path, strict=False) if name
            }
    frame = pd.DataFrame([rows[text] for text in lineages.values()], list(lineages))
    used = [rank for rank in dict.fromkeys([*RANKS, *ranks]) if rank in frame]
    return frame[used].fillna("")
