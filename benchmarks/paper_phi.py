"""The error of phi in the paper's Setting 2 with five visits, from many data sets."""

from pathlib import Path

import numpy as np
import pandas as pd

import zibrmix
from benchmarks.helpers.common import model, replicate, report, start
from benchmarks.paper_estimates import CAP, CELLS, describe

CELL, TRUTH = "Setting 2, 5 visits", 6.4


def fit(rows, rng):
    results = model("y ~ treat", rows.assign(y=rows["y"].clip(upper=CAP))).fit(rng=rng)
    return results.params["phi"], results.bse["phi"], results.converged


def estimate(rng):
    return fit(zibrmix.simulate_data(rng=rng, **CELLS[CELL]), rng)


def row_of(name, estimates):
    phi, errors, converged = np.array(estimates).T
    (bias, rmse, _), spreads = describe(phi - TRUTH)
    return {
        "Data": name,
        "Data sets": f"{len(phi):,}",
        "Failed": str((converged == 0).sum()),
        "Bias": f"{bias:.3f} ({spreads[0]:.3f})",
        "RMSE": f"{rmse:.3f} ({spreads[1]:.3f})",
        "Median standard error": f"{np.median(errors):.3f}",
    }


if __name__ == "__main__":
    arguments = start(__doc__)
    n = 4 if arguments.quick else 4000
    rows = [row_of("Independent draws", replicate(estimate, n, [20], arguments))]
    if (path := arguments.data / "zibr_simulator_setting2.csv.gz").exists():
        design = zibrmix.simulate_data(100, 5)
        lines = np.loadtxt(path, delimiter=",", max_rows=n)
        rows.append(row_of("ZIBR's simulator", [fit(design.assign(y=y), 0) for y in lines]))
    published = pd.read_csv(
        Path(__file__).parent / "published" / "estimates.csv", index_col=[0, 1, 2]
    ).loc[CELL, "phi", "SAEM"]
    rows.append(
        {
            "Data": "Published",
            "Bias": f"{published['bias']:.3f}",
            "RMSE": f"{published['rmse']:.3f}",
        }
    )
    report("phi", rows, arguments)
