"""Bias, RMSE and MAE in the paper's simulations, beside its own figures."""

from pathlib import Path

import numpy as np
import pandas as pd

import zibrmix
from benchmarks.helpers.common import ROOT, SETTINGS, model, replicate, report, start

NAMES = {
    "a": "presence_Intercept",
    "alpha": "presence_treat",
    "b": "abundance_Intercept",
    "beta": "abundance_treat",
    "sigma1": "sd_presence_Intercept",
    "sigma2": "sd_abundance_Intercept",
    "phi": "phi",
}
PAPER_START = dict(zip(NAMES.values(), [-0.3, 0.7, -0.2, 0.8, 0.38, 0.31, 8], strict=True))
METHODS = {
    "default": {},
    "`paper()`": {"control": zibrmix.SAEMControl.paper(), "start_params": PAPER_START},
    "30 fixed nodes": {
        "method": "quad",
        "control": zibrmix.QuadControl(30, adaptive=False),
    },
    "Laplace": {"method": "quad", "control": zibrmix.QuadControl(1)},
}
CELLS = {
    **{
        f"Setting {k}, {visits} visits": {"n_visits": visits, **SETTINGS[k]}
        for k in SETTINGS
        for visits in (3, 5, 10)
    },
    **{
        f"Unbalanced, {n} subjects": {
            "n_subjects": n,
            "n_visits": 10,
            "dropout": 0.2,
            **SETTINGS[2],
        }
        for n in (50, 100, 200)
    },
}
CAP = 1 - 1e-6  # where the simulator of the R package ZIBR cuts responses off


def interpolate(rows):
    """Fill each subject's missed visits linearly, and its ends with the nearest value."""
    times = np.linspace(0, 1, 10)
    filled = [
        (subject, own["treat"].iloc[0], y)
        for subject, own in rows.groupby("subject")
        for y in np.interp(times, own["time"], own["y"])
    ]
    return pd.DataFrame(filled, columns=["subject", "treat", "y"])


def estimate(rng, method, cell):
    """Return the estimates, whether they converged, and their shortfall in llf."""
    rows = zibrmix.simulate_data(rng=rng, **cell)
    rows["y"] = rows["y"].clip(upper=CAP)
    is_interpolated = method == "30 fixed nodes" and "dropout" in cell
    ours = model("y ~ treat", interpolate(rows) if is_interpolated else rows)
    results = ours.fit(rng=rng, **METHODS[method])
    shortfall = (
        ours.fit("quad").llf - ours.loglike(results.params) if method == "`paper()`" else 0
    )
    return *results.params[list(NAMES.values())], results.converged, shortfall


def describe(errors):
    """Return bias, RMSE and MAE, and their Monte Carlo errors."""
    rmse, root_n = np.sqrt(np.mean(errors**2)), np.sqrt(len(errors))
    spreads = [errors.std(), (errors**2).std() / (2 * rmse), np.abs(errors).std()]
    return [errors.mean(), rmse, np.abs(errors).mean()], np.array(spreads) / root_n


def detail_row(k, found, published):
    """Return the kth measure of one parameter, as published and by each of our methods."""
    theirs = {method: published.loc[method].iloc[k] for method in ("SAEM", "GHQ")}
    ours = {method: measures[k] for method, (measures, _) in found.items()}
    row = {method: f"{value:.3f}" for method, value in (theirs | ours).items()}
    row["default, MC error"] = f"{found['default'][1][k]:.3f}"
    return {name.strip("`"): value for name, value in row.items()}


if __name__ == "__main__":
    arguments, overview = start(__doc__), []
    details = {"bias": [], "rmse": [], "mae": []}
    published = pd.read_csv(
        Path(__file__).parent / "published" / "estimates.csv", index_col=[0, 1, 2]
    ).sort_index()
    for number, (name, cell) in enumerate(CELLS.items()):
        sizes = {
            m: 2 if arguments.quick else 200 if m == "`paper()`" else 1000 for m in METHODS
        }
        runs = {
            m: np.array(
                replicate(estimate, sizes[m], [number], arguments, method=m, cell=cell)
            )
            for m in METHODS
        }
        truth, excess = (
            [-0.5, 0.5, -0.5, 0.5, cell["sd_presence"], cell["sd_abundance"], 6.4],
            {},
        )
        for j, parameter in enumerate(NAMES):
            found = {method: describe(run[:, j] - truth[j]) for method, run in runs.items()}
            theirs = published.loc[name, parameter]
            for k, (measure, rows) in enumerate(details.items()):
                labels = {"Measure": measure, "Cell": name, "Parameter": parameter}
                rows.append(labels | detail_row(k, found, theirs))
            # The published RMSE has a Monte Carlo error of the same size as ours.
            rmse, error = found["default"][0][1], found["default"][1][1] * np.sqrt(2)
            excess[parameter] = (
                rmse / theirs.loc["SAEM", "rmse"],
                (rmse - theirs.loc["SAEM", "rmse"]) / error,
            )
        ratios, worst = (
            [ratio for ratio, _ in excess.values()],
            max(excess, key=lambda p: excess[p][1]),
        )
        shortfalls = runs.pop("`paper()`")[:, -1]
        overview.append(
            {
                "Cell": name,
                "RMSE, ours / published": f"{min(ratios):.2f} to {max(ratios):.2f}",
                "Largest excess, in MC errors": f"{excess[worst][1]:+.1f} ({worst})",
                "Failed: default, fixed nodes, Laplace": ", ".join(
                    str(int((run[:, -2] == 0).sum())) for run in runs.values()
                ),
                "`paper()`: median shortfall": f"{np.median(shortfalls):.2f}",
                "Over 0.5": f"{(shortfalls > 0.5).mean():.1%}",
            }
        )
    if arguments.write:
        table = pd.concat(map(pd.DataFrame, details.values()))
        table.to_csv(ROOT / "docs" / "tables" / "estimates.csv", index=False)
    report("estimates_overview", overview, arguments)
