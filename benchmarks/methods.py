"""The time of every public method and command, on a small and a large real study."""

import contextlib
import io
import shlex
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np
import pandas as pd
from matplotlib import pyplot

import zibrmix
from benchmarks.helpers import public_data
from benchmarks.helpers.common import (
    PEER_SCRIPTS,
    hardware,
    make_parser,
    report,
    run_r,
    start,
)

FORMULA = "y ~ arm * time + site"
STUDY = "zibrmix.fit_taxa('~ arm * time', counts, d, 'subject', test='arm:time'"
LINDA = "linda(counts, d, '~ arm * time + (1 | subject)', feature.dat.type = 'count')"
FEW = STUDY.replace("counts", "shares.iloc[:, ::6]") + ", depth='depth'"
EACH_PART = "lapply(c('cond', 'zi'), function(part) {}(m, component = part))"
# Each call, and R's if it has one. The fits `m` and `m0` are new, so nothing is cached.
CALLS = {
    "m.model.fit()": "update(m)",
    "m.model.fit(reml=True)": "update(m, REML = TRUE)",
    "m.update(re_formula='1 + time')": (
        "update(m, . ~ . - (1 | subject) + (1 + time | subject), "
        "ziformula = ~ arm * time + site + (1 + time | subject))"
    ),
    "m.update(serial='time')": None,
    "m.model.loglike(m.params), m.model.hessian(m.params)": None,
    "str(m.summary())": None,
    "str(m.summary(effects=False))": "print(summary(m))",
    "m.summary_frame(), m.cov_params(), m.conf_int()": "list(vcov(m), confint(m))",
    "m.random_effects, m.random_effects_cov": "ranef(m)",
    "m.fittedvalues, m.resid_pearson": "residuals(m, 'pearson')",
    "m.conf_int(method='profile', params='abundance_time')": (
        "confint(m, 'time', method = 'uniroot')"
    ),
    "m.conf_int(method='score')": None,
    "m.bootstrap(20)": "for (y in simulate(m, 20)) update(m, data = replace(d, 'y', y))",
    "m.get_robustcov_results('jackknife').bse": None,
    "m.t_test('abundance_time = 0'), m.wald_test('presence_time = 0')": None,
    "m.wald_test_terms(type=2)": EACH_PART.format("car::Anova"),
    "m.wald_test_terms(type=3)": EACH_PART.format("joint_tests"),
    "m.drop1()": "drop1(m, test = 'Chisq')",
    "m.compare_lr_test(m0)": "anova(m0, m)",
    "m.score_test_terms()": None,
    "m.effect_sizes()": None,
    "m.effect_sizes([], pairwise='arm | time')": None,
    "m.t_test_pairwise('site')": "pairs(emmeans(m, 'site'))",
    "m.marginal_means('site', type='response', letters=True, method='tukey')": (
        "summary(pairs(emmeans(m, 'site', type = 'response')))"
    ),
    "m.marginal_trends('time', 'arm')": "summary(emtrends(m, 'arm', 'time'))",
    "m.get_margeff()": None,
    "m.predict(d)": "predict(m, d, type = 'response')",
    "m.get_prediction(d, effects='subject').summary_frame()": (
        "predict(m, d, type = 'response', se.fit = TRUE)"
    ),
    "m.r2(), m.icc(), m.vif()": None,
    "m.simulate(250)": "simulate(m, 250)",
    "m.quantile_residuals()": None,
    "m.check_residuals(time='time')": None,
    "m.get_influence()": None,
    "zibrmix.compare(m0, m)": None,
    "zibrmix.compare(m0, m, cv=10)": None,
    "m0.dredge().average()": "model.avg(dredge(m0))",
    "zibrmix.ModelSet([m0, m]).write_report('set.html')": None,
    "m.plot_fit('time', by='arm')": None,
    "m.plot_effects('arm | time')": None,
    "m.plot_coefficients(), m.plot_random_effects(), m.plot_trace()": None,
    "m.plot_residuals(), m.plot_autocorrelation('time')": None,
    "m.write_report('fit.html')": None,
    "m.save('fit.zibr'), zibrmix.load('fit.zibr')": "{saveRDS(m, 'm'); readRDS('m')}",
    "zibrmix.read_table('counts.csv'), zibrmix.read_metadata('samples.csv')": (
        "list(read.csv('counts.csv'), read.csv('samples.csv'))"
    ),
    f"{STUDY})": LINDA,
    f"{STUDY}, details='discoveries')": LINDA,
    f"{FEW})": None,
    f"{FEW}, serial='time')": None,
    f"{STUDY}, reference='median')": None,
    f"(study := {STUDY}, pairwise='arm | time'))": None,
    "str(study.summary()), study.discoveries()": None,
    "study.plot_fit(taxon), study.plot_effects(taxon)": None,
    "study.write_report('study.html')": None,
    "study.save('study.zibr'), zibrmix.load('study.zibr')": None,
    "(plan := zibrmix.plan_study(counts, d, 'subject', fold_change=0.5, n_subjects=20, "
    "n_visits=3, n_sim=20))": None,
    "plan.sample_size(), plan.plot(), plan.write_report('plan.html')": None,
}
COMMANDS = [
    f"fit samples.csv --formula '{FORMULA}' --groups subject --report fit.html",
    "taxa counts.csv samples.csv --formula '~ arm * time' --groups subject --test arm:time "
    "--out results",
    "plan counts.csv samples.csv --groups subject --fold-change 0.5 --n-subjects 20 "
    "--n-visits 3 --n-sim 20 --out plan",
]


def turnbaugh(folder):
    counts = pd.read_csv(folder / "turnbaugh" / "counts.csv", index_col=0)
    sheet = pd.read_csv(folder / "turnbaugh" / "samples.csv", index_col=0)
    samples = pd.DataFrame(
        {"subject": sheet["mouseID"], "arm": sheet["status"], "time": sheet["relativeTime"]}
    )
    return counts, samples


def digiulio(folder):
    counts, samples = public_data.counts(folder, "DiGiulio")
    samples = public_data.with_random_arm(samples, 0.5, np.random.default_rng(2))
    return counts, samples.assign(time=samples.groupby("subject")["time"].rank())


def prepared(counts, samples):
    """Return the taxa in a tenth of the samples, and rows for the one nearest to half."""
    counts = counts.loc[:, (counts > 0).mean() >= 0.1]
    taxon = ((counts > 0).mean() - 0.5).abs().idxmin()
    shares = counts.div(counts.sum(axis=1), axis=0)
    rows = samples.assign(
        y=shares[taxon],
        depth=counts.sum(axis=1),
        arm=samples["arm"].map({0: "control", 1: "treated"}),
        site=np.take(["a", "b", "c"], pd.factorize(samples["subject"])[0] % 3),
    )
    return {
        "counts": counts,
        "shares": shares,
        "d": rows,
        "taxon": taxon,
        "zibrmix": zibrmix,
    }


def python_seconds(call, scope):
    """Return the time of a call, and of a second one if the first was short."""
    for _ in range(2):
        scope["m"] = zibrmix.ZIBRMixed.from_formula(FORMULA, scope["d"], "subject").fit()
        scope["m0"] = scope["m"].update(". ~ . - site")
        began = time.perf_counter()
        with contextlib.redirect_stderr(io.StringIO()):
            eval(call, scope)
        taken = time.perf_counter() - began
        pyplot.close("all")
        if taken > 2:
            break
    print(f"{taken:8.3f} {call}", file=sys.stderr)
    return taken


def command_seconds(command):
    began = time.perf_counter()
    line = [sys.executable, "-m", "zibrmix", *shlex.split(command)]
    subprocess.run(line, check=True, capture_output=True)
    return time.perf_counter() - began


def time_all(scope, calls, commands, with_r):
    """Return our seconds and R's for each call, from a folder that has the data."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        scope["d"].to_csv("samples.csv", index_label="sample")
        scope["counts"].to_csv("counts.csv", index_label="sample")
        ours = {call: python_seconds(call, scope) for call in calls}
        ours |= {f"zibrmix {command}": command_seconds(command) for command in commands}
        peers = {call: CALLS[call] for call in calls if with_r and CALLS[call]}
        script = PEER_SCRIPTS / "methods.R", "samples.csv", "counts.csv"
        theirs = run_r(*script, *peers.values()).split() if peers else []
    return pd.Series(ours), pd.Series(theirs, list(peers)).astype(float)


def pairs_row(n_levels):
    """Time all the pairs of a factor, for four simulated subjects a level."""
    rows = zibrmix.simulate_data(4 * n_levels, 5, rng=1)
    rows["site"] = (rows["subject"] % n_levels).map("site{}".format)
    fit = zibrmix.ZIBRMixed.from_formula("y ~ site", rows, "subject").fit()
    calls = {
        "Wald": lambda: fit.t_test_pairwise("site"),
        "Tukey": lambda: fit.marginal_means("site", pairwise=True, method="tukey"),
        "Score intervals": lambda: fit.effect_sizes([], pairwise="site"),
    }
    row = {"Levels": n_levels, "Pairs": (n_pairs := n_levels * (n_levels - 1) // 2)}
    for name, call in calls.items():
        began = time.perf_counter()
        call()
        row[f"{name}, ms a pair"] = f"{1e3 * (time.perf_counter() - began) / n_pairs:.1f}"
    return row


if __name__ == "__main__":
    parser = make_parser(__doc__)
    parser.add_argument("--only", choices=["calls", "pairs"])
    arguments = start(parser, needs_data=True)
    warnings.simplefilter("ignore")
    if arguments.only != "pairs":
        studies = {"Small": turnbaugh} | ({} if arguments.quick else {"Large": digiulio})
        calls = [call for call in CALLS if call[0] == "m" or not arguments.quick]
        table = {}
        for name, read in studies.items():
            scope = prepared(*read(arguments.data.resolve()))
            commands = COMMANDS[: 1 if arguments.quick else None]
            ours, theirs = time_all(scope, calls, commands, with_r=not arguments.quick)
            table[f"{name}: seconds"] = ours.map("{:.3f}".format)
            ratios = (theirs / ours).dropna()
            table[f"{name}: times faster than R"] = ratios.map("{:.1f}".format)
        rows = pd.DataFrame(table, ours.index).rename_axis("Call").reset_index()
        report("methods", rows, arguments, f"{hardware()}.")
    if arguments.only != "calls":
        sizes = (3, 4) if arguments.quick else (6, 12, 25, 50)
        report("pairs", [pairs_row(n_levels) for n_levels in sizes], arguments)
