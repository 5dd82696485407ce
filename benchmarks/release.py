"""How many times faster whole studies and plans are than in another checkout."""

import functools
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import zibrmix
from benchmarks.helpers import public_data
from benchmarks.helpers.common import ROOT, hardware, make_parser, report, start

N_TAXA = 40


def resampled(folder, name, n_subjects, n_visits, seed):
    """Return shares and a sheet, in which a subject is a run of real samples.

    A tenth of the taxa are thinned 30-fold in one arm.
    """
    counts, rng = public_data.counts(folder, name)[0], np.random.default_rng(seed)
    firsts = rng.choice(len(counts) - n_visits, n_subjects)
    counts = counts.iloc[(firsts[:, None] + np.arange(n_visits)).ravel()]
    subject = np.arange(n_subjects).repeat(n_visits)
    sheet = pd.DataFrame(
        {
            "subject": subject,
            "cage": subject // 4,
            "arm": subject // 4 % 2,
            "time": np.tile(np.arange(n_visits), n_subjects),
            "depth": counts.sum(axis=1).to_numpy(),
        },
        [f"sample{number}" for number in range(len(subject))],
    )
    common = counts.columns[(counts > 0).mean() > 0.2]
    counts = counts[rng.permutation(common)[:N_TAXA]].set_axis(sheet.index)
    for taxon in counts.mean().nlargest(counts.shape[1] // 10).index:
        kept = np.where(sheet["arm"], 1 / 30, 1)
        counts[taxon] = rng.binomial(counts[taxon].astype(int), kept)
    return counts.div(sheet["depth"], axis=0), sheet


def study(folder, seed, shape, formula="~ arm + time", groups="subject", **options):
    table, sheet = resampled(folder, *shape, seed)
    options |= {"scale": "proportions", "depth": "depth", "rarefy": False, "not_taxa": []}
    if zibrmix.__version__ < "0.5":
        options.pop("details", None)
    return lambda: zibrmix.fit_taxa(formula, table, sheet, groups, **options)


def plan(folder, seed):
    counts, sheet = public_data.counts(folder, "Romero")
    sizes = {"fold_change": [2, 4], "n_subjects": 40, "n_visits": 5, "n_sim": 5}
    return lambda: zibrmix.plan_study(counts, sheet, "subject", rng=seed, **sizes)


SHAPES = {50: ("Zhou", 12, 4), 300: ("Zhou", 60, 5), 1000: ("DiGiulio", 100, 10)}
CASES = {
    **{f"{n:,} samples": functools.partial(study, shape=s) for n, s in SHAPES.items()},
    **{
        f'{n:,} samples, `details="discoveries"`': functools.partial(
            study, shape=s, details="discoveries"
        )
        for n, s in SHAPES.items()
    },
    "Curves at 12 times": functools.partial(
        study,
        shape=("DiGiulio", 24, 12),
        formula="~ arm * ns(time, df=3)",
        pairwise="arm | time",
    ),
    "Mice in cages": functools.partial(study, shape=("Zhou", 48, 4), groups="cage/subject"),
    "A plan": plan,
}


def serve(arguments):
    """Answer each line of input, a case's name, with its seconds."""
    CASES["50 samples"](arguments.data, arguments.seed)()
    for line in sys.stdin:
        call = CASES[line.strip()](arguments.data, arguments.seed)
        began = time.process_time()
        call()
        print(time.process_time() - began, flush=True)


def server(checkout, folder):
    """Start this script on a checkout's package, and return what asks it for seconds."""
    command = [sys.executable, "-P", __file__, "--serve", *sys.argv[1:]]
    folder.mkdir()  # for the package alone, or the checkout's benchmarks would hide these
    (folder / "zibrmix").symlink_to(checkout.resolve() / "zibrmix")
    code = os.pathsep.join(map(str, [folder, ROOT]))
    process = subprocess.Popen(
        command,
        env=os.environ | {"PYTHONPATH": code},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )

    def seconds(case):
        print(case, file=process.stdin, flush=True)
        return float(process.stdout.readline())

    return seconds


if __name__ == "__main__":
    parser = make_parser(__doc__)
    parser.add_argument(
        "checkout", type=Path, help="of the release, with its kernels built"
    )
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--serve", action="store_true", help="for the script's own use")
    arguments = start(parser, needs_data=True)
    if arguments.serve:
        serve(arguments)
        sys.exit()
    links = tempfile.TemporaryDirectory()
    checkouts = {"theirs": arguments.checkout, "ours": ROOT}
    servers = [server(each, Path(links.name, name)) for name, each in checkouts.items()]
    rows = []
    for case in CASES:
        turns = [
            [each(case) for each in servers] for _ in range(1 if arguments.quick else 3)
        ]
        theirs, ours = np.min(turns, axis=0)
        rows.append(
            {"Case": case, "Seconds": f"{ours:.2f}", "Times faster": f"{theirs / ours:.1f}"}
        )
    report("release", rows, arguments, f"{hardware()}.")
