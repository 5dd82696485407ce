"""Running R's glmmTMB beside us."""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.helpers.common import PEER_SCRIPTS, run_r


def version():
    return run_r("-e", "cat(format(packageVersion('glmmTMB')))")


def time_fits(data, pairs, repeats, family="beta_family", reml=False):
    """Return the warm seconds and llf of each pair of a formula and a ziformula."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        formulas = [formula for pair in pairs for formula in pair]
        options = [repeats, family, str(reml).upper()]
        output = run_r(PEER_SCRIPTS / "glmmtmb.R", path, *options, *formulas)
    return np.array(
        [line.replace("NA", "nan").split() for line in output.splitlines()], dtype=float
    )
