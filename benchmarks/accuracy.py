"""The worst errors over the 75 real fits, against exact fits by dense-grid integration."""

import json

import numpy as np
import pandas as pd

import zibrmix
from benchmarks import public_data
from benchmarks.common import model, report, start

METHODS = {
    "SAEM, four seeds": [{"rng": seed} for seed in range(4)],
    "Quadrature": [{"method": "quad"}],
    "SAEM without refinement": [{"control": zibrmix.SAEMControl(refine=False)}],
    "Laplace": [{"method": "quad", "control": zibrmix.QuadControl(1)}],
}


def cases(folder):
    reference = json.loads((folder / "reference.json").read_text())
    table, samples = public_data.ibd(folder)
    for genus, exact in reference["ibd"].items():
        yield (
            model(
                "y ~ baseline + week + treat", public_data.ibd_genus(table, samples, genus)
            ),
            exact,
        )
    table, samples = public_data.romero(folder)
    for taxon, exact in reference["romero"].items():
        yield model("y ~ time + pregnant + age", samples.assign(y=table[taxon])), exact


def errors(results, exact):
    bse = pd.Series(exact["bse"])
    distances = (results.params - pd.Series(exact["params"]))[bse.index] / bse
    return (
        abs(results.llf - exact["llf"]),
        distances.abs().max(),
        (results.bse / bse - 1).abs().max(),
    )


if __name__ == "__main__":
    arguments, table = start(__doc__, needs_data=True), []
    models = list(cases(arguments.data))[:: 20 if arguments.quick else 1]
    for name, calls in METHODS.items():
        llf, coefficients, bse = np.transpose(
            [errors(ours.fit(**call), exact) for ours, exact in models for call in calls]
        )
        table.append(
            {
                "Method": name,
                "`llf`, median": f"{np.median(llf):.1g}",
                "`llf`, worst": f"{llf.max():.2g}",
                "Coefficients, in standard errors": f"{coefficients.max():.1g}",
                "Standard errors": f"{bse.max():.2%}",
            }
        )
    report("accuracy", table, arguments)
