"""Serial correlation: exactness, convergence, level, coverage, speed and scaling."""

import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.helpers import public_data
from benchmarks.helpers.common import (
    PEER_SCRIPTS,
    make_parser,
    model,
    replicate,
    report,
    run_r,
    share,
    start,
)
from tests.twins import serial_twin
from zibrmix.estimation.tolerances import LARGEST_BINARY_PROCESS

TESTED = ["beta", "logitnormal", "negbin"]
FAMILIES = [*TESTED, "ordbeta", "poisson", "binomial", "betabinomial"]
FAMILIES += ["nbinom1", "genpois", "tweedie"]
LONG_STUDIES = ["Romero", "DiGiulio", "Zhou"]  # Vincent has few series of 6 visits
TERM = "abundance_arm:time"
NO_NOISE = ["poisson", "binomial"]  # whose rows are narrow if they have many reads
FILTERS = [
    (serial_twin.loglike, (121, 241, 481)),
    (serial_twin.on_own_grids, (41, 61, 91, 131, 191)),
]


def real_taxon(rng, folder, family):
    """Return a taxon in up to 30 real series of 6 to 15 visits, with a random arm."""
    table, samples = public_data.counts(folder, rng.choice(LONG_STUDIES))
    visits = samples.groupby("subject")["time"]
    samples = samples.assign(time=visits.rank() - 1, trials=table.sum(axis=1))
    samples = samples[(visits.transform("size") >= 6) & (samples["time"] < 15)]
    chosen = rng.permutation(samples["subject"].unique())[:30]
    rows = samples[samples["subject"].isin(chosen) & (samples["trials"] > 0)]
    table = table.loc[rows.index]
    is_usable = ((table > 0).mean() > 0.3) & table.lt(rows["trials"], axis=0).all()
    y = table[rng.choice(table.columns[is_usable])]
    # A Tweedie gets shares too: on whole numbers its likelihood has no maximum.
    is_count = family in ("poisson", "negbin", "nbinom1", "genpois")
    return public_data.with_random_arm(rows, 0.5, rng).assign(
        y=y if is_count or "binomial" in family else y / rows["trials"],
        offset=np.log(rows["trials"]) * is_count,
        family=family,
    )


def fit(rows, terms="arm * time", has_process=True):
    """Fit the abundance part alone: the non-zero rows, if the family has no zeros."""
    family = rows["family"].iloc[0]
    rows = rows[rows["y"] > 0] if family in ("beta", "logitnormal") else rows
    response = "cbind(y, trials - y)" if "binomial" in family else "y"
    options = {} if family in ("ordbeta", "tweedie") else {"zeros": "none"}
    return model(
        f"{response} ~ {terms} + offset(offset)",
        rows,
        family=family,
        serial="time" if has_process else None,
        **options,
    ).fit()


def exactness(rng, folder, family):
    """Compare with the plain filter, on finer grids until it agrees with itself."""
    rows = real_taxon(rng, folder, family)
    result = fit(rows, "arm + time")
    rows = rows[rows["y"] > 0] if family in ("beta", "logitnormal") else rows
    is_narrow = result.params.get("phi", 0) > 1e6 or result.params.get("sigma", 1) < 0.01
    for by, sizes in FILTERS[:: -1 if is_narrow or family in NO_NOISE else 1]:
        finest = np.nan
        for n in sizes:
            coarser, finest = (
                finest,
                serial_twin.of_fit(result, rows, family, False, ["arm", "time"], n, by),
            )
            if abs(finest - coarser) < 5e-4:
                return abs(result.llf - finest), True, result.converged
    return np.nan, False, result.converged


def exactness_rows(n, arguments):
    for k, family in enumerate(FAMILIES):
        found = replicate(
            exactness, n, (1, k), arguments, folder=arguments.data, family=family
        )
        errors, is_settled, converged = np.array(found).T
        yield {
            "Family": family,
            "Taxa": n,
            "Converged": int(converged.sum()),
            "Plain filter settles": int(is_settled.sum()),
            "Largest error of those": f"{errors[is_settled > 0].max(initial=0):.4f}",
        }


def converges(rng, folder, family):
    """Fit both parts, each with a process."""
    rows = real_taxon(rng, folder, family)
    result = model("y ~ arm * time", rows, family=family, serial="time").fit()
    is_held = np.isclose(result.params.get("sd_presence_serial", 0), LARGEST_BINARY_PROCESS)
    return result.converged, is_held


def convergence_rows(n, arguments):
    found = replicate(converges, n, (6,), arguments, folder=arguments.data, family="beta")
    converged, is_held = np.mean(found, axis=0)
    yield {
        "Taxa": n,
        "Converged": f"{converged:.2f}",
        "The process takes all the noise of presence": f"{is_held:.2f}",
    }


def level(rng, folder, family):
    rows = real_taxon(rng, folder, family)
    plain, full = fit(rows, has_process=False), fit(rows)
    ratio = full.compare_lr_test(fit(rows, "arm + time"))[1] if full.converged else np.nan
    return (
        plain.pvalues[TERM],
        full.pvalues[TERM],
        ratio,
        full.converged,
        full.aic < plain.aic,
    )


def level_rows(n, arguments):
    for k, family in enumerate(TESTED):
        found = replicate(level, n, (2, k), arguments, folder=arguments.data, family=family)
        plain, wald, ratio, converged, preferred = np.array(found, float).T
        yield {
            "Family": family,
            "Taxa": n,
            "Converged": f"{converged.mean():.3f}",
            "AIC prefers it": f"{preferred.mean():.2f}",
            "Wald, without": share(plain < 0.05),
            "Wald": share(wald[~np.isnan(wald)] < 0.05),
            "Likelihood ratio": share(ratio[~np.isnan(ratio)] < 0.05),
        }


TRUTH = np.array([-1.0, 0.5, 0.05, -0.05])


def simulated(rng, family, n_subjects, n_visits):
    paths = rng.normal(size=(n_subjects, n_visits))
    for j in range(1, n_visits):
        paths[:, j] = 0.6 * paths[:, j - 1] + 0.8 * paths[:, j]
    subject, visit = np.divmod(np.arange(paths.size), n_visits)
    arm, days = subject % 2, visit * min(1, 6 / n_visits)
    eta = np.c_[np.ones(len(arm)), arm, days, arm * days] @ TRUTH
    eta += (0.8 * paths + 0.7 * rng.normal(size=(n_subjects, 1))).ravel()
    y = {
        "beta": rng.beta(20 * expit(eta), 20 * expit(-eta)).clip(1e-12, 1 - 1e-12),
        "logitnormal": expit(rng.normal(eta, 0.5)),
        "negbin": rng.poisson(np.exp(eta + 3) * rng.gamma(4, 0.25, len(eta))),
    }[family]
    columns = {"subject": subject, "arm": arm, "time": days, "y": y, "family": family}
    return pd.DataFrame(columns).assign(offset=3.0 * (family == "negbin"))


def covers(rng, family):
    lower, upper = fit(simulated(rng, family, 100, 6)).conf_int().to_numpy()[:4].T
    return np.mean((lower < TRUTH) & (upper > TRUTH))


def coverage_rows(n, arguments):
    for k, family in enumerate(TESTED):
        found = pd.Series(replicate(covers, n, (3, k), arguments, family=family))
        yield {
            "Family": family,
            "Fits": n,
            "Coverage": f"{found.mean():.3f} ({found.sem():.3f})",
        }


def timed(rows):
    began = time.perf_counter()
    fit(rows)
    return time.perf_counter() - began


def speed_rows(n, arguments):
    for k, family in enumerate(TESTED):
        streams = (np.random.default_rng([4, k, i]) for i in range(n))
        taxa = [real_taxon(rng, arguments.data, family) for rng in streams]
        with tempfile.TemporaryDirectory() as folder:
            files = [Path(folder, f"{i}.csv") for i in range(n)]
            for rows, file in zip(taxa, files, strict=True):
                rows.to_csv(file)
            # Each side's first fit warms it up.
            printed = run_r(PEER_SCRIPTS / "serial.R", files[0], *files)
        ours = np.array([timed(rows) for rows in [taxa[0], *taxa]])
        ratios = (np.array(printed.split(), float) / ours)[1:]
        yield {
            "Family": family,
            "Taxa": n,
            "Times faster": f"{np.exp(np.log(ratios).mean()):.1f}",
            "Least": f"{ratios.min():.1f}",
        }


def scaling_rows(lengths):
    for family in TESTED:
        costs = []
        for n_visits in lengths:
            rows = simulated(np.random.default_rng(5), family, 20, n_visits)
            seconds = timed(rows)
            tracemalloc.start()
            fit(rows)
            costs.append((seconds, tracemalloc.get_traced_memory()[1]))
            tracemalloc.stop()
        seconds, memory = np.divide(*costs[::-1])
        yield {
            "Family": family,
            "Time": f"{seconds:.1f}",
            "Memory of arrays": f"{memory:.1f}",
        }


if __name__ == "__main__":
    parser = make_parser(__doc__)
    studies = ["exactness", "convergence", "level", "coverage", "scaling", "speed"]
    parser.add_argument("--only", nargs="+", choices=studies)
    parser.add_argument("--taxa", type=int, default=600, help="in each row of the level")
    arguments = start(parser, needs_data=True)
    is_quick = arguments.quick
    tables = {
        "exactness": exactness_rows(1 if is_quick else 9, arguments),
        "convergence": convergence_rows(1 if is_quick else 100, arguments),
        "level": level_rows(2 if is_quick else arguments.taxa, arguments),
        "coverage": coverage_rows(2 if is_quick else 100, arguments),
        "scaling": scaling_rows((6, 12) if is_quick else (30, 300)),
        "speed": speed_rows(1 if is_quick else 6, arguments),
    }
    for name in arguments.only or studies[: len(studies) - is_quick]:
        report(f"serial_{name}", list(tables[name]), arguments)
