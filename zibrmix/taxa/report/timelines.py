"""Heat maps of taxa by time, one for each difference curve and measure."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from zibrmix.report.ratios import Curve, band_signs, place_text, ratio_text
from zibrmix.taxa.report.discoveries import DOWN, UP

FOLDS = (1.5, 4, 16)  # at which a cell darkens


@dataclass(frozen=True)
class Timeline:
    """One measure of one curve, in all taxa."""

    curve: Curve
    measure: str
    times: list[str]
    # Each cell has its direction, its shade, whether its band excludes 1, and its ratio.
    rows: list[tuple[Any, list[tuple[str, int, bool, str]]]]


def timelines(effects: pd.DataFrame, curve: Curve, taxa: list[Any]) -> list[Timeline]:
    """Lay out each measure that has estimates, with the taxa in the order given."""
    found = []
    for measure, own in curve.rows(effects).groupby("measure", sort=False):
        if own["estimate"].isna().all():
            continue
        cells: dict[Any, list[Any]] = {taxon: [] for taxon in taxa}
        for row, sign in zip(own.itertuples(), band_signs(own), strict=True):
            shade = int((abs(row.estimate) >= np.log(FOLDS)).sum())
            ratio = ratio_text(row.estimate, np.nan, np.nan)
            cells[row.taxon].append((UP if row.estimate > 0 else DOWN, shade, sign, ratio))
        times = [place_text(at) for at in own["at"].drop_duplicates()]
        found.append(Timeline(curve, str(measure), times, list(cells.items())))
    return found
