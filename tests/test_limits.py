"""Limits on size, other processes and threads, and text that must stay text."""

import csv
import io
import os
import stat
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import zibrmix
from tests.conftest import fit, model
from tests.test_package import python
from zibrmix._files import replacing
from zibrmix.exceptions import ZIBRError
from zibrmix.inference import parallel

LETTERS = list("abcdefghijklmn")


@pytest.fixture(scope="module")
def wide():
    rng, rows = np.random.default_rng(0), np.arange(120_000)
    columns = {name: rng.random(len(rows), np.float32) for name in [*LETTERS, "y"]}
    labels = {"name": rows.astype(str), "p": rows % 900, "q": rows // 7 % 800}
    return pd.DataFrame({**columns, **labels, "subject": rows // 4})


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("a + " * 20_000 + "a", "characters"),
        ("(" * 41 + "a" + ")" * 41, "nested more than 40"),
        ("I(" + "-" * 20_000 + "a)", "too involved"),
        (f"({' + '.join(LETTERS)})^8", r"\)\^8' expands to more than 2,000 terms"),
        (" * ".join(LETTERS), "more than 2,000 terms"),
        (":".join(LETTERS), "a:b:c.* has 14 variables"),
        ("name", "name has 120,000 levels"),
        ("factor(p):factor(q)", r"With factor\(p\):factor\(q\), a design has"),
        ("factor(p) * a", r"With factor\(p\):a, .* cells"),
        ("factor(p)", r"widest term is factor\(p\)"),
        ("ns(a, df=100000)", r"With ns\(a, df=100000\)"),
        ("poly(a, 5000)", r"With poly\(a, 5000\)"),
    ],
    ids=range(12),
)
def test_input_past_a_limit_is_refused_before_memory_is_taken(wide, terms, message):
    tracemalloc.start()
    with pytest.raises(ZIBRError, match=message):
        model(f"y ~ {terms}", wide)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6


def test_a_sum_of_400_covariates_still_works():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.random((1500, 400))).add_prefix("x")
    terms = " + ".join(rows)
    rows = rows.join(zibrmix.simulate_data(30, 50, presence={"Intercept": 3}))
    assert len(fit(f"y ~ {terms} | 1", rows, family="logitnormal").fe_params) == 402


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_fits_after_its_parent_used_threads():
    finished = python(
        "import multiprocessing as m, zibrmix as z\n"
        "model = z.ZIBRMixed.from_formula('y ~ time', z.simulate_data(), 'subject')\n"
        "model.fit(n_jobs=2)\n"
        "child = m.get_context('fork').Process(target=model.fit, kwargs={'n_jobs': 2})\n"
        "child.start(); child.join(60); print(child.exitcode); child.kill()"
    )
    assert finished.stdout.strip() == "0"


def test_fits_from_several_threads_leave_the_thread_counts_alone(data):
    results = fit("y ~ 1", data)
    with threadpool_limits(2):
        before = threadpool_info()
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(results.bootstrap, [1, 4, 2, 6, 3, 1]))
            list(pool.map(lambda n: model("y ~ time", data).fit(n_jobs=n), [2, 1, 2]))
        assert threadpool_info() == before


def test_slow_refits_show_progress_on_a_terminal_only(data, monkeypatch):
    monkeypatch.setattr(parallel, "_SECONDS_BEFORE_A_BAR", 0)
    for is_terminal in (True, False):
        screen, results = io.StringIO(), fit("y ~ treat", data)
        screen.isatty = lambda answer=is_terminal: answer
        monkeypatch.setattr(sys, "stderr", screen)
        results.conf_int(method="profile", params="phi")
        results.drop1()
        results.get_influence()
        shown = [name in screen.getvalue() for name in ("Profiles", "Refits", "Jackknife")]
        assert shown == [is_terminal] * 3


@pytest.mark.parametrize("breaker", ["\r", "\n", "\r\n", "\x1b[2J", "\u2028"])
def test_a_name_cannot_break_out_of_its_cell(data, breaker):
    name = f"west{breaker}=1+1"
    summary = fit("y ~ site", data.replace({"west": name})).summary()
    rows = list(csv.reader(io.StringIO(summary.as_csv(), newline="")))
    assert len(set(map(len, rows))) == 1 and f"site[T.{name}]" in [row[0] for row in rows]
    for text in (summary.as_text(), summary.as_markdown(), summary.as_latex()):
        assert f"west{breaker}" not in text


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_private_file_is_replaced_by_one_that_was_never_public(tmp_path):
    (path := tmp_path / "fit.zibr").touch(0o640)
    with replacing(path) as temporary:
        temporary.write_text("private")
        assert stat.S_IMODE(temporary.stat().st_mode) == 0o600
    assert stat.S_IMODE(path.stat().st_mode) == 0o640
