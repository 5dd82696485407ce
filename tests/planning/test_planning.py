"""Plans from a pilot: against whole studies and a power formula, and their refusals."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import zibrmix
from zibrmix.cli import main
from zibrmix.exceptions import SpecificationWarning, ZIBRError
from zibrmix.inference.score.pvalues import pooled_pvalues
from zibrmix.planning.designs import ARM, ARM_BY_TIME, draw_samples
from zibrmix.planning.draws import chances_kept, thin
from zibrmix.planning.power import discovery_chances, pilot_error, power_limits
from zibrmix.taxa.analysis import analyse

pytestmark = pytest.mark.filterwarnings("ignore::zibrmix.exceptions.ZIBRWarning")
TABLE, SHEET = zibrmix.datasets.load_example_study()


def plan(table=TABLE, **options):
    usual = {
        "fold_change": 0.3,
        "n_subjects": 20,
        "n_sim": 6,
        "taxa": ["taxon04", "taxon05"],
    }
    return zibrmix.plan_study(table, SHEET, "subject", **usual | options)


@cache
def several_sizes():
    return plan(
        fold_change=[1, 0.25], n_subjects=[8, 60], n_visits=4, time="time", n_sim=30
    )


@pytest.mark.parametrize(
    ("formula", "test", "options"),
    [
        ("~ treat", "treat", {}),
        ("~ treat * time", "treat:time", {"family": "negbin"}),
        ("~ time", "time", {"family": "betabinomial", "zeros": "hurdle"}),
        ("~ treat", "treat", {"family": "ordbeta"}),
    ],
)
def test_a_draw_makes_the_joint_test_of_a_study(formula, test, options):
    table = TABLE.iloc[:, [0, 3, -1]].assign(
        rare=TABLE["taxon05"] * (TABLE["taxon05"] > 7000)
    )
    study = zibrmix.fit_taxa(
        formula, table, SHEET, "subject", test=test, min_prevalence=0, **options
    )
    whole = study.tests.query("part == 'joint'")["pvalue_robust"]
    alone = pooled_pvalues(
        [
            analyse(study._study, *each, 2048, False).draws[-1]
            for each in study._proportions.items()
        ]
    )
    np.testing.assert_allclose(np.log(alone), np.log(whole), rtol=0.02, atol=0.02)


def test_power_is_the_t_tests_for_normal_logits():
    logits = stats.norm.ppf((np.arange(200) + 0.5) / 200) * 0.5 - 7
    counts = pd.DataFrame({"t": np.round(1e8 * expit(logits))}, SHEET.index)
    found = zibrmix.plan_study(
        counts.assign(rest=1e8 - counts["t"]),
        SHEET.assign(subject=range(200)),
        "subject",
        fold_change=1.4,
        n_subjects=40,
        n_sim=300,
        taxa="t",
    ).power
    noncentrality = np.log(1.4) / 0.5 * np.sqrt(10)
    exact = stats.nct.sf(stats.t.isf(0.025, 38), 38, noncentrality)
    assert found["power"].item() == pytest.approx(exact, abs=0.075)
    assert found["power_lower"].item() < exact < found["power_upper"].item()


@pytest.mark.parametrize("fold_change", [0.25, 4])
@pytest.mark.parametrize("depth_ratio", [1, 0.5, 0.1])
def test_planted_counts_are_poisson_with_the_planted_ratio(fold_change, depth_ratio):
    rng, arm = np.random.default_rng(0), np.arange(200_000) % 2
    counts = thin(
        rng.poisson(8, len(arm)), chances_kept(fold_change, arm, 1, depth_ratio), rng
    )
    first, second = counts[arm == 0], counts[arm == 1]
    assert second.mean() / first.mean() == pytest.approx(fold_change, rel=0.03)
    assert first.mean() == pytest.approx(8 * min(depth_ratio, 1 / fold_change), rel=0.02)
    assert (second == 0).mean() == pytest.approx(np.exp(-second.mean()), abs=0.005)


def test_a_change_over_time_starts_from_the_pilots_level():
    sheet = draw_samples(
        ARM_BY_TIME, [np.arange(5)], 4, 3, 0.5, 0, np.random.default_rng(0)
    )
    chances = chances_kept(4, *ARM_BY_TIME.exposure(sheet)).reshape(4, 3)
    np.testing.assert_allclose(chances[0] / chances[-1], [1, 2, 4])
    assert (chances[:, 0] == 1).all()


def test_draws_have_the_arms_and_the_dropout_that_were_asked_for():
    series = list(np.arange(60).reshape(10, 6))
    sheet = draw_samples(ARM, series, 2000, 4, 0.25, 0.3, np.random.default_rng(0))
    subjects = sheet.groupby("subject")
    assert subjects["arm"].first().mean() == 0.25
    assert (subjects.size() < 4).mean() == pytest.approx(0.3, abs=0.03)
    assert (subjects["row"].diff().dropna() == 1).all()


def test_the_chance_of_a_discovery_is_that_of_simulated_lists():
    rng = np.random.default_rng(0)
    changed = 2 * stats.norm.sf(abs(rng.normal(3, 1, (2000, 50))))
    lists = np.c_[changed[:, :10], rng.random((2000, 40))]
    expected = (stats.false_discovery_control(lists, axis=1)[:, :10] <= 0.05).mean()
    found = discovery_chances(
        changed[:400], np.full(changed.shape[1], 50 / changed.shape[1]), 0.2, 0.05, rng
    )
    assert found.mean() == pytest.approx(expected, abs=0.015)


def test_the_limits_stay_wide_however_many_draws_there_are_if_the_pilot_is_small():
    def width(n_subjects):
        series = list(np.arange(n_subjects)[:, None])
        error = pilot_error(np.ones((n_subjects, 1)), series)
        return np.ptp(power_limits(np.array([0.6]), 10**6, error, 0.05))

    assert width(12) > 1.5 * width(60) > 0.3
    assert width(60_000) < 0.02


def test_sample_sizes_say_when_no_size_is_enough(tmp_path):
    sizes = several_sizes().sample_size().set_index("fold_change")
    assert (sizes.loc[0.25, "n_subjects"] == 60).all()
    assert sizes.loc[1, "n_subjects"].isna().all()
    assert (sizes.loc[1, "note"] == "no size tried is enough").all()
    power = several_sizes().power
    assert power.query("fold_change == 1")["power"].mean() < 0.12
    assert (power["discovery"] <= power["power"]).all()
    line = several_sizes().plot("taxon04").axes[0].lines[0]
    expected = power.query("taxon == 'taxon04' and fold_change == 0.25")["power"]
    np.testing.assert_allclose(line.get_ydata(), expected)
    several_sizes().write_report(tmp_path / "plan.html")
    assert "a pilot of 40 subjects" in (tmp_path / "plan.html").read_text(encoding="utf-8")


def test_a_seed_gives_the_same_numbers_on_any_cores_and_on_the_command_line(tmp_path):
    expected = plan(design="before and after", read_depth=500, dropout=0.2, rng=3).power
    TABLE.to_csv(tmp_path / "table.csv")
    SHEET.to_csv(tmp_path / "sheet.csv")
    words = "--groups subject --fold-change 0.3 --n-subjects 20 --n-sim 6 --seed 3 --jobs 2"
    words += " --taxa taxon04 taxon05 --design before_after --read-depth 500 --dropout 0.2"
    files = [str(tmp_path / name) for name in ("table.csv", "sheet.csv")]
    assert main(["plan", *files, "--out", str(tmp_path), *words.split()]) == 0
    written = pd.read_csv(tmp_path / "power.tsv", sep="\t")
    pd.testing.assert_frame_equal(written, expected, check_dtype=False, atol=1e-4)


def test_a_small_pilot_and_unknown_depths_are_warned_of():
    with pytest.warns(SpecificationWarning, match="only 10 subjects"):
        plan(subset="subject < 10", design="arm by time")
    with pytest.warns(SpecificationWarning, match="Read depths are unknown"):
        found = plan(TABLE / 100_000)
    assert (found.power["tested"] == 1).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_visits": 6}, "plan for at most 5"),
        ({"read_depth": 2e5}, "deeper sequencing"),
        ({"subset": "subject < 3"}, "has 3 subjects"),
        ({"fold_change": -1}, "ratios above 0"),
        ({"design": "crossover"}, "no design"),
        ({"design": "arm by time", "n_visits": 1}, "at least 2"),
        ({"allocation": 0.01}, "fewer than two"),
        ({"taxa": ["taxon44"]}, "no taxon that passes"),
    ],
)
def test_what_the_pilot_cannot_say_is_refused(options, message):
    with pytest.raises(ZIBRError, match=message):
        plan(**options)


def test_simulating_with_chosen_parameters_changes_only_those():
    data = zibrmix.datasets.load_example()
    fit = zibrmix.ZIBRMixed.from_formula("y ~ treat", data, "subject").fit()
    assert fit.simulate(params=fit.params).round(9).equals(fit.simulate().round(9))
    chosen = {"presence_Intercept": 0, "presence_treat": 1, "sd_presence_Intercept": 0}
    present = (
        (fit.simulate(200, params=chosen) > 0).mean(axis=1).groupby(data["treat"]).mean()
    )
    np.testing.assert_allclose(present, expit([0, 1]), atol=0.01)
    with pytest.raises(ZIBRError, match="must be positive"):
        fit.simulate(params={"phi": -1})


def test_a_plan_says_if_its_family_cannot_take_the_zeros():
    with pytest.warns(SpecificationWarning, match="overall change alone"):
        plan(zeros="none")
