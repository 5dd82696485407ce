"""The bias of REML with 20 subjects, and the recovery of slopes and correlations."""

import numpy as np
import pandas as pd

import zibrmix
from benchmarks.helpers.common import model, replicate, report, start

SMALL = {"sd_abundance_Intercept": 0.5, "sd_presence_Intercept": 0.7}
RICH = {
    "sd_abundance_Intercept": 0.6,
    "sd_abundance_time": 0.8,
    "sd_presence_Intercept": 1.0,
    "cor_abundance_Intercept__abundance_time": -0.4,
    "cor_abundance_Intercept__presence_Intercept": 0.5,
    "cor_abundance_time__presence_Intercept": -0.2,  # the product of the other two
}


def estimates(results, truth):
    return (
        results.params[list(truth)] if results.converged else pd.Series(np.nan, list(truth))
    )


def small(rng, reml):
    return estimates(
        model("y ~ treat", zibrmix.simulate_data(20, 10, rng=rng)).fit(reml=reml), SMALL
    )


def rich(rng):
    rows = zibrmix.simulate_data(
        200,
        10,
        presence={"Intercept": 0.5},
        phi=15,
        sd_abundance=0.6,
        sd_slope=0.8,
        sd_presence=1.0,
        slope_correlation=-0.4,
        correlation=0.5,
        rng=rng,
    )
    return estimates(
        model("y ~ treat + time", rows, re_formula="1 + time | 1", re_cov="full").fit(),
        RICH,
    )


def bias(runs, truth):
    errors = pd.DataFrame(runs) - pd.Series(truth)
    return [
        f"{mean:+.3f} ({error:.3f})"
        for mean, error in zip(errors.mean(), errors.sem(), strict=True)
    ]


def tabulate(name, truth, columns, arguments):
    table = {"Parameter": [f"`{key}`" for key in truth], "Truth": list(truth.values())}
    table |= {heading: bias(runs, truth) for heading, runs in columns.items()}
    failed = sum(run.isna().any() for runs in columns.values() for run in runs)
    report(name, table, arguments, f"Failed fits: {failed}.")


if __name__ == "__main__":
    arguments = start(__doc__)
    n = 3 if arguments.quick else 1000
    both = {
        f"Bias of {name}": replicate(small, n, [1], arguments, reml=name == "REML")
        for name in ("ML", "REML")
    }
    tabulate("reml", SMALL, both, arguments)
    tabulate(
        "slopes", RICH, {"Bias": replicate(rich, max(n // 5, 3), [2], arguments)}, arguments
    )
