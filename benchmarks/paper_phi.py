"""The error of phi in the paper's Setting 2 with five visits, from many data sets."""

from pathlib import Path

import numpy as np
import pandas as pd

import zibrmix
from benchmarks.common import model, replicate, report, start
from benchmarks.paper_estimates import CAP, CELLS, describe

CELL, TRUTH = "Setting 2, 5 visits", 6.4


def estimate(rng):
    rows = zibrmix.simulate_data(rng=rng, **CELLS[CELL])
    results = model("y ~ treat", rows.assign(y=rows["y"].clip(upper=CAP))).fit(rng=rng)
    return results.params["phi"], results.bse["phi"], results.converged


if __name__ == "__main__":
    arguments = start(__doc__)
    n = 4 if arguments.quick else 4000
    phi, errors, converged = np.array(replicate(estimate, n, [20], arguments)).T
    (bias, rmse, _), spreads = describe(phi - TRUTH)
    published = pd.read_csv(
        Path(__file__).parent / "published" / "estimates.csv", index_col=[0, 1, 2]
    )
    row = {
        "Data sets": f"{n:,}",
        "Failed": int((converged == 0).sum()),
        "Bias": f"{bias:.3f} ({spreads[0]:.3f})",
        "RMSE": f"{rmse:.3f} ({spreads[1]:.3f})",
        "Published RMSE": f"{published.at[(CELL, 'phi', 'SAEM'), 'rmse']:.3f}",
        "Median standard error": f"{np.median(errors):.3f}",
    }
    report("phi", [row], arguments)
