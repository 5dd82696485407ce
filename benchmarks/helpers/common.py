"""Arguments, timing, replication and tables that the scripts share."""

import argparse
import os
import platform
import re
import subprocess
import time
import warnings
from pathlib import Path
from unittest import mock

import joblib
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import zibrmix
from zibrmix._core.sweeps import instruction_sets
from zibrmix.exceptions import ZIBRWarning

ROOT = Path(__file__).parents[2]
PEER_SCRIPTS = ROOT / "benchmarks" / "peers"
SETTINGS = {
    1: {"sd_presence": 3.2, "sd_abundance": 2.6},
    2: {"sd_presence": 0.7, "sd_abundance": 0.5},
}


def make_parser(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--quick", action="store_true", help="a small run, to check the script"
    )
    parser.add_argument("--write", action="store_true", help="replace the manual's tables")
    parser.add_argument("--jobs", type=int, default=-1)
    default = os.environ.get("ZIBRMIX_DATA", ROOT.parent / "shared" / "data")
    parser.add_argument(
        "--data", type=Path, default=default, help="the folder of public data"
    )
    return parser


def start(parser, needs_data=False):
    """Read the arguments of a parser or a description, and hold BLAS to one thread."""
    parser = make_parser(parser) if isinstance(parser, str) else parser
    arguments = parser.parse_args()
    if arguments.quick and arguments.write:
        parser.error("a quick run is too small for the manual")
    if needs_data and not arguments.data.is_dir():
        parser.error("name the folder of public data in --data; see docs/validation.md")
    threadpool_limits(1, "blas")
    warnings.simplefilter("ignore", ZIBRWarning)
    return arguments


def model(formula, data, **options):
    return zibrmix.ZIBRMixed.from_formula(formula, data, "subject", **options)


def quietly(function, *arguments, **options):
    """Call it without our warnings, which a worker process would show."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ZIBRWarning)
        return function(*arguments, **options)


def replicate(function, n, key, arguments, **options):
    """Call `function(rng, **options)` on n streams that `key` fixes."""
    streams = (np.random.default_rng([*key, i]) for i in range(n))
    calls = (joblib.delayed(quietly)(function, rng, **options) for rng in streams)
    return joblib.Parallel(arguments.jobs)(calls)


def seconds(call, repeats):
    """Return the median time of warm calls."""
    call()
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        call()
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def vector_sets():
    """Name the instruction sets to time, fastest first; the portable one only if alone."""
    return instruction_sets()[:0:-1] or instruction_sets()


def on_each_vector_set(call):
    found = []
    for name in vector_sets():
        with mock.patch.dict(os.environ, ZIBRMIX_SIMD=name):
            found.append(call())
    return found


def share(hits):
    """Write a proportion with its Monte Carlo error."""
    rate = np.mean(hits)
    return f"{rate:.3f} ({np.sqrt(rate * (1 - rate) / len(hits)):.3f})"


def with_error(values):
    return f"{np.mean(values):.3f} ({pd.Series(values).sem():.3f})"


def clustered_share(tests, level, column="pvalue_robust"):
    """Write the share rejected, with an error that allows for taxa sharing a study."""
    hits = tests[column] < level
    if hits.empty:
        return ""
    by_study = (hits - hits.mean()).groupby(tests["run"].to_numpy()).sum()
    return f"{hits.mean():.3f} ({np.linalg.norm(by_study) / len(hits):.3f})"


def hardware():
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return (
        f"{name[1] if name else platform.machine()}, {joblib.cpu_count()} cores, "
        f"{instruction_sets()[-1]} kernels, Python {platform.python_version()}"
    )


def report(name, rows, arguments, footnote=""):
    """Print a table, and with --write put it at its marker in the manual, or in a file."""
    table = pd.DataFrame(rows, dtype=object)  # so that counts beside blanks stay whole
    table = table.where(table.notna(), "")
    cells = [list(table.columns), ["---"] * table.shape[1], *table.to_numpy().tolist()]
    text = "\n".join(f"| {' | '.join(map(str, row))} |" for row in cells) + "\n"
    if footnote:
        text += f"\n{footnote}\n"
    print(f"{name}\n\n{text}", flush=True)
    if not arguments.write:
        return
    marker = f"<!-- table: {name} -->"
    for page in ROOT.glob("docs/*.md"):
        before, is_there, rest = page.read_text(encoding="utf-8").partition(marker)
        if is_there:
            after = rest[rest.index("<!-- end -->") :]
            page.write_text(f"{before}{marker}\n\n{text}\n{after}", encoding="utf-8")
            return
    markdown = r"`|\*\*|\\(?=\|)"
    table = table.astype(str).replace(markdown, "", regex=True)
    table.columns = table.columns.str.replace(markdown, "", regex=True)
    if footnote:
        table.loc[table.index[0], "Note"] = footnote
    table.to_csv(ROOT / "docs" / "tables" / f"{name}.csv", index=False)


def run_r(*arguments):
    """Return what Rscript prints, on one thread."""
    environment = {**os.environ, "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    try:
        return subprocess.run(
            ["Rscript", *map(str, arguments)],
            env=environment,
            capture_output=True,
            text=True,
            check=True,
        ).stdout
    except (FileNotFoundError, subprocess.CalledProcessError) as error:
        raise SystemExit(
            f"This needs R, glmmTMB and lme4: {getattr(error, 'stderr', error)}"
        ) from None
