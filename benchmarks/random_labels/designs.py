"""The designs, and studies of real counts in which the tested term has no effect."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from benchmarks.generators import typical
from benchmarks.helpers import public_data
from zibrmix.planning.draws import chances_kept, thin

SHARE_MISSED, DEPTH_RATIO, MICE_IN_A_CAGE, SAMPLES_EXPOSED = 0.2, 4, 2, 3
N_TREATMENTS = 4
PREVALENCE = {
    "rare": (0.1, 0.25),
    "sparse": (0.15, 0.4),
    "common": (0.4, 1),
    "any": (0.15, 1),
    "a fifth": (0.2, 1),
}


@dataclass(frozen=True)
class Design:
    terms: str
    test: str
    visits: int
    exposure: str  # from 0 to 1: what an unequal depth, or a planted change, follows
    order: str = "real"  # of a subject's samples; or "reversed", "rotated" or "shuffled"
    arms: int = 2
    pairwise: str | None = None


TREATED, LATE = "arm == 'b'", "time + 0.5"
SPLINE = "ns(time, df=3)"
# These are crossed with the choices of model and data.
CROSSED = {
    "arm": Design("arm + time", "arm", 4, TREATED),
    "four arms": Design("arm + time", "arm", 4, TREATED, arms=4),
    "arm by time": Design("arm * time", "arm:time", 4, f"({TREATED}) * ({LATE})"),
    "visit": Design("visit", "visit", 5, "visit == 'v3'", "rotated"),
    "arm by visit": Design(
        "arm * visit",
        "arm:visit",
        5,
        f"{TREATED} and visit == 'v3'",
        pairwise="arm | visit",
    ),
    "spline": Design(SPLINE, SPLINE, 6, LATE, "rotated"),
    "spline by arm": Design(
        f"arm * {SPLINE}", f"arm:{SPLINE}", 6, f"({TREATED}) * ({LATE})"
    ),
    "arm at any time": Design("arm * time", "arm + arm:time", 4, TREATED),
    "arm anywhere on a spline": Design(
        f"arm * {SPLINE}", f"arm + arm:{SPLINE}", 6, f"({TREATED}) * ({LATE})"
    ),
    "before and after": Design("period", "period", 2, "period", "reversed"),
    "short exposure": Design("drug", "drug", 8, "drug", "reversed"),
    "fixed exposure": Design("course", "course", 8, "course", "rotated"),
    "skewed dose": Design("dose", "dose", 3, "dose.rank() / dose.size"),
    "confounder": Design("arm + age", "arm", 3, TREATED),
    "cages": Design("arm + time", "arm", 3, TREATED),
}
COURSE = "2 <= step <= 4"
DESIGNS = CROSSED | {
    "five visits": Design("visit", "visit", 5, COURSE, "reversed"),
    "eleven visits": Design("visit", "visit", 11, COURSE, "reversed"),
    "arm by four visits": Design("arm * visit", "arm:visit", 4, f"{TREATED} and step > 1"),
    "blocks": Design("treatment", "treatment", 12, "treatment > 't1'", "shuffled"),
    "real trend": Design("time", "time", 10, LATE),
    "real visits": Design("visit", "visit", 10, COURSE),
    "trend": Design("time", "time", 7, LATE, "reversed"),
    "small arm": Design("arm + time", "arm", 3, TREATED),
}


def windows(samples, length, rng):
    """Cut each real series into disjoint runs of consecutive samples, in random order.

    Every real subject gives one run before any gives a second.
    """
    found = []
    for _, series in samples.sort_values("time", kind="stable").groupby("subject"):
        n, spare = divmod(len(series), length)
        first = rng.integers(spare + 1)
        runs = series.index.to_numpy()[first : first + n * length].reshape(n, length)
        found += [
            (turn + rng.random(), run) for turn, run in enumerate(rng.permutation(runs))
        ]
    return [run for _, run in sorted(found, key=lambda pair: pair[0])]


def choose_series(folder, n, length, rng):
    """Return a data set that has n runs of this length, and their samples' names."""
    for name in rng.permutation(list(public_data.COUNTS)):
        runs = windows(public_data.counts(folder, str(name))[1], length, rng)
        if len(runs) >= n:
            return str(name), np.array(runs[:n])
    raise ValueError(f"No data set has {n} runs of {length} samples.")


def reordered(run, order, rng):
    if order == "shuffled":
        return rng.permutation(run)
    if order != "real" and rng.random() < 0.5:
        run = run[::-1]
    return np.roll(run, rng.integers(len(run))) if order == "rotated" else run


def labels(cell, rng):
    """Return the variables of every design, by subject and visit. Step 0 is a baseline."""
    design, n = DESIGNS[cell["design"]], cell["subjects"]
    steps = np.arange(0 if cell["baseline"] else 1, design.visits + 1)
    subject, step = np.repeat(np.arange(n), len(steps)), np.tile(steps, n)
    unit = subject // MICE_IN_A_CAGE if cell["design"] == "cages" else subject
    n_units = unit.max() + 1
    age = rng.normal(size=n_units)
    order = rng.normal(size=n_units) + age * (cell["design"] == "confounder")
    arm = np.array(list("abcd"))[order.argsort().argsort() * design.arms // n_units]
    n_starts = max(design.visits - SAMPLES_EXPOSED + 1, 1)
    start, fixed = 1 + rng.integers(n_starts, size=n)[subject], 1 + n_starts // 2
    return pd.DataFrame(
        {
            "subject": [f"s{each}" for each in subject],
            "cage": [f"c{each}" for each in unit],
            "step": step,
            "visit": [f"v{max(each, 1)}" for each in step],
            "time": (np.maximum(step, 1) - 1) / (design.visits - 1) - 0.5,
            "period": (step > 1).astype(int),
            "drug": ((step >= start) & (step < start + SAMPLES_EXPOSED)).astype(int),
            "course": ((step >= fixed) & (step < fixed + SAMPLES_EXPOSED)).astype(int),
            "treatment": [f"t{each % N_TREATMENTS}" for each in step],
            "arm": arm[unit],
            "age": age[unit],
            "dose": rng.lognormal(size=n_units)[unit],
        }
    )


def exposure(samples, design):
    return samples.eval(DESIGNS[design].exposure, engine="python").to_numpy(float)


def draw(cell, n_taxa, folder, rng):
    """Return the data set's name, and a study with no effect whose rows are shuffled."""
    design, n, first = DESIGNS[cell["design"]], cell["subjects"], int(cell["baseline"])
    # The mice of a cage are successive stretches of one real subject's series.
    together = MICE_IN_A_CAGE if cell["design"] == "cages" else 1
    name, runs = choose_series(
        folder, n // together, (first + design.visits) * together, rng
    )
    runs = [
        [*run[:first], *reordered(run[first:], design.order, rng)]
        for run in runs.reshape(n, -1)
    ]
    samples = labels(cell, rng).set_axis(np.concatenate(runs))
    assert samples.index.is_unique
    if cell["missed"]:
        share = cell.get("share_missed", SHARE_MISSED)
        samples = samples[(rng.random(len(samples)) > share) | (samples["step"] == 0)]
    samples = samples.sample(frac=1, random_state=rng)

    table = public_data.counts(folder, name)[0].loc[samples.index]
    prevalence = (table > 0).mean()
    eligible = table.columns[prevalence.between(*PREVALENCE[cell["taxa"]])]
    taxa = rng.choice(eligible, min(n_taxa, len(eligible)), replace=False)
    counts, depth = table[taxa].copy(), table.sum(axis=1).to_numpy()
    if cell["design"] == "confounder":
        counts[:] = typical.moved_by_age(counts, samples["age"], rng)
    if cell["depth"] == "follows":
        exposed = exposure(samples, cell["design"])
        kept = chances_kept(DEPTH_RATIO ** (-1 if rng.random() < 0.5 else 1), exposed)
        others = thin(depth - counts.sum(axis=1), kept, rng)
        counts[:] = thin(counts, kept, rng)
        depth = counts.sum(axis=1).to_numpy() + others
    truth = pd.DataFrame({"change": "none", "sign": 0, "prevalence": prevalence[taxa]})
    return name, typical.Typical(counts, samples.assign(depth=depth), truth)


def draw_small_arm(cell, n_taxa, rng):
    """Return a study in which a fifth of the subjects vary three times as much.

    Thinning cannot widen real counts so far. These are simulated, and too deep for zeros.
    """
    samples = labels(cell, rng).rename(index="sample{}".format)
    subject = pd.factorize(samples["subject"])[0]
    is_small = subject < cell["subjects"] // 5
    spread = np.where(is_small, 1.5, 0.5)[:, None]
    logs = rng.normal(size=(cell["subjects"], n_taxa))[subject] * spread
    logs += rng.normal(-11, 0.3, logs.shape)
    counts = pd.DataFrame(rng.poisson(1e10 * np.exp(logs)), samples.index)
    counts = counts.add_prefix("taxon")
    samples = samples.assign(arm=np.where(is_small, "b", "a"), depth=1e10)
    truth = pd.DataFrame({"change": "none", "sign": 0, "prevalence": 1.0}, counts.columns)
    return "simulated", typical.Typical(counts, samples, truth)
