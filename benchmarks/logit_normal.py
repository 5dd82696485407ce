"""The logit-normal family: agreement with lmer on real taxa, and coverage of intervals."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import zibrmix
from benchmarks.helpers import public_data
from benchmarks.helpers.common import PEER_SCRIPTS, model, replicate, report, run_r, start

TRUTH = {
    "abundance_Intercept": -3.0,
    "abundance_treat": 0.5,
    "abundance_time": 0.4,
    "presence_Intercept": 0.5,
    "presence_treat": 0.5,
    "sigma": 1.2,
    "sd_abundance_Intercept": 0.9,
    "sd_presence_Intercept": 1.0,
}


def gains_over_lmer(frames, right_sides):
    """Return our llf of logit(y) less lmer's, by frame, right side, and ML or REML."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        pd.concat(rows.assign(case=i) for i, rows in enumerate(frames)).to_csv(path)
        output = run_r(PEER_SCRIPTS / "lmer.R", path, *right_sides)
    ours = []
    for rows in (rows[rows["y"] > 0] for rows in frames):
        log_jacobian = -np.log(rows["y"] * (1 - rows["y"])).sum()
        for terms in right_sides:
            each = zibrmix.ZIBRMixed.from_formula(
                f"y ~ {terms}", rows, family="logitnormal"
            )
            ours += [each.fit(reml=reml).llf - log_jacobian for reml in (False, True)]
    theirs = np.array(output.split(), dtype=float)
    return (ours - theirs).reshape(len(frames), len(right_sides), 2)


def ranges(gains):
    methods = zip(["ML", "REML"], gains.T, strict=True)
    return {name: f"{each.min():+.0e} to {each.max():+.0e}" for name, each in methods}


def agreement(arguments):
    table, samples = public_data.ibd(arguments.data)
    ibd = [public_data.ibd_genus(table, samples, genus) for genus in table]
    table, samples = public_data.romero(arguments.data)
    romero = [samples.assign(y=table[taxon]) for taxon in table]
    rows = []
    for name, frames, fixed, time in (
        ("IBD", ibd, "baseline + week + treat", "week"),
        ("Romero", romero, "time + pregnant + age", "time"),
    ):
        sides = [f"{fixed} + ({random} | subject)" for random in ("1", f"1 + {time}")]
        gains = gains_over_lmer(frames, sides)
        for k, label in enumerate(["Intercept", "Intercept and slope"]):
            taxa = f"{name}, {len(frames)}"
            rows.append({"Taxa": taxa, "Random": label, **ranges(gains[:, k])})
    return rows


def covers(rng):
    rows = zibrmix.simulate_data(
        100,
        6,
        abundance={"Intercept": -3.0, "treat": 0.5, "time": 0.4},
        presence={"Intercept": 0.5, "treat": 0.5},
        family="logitnormal",
        sigma=1.2,
        sd_abundance=0.9,
        sd_presence=1.0,
        rng=rng,
    )
    results = model("y ~ treat + time | treat", rows, family="logitnormal").fit()
    truth = pd.Series(TRUTH)
    limits = [results.conf_int(method=method) for method in ("wald", "profile")]
    return [(each[0] <= truth) & (truth <= each[1]) for each in limits]


if __name__ == "__main__":
    arguments = start(__doc__)
    shares = np.mean(replicate(covers, 3 if arguments.quick else 500, [3], arguments), 0)
    table = {"Parameter": [f"`{name}`" for name in TRUTH]}
    for heading, covered in zip(["Wald", "Profile"], shares, strict=True):
        table[heading] = [f"{share:.1%}" for share in covered]
    report("logit_normal_coverage", table, arguments)
    if not arguments.quick:
        report("logit_normal_lmer", agreement(arguments), arguments)
