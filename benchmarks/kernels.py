"""Nanoseconds for one density beside the C library's, and where a fit's time goes."""

import cProfile
import ctypes
import os
import pstats
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import zibrmix
from benchmarks.helpers.common import PEER_SCRIPTS, hardware, model, report, seconds, start
from zibrmix._core.sweeps import instruction_sets
from zibrmix.estimation.blocks.block import Block
from zibrmix.estimation.integration.likelihood import FixedGrid

N_NODES = 64
PARTS = {"presence": "bernoulli", "abundance": "beta"}
STAGES = {
    "from_formula": "Formula, checks and designs",
    "prepare_block": "Standardising, and the fits without random effects",
    "run_saem": "SAEM",
    "climb": "Refinement, likelihood and information",
    "climb_rivals": "Looking for a second maximum",
}


def c_library(rows, repeats):
    with tempfile.TemporaryDirectory() as folder:
        source, built = (
            PEER_SCRIPTS / "libm_density.c",
            Path(folder, "density.so"),
        )
        subprocess.run(
            ["cc", "-O2", "-shared", "-fPIC", source, "-o", built, "-lm"], check=True
        )
        library = ctypes.CDLL(str(built))
    found = {"Code": "C library"}
    for part, name in PARTS.items():
        y = rows["y"].to_numpy()[(rows["y"] > 0) | (part == "presence")]
        arrays = [np.linspace(-1, 0, len(y)), np.linspace(-2, 2, N_NODES), y]
        values = [
            ctypes.c_long(len(y)),
            ctypes.c_long(N_NODES),
            *map(np.ctypeslib.as_ctypes, arrays),
        ]
        taken = seconds(lambda f=library[name], values=values: f(*values), repeats)
        found[name.capitalize()] = f"{1e9 * taken / len(y) / N_NODES:.1f}"
    return found


def our_kernels(rows, name, repeats):
    os.environ["ZIBRMIX_SIMD"] = name
    fit, found = model("y ~ treat + time", rows).fit("quad")._fit, {"Code": name}
    for derivatives in (False, True):
        for part, label in PARTS.items():
            block = Block(fit.problem, (fit.layout.part_of(part),))
            grid, theta = FixedGrid(block, N_NODES), block.inverse @ fit.solution.linear
            taken = seconds(
                lambda g=grid, x=theta, d=derivatives: g.integrate(x, g.nodes(), d), repeats
            )
            heading = label.capitalize()
            if derivatives:
                heading += ", with score and Hessian"
            n_densities = len(block.pools[block.parts[0]].count) * N_NODES
            found[heading] = f"{1e9 * taken / n_densities:.1f}"
    del os.environ["ZIBRMIX_SIMD"]
    return found


def stages(repeats):
    rows, profile = zibrmix.simulate_data(100, 10), cProfile.Profile()
    model("y ~ treat + time", rows).fit()
    profile.runcall(
        lambda: [model("y ~ treat + time", rows).fit().bse for _ in range(repeats)]
    )
    stats = pstats.Stats(profile)
    spent = {
        name: entry[3]
        for (file, _, name), entry in stats.stats.items()
        if "zibrmix" in file
    }
    shares = {label: spent[name] / stats.total_tt for name, label in STAGES.items()}
    shares["The rest"] = 1 - sum(shares.values())
    return [{"Stage": label, "Share": f"{share:.0%}"} for label, share in shares.items()]


if __name__ == "__main__":
    arguments = start(__doc__)
    rows, repeats = zibrmix.simulate_data(200, 50), 1 if arguments.quick else 30
    table = [
        c_library(rows, repeats),
        *(our_kernels(rows, name, repeats) for name in instruction_sets()),
    ]
    report("densities", table, arguments, f"{hardware()}.")
    report("stages", stages(repeats), arguments)
