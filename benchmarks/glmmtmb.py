"""Running R's glmmTMB beside us."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import run_r


def version():
    return run_r("-e", "cat(format(packageVersion('glmmTMB')))")


def time_fits(data, pairs, repeats):
    """Return the warm seconds and llf of each pair of a formula and a ziformula."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        formulas = [formula for pair in pairs for formula in pair]
        output = run_r(
            str(Path(__file__).with_suffix(".R")), str(path), str(repeats), *formulas
        )
    return np.array(
        [line.replace("NA", "nan").split() for line in output.splitlines()], dtype=float
    )
