"""Counts and amounts: accuracy on real taxa, coverage, and speed beside glmmTMB."""

import tempfile
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
from scipy import optimize, special
from scipy.stats import gmean

import zibrmix
from benchmarks.helpers import glmmtmb, public_data
from benchmarks.helpers.common import (
    PEER_SCRIPTS,
    hardware,
    make_parser,
    model,
    replicate,
    report,
    run_r,
    seconds,
    start,
)
from benchmarks.helpers.public_data import with_random_arm
from tests.twins.count_twin import RandomIntercept, tweedie
from zibrmix.families import FAMILIES

OVERDISPERSED = ("negbin", "betabinomial", "nbinom1", "genpois", "tweedie")
R_FAMILIES = {"negbin": "nbinom2", "gamma": "Gamma('log')"}
# The response of each family that is only timed here; the tests check their accuracy.
AMOUNTS = {"gamma": "positive", "lognormal": "positive", "gaussian": "log_positive"}
TRUTH = {"abundance_Intercept": 0.5, "abundance_treat": 0.5, "abundance_time": -0.5}


def formula(family, random=""):
    if FAMILIES[family].support.has_trials:
        return f"cbind(k, n - k) ~ arm + time{random}"
    if family in AMOUNTS:
        return f"{AMOUNTS[family]} ~ arm + time{random}"
    if family == "tweedie":  # whose likelihood has no maximum on small whole numbers
        return f"amount ~ arm + time{random}"
    return f"k ~ arm + time + offset(log(n)){random}"


def real_taxa(folder, name, n_taxa):
    """Yield the rows of taxa that span the prevalences from 10% up, with a random arm."""
    counts, samples = public_data.counts(folder, name)
    samples = with_random_arm(samples, 0.5, np.random.default_rng(1))
    prevalence = (counts > 0).mean().sort_values(kind="stable")
    common = prevalence.index[prevalence >= 0.1]
    for taxon in common[np.linspace(0, len(common) - 1, n_taxa).round().astype(int)]:
        rows = samples.assign(k=counts[taxon], n=counts.sum(axis=1))
        positive = 1e4 * (rows["k"] + 0.5) / rows["n"]
        yield rows.assign(
            amount=1e4 * rows["k"] / rows["n"],
            positive=positive,
            log_positive=np.log(positive),
        )


def tweedie_maximum(data, start):
    """Climb from one start, by differences: the plain Tweedie law has no derivatives."""

    def loss(point):
        law = tweedie(1 + special.expit(point[-1]))
        return -RandomIntercept(law, *data)(point[:-1])[0]

    start = [*start[:-1], special.logit(start[-1] - 1)]
    return -optimize.minimize(loss, start, method="BFGS", options={"gtol": 1e-2}).fun


def errors_against_twin(rows, family):
    """Return the distance from the independent maximum, and some of the estimates."""
    fit = model(formula(family), rows, family=family).fit()
    x = np.column_stack([np.ones(len(rows)), rows["arm"], rows["time"]])
    has_trials = FAMILIES[family].support.has_trials
    offset = 0 if has_trials else np.log(rows["n"])
    data = rows["k"], rows["n"], x, offset, rows["subject"]
    *beta, sd = fit.params.drop("power", errors="ignore")
    *beta, scale = beta
    level = np.log((rows["k"] / rows["n"]).mean())
    precision = -level * has_trials
    # Three starts of its own, and our estimate in case that all stop lower.
    starts = [
        [level, 0, 0, precision - 2, 0.3],
        [level - 3, 0, 0, precision, 3],
        [level - 12, 0, 0, precision - 2, 10],
        [*beta, min(np.log(scale), 22), max(sd, 0.05)],
    ]
    if family == "tweedie":
        data = rows["amount"], 0, x, 0, rows["subject"]
        best = tweedie_maximum(data, [*starts[-1], fit.params["power"]])
    else:
        with np.errstate(invalid="ignore"):  # a far start can leave the law's support
            best = RandomIntercept(family, *data).maximum(starts)
    return [fit.llf - best, fit.converged, scale, sd]


def accuracy_rows(arguments, n_taxa):
    for name in public_data.COUNTS:
        taxa = list(real_taxa(arguments.data, name, n_taxa))
        for family in arguments.families:
            calls = (joblib.delayed(errors_against_twin)(rows, family) for rows in taxa)
            errors, converged, scales, sds = np.array(
                joblib.Parallel(arguments.jobs)(calls)
            ).T
            yield {
                "Data": name,
                "Family": f"`{family}`",
                "Converged": f"{converged.sum():.0f} of {len(taxa)}",
                "Worst error": f"{np.abs(errors).max():.1e}",
                "Range of the parameter": f"{scales.min():.2g} to {scales.max():.2g}",
                "Largest SD": f"{sds.max():.1f}",
            }


def in_r(rows, peer, pairs):
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(path := Path(folder, "data.csv"), index=False)
        models = [text for pair in pairs for text in pair]
        output = run_r(PEER_SCRIPTS / "counts.R", path, peer, *models)
    return [
        np.array(line.replace("NA", "nan").split(), float) for line in output.splitlines()
    ]


def glmer_rows(arguments, n_taxa):
    """Compare with 25 adaptive nodes on both sides, and with our exact default."""
    families, found = ("poisson", "binomial"), []
    pairs = [(family, formula(family, " + (1 | subject)")) for family in families]
    for name in public_data.COUNTS:
        for rows in real_taxa(arguments.data, name, n_taxa):
            for family, theirs in zip(families, in_r(rows, "glmer", pairs), strict=True):
                ours = model(formula(family), rows, family=family)
                same, exact = ours.fit("quad", control=zibrmix.QuadControl(25)), ours.fit()
                moves = (
                    np.abs(same.params - theirs[1:]) / same.bse
                    if len(theirs) > 1
                    else np.nan
                )
                differences = same.llf - theirs[0], exact.llf - theirs[0]
                found.append((name, family, *np.abs(differences), np.max(moves)))
    table = pd.DataFrame(found, columns=["data", "family", "same", "exact", "moves"])
    for family, own in table.groupby("family"):
        yield {
            "Family": f"`{family}`",
            "Taxa that `glmer` fits": f"{own['same'].count()} of {len(own)}",
            "llf at 25 nodes, median": f"{own['same'].median():.0e}",
            "Worst": f"{own['same'].max():.0e}",
            "Worst estimate, in SEs": f"{own['moves'].max():.3f}",
            "Default llf, median": f"{own['exact'].median():.0e}",
            "Its worst": f"{own['exact'].max():.0e}",
        }


def covers(rng, family):
    coefficients = {name.removeprefix("abundance_"): value for name, value in TRUTH.items()}
    rows = zibrmix.simulate_data(
        abundance=coefficients, family=family, sd_abundance=0.8, rng=rng
    )
    response = "cbind(y, trials - y)" if "trials" in rows else "y"
    limits = model(f"{response} ~ treat + time", rows, family=family).fit().conf_int()
    truth = TRUTH | {each.name: each.example for each in FAMILIES[family].parameters}
    truth = pd.Series(truth | {"sd_abundance_Intercept": 0.8})
    return truth[limits.index].between(limits[0], limits[1]).to_numpy()


def coverage_rows(arguments, n):
    families = [*OVERDISPERSED[:2], "poisson", "binomial", *OVERDISPERSED[2:]]
    for number, family in enumerate(families):
        rates = np.mean(
            replicate(covers, n, [arguments.seed, number], arguments, family=family), 0
        )
        texts = [f"{rate:.3f}" for rate in rates]
        row = dict(zip(["Intercept", "`treat`", "`time`"], texts, strict=False))
        precision = ", ".join(texts[3:-1])
        yield {"Family": f"`{family}`", **row, "Precision": precision, "SD": texts[-1]}


def speed_rows(arguments, n_taxa):
    """Time from the formula to the standard errors. R and we take turns, taxon by taxon."""
    families, found = [*arguments.families, *AMOUNTS], []
    pairs = [(R_FAMILIES.get(f, f), formula(f, " + (1 | subject)")) for f in families]
    for name in public_data.COUNTS:
        for rows in real_taxa(arguments.data, name, n_taxa):
            for family, (theirs,) in zip(
                families, in_r(rows, "glmmTMB", pairs), strict=True
            ):
                found.append((family, name, theirs / fit_seconds(rows, family)))
    table = pd.DataFrame(found, columns=["family", "data", "ratio"]).dropna()
    for family, own in table.groupby("family", sort=False):
        by_data = own.groupby("data", sort=False)["ratio"].agg(gmean)
        means = by_data.to_dict() | {"All": gmean(own["ratio"])}
        yield {"Family": f"`{family}`", **{k: f"{v:.0f}x" for k, v in means.items()}}


def fit_seconds(rows, family):
    return seconds(lambda: model(formula(family), rows, family=family).fit().bse, 5)


if __name__ == "__main__":
    tables = {
        "accuracy": (accuracy_rows, 20),
        "coverage": (coverage_rows, 500),
        "glmer": (glmer_rows, 5),
        "speed": (speed_rows, 5),
    }
    parser = make_parser(__doc__)
    parser.add_argument("--only", nargs="+", choices=tables, help="some of the tables")
    parser.add_argument("--families", nargs="+", default=OVERDISPERSED)
    parser.add_argument("--seed", type=int, default=1)
    arguments = start(parser, needs_data=True)
    if arguments.quick:
        public_data.COUNTS = {"Vincent": public_data.COUNTS["Vincent"]}
    for table in arguments.only or list(tables)[: 2 if arguments.quick else None]:
        make_rows, size = tables[table]
        rows = list(make_rows(arguments, 2 if arguments.quick else size))
        footnote = f"{hardware()}; glmmTMB {glmmtmb.version()}." if table == "speed" else ""
        report(f"counts_{table}", rows, arguments, footnote)
