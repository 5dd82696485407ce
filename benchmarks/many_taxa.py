"""Whole studies with three terms tested, beside glmmTMB, and beside glmer and lmer."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import zibrmix
from benchmarks import glmmtmb, public_data
from benchmarks.common import hardware, report, run_r, start
from benchmarks.scaling import peak_megabytes

TERMS = ("treat", "time", "age")
FULL = " + ".join([*TERMS, "(1 | subject)"])
REDUCED = [FULL.replace(f"{term} + ", "") for term in TERMS]


def simulate_study(n_taxa):
    rng, columns = np.random.default_rng(0), {}
    for number in range(n_taxa):
        level = rng.uniform(-8, -5)
        rows = zibrmix.simulate_data(
            100,
            10,
            abundance={"Intercept": level, "treat": 0.5 * (number % 10 == 0)},
            presence={"Intercept": rng.uniform(-1.5, 2)},
            phi=rng.uniform(0.5, 3) * np.exp(-level),
            sd_presence=rng.uniform(0.5, 2),
            rng=rng,
        )
        columns[f"taxon{number}"] = rows["y"]
    return pd.DataFrame(columns), rows.drop(columns="y").assign(
        age=rng.normal(size=100).repeat(10)
    )


def digiulio(folder):
    """Return the proportions of the taxa that the default filter keeps, and a sheet."""
    counts, sheet = public_data.counts(folder, "DiGiulio")
    known = pd.read_csv(folder / "digiulio" / "samples.csv").set_axis(sheet.index)
    # The columns take the simulated study's names, so that the formulas are the same.
    sheet = sheet.assign(treat=known["preterm"] != "Term", age=known["Preg"])
    sheet = sheet.astype({"treat": int, "age": int})
    table = counts.div(counts.sum(axis=1), axis=0).loc[sheet.index]
    table = table.loc[:, ((table > 0).mean() >= 0.1) & (table < 1).all()]
    return table.set_axis([f"taxon{j}" for j in range(table.shape[1])], axis=1), sheet


def glmmtmb_seconds(table, sheet):
    """Time seven fits a taxon: the joint tests follow from the parts' by addition."""
    sides = [
        (FULL, FULL),
        *((less, FULL) for less in REDUCED),
        *((FULL, less) for less in REDUCED),
    ]
    pairs = [
        (f"{taxon} ~ {left}", f"~ {right}") for taxon in table for left, right in sides
    ]
    return glmmtmb.time_fits(sheet.join(table), pairs, 1)[:, 0].sum()


def lme4_seconds(table, sheet):
    """Time four fits of each part for each taxon, which give the same tests."""
    with tempfile.TemporaryDirectory() as folder:
        sheet.join(table).to_csv(path := Path(folder, "data.csv"), index=False)
        return float(run_r(Path(__file__).with_name("lme4_speed.R"), path, FULL, *REDUCED))


def our_seconds(table, sheet, family, n_jobs=1):
    began = time.perf_counter()
    study = zibrmix.fit_taxa(
        f"~ {' + '.join(TERMS)}",
        table,
        sheet,
        "subject",
        scale="proportions",
        family=family,
        n_jobs=n_jobs,
    )
    taken = time.perf_counter() - began
    assert len(study) == table.shape[1] and "failed" not in set(study.taxa["status"])
    return taken


def beside_r(name, table, sheet, family, n_sampled):
    """Return our seconds and a row; R's time is extrapolated from evenly spaced taxa."""
    peer, their_seconds = PEERS[family]
    sampled = table.iloc[:, :: max(table.shape[1] // n_sampled, 1) | 1]
    theirs = their_seconds(sampled, sheet) * table.shape[1] / sampled.shape[1]
    our_seconds(sampled, sheet, family)  # R is timed warm too
    ours = our_seconds(table, sheet, family)
    return ours, {
        "Study": f"{name}, {table.shape[1]:,} taxa",
        "Family": f"`{family}`",
        "Seconds": f"{ours:.1f}",
        "Peer": peer,
        "Its seconds": f"{theirs:.0f}",
        "Times faster": f"{theirs / ours:.0f}x",
    }


PEERS = {
    "beta": ("glmmTMB", glmmtmb_seconds),
    "logitnormal": ("`glmer`, `lmer`", lme4_seconds),
}

if __name__ == "__main__":
    arguments = start(__doc__, needs_data=True)
    n_taxa, n_sampled = (20, 1) if arguments.quick else (1000, 12)
    table, sheet = simulate_study(n_taxa)
    studies = (("Simulated", table, sheet), ("DiGiulio", *digiulio(arguments.data)))
    found = [beside_r(*study, family, n_sampled) for study in studies for family in PEERS]
    whole, peak = found[0][0], peak_megabytes()
    tenth = our_seconds(table.iloc[:, : n_taxa // 10], sheet, "beta")
    on_two_cores = our_seconds(table, sheet, "beta", n_jobs=2)
    report(
        "many_taxa",
        [row for _, row in found],
        arguments,
        f"The first row takes {whole / tenth:.1f} times as long as a tenth of its taxa, "
        f"and two cores make it {whole / on_two_cores:.1f} times as "
        f"fast. The process peaks at {peak:.0f} MB. {hardware()}; glmmTMB "
        f"{glmmtmb.version()}.",
    )
