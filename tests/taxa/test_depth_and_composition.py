"""Studies in which depth, or a bloom, moves every taxon."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import zibrmix
from zibrmix.cli import main
from zibrmix.exceptions import DataError, SpecificationWarning, ZIBRError
from zibrmix.taxa.rarefying import draw_reads

pytestmark = pytest.mark.filterwarnings("ignore:Some taxa have a status")

SUBJECT = np.arange(36).repeat(5)
SHEET = pd.DataFrame(
    {"subject": SUBJECT, "arm": SUBJECT % 2}, [f"s{i}" for i in range(len(SUBJECT))]
)
ARM = SHEET["arm"].to_numpy()


def sequence(depth, growth=1.0, level=-7.0, seed=0):
    """Return counts of 16 rare taxa, the first of which the arm raises, and of the rest."""
    rng = np.random.default_rng(seed)
    logs = level + rng.normal(0, 0.4, (36, 16))[SUBJECT] + rng.normal(0, 0.7, (180, 16))
    logs[:, 0] += 1.5 * ARM
    amounts = np.c_[np.exp(logs), growth**ARM]
    reads = (depth * rng.uniform(0.8, 1.25, 180)).astype(int)
    counts = rng.multinomial(reads, amounts / amounts.sum(axis=1, keepdims=True))
    return pd.DataFrame(counts, SHEET.index, [*(f"t{j}" for j in range(16)), "rest"])


def study(table, sheet=SHEET, **options):
    options = {"family": "logitnormal", "method": "quad", "ones": "inflate", **options}
    return zibrmix.fit_taxa("~ arm", table, sheet, "subject", **options)


def found(results):
    return set(results.discoveries().query("part == 'joint'")["taxon"]) - {"rest"}


SHALLOW = sequence(np.where(ARM, 1000, 4000))


@pytest.fixture(scope="module")
def mended():
    with pytest.warns(SpecificationWarning, match=r"differs with arm \(4.0-fold.*cost"):
        return study(SHALLOW)


def test_a_shallow_arm_is_rarefied_and_the_cost_is_told(mended):
    assert len(found(study(SHALLOW, rarefy=False))) > 12
    assert found(mended) == {"t0"}
    totals = SHALLOW.sum(axis=1)
    cost = f"to {totals.min():,} reads, which cost {(totals - totals.min()).sum():,} reads"
    assert any(cost in note for note in mended.summary().notes)


@pytest.mark.filterwarnings("ignore:Read depth differs")
def test_rarefying_follows_the_seed_whatever_the_order_or_scale(mended):
    def tests(results):
        effects = results.effect_sizes.query("measure != 'overall'")
        return effects.set_index(["taxon", "measure"])["pvalue"].loc[["t3", "t1"]]

    totals = SHALLOW.sum(axis=1)
    shares = SHALLOW.div(totals, axis=0)[["t3", "t1"]]
    for depth in ("reads", totals[::-1], totals.to_numpy()):
        other = study(shares, SHEET.assign(reads=totals), depth=depth)
        assert_allclose(tests(other), tests(mended))
    assert not np.allclose(tests(study(shares, depth=totals, rng=1)), tests(mended))


def test_equal_depths_are_left_alone_unless_asked():
    table = sequence(3000).iloc[:, -3:]
    table.iloc[0] = [1, 1, 5]
    pd.testing.assert_frame_equal(study(table).tests, study(table, rarefy=False).tests)
    for rarefy in (True, 2000):
        with pytest.warns(SpecificationWarning, match="1 too few reads to rarefy"):
            results = study(table, rarefy=rarefy)
        assert results.left_out["sample"].tolist() == ["s0"]
    reads = results["t15"].model.endog * 2000
    assert_allclose(reads, reads.round())


def test_rarefying_draws_reads_without_replacement():
    depths = np.full(20_000, 40.0)
    drawn = draw_reads(0.3 * depths, depths, depths / 4, 0)
    assert_allclose(
        [drawn.mean(), drawn.var()], stats.hypergeom(40, 12, 10).stats(), rtol=0.03
    )


@pytest.mark.filterwarnings("ignore:Read depth")
@pytest.mark.parametrize("reference", ["median", "t5"])
@pytest.mark.parametrize(
    "depth", [np.where(ARM, 12_000, 3000), 8000], ids=["added", "fixed"]
)
def test_a_reference_allows_for_a_bloom(reference, depth):
    table = sequence(depth, growth=4.0, level=-6.5)
    plain = study(table, rarefy=False)
    assert len(found(plain)) > 12
    assert any("reference='median'" in note for note in plain.summary().notes)
    results = study(table, reference=reference)
    tests = results.tests.set_index(["taxon", "part"])["pvalue_robust"]
    assert tests["t0", "abundance"] < 0.01 and len(found(results) - {"t0"}) <= 1
    assert any("are against the logit-normal effect" in note for note in results.notes)


def test_against_one_taxon_the_test_is_that_of_the_log_ratio():
    table = sequence(1e7, growth=4.0)
    results = study(table, reference="t5", rarefy=False)
    tests = results.tests.query("part == 'abundance'").set_index("taxon")["pvalue_robust"]
    ratios = np.log(table.div(table["t5"], axis=0)).groupby(SUBJECT).mean().iloc[:, 1:5]
    expected = stats.ttest_ind(ratios[::2], ratios[1::2]).pvalue
    assert_allclose(tests[ratios.columns], expected, rtol=0.1)
    assert np.isnan(tests["t5"])


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"rarefy": "yes"}, ZIBRError, "'auto', True, False"),
        ({"rarefy": 10**7}, DataError, "Almost no sample"),
        ({"depth": "reads"}, DataError, "no column 'reads'"),
        ({"depth": np.full(180, 10)}, DataError, "fewer than the table's own"),
        ({"reference": "t55"}, ZIBRError, "Did you mean 't5'"),
        ({"reference": "median", "min_abundance": 0.5}, DataError, "needs 5 taxa"),
    ],
)
def test_bad_options_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        study(SHALLOW, **options)


def test_proportions_cannot_be_rarefied_without_depths():
    with pytest.raises(DataError, match="depth="):
        study(SHALLOW / 10_000, rarefy=True)


def test_the_command_takes_them(tmp_path, capsys):
    SHALLOW.div(SHALLOW.sum(axis=1), axis=0).iloc[:, :6].to_csv(tmp_path / "table.csv")
    SHEET.assign(reads=SHALLOW.sum(axis=1)).to_csv(tmp_path / "sheet.csv")
    files = [str(tmp_path / name) for name in ("table.csv", "sheet.csv")]
    options = (
        "--formula ~arm --groups subject --depth reads --rarefy 800 --reference median"
    )
    assert main(["taxa", *files, *options.split(), "--out", str(tmp_path)]) == 0
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "rarefied to 800 reads" in page and "the median taxon" in page
    assert "routine notes are in the report" in capsys.readouterr().out
    assert len(pd.read_csv(tmp_path / "taxa.tsv", sep="\t")) == 6


@pytest.mark.filterwarnings("ignore:Read depth")
def test_a_mild_trend_among_unequal_depths_costs_few_reads():
    spread = np.random.default_rng(0).lognormal(0, 1, 36)[SUBJECT]
    sheet = SHEET.assign(arm=np.arange(180) % 5 / 4)
    table = sequence(5000 * spread * 1.2 ** sheet["arm"].to_numpy())
    results = study(table, sheet)
    before, after = table.sum(axis=1).to_numpy(), results._study.reads.depths
    assert 0.05 < 1 - after.sum() / before.sum() < 0.15
    assert abs(np.polyfit(sheet["arm"], np.log(after), 1)[0]) < 0.02 * np.log(1.2)
    assert any("just enough to remove the trend" in note for note in results.notes)


@pytest.mark.filterwarnings("ignore:Read depth")
@pytest.mark.parametrize("term", ["log(reads)", "scaled", "raw"])
def test_adjusting_for_depth_neither_causes_nor_prevents_rarefying(term):
    for table, is_due in ((sequence(3000), False), (SHALLOW, True)):
        reads = table.sum(axis=1)
        raw = reads * np.random.default_rng(0).uniform(1.2, 1.3, 180)
        sheet = SHEET.assign(reads=reads, scaled=stats.zscore(np.log(reads)), raw=raw)
        results = zibrmix.fit_taxa(
            f"~ arm + {term}", table.iloc[:, -3:], sheet, "subject", depth="reads"
        )
        said = [note for note in results.notes if "were rarefied" in note]
        assert len(said) == is_due and all(term not in note for note in said)


def test_thinning_for_a_reference_has_a_limit():
    table = sequence(100_000, growth=50.0, level=-5.0)
    with pytest.warns(SpecificationWarning, match="stops at 8-fold"):
        results = study(table, reference="median")
    assert (results._study.reads.depths / table.sum(axis=1)).min() > 1 / 9


def test_a_depth_check_without_a_pvalue_says_why():
    with pytest.warns(SpecificationWarning) as caught:
        study(SHALLOW.iloc[:10, -2:], SHEET[:10])
    assert "too few subjects to test" in str(caught[-1].message)


@pytest.mark.parametrize("family", ["nbinom1", "genpois"])
def test_a_dispersion_that_grows_with_depth_gives_no_false_change(family):
    rng = np.random.default_rng(0)
    depth = np.where(ARM, 10_000, 80_000)
    counts = rng.poisson(depth[:, None] * 1e-4 * rng.gamma(0.3, 1 / 0.3, (180, 10)))
    table = pd.DataFrame(counts, SHEET.index).add_prefix("t")
    table["rest"] = depth - counts.sum(axis=1)

    def mean_change(**options):
        results = zibrmix.fit_taxa(
            "~ arm", table, SHEET, "subject", family=family, **options
        )
        return results.effect_sizes.query("taxon != 'rest'")["estimate"].mean()

    assert mean_change(rarefy=False) > 0.7
    with pytest.warns(SpecificationWarning, match="Read depth differs with arm"):
        assert abs(mean_change()) < 0.2
