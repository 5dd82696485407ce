"""Telling taxa from the other numbers that end up in a table."""

import re
from typing import Any

import numpy as np
import pandas as pd

# One of these words marks a name, unless the name is a taxon's or a function's.
_WORDS = frozenset(
    """
    age ages batch bmi cage chao chao1 cohort concentration conc count counts coverage date
    day days depth diversity dose evenness gender group height hour hours id latitude lib
    library libsize librarysize longitude month months nread nreads nseqs numotus numreads
    numseqs observed patient ph plate read readcount readcounts readdepth reads replicate
    richness run score seqdepth seqs sequences sex shannon simpson size spike spikein
    subject sum taxid temp temperature time timepoint total totalreads totals treatment
    visit week weeks weight year years yield
    denoised denoisedf denoisedr filtered input merged nonchim
    """.split()  # noqa: SIM905
)
_LEFTOVER = re.compile(
    r"(?<![a-z])(?:other|rest\b)|remainder|unassigned|unclassified|unknown|unmapped|unintegrated|"
    r"ungrouped|unidentified|uncultured|no.?hit|^rare$|^NA$",
    re.IGNORECASE,
)
_FEATURE = re.compile(
    r"(?:[a-z]|D_\d)__.*|.*[;|].*|(?i:z?otu|asv|sv|seq|denovo)[ _.-]?\d+|"
    r"[0-9a-f]{32}|[ACGTN]{30,}"
)
_MOST_WORDS = 4


def is_leftover(name: Any) -> bool:
    """Tell whether a name stands for reads that no taxon got."""
    return bool(_LEFTOVER.search(str(name)))


def names_a_measurement(name: Any) -> bool:
    """Tell whether a name, such as read_depth or AgeYears, is not a taxon's."""
    text = str(name)
    if is_leftover(text) or _FEATURE.fullmatch(text) or ": " in text or "PWY" in text:
        return False
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-zA-Z])", " ", text).lower())
    # SILVA has "Ruminococcus torques group", and strains have codes such as PH8.
    is_organism = re.search(
        r"(?:aceae|ales|bacter|bacteria|coccus|ella|ium|us|monas|oides|sp)(?![a-z])", text
    )
    if is_organism or len(words) > _MOST_WORDS:
        return False
    if len(words) > 1 or re.search(r"\d", text):
        words = [word for word in words if word not in ("group", "ph")]
    return not _WORDS.isdisjoint(words)


def find_strangers(table: pd.DataFrame) -> dict[Any, str]:
    """Return the columns, of samples by taxa, that may not be taxa, with reasons."""
    values = np.nan_to_num(table.to_numpy())
    names = table.columns
    totals = values.sum(axis=1)
    is_feature = np.array([bool(_FEATURE.fullmatch(str(name))) for name in names])
    is_whole = (values == values.round()).all(axis=0)
    is_everywhere = (values > 0).mean(axis=0) > 0.9
    suspects = {
        "is named like a measurement": names.map(names_a_measurement).to_numpy(bool)
    }
    if is_feature.mean() >= 0.7:
        suspects["is not named like the other features"] = ~is_feature & is_everywhere
    if (is_whole & (values.max(axis=0) > 1)).sum() >= 2 * (~is_whole).sum():
        suspects["has fractions among counts"] = ~is_whole & is_everywhere & ~is_feature
    rest = totals[:, None] - values
    if len(values) >= 12 and len(names) > 3:
        # Reads before filtering follow the total, as hardly any taxon does.
        is_depth = ((rest <= values) & (values <= 2 * rest)).all(axis=0)
        suspects["is a little above the sum of the others, as a read depth is"] = is_depth
    if len(values) >= 6 and len(names) > 2 and np.ptp(totals) > 1e-3 * totals.mean():
        is_even = np.ptp(rest, axis=0) < np.minimum(
            1e-3 * rest.mean(axis=0), 0.01 * np.ptp(totals)
        )
        suspects["is added to columns with a fixed total"] = is_even
    found: dict[Any, str] = {}
    for reason, mask in suspects.items():
        for name in names[mask]:
            if not is_leftover(name):
                found.setdefault(name, reason)
    return found
