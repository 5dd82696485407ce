"""Whole studies."""

from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests

import zibrmix
from tests.conftest import fit
from zibrmix.cli import main
from zibrmix.exceptions import DataError, SpecificationWarning, ZIBRError
from zibrmix.taxa import analysis, stages
from zibrmix.taxa import taxon as one_taxon

COUNTS, SHEET = zibrmix.datasets.load_example_study()
SHARES = (COUNTS / 100_000).iloc[:, :4]

NUMBERED = SHARES.assign(sample=range(101, 301))


def study(table=SHARES, sheet=SHEET, formula="~ treat + time", groups="subject", **options):
    return zibrmix.fit_taxa(formula, table, sheet, groups, **options)


@pytest.fixture(scope="module")
def plain():
    return study()


def test_each_row_is_that_of_a_single_fit(plain):
    assert list(plain.tests) == [
        *("taxon", "term", "part", "statistic", "df", "pvalue_lrt", "qvalue_lrt"),
        *("pvalue_robust", "qvalue_robust", "status"),
    ]
    single = fit("taxon02 ~ treat + time", SHEET.join(SHARES), method="saem")
    own = plain.tests[plain.tests["taxon"] == "taxon02"]
    assert_allclose(
        own[["statistic", "df", "pvalue_lrt"]],
        single.drop1()[["statistic", "df", "pvalue"]],
    )
    scores = single.score_test_terms()["pvalue"].drop("joint", level="part")
    effects = plain.effect_sizes.query("taxon == 'taxon02'").set_index(["term", "measure"])
    assert_allclose(effects["pvalue"][scores.index], scores)
    assert_allclose(plain.coefficients.query("taxon == 'taxon02'")["std_err"], single.bse)
    assert str(plain["taxon02"].summary()) == str(single.summary())
    assert plain["taxon02"].update(". ~ . - time").llf == single.update(". ~ . - time").llf
    for _, family in plain.tests.groupby(["term", "part"]):
        assert_allclose(
            family["qvalue_lrt"], multipletests(family["pvalue_lrt"], method="fdr_bh")[1]
        )


def test_the_summary_lists_the_true_discoveries(plain):
    assert set(plain.discoveries().query("part == 'joint'")["taxon"]) == {
        "taxon01",
        "taxon02",
        "taxon03",
    }
    summary = plain.summary()
    listed, notes = str(summary).split("Notes:")
    assert "taxon03" in listed and "taxon04" not in listed
    assert "No taxon is discovered for time. Nearest are" in notes
    assert "read as proportions" in " ".join(summary.notes) and "read as" not in notes


@pytest.mark.parametrize(
    ("table", "sheet"),
    [
        (SHARES.T, SHEET),
        (SHARES[::-1] * 100, SHEET),
        (SHARES.reset_index(), SHEET.reset_index()),
        (
            NUMBERED[::-1].reset_index(drop=True),
            SHEET.assign(sample=NUMBERED["sample"]).reset_index(drop=True),
        ),
        (
            SHARES.assign(name=SHARES.index)[::-1].reset_index(drop=True),
            SHEET.rename_axis("name").reset_index(),
        ),
        (SHARES.join(SHEET), SHEET),
        (
            SHARES.set_axis([f"X{i}.01" for i in range(200)]).T,
            SHEET.set_axis([f"{i}-01" for i in range(200)]),
        ),
        (SHARES.set_axis([f"{i:03}" for i in range(200)]), SHEET.assign(id=range(200))),
    ],
    ids=[
        "turned",
        "percentages",
        "names in columns",
        "numbers as names",
        "names last",
        "one tidy frame",
        "mangled by R",
        "zeros lost",
    ],
)
def test_orientations_scales_and_names(plain, table, sheet):
    pd.testing.assert_frame_equal(study(table, sheet).tests, plain.tests, rtol=1e-6)


@pytest.mark.parametrize(
    ("table", "sheet", "message"),
    [
        (SHARES.reset_index(drop=True), SHEET, "by their order"),
        (SHARES.assign(age=40), SHEET.assign(age=40), "'age', as metadata"),
        (SHARES.assign(Summe=SHARES.sum(axis=1)), SHEET, "'Summe', which is the total"),
    ],
)
def test_doubts_about_the_table_are_warned_of(plain, table, sheet, message):
    with pytest.warns(SpecificationWarning, match=message):
        pd.testing.assert_frame_equal(study(table, sheet).tests, plain.tests)


def test_counts_are_normalised_before_they_are_filtered(plain):
    table = COUNTS.iloc[:, :4].assign(rest=0, scarce=(np.arange(200) < 10) * 50_000)
    table["rest"] = 100_000 - table.sum(axis=1)
    with pytest.warns(SpecificationWarning, match="1 exact_ones"):
        result = study(table.mul(np.arange(1, 201), axis=0), rarefy=False, ones="error")
    assert result.scale == "counts" and result.taxa.at["scarce", "status"] == "filtered"
    assert_allclose(result.tests["statistic"][:24], plain.tests["statistic"], atol=1e-6)
    with pytest.raises(KeyError, match="prevalence"):
        result["scarce"]
    assert list(study(min_abundance=0.02, scale="proportions")) == list(
        SHARES.columns[SHARES.mean() >= 0.02]
    )


def test_lost_samples_are_recorded():
    sheet = SHEET.drop("sample001").assign(
        time=SHEET["time"].mask(SHEET.index == "sample004")
    )
    table = COUNTS.drop("sample002")[["taxon01", "other"]]
    table.loc["sample003"] = 0
    with pytest.warns(SpecificationWarning, match="Samples were left out"):
        result = study(table, sheet, groups=sheet["subject"].to_numpy(), ones="inflate")
    assert dict(result.left_out.to_numpy()) == {
        "sample001": "not in the metadata",
        "sample002": "not in the table",
        "sample003": "no reads",
        "sample004": "missing a covariate",
    }
    assert result["taxon01"].nobs == 196


def test_a_missing_value_costs_only_its_own_taxon():
    table = SHARES.copy()
    table.iloc[0, 0] = np.nan
    with pytest.warns(SpecificationWarning, match="If they mean zero"):
        result = study(table)
    assert [result[name].nobs for name in ("taxon01", "taxon02")] == [199, 200]


@pytest.mark.parametrize("formula", ["~ treat + baseline", "~ treat"])
def test_the_baseline_becomes_a_covariate(formula):
    result, rows = study(formula=formula, baseline="time == 0"), SHEET.join(SHARES)
    rows["baseline"] = rows.groupby("subject")["taxon03"].transform("first")
    expected = fit("taxon03 ~ treat + baseline", rows[rows["time"] > 0], method="saem")
    pd.testing.assert_series_equal(result["taxon03"].params, expected.params)


def test_troubled_taxa_get_a_status_and_their_valid_tests():
    y, treated, position = SHARES["taxon04"], SHEET["treat"] == 1, np.arange(200)
    table = pd.DataFrame(
        {
            "ok": y,
            "no_zeros": y + 0.001,
            "absent": 0 * y,
            "too_few_nonzero": y * (position % 40 == 1),
            "exact_ones": y.mask(position == 3, 1.0),
            "separation": y + 0.001 * treated,
            "level_never_present": y * treated,
            "not_converged": (y + 0.001) * (SHEET["subject"] % 2),
        }
    )
    with pytest.warns(SpecificationWarning) as caught:
        result = study(
            table, min_prevalence=0, scale="proportions", test="treat", ones="error"
        )
    assert len(caught) == 1
    assert list(result.taxa["status"]) == list(table)
    valid = (
        result.tests.dropna(subset="pvalue_lrt")
        .groupby("taxon")["part"]
        .agg(" ".join)
        .to_dict()
    )
    assert valid == {
        "ok": "presence abundance joint",
        "no_zeros": "abundance joint",
        "too_few_nonzero": "presence",
        "exact_ones": "presence",
        "separation": "presence abundance joint",
        "level_never_present": "presence joint",
        "not_converged": "abundance",
    }
    tests = result.tests.set_index(["taxon", "part"])
    assert tests.at[("separation", "presence"), "pvalue_robust"] < 1e-4
    assert tests.at[("not_converged", "joint"), "status"] == "not_converged"
    with pytest.raises(DataError, match="ones='inflate'"):
        result["exact_ones"]


def test_an_unexpected_error_does_not_sink_the_run(monkeypatch):
    real = one_taxon.run_fit

    def flaky(spec, *given, **named):
        return real(spec, *given, **named) if spec.response != "taxon02" else 1 / 0

    monkeypatch.setattr(one_taxon, "run_fit", flaky)
    with pytest.warns(SpecificationWarning, match="1 failed"):
        result = study()
    assert list(result.tests.groupby("taxon")["pvalue_lrt"].count()) == [6, 0, 6, 6]
    assert "ZeroDivisionError" in result.taxa.at["taxon02", "message"]


def in_order(result):
    return result.tests.sort_values("taxon", kind="stable", ignore_index=True)


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_jobs_backends_and_order_do_not_matter(plain, backend):
    with joblib.parallel_config(backend):
        result = study(SHARES.iloc[:, ::-1], n_jobs=2)
    pd.testing.assert_frame_equal(in_order(result), plain.tests, check_exact=True)


def test_a_dask_cluster_gives_the_same_numbers(plain, tmp_path, monkeypatch):
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        with joblib.parallel_config("dask", n_jobs=-1):
            pd.testing.assert_frame_equal(study().tests, plain.tests, check_exact=True)
        assert (
            sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())
            > 0
        )

        monkeypatch.chdir(tmp_path)
        SHARES.to_csv("table.csv")
        SHEET.to_csv("sheet.csv")
        arguments = (
            "taxa table.csv sheet.csv --formula ~treat+time --groups subject --out out "
            "--scheduler"
        )
        assert main([*arguments.split(), cluster.scheduler_address]) == 0
    assert_allclose(
        pd.read_csv("out/tests.tsv", sep="\t")["pvalue_lrt"],
        plain.tests["pvalue_lrt"],
        rtol=1e-6,
    )


def test_an_interrupted_run_resumes_and_never_mixes_inputs(plain, tmp_path, monkeypatch):
    seen = []

    def interrupted_once(own, name, *rest):
        seen.append(name)
        if len(seen) == 3:
            raise KeyboardInterrupt
        return analysis.analyse(own, name, *rest)

    monkeypatch.setattr(stages, "analyse", interrupted_once)
    with pytest.raises(KeyboardInterrupt):
        study(checkpoint=tmp_path)
    resumed = study(checkpoint=tmp_path)
    assert seen[3:] == ["taxon03", "taxon04"]
    pd.testing.assert_frame_equal(resumed.tests, plain.tests, check_exact=True)
    pd.testing.assert_frame_equal(
        resumed.coefficients, plain.coefficients, check_exact=True
    )
    changes = [
        {"table": SHARES * 0.99},
        {"sheet": SHEET.assign(time=SHEET["time"] ** 2)},
        {"rng": 1},
        {"test": "time"},
        {"re_cov": "full"},
    ]
    for change in changes:
        with pytest.raises(ZIBRError, match="different data"):
            study(checkpoint=tmp_path, **change)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"formula": "y ~ time"}, "leave out 'y'"),
        ({"formula": "~ tiem"}, "Did you mean 'time'"),
        ({"test": "tret"}, "Did you mean 'treat'"),
        ({"table": SHARES.rename(index=str.upper)}, "No sample of the metadata"),
        ({"table": pd.concat([SHARES, SHARES[:1]])}, "duplicate samples: 'sample001'"),
        ({"sheet": pd.concat([SHEET, SHEET[:1]])}, "duplicate samples: 'sample001'"),
        ({"table": SHARES - 0.5}, "for 'taxon01' in sample 'sample001'"),
        ({"table": SHARES.assign(note="x")}, "'x' for 'note'"),
        ({"table": COUNTS, "scale": "percentages"}, "too large for percentages"),
        (
            {"table": SHARES.set_axis(["k__B", "k__B|g__a", "k__B|g__b", "k__C"], axis=1)},
            "stacks several ranks",
        ),
        ({"baseline": "time == 9"}, "no samples"),
        ({"table": SHARES.assign(week=8)}, "proportions, except for 'week'"),
        (
            {"table": SHARES.reset_index(drop=True), "sample_column": "sample"},
            "No sample of",
        ),
        ({"table": "table.tsv"}, "read_table"),
        ({"min_prevalence": 10}, "between 0 and 1"),
        ({"details": "some"}, "details"),
    ],
)
def test_mistakes_stop_the_run_before_it_starts(options, message):
    with pytest.raises(ZIBRError, match=message):
        study(**options)


def test_the_ibd_study_finds_its_eleven_genera(shared, reference):
    tidy = pd.read_csv(shared / "ibd" / "tidy.csv")
    result = study(
        tidy[list(reference["ibd"])], tidy, "~ week + treatment", baseline="week == 0"
    )
    pvalues = [
        np.exp(exact["llf_without"]["treat"] - exact["llf"])
        for exact in reference["ibd"].values()
    ]
    expected = set(
        np.array(list(reference["ibd"]))[multipletests(pvalues, method="fdr_bh")[0]]
    )
    assert len(expected) == 11
    assert (
        set(
            result.discoveries(by="lrt").query("term == 'treatment' and part == 'joint'")[
                "taxon"
            ]
        )
        == expected
    )


def test_romeros_counts_give_the_reference_statistics(shared, reference):
    counts, sheet = (
        zibrmix.read_table(shared / "romero" / "counts.csv"),
        zibrmix.read_metadata(shared / "romero" / "samples.csv"),
    )
    formula = "~ I(GA_Days * (1 + 6 * pregnant)) + pregnant + Age"
    with pytest.warns(SpecificationWarning):
        result = study(
            counts,
            sheet,
            formula,
            "Subect_ID",
            test="pregnant",
            min_prevalence=0,
            rarefy=False,
        )
    joint = result.tests.query("part == 'joint'").set_index("taxon")
    assert len(joint) == 143 and not joint["status"].isin(["failed", ""]).any()
    for taxon, exact in reference["romero"].items():
        assert joint.at[taxon, "statistic"] == pytest.approx(
            2 * (exact["llf"] - exact["llf_without"]["pregnant"]), abs=0.03
        )


@pytest.mark.filterwarnings("ignore::zibrmix.exceptions.ZIBRWarning")
@pytest.mark.parametrize(
    "options", [{}, {"family": "negbin"}, {"baseline": "time == 0"}, {"pairwise": "treat"}]
)
def test_details_for_the_discoveries_alone_give_the_same_list(options, tmp_path):
    table, sheet = zibrmix.datasets.load_example_study()
    call = partial(
        zibrmix.fit_taxa, "~ treat + time", table, sheet, "subject", test="treat"
    )
    whole = call(**options)
    brief = call(details="discoveries", checkpoint=tmp_path / "kept", **options)
    pvalues = (np.log(each.tests["pvalue_robust"]) for each in (brief, whole))
    assert_allclose(*pvalues, atol=0.1)
    listed = set(brief.discoveries()["taxon"])
    assert listed == set(brief.coefficients["taxon"]) == set(whole.discoveries()["taxon"])
    assert (
        set(brief.taxa.query("status == 'not_listed'").index)
        == set(whole) - listed
        != set()
    )
    own, full = (
        each.effect_sizes.query("taxon in @listed", local_dict={"listed": listed})
        for each in (brief, whole)
    )
    assert_allclose(own[["estimate", "ci_lower"]], full[["estimate", "ci_lower"]])
    assert not (own["qvalue"] < full["qvalue"] - 1e-12).any()

    resumed = call(details="discoveries", checkpoint=tmp_path / "kept", **options)
    pd.testing.assert_frame_equal(resumed.tests, brief.tests)
    brief.save(tmp_path / "study.zibr")
    zibrmix.load(tmp_path / "study.zibr").write_report(tmp_path / "report.html", fdr=0.5)
