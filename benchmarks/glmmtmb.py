"""Running R's glmmTMB beside us."""

import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np


def _r(*arguments):
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    try:
        return subprocess.run(
            ["Rscript", *arguments],
            env=environment,
            capture_output=True,
            text=True,
            check=True,
        ).stdout
    except (FileNotFoundError, subprocess.CalledProcessError) as error:
        raise SystemExit(
            f"This needs R and glmmTMB (r-cran-glmmtmb): {getattr(error, 'stderr', error)}"
        ) from None


def version():
    return _r("-e", "cat(format(packageVersion('glmmTMB')))")


def time_fits(data, pairs, repeats):
    """Return the warm seconds and llf of each pair of a formula and a ziformula."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder, "data.csv"), index=False)
        formulas = [formula for pair in pairs for formula in pair]
        output = _r(
            str(Path(__file__).with_suffix(".R")), str(path), str(repeats), *formulas
        )
    return np.array(
        [line.replace("NA", "nan").split() for line in output.splitlines()], dtype=float
    )
