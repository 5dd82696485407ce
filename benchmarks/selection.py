"""The standard error of a difference in AIC, and the speed of fitting all subsets."""

import shutil
import tempfile
from pathlib import Path

import numpy as np

import zibrmix
from benchmarks.helpers import public_data
from benchmarks.helpers.common import (
    PEER_SCRIPTS,
    hardware,
    model,
    replicate,
    report,
    run_r,
    seconds,
    start,
)

FULL = "y ~ treat + time"
RIVALS = {
    "Without a real term": ("y ~ time", {}),
    "Without random effects": (FULL, {"re_formula": "0"}),
    "Another family": (FULL, {"family": "logitnormal"}),
}
THREE, SIX = "time + pregnant + age", "time + pregnant + age + x0 + x1 + x2"
# Our formula and family; then glmmTMB's formula, ziformula and family.
SUBSETS = {
    "Two parts": (f"y ~ {THREE}", "beta", f"~ {THREE} + (1 | subject)", "beta_family"),
    "One part, counts": (f"k ~ {SIX}", "negbin", "~ 0", "nbinom2"),
}


def difference(rng, n_subjects, formula, options):
    effects = {"Intercept": -1.0, "treat": 1.0}
    rows = zibrmix.simulate_data(n_subjects, 6, abundance=effects, rng=rng)
    table = zibrmix.compare(model(FULL, rows).fit(), model(formula, rows, **options).fit())
    return table["aic"].diff().iloc[1], table["delta_se"].max()


def standard_errors(arguments):
    for name, (formula, options) in RIVALS.items():
        for n in (30, 100):
            case = {"n_subjects": n, "formula": formula, "options": options}
            found = replicate(
                difference, 5 if arguments.quick else 400, [n], arguments, **case
            )
            differences, errors = np.transpose(found)
            yield {
                "The other model": name,
                "Subjects": n,
                "Spread": f"{differences.std(ddof=1):.1f}",
                "`delta_se` over it": f"{errors.mean() / differences.std(ddof=1):.2f}",
            }


def subsets(arguments):
    table, samples = public_data.romero(arguments.data)
    noise = np.random.default_rng(0).normal(size=(3, len(samples)))
    samples = samples.assign(**{f"x{j}": values for j, values in enumerate(noise)})
    for taxon in ("Atopobium.vaginae", "Prevotella.bivia"):
        rows = samples.assign(y=table[taxon], k=np.ceil(table[taxon] * 2000))
        for name, (formula, family, *theirs) in SUBSETS.items():
            ours = seconds(model(formula, rows, family=family).fit().dredge, 3)
            with tempfile.TemporaryDirectory() as folder:
                rows.to_csv(path := Path(folder, "rows.csv"), index=False)
                script, text = PEER_SCRIPTS / "dredge.R", f"{formula} + (1 | subject)"
                peer, n_models = map(float, run_r(script, path, text, *theirs).split())
            assert n_models == 64
            cells = {"Seconds": f"{ours:.2f}", "Times faster": f"{peer / ours:.0f}"}
            yield {"Taxon": taxon, "Model": name, **cells}


if __name__ == "__main__":
    arguments = start(__doc__, needs_data=True)
    report("delta_se", list(standard_errors(arguments)), arguments)
    if shutil.which("Rscript") and not arguments.quick:
        report("dredge", list(subsets(arguments)), arguments, f"{hardware()}.")
