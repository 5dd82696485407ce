"""Wald tests of a random arm on real abundances, and their power under the model."""

import numpy as np
import pandas as pd

import zibrmix
from benchmarks.helpers import public_data
from benchmarks.helpers.common import model, replicate, report, share, start

COV_TYPES = ("nonrobust", "cluster", "jackknife")
NULLS = ["presence_arm", "presence_arm:time", "abundance_arm", "abundance_arm:time"]
EFFECTS = ["presence_treat", "abundance_treat"]


def pvalues(results, names):
    """Return p-values by covariance and name."""
    found = [
        results.get_robustcov_results(kind).pvalues.reindex(names) for kind in COV_TYPES
    ]
    return np.where(results.converged, found, np.nan)


def random_arm(rng, table, samples):
    codes, subjects = pd.factorize(samples["subject"])
    centred = samples["time"] - samples.groupby("subject")["time"].transform("mean")
    return [
        pvalues(
            model(
                "y ~ pregnant + arm * time",
                samples.assign(
                    y=table[taxon],
                    time=centred,
                    arm=rng.permutation(len(subjects))[codes] % 2,
                ),
            ).fit(),
            NULLS,
        )
        for taxon in table
    ]


def simulated(rng):
    return pvalues(model("y ~ treat", zibrmix.simulate_data(rng=rng)).fit(), EFFECTS)


def rates(runs, names):
    found = np.array(runs)
    return [
        {"Coefficient": f"`{name}`", "Tests": (known := ~np.isnan(found[:, 0, j])).sum()}
        | {kind: share(found[known, i, j] < 0.05) for i, kind in enumerate(COV_TYPES)}
        for j, name in enumerate(names)
    ]


if __name__ == "__main__":
    arguments = start(__doc__, needs_data=True)
    table, samples = public_data.romero(arguments.data)
    n = 4 if arguments.quick else 1000
    rounds = replicate(
        random_arm,
        1 if arguments.quick else 50,
        [1],
        arguments,
        table=table,
        samples=samples,
    )
    real, power = (
        [run for own in rounds for run in own],
        replicate(simulated, n, [2], arguments),
    )
    report("robust_level", rates(real, NULLS), arguments)
    report("robust_power", rates(power, EFFECTS), arguments)
