"""Any input gives a result or one of our own errors. ZIBRMIX_EXAMPLES runs more of them."""

import json
import os
import warnings
import zipfile
from collections import Counter
from contextlib import contextmanager, suppress

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

import zibrmix
from tests.conftest import FIXTURES, fit, model
from zibrmix.exceptions import ZIBRError

DATA = zibrmix.datasets.load_example().iloc[:40]
many = settings(
    max_examples=int(os.environ.get("ZIBRMIX_EXAMPLES", 150)),
    suppress_health_check=list(HealthCheck),
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "file"


ATTEMPTS = Counter()


@pytest.fixture(autouse=True)
def some_input_is_accepted():
    ATTEMPTS.clear()
    yield
    assert ATTEMPTS["accepted"] or not ATTEMPTS["made"], "all input was refused"


@contextmanager
def result_or_our_error():
    ATTEMPTS["made"] += 1
    with warnings.catch_warnings(), suppress(ZIBRError):
        warnings.simplefilter("ignore")
        yield
        ATTEMPTS["accepted"] += 1


NAMES = ["time", "site", "age", "treat", "subject", "y", ".", "0", "1", "2", "`a b`", "'x'"]
CALLS = [
    "",
    "I",
    "C",
    "factor",
    "ns",
    "bs",
    "poly",
    "log",
    "offset",
    "scale",
    "c",
    "relevel",
    "max",
]
OPERATORS = [*"+-*:/^|~,=<&", "||", "%in%", "**"]
EXPRESSIONS = st.recursive(
    st.sampled_from(NAMES),
    lambda inner: (
        st.builds("{}({})".format, st.sampled_from(CALLS), inner)
        | st.builds("{} {} {}".format, inner, st.sampled_from(["+"] * 5 + OPERATORS), inner)
    ),
    max_leaves=7,
)
NOISE = st.lists(st.sampled_from([*NAMES, *CALLS, *OPERATORS, *"()[]{}`'\"\\ \n\0#é"])).map(
    "".join
)


@many
@given(EXPRESSIONS | NOISE | st.text(), st.sampled_from(["subject", None]))
@example("c(time, 0)", "subject")
@example("``1", "subject")
@example("I(time & C(time))", "subject")
@example("C(poly(time))", "subject")
@example("relevel(time, time)", "subject")
def test_any_formula(terms, groups):
    with result_or_our_error():
        assert np.isfinite(model(f"y ~ {terms}", DATA, groups).exog).all()


@many
@given(st.lists(st.sampled_from(["time", "age"]), min_size=1, unique=True))
def test_any_sum_of_columns_is_accepted(names):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        exog = model(f"y ~ {' + '.join(names)}", DATA).exog
    np.testing.assert_array_equal(exog, np.c_[np.ones(len(DATA)), DATA[names]])


TABLES = [
    b"sample,a,b\ns1,1,2\ns2,0,5\n",
    b"# Constructed from biom file\n#OTU ID\ts1\ts2\ttaxonomy\no1\t1.0\t2.0\tk__A; p__B\n",
    b'id;date;x\r\n"s 1";01/02/2020;1,5\r\ns2;13/02/2020;NA\r\n',
    b"clade_name\ts1\nk__A\t100\nk__A|p__B\t100\n",
    b"label\tGroup\tnumOtus\tOtu1\n0.03\ts1\t1\t4\n",
    json.dumps(
        {"format": "Biological Observation Matrix 1.0.0", "type": "OTU table", "id": None}
        | {
            "rows": [{"id": "o", "metadata": None}],
            "columns": [{"id": "s", "metadata": None}],
        }
        | {
            "matrix_type": "dense",
            "matrix_element_type": "int",
            "shape": [1, 1],
            "data": [[2]],
        }
    ).encode(),
]
MAGIC = [
    b"PK\x03\x04",
    b"\x1f\x8b\x08",
    b"BZh9",
    b"\xfd7zXZ\0",
    b"\x89HDF\r\n\x1a\n",
    b"PAR1",
    b"RDX3\nX\n",
    b"X\n\0\0\0\3",
    b"$FL2",
    b"<stata_dta>",
    b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1",
    b"\xff\xfe",
]
PIECES = st.binary(max_size=4) | st.sampled_from([bytes([c]) for c in b',;\t\n\r"#|.-0e '])


@st.composite
def damaged(draw, originals):
    content = draw(st.sampled_from(originals))
    for _ in range(draw(st.integers(0, 4))):
        first = draw(st.integers(0, len(content)))
        content = (
            content[:first] + draw(PIECES) + content[first + draw(st.integers(0, 6)) :]
        )
    return content


@many
@given(
    damaged(TABLES) | st.builds(bytes.__add__, st.sampled_from([b"", *MAGIC]), st.binary())
)
def test_any_file(path, content):
    path.write_bytes(content)
    for read in (zibrmix.read_table, zibrmix.read_metadata):
        with result_or_our_error():
            assert isinstance(read(path), pd.DataFrame)


@many
@given(
    st.lists(st.tuples(*[st.integers(1, 10**6)] * 3), min_size=2, max_size=6),
    st.sampled_from([",", ";", "\t"]),
    st.sampled_from(["\n", "\r\n"]),
)
def test_any_sound_file_is_read_as_written(path, rows, separator, ending):
    lines = [["sample", *"abc"], *([f"s{i}", *map(str, r)] for i, r in enumerate(rows))]
    path.write_bytes("".join(separator.join(line) + ending for line in lines).encode())
    for read in (zibrmix.read_table, zibrmix.read_metadata):
        np.testing.assert_array_equal(read(path)[[*"abc"]], rows)


def places(value, trail=()):
    yield trail
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield from places(value[key], (*trail, key))


SAVED = ["format_1.zibr", "format_2.zibr", "format_2_no_data.zibr", "format_2_study.zibr"]
VALUES = st.sampled_from(
    [
        None,
        -1,
        0,
        10**12,
        1.5,
        "",
        "x",
        [],
        {},
        True,
        {"$array": 0},
        {"$module": "os"},
        {"$x": 1},
    ]
)


@many
@given(st.sampled_from(SAVED), st.integers(0), VALUES, st.data())
def test_any_saved_file(path, name, number, value, data):
    with zipfile.ZipFile(FIXTURES / name) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    manifest = parent = json.loads(members["fit.json"])
    trails = list(places(manifest))[1:]
    *way, last = trails[number * 7919 % len(trails)]
    for key in way:
        parent = parent[key]
    parent[last] = value
    members["fit.json"] = json.dumps(manifest).encode()
    if data.draw(st.booleans()):
        member = data.draw(st.sampled_from(sorted(members)))
        members[member] = data.draw(damaged([members[member]]))
    with zipfile.ZipFile(path, "w") as archive:
        for member, content in members.items():
            archive.writestr(member, content)
    with result_or_our_error():
        assert zibrmix.load(path, trusted=False).notes is not None


@pytest.mark.parametrize("name", SAVED)
def test_the_saved_files_load_before_they_are_damaged(name):
    assert (
        "abundance" in str(zibrmix.load(FIXTURES / name, trusted=False).summary()).lower()
    )


ZONES = ["UTC", "Europe/Paris", "+05:30", tz.tzoffset("X", 7200)]
with suppress(AttributeError):  # pandas 2 cannot use the zone files of dateutil 3 or later
    ZONES.append(pd.Timestamp("2021", tz="dateutil/America/New_York").tz)
SCALARS = [
    *(st.integers(), st.text(), st.floats(), st.booleans(), st.binary(), st.uuids()),
    *(st.decimals(allow_nan=False), st.dates(), st.datetimes(), st.none()),
    st.timedeltas(pd.Timedelta(days=-9999), pd.Timedelta(days=9999)),
    st.times().map(lambda time: time.replace(fold=0)),
    st.tuples(st.integers(), st.text()),
]
N_ROWS = len(DATA)
INDEXES = st.one_of(
    *(st.lists(kind, min_size=1, max_size=5) for kind in [*SCALARS, st.one_of(SCALARS)])
).map(
    lambda labels: pd.Index((labels * N_ROWS)[:N_ROWS], tupleize_cols=False)
) | st.sampled_from(
    [
        *(pd.date_range("2021-03-01", periods=N_ROWS, tz=zone) for zone in [None, *ZONES]),
        *(
            pd.Index(range(N_ROWS), dtype)
            for dtype in ("Int64", "uint8", "string", object, "category")
        ),
        pd.period_range("2021-01", periods=N_ROWS, freq="M"),
        pd.interval_range(0, N_ROWS),
        pd.timedelta_range("1D", periods=N_ROWS),
        pd.cut(np.arange(N_ROWS), 5).astype(object),
        pd.CategoricalIndex(pd.cut(np.arange(N_ROWS), 5)),
    ]
)


@settings(many, max_examples=many.max_examples // 2)
@given(
    st.lists(INDEXES, min_size=1, max_size=2),
    INDEXES,
    st.none() | st.integers() | st.text(),
)
def test_whatever_is_saved_loads_equal(path, levels, labels, name):
    index = pd.Index(levels[0], name=name, tupleize_cols=False)
    with suppress(TypeError):  # pandas cannot sort every mixture of labels
        index = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else index
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            results = fit(
                "y ~ 1 | 1",
                DATA.set_axis(index),
                np.asarray(labels, dtype=object),
                re_formula="0",
            )
        except ZIBRError:
            results = fit("y ~ 1 | 1", DATA.set_axis(index), re_formula="0")
    results.save(path)
    loaded = zibrmix.load(path)
    for part in ("fittedvalues", "random_effects"):
        found, expected = getattr(loaded, part).index, getattr(results, part).index
        assert found.names == expected.names
        if getattr(expected, "tz", None):  # pandas 2.1 tells equal offsets apart by class
            assert found.tz_convert("UTC").equals(expected.tz_convert("UTC"))
        else:
            assert found.equals(expected)
        for level in range(expected.nlevels):
            texts = (map(str, index.get_level_values(level)) for index in (found, expected))
            assert list(next(texts)) == list(next(texts))
