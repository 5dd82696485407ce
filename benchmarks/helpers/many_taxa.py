"""Whole studies with three terms tested, beside glmmTMB, and beside glmer and lmer."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import zibrmix
from benchmarks.helpers import glmmtmb, public_data
from benchmarks.helpers.common import PEER_SCRIPTS, on_each_vector_set, run_r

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
        return float(run_r(PEER_SCRIPTS / "lme4_speed.R", path, FULL, *REDUCED))


def our_seconds(table, sheet, family, n_jobs=1):
    began = time.perf_counter()
    study = zibrmix.fit_taxa(
        f"~ {' + '.join(TERMS)}",
        table,
        sheet,
        "subject",
        scale="proportions",
        rarefy=False,  # R gets the same table
        family=family,
        n_jobs=n_jobs,
    )
    taken = time.perf_counter() - began
    assert len(study) == table.shape[1] and "failed" not in set(study.taxa["status"])
    return taken


PEERS = {
    "beta": ("glmmTMB", glmmtmb_seconds),
    "logitnormal": ("`glmer`, `lmer`", lme4_seconds),
}


def measure(table, sheet, family, quick):
    """Return R's seconds, from evenly spaced taxa, and ours on each instruction set.

    The two take turns, so that a change in the machine's load meets both.
    """
    n_rounds, n_sampled = (1, 1) if quick else (3, 18)
    sampled = table.iloc[:, :: max(table.shape[1] // n_sampled, 1) | 1]
    our_seconds(sampled, sheet, family)  # R is timed warm too
    theirs, ours = 0.0, []
    for turn in range(n_rounds):
        theirs += PEERS[family][1](sampled.iloc[:, turn::n_rounds], sheet)
        ours.append(on_each_vector_set(lambda: our_seconds(table, sheet, family)))
    return theirs * table.shape[1] / sampled.shape[1], np.mean(ours, axis=0)


def scaling(table, sheet):
    """Return how much longer all taxa take than a tenth, and the gain of a second core."""
    tenths = [our_seconds(table.iloc[:, k::10], sheet, "beta") for k in range(10)]
    whole = our_seconds(table, sheet, "beta")
    return whole / np.mean(tenths), whole / our_seconds(table, sheet, "beta", n_jobs=2)
