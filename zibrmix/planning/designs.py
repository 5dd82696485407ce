"""The designs that can be planned, and the samples of one study that is drawn."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix._wording import suggest
from zibrmix.exceptions import ZIBRError


@dataclass(frozen=True)
class Design:
    """A comparison, with the model that analyses it."""

    name: str
    terms: str
    test: str
    fewest_visits: int
    change: str  # what the fold change compares, in words

    @property
    def has_arms(self) -> bool:
        """Whether subjects are given to two arms."""
        return "arm" in self.terms

    def exposure(self, sheet: pd.DataFrame) -> tuple[Array, Array | float]:
        """Return how much of the change each sample has, and the most that any then has."""
        if self.test == "arm:time":
            return (sheet["arm"] * sheet["time"]).to_numpy(), sheet["time"].to_numpy()
        return sheet[self.test].to_numpy(float), 1.0


ARM = Design("arm", "arm", "arm", 1, "the second arm with the first, at all visits")
ARM_BY_TIME = Design(
    "arm by time",
    "arm * time",
    "arm:time",
    2,
    "the second arm with the first at the last visit, having grown evenly on the log scale "
    "from none at the first",
)
BEFORE_AND_AFTER = Design(
    "before and after",
    "period",
    "period",
    2,
    "the later half of each subject's visits with the earlier half",
)
DESIGNS = {design.name: design for design in (ARM, ARM_BY_TIME, BEFORE_AND_AFTER)}


def find_design(name: str) -> Design:
    """Return a design, whether it is written "arm by time", "arm_by_time" or "arm:time"."""

    def words(text: str) -> list[str]:
        return [w for w in re.findall("[a-z]+", text.lower()) if w not in ("by", "and")]

    for design in DESIGNS.values():
        if words(str(name)) == words(design.name):
            return design
    raise ZIBRError(f"There is no design {name!r}. {suggest(str(name), DESIGNS)}")


def draw_samples(
    design: Design,
    series: list[Array],
    n_subjects: int,
    n_visits: int,
    allocation: float,
    dropout: float,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """Draw real subjects with replacement, and a run of consecutive samples of each.

    The column ``row`` has the pilot's samples. A shorter series misses its last visits.
    """
    rows = []
    for k in rng.integers(len(series), size=n_subjects):
        first = rng.integers(max(len(series[k]) - n_visits, 0) + 1)
        run = series[k][first : first + n_visits]
        # Without a control arm, the pilot's own trend would count as an effect.
        if not design.has_arms and rng.random() < 0.5:
            run = run[::-1]
        if rng.random() < dropout:
            run = run[: rng.integers(1, n_visits)]
        rows.append(run)
    subject = np.repeat(np.arange(n_subjects), [*map(len, rows)])
    visit = np.arange(len(subject)) - subject.searchsorted(subject)
    columns = {
        "row": np.concatenate(rows),
        "subject": subject,
        "arm": (subject < round(allocation * n_subjects)).astype(int),
        "time": visit / max(n_visits - 1, 1),
        "period": (visit >= n_visits // 2).astype(int),
    }
    return pd.DataFrame(columns)
