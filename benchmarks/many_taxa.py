"""A study of 1,000 taxa by 1,000 samples with three terms tested, beside glmmTMB."""

import time

import numpy as np
import pandas as pd

import zibrmix
from benchmarks import glmmtmb
from benchmarks.common import hardware, report, start
from benchmarks.scaling import peak_megabytes

TERMS = ("treat", "time", "age")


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


def their_seconds(table, sheet):
    """Time seven fits a taxon: the joint tests follow from the parts' by addition."""
    full = " + ".join([*TERMS, "(1 | subject)"])
    reduced = [full.replace(f"{term} + ", "") for term in TERMS]
    sides = [
        (full, full),
        *((less, full) for less in reduced),
        *((full, less) for less in reduced),
    ]
    pairs = [
        (f"{taxon} ~ {left}", f"~ {right}") for taxon in table for left, right in sides
    ]
    return glmmtmb.time_fits(sheet.join(table), pairs, 1)[:, 0].sum()


if __name__ == "__main__":
    arguments = start(__doc__)
    n_taxa, n_sampled = (10, 1) if arguments.quick else (1000, 20)
    table, sheet = simulate_study(n_taxa)
    theirs, rows = their_seconds(table.iloc[:, :n_sampled], sheet) * n_taxa / n_sampled, []
    for n_jobs in (1, 2):
        began = time.perf_counter()
        result = zibrmix.fit_taxa(
            f"~ {' + '.join(TERMS)}",
            table,
            sheet,
            "subject",
            scale="proportions",
            n_jobs=n_jobs,
        )
        ours = time.perf_counter() - began
        rows.append(
            {
                "Cores": n_jobs,
                "Taxa with all tests": int(
                    result.tests.groupby("taxon")["pvalue"].count().eq(9).sum()
                ),
                "Seconds": f"{ours:.0f}",
                "glmmTMB, seconds": f"{theirs / n_jobs:.0f}",
                "Times faster": f"{theirs / n_jobs / ours:.0f}x",
                "Peak of the process, MB": f"{peak_megabytes():.0f}" if n_jobs == 1 else "",
            }
        )
    report("many_taxa", rows, arguments, f"{hardware()}; glmmTMB {glmmtmb.version()}.")
