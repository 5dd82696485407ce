"""A study's report, and the tables that the command writes beside it."""

import html
import io
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logit

import zibrmix
from zibrmix.cli.outputs import write_study
from zibrmix.exceptions import ZIBRError
from zibrmix.report import sketches
from zibrmix.report.methods import reference_levels
from zibrmix.taxa.report.figures import taxon_figures
from zibrmix.taxa.report.methods import methods_paragraph
from zibrmix.taxa.report.overview import volcano
from zibrmix.taxa.taxon import Taxon

COUNTS, SHEET = zibrmix.datasets.load_example_study()
SHEET = SHEET.assign(
    arm=SHEET["treat"].map({0: "placebo", 1: "drug"}),
    cage=SHEET["subject"] // 4,
    batch=np.random.default_rng(0).integers(0, 6, 200),
)
SHARES = (COUNTS / 100_000).iloc[:, :4]
ONE = SHARES[["taxon01"]]

pytestmark = pytest.mark.filterwarnings("ignore::zibrmix.exceptions.SpecificationWarning")


def study(formula="~ arm + time", table=SHARES, sheet=SHEET, groups="subject", **options):
    return zibrmix.fit_taxa(formula, table, sheet, groups, **options)


def report(results, folder, **options):
    results.write_report(folder / "report.html", **options)
    return (folder / "report.html").read_text(encoding="utf-8")


def cards(page):
    found = re.findall(r"<article.*?<h3>(.*?)</h3>(.*?)</article>", page, re.S)
    return {html.unescape(name): text for name, text in found}


@pytest.fixture(scope="module")
def plain():
    return study()


def test_every_discovery_has_its_facts_and_a_plot(plain, tmp_path):
    shown = cards(report(plain, tmp_path, n_panels=0))
    assert set(shown) == set(plain.discoveries()["taxon"]) != set()
    for taxon, text in shown.items():
        assert f"200 samples, {(SHARES[taxon] > 0).sum()} non-zero" in text
        effect = plain[taxon].effect_sizes("arm").set_index("measure").loc["abundance"]
        low, high = np.exp([effect["ci_lower"], effect["ci_upper"]])
        assert f"({low:#.3g} to {high:#.3g})" in text
        assert 'class="dots' in text and 'class="fit' in text


def test_n_panels_adds_the_top_taxa_with_their_summaries(plain, tmp_path):
    shown = cards(report(plain, tmp_path, fdr=1e-30, n_panels=2))
    assert len(shown) == 2
    assert all("Not a discovery" in t and "Model summary" in t for t in shown.values())
    with pytest.raises(ZIBRError, match="n_panels must be"):
        report(plain, tmp_path, n_panels=-1)


def test_the_heat_map_has_every_taxon_and_the_signs(plain, tmp_path):
    table = re.search(r'<table class="heat">.*?</table>', report(plain, tmp_path), re.S)[0]
    rows = {re.search(r"taxon\d\d", row)[0]: row for row in table.splitlines()[5:-1]}
    assert set(rows) == set(SHARES)
    assert "▼" in rows["taxon01"] and "▲" not in rows["taxon01"]  # the drug raises it
    assert "▲" in rows["taxon02"] and "class" not in rows["taxon04"]


def test_names_stay_text_and_links_stay_inside(tmp_path):
    name = '"><script>&$x$'
    sheet = SHEET.assign(**{"<b>": SHEET["arm"] + name})
    results = study("~ `<b>` * time", ONE.set_axis([name], axis=1), sheet, test="<b>")
    results.taxonomy = pd.DataFrame({name: [f"genus{name}"]}, [name])
    page = report(results, tmp_path)
    assert "<script" not in page and "<b>[" not in page
    assert f"genus{name}" in html.unescape(cards(page)[name])
    targets = {f"#{anchor}" for anchor in re.findall(r' id="([^"]*)"', page)}
    links = re.findall(r'(?:src|href)="([^"]*)"', page)
    assert {link for link in links if not link.startswith("data:")} == targets


@pytest.mark.filterwarnings("ignore::zibrmix.exceptions.ZIBRWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"re_formula": "1 + time"},
        {"groups": ["cage", "subject"]},
        {"baseline": "time == 0", "formula": "~ arm + offset(time)"},
    ],
)
def test_the_plotted_fit_is_the_models_prediction(options):
    results = study(table=ONE, family="logitnormal", **options)
    one = results["taxon01"]
    taxon = Taxon(results._study, "taxon01", ONE["taxon01"].to_numpy())
    sketch = taxon_figures(taxon, taxon.fit, ["arm"])[0].presence
    heights = np.array(re.findall(r" ([\d.]+)h", sketch.layers[0].fit), float)
    (bottom, _), _, (top, _) = sketch.ticks
    expected = one.predict(None, "presence").groupby(sketch.axis.bins).mean()
    assert_allclose((bottom - heights) / (bottom - top), expected, atol=1e-3)


@pytest.mark.parametrize("family", ["beta", "logitnormal", "ordbeta", "negbin"])
def test_lines_pass_through_their_points(family):
    """With a low precision, the logit of the mean lies far above the mean logit."""
    rows = zibrmix.simulate_data(40, abundance={"Intercept": -4, "treat": 1}, phi=20)
    counts = pd.DataFrame({"t": np.ceil(rows["y"].to_numpy() * 1e9)}, SHEET.index)
    results = study(table=counts.assign(rest=1e9 - counts["t"]), family=family)
    taxon = Taxon(results._study, "t", results.proportions["t"].to_numpy())
    (figure,) = taxon_figures(taxon, taxon.fit, ["arm"])
    axis, layer = figure.abundance.axis, figure.abundance.layers[0]
    points = np.array(re.findall(r"M(\d+) (\d+)h0", layer.points), float)
    for level, height in enumerate(re.findall(r" ([\d.]+)h", layer.fit)):
        own = points[(points[:, 0] > axis.pixels.mean()) == level, 1]
        assert abs(float(height) - own.mean()) < 0.35 * own.std()


def test_the_report_leads_with_the_discoveries(plain, tmp_path):
    page = report(plain, tmp_path)
    assert re.search("<h2.*?>(.*?)<", page)[1] == "Discoveries"
    lead = re.search(r'<table class="numbers lead">.*?</table>', page, re.S)[0]
    (table,) = pd.read_html(io.StringIO(lead))
    found = plain.discoveries()
    assert len(table) == len(found.groupby(["taxon", "term"]))
    row = table.set_index("Taxon").loc["taxon01"]
    assert "<p>arm: placebo vs drug</p>" in page
    effects = plain.effect_sizes.query("taxon == 'taxon01' and term == 'arm'")
    assert row["Direction"] == "▼ fall"
    assert [
        float(text.split()[0]) for text in row["Direction":].iloc[1:4]
    ] == pytest.approx(effects["ratio"], rel=5e-3)
    line = next(line for line in lead.splitlines() if "taxon01" in line)
    joint = found.query("taxon == 'taxon01' and term == 'arm' and part == 'joint'")
    (shown,) = re.findall(r'class="found">([^<]+)<', line)  # beside its own test alone
    assert float(shown) == pytest.approx(joint["qvalue_robust"].item(), rel=0.06)
    assert page.count('alt="Volcano plot of arm') == 3


def test_a_volcano_marks_only_its_own_discoveries():
    effects = pd.DataFrame({"taxon": [*"abcd"], "estimate": [1, -np.inf, 2, 0.1]})
    effects = effects.assign(
        pvalue=[1e-4, 1e-3, 0.04, 0.9], is_marked=[True, True, False, False]
    )
    others, rises, falls = volcano(effects, "").axes[0].collections
    assert_allclose(rises.get_offsets(), [[1, 4]])
    assert falls.get_offsets()[0, 0] < -1 and len(others.get_offsets()) == 2


def test_the_baseline_is_shown_only_if_it_is_asked_for(tmp_path):
    for test, is_shown in ((None, False), (["arm", "baseline"], True)):
        study("~ arm", ONE, baseline="time == 0", test=test).save(tmp_path / "study.zibr")
        results = zibrmix.load(tmp_path / "study.zibr")
        assert "baseline" in set(results.tests["term"])
        summary = results.summary(fdr=0.999)
        assert any(title.startswith("baseline") for title in summary.sections) == is_shown
        assert ("<h3>baseline</h3>" in report(results, tmp_path)) == is_shown


def test_a_taxons_summary_is_of_the_family_that_was_tested(tmp_path):
    rows = zibrmix.simulate_data(
        40, family="logitnormal", abundance={"Intercept": -8}, sigma=2
    )
    results = study(table=pd.DataFrame({"t": rows["y"].to_numpy()}, SHEET.index))
    assert "Zero-inflated logit-normal mixed model" in cards(report(results, tmp_path))["t"]


def test_points_and_fit_stand_at_the_ticks_of_their_values():
    y = logit([0.001, 0.1, np.nan, 0.01])
    axis = sketches.level_axis("x", np.array([0, 0, 1, 1]), ["a", "b"], None)
    fits = {0: (axis.pixels.reshape(2, 2).mean(axis=1), logit([0.01, 0.1]))}
    sketch = sketches.abundance_sketch(
        axis, y, fits, "Abundance", 1, np.array([0, 1, 0, 1])
    )
    heights = {label: height for height, label in sketch.ticks}
    points, fit = (
        [float(height) for height in re.findall(r" ([\d.]+)h", path)]
        for path in (sketch.layers[0].points, sketch.layers[0].fit)
    )
    assert points == [heights["0.1%"], heights["10%"], heights["1%"]]
    assert_allclose(fit, [heights["1%"], heights["10%"]], atol=0.6)
    # The first subject's zero ends its line, and the second has two points.
    assert re.sub("[^ML]", "", sketch.layers[0].thin) == "MML"


def test_an_infinite_ratio_is_an_arrow_and_shades_nothing():
    x = np.arange(4.0)
    effects = np.array([[0, 1, np.inf, -np.inf]]) + np.c_[[0, -1, 1, -2, 2]]
    axis = sketches.numeric_axis("day", x, np.zeros(4, dtype=int))
    (layer,) = sketches.effect_sketch("", axis, x, effects, (-3, 4), True).layers
    assert layer.arrows.count("z") == 2 and layer.points.count("M") == 2
    assert [area.count("L") for area in layer.areas] == [3, 3]


@pytest.mark.filterwarnings("ignore:Some taxa have a status")
def test_a_panel_says_when_each_arm_lacks_the_taxon(tmp_path):
    is_lost = (SHEET["arm"] == "drug") & (SHEET["time"] > 0.4)
    table = ONE.assign(taxon01=ONE["taxon01"].mask(is_lost.to_numpy(), 0))
    card = cards(report(study("~ arm * factor(time)", table), tmp_path))["taxon01"]
    assert "absent from all samples with arm drug at time 0.5 to 1.0." in card
    assert card.index("<figure>") < card.index("<table") < card.index("Notes on its fit")


def test_a_pair_does_not_repeat_a_volcanos_points(tmp_path):
    pages = [report(study("~ arm", pairwise=pair), tmp_path) for pair in (None, "arm")]
    plots = [re.findall(r'src="([^"]*)" alt="Volcano', page) for page in pages]
    assert plots[0] == plots[1] != []


@pytest.mark.parametrize(
    ("options", "said", "unsaid"),
    [
        (
            {"min_prevalence": 0.25, "min_abundance": 0.001},
            ["at least 25%", "at least 0.001", "not rarefied", "normal working model"],
            ["reference", "baseline", "Counts", "analysed at"],
        ),
        (
            {"taxonomy": {"taxon01": "f__Bacillaceae; g__Bacillus"}, "rank": "family"},
            ["analysed at the family level."],
            ["genus"],
        ),
        (
            {
                "table": pd.concat(
                    [ONE["taxon01"]] * 2,
                    axis=1,
                    keys=["k__Bacteria", "k__Bacteria|p__Bacillota"],
                ),
                "rank": "phylum",
            },
            ["analysed at the phylum level."],
            ["kingdom"],
        ),
        (
            {"family": "logitnormal", "groups": ["cage", "subject"], "min_prevalence": 0},
            ["zero-inflated logit-normal", "units were the 10 cages."],
            ["Beta", "working", "present in at least"],
        ),
        (
            {"family": "logitnormal", "groups": ["batch", "subject"], "test": "arm"},
            ["6 batches and 40 subjects", "We tested arm by"],
            ["for time"],
        ),
        (
            {"table": COUNTS, "rarefy": 5000, "reference": "other"},
            ["Counts were", "rarefied to 5,000 reads.", "the reference taxon other"],
            ["lower AIC", "not rarefied"],
        ),
        (
            {"groups": None, "formula": "~ arm | 1"},
            ["no random effects", "were the samples", "in the abundance part."],
            ["mixed", "jointly"],
        ),
    ],
)
def test_the_methods_are_those_of_the_study(options, said, unsaid):
    text = methods_paragraph(study(**{"table": ONE} | options)._record, 0.1)
    assert [words for words in [*said, "at most 0.1 "] if words not in text] == []
    assert [words for words in unsaid if words in text] == []


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("arm", "drug"),
        ("relevel(arm, 'placebo')", "placebo"),
        ("C(arm, Treatment('placebo'))", "placebo"),
        ("C(arm, contr.sum)", "None: its contrasts"),
        ("0 + arm", "None: each level"),
    ],
)
def test_reference_levels(term, expected):
    levels = reference_levels(study(f"~ {term}", ONE)._study.spec)
    assert levels["Reference level"].item().startswith(expected)


def test_the_command_writes_the_discoveries_and_the_fitted_table(tmp_path):
    counts = COUNTS.iloc[:, [0, 3, -1]].rename(columns={"taxon04": "=1+1"})
    results = study(table=counts.assign(rare=0), subset="time > 0")
    write_study(results, tmp_path, 0.01)
    tests, found, table = (
        pd.read_csv(tmp_path / f"{name}.tsv", sep="\t")
        for name in ("tests", "discoveries", "proportions")
    )
    assert 0 < len(found) == (tests["qvalue_robust"] <= 0.01).sum()
    expected = counts.div(counts.sum(axis=1), axis=0)[SHEET["time"] > 0]
    assert list(table) == ["sample", "taxon01", "'=1+1", "other"]
    assert list(table["sample"]) == list(expected.index)
    assert_allclose(table.iloc[:, 1:], expected)


def test_dates_are_plotted_as_days_and_backticks_hide_no_term(tmp_path):
    table, sheet = zibrmix.datasets.load_example_study()
    sheet = sheet.assign(
        day=pd.Timestamp("2020-03-01") + pd.to_timedelta(7 * sheet["time"], "D")
    ).rename(columns={"treat": "my arm"})
    study = zibrmix.fit_taxa(
        "~ C(`my arm`) + day", table, sheet, groups="subject", test=["my arm", "day"]
    )
    assert study.tests["term"].nunique() == 2
    study.write_report(tmp_path / "report.html", fdr=0.9)
    first = f"day, in days from {sheet['day'].min():%Y-%m-%d}"
    assert first in (tmp_path / "report.html").read_text(encoding="utf-8")
    axis = study[table.columns[0]].plot_fit("day").axes[0]
    days = (sheet["day"] - pd.Timestamp("1970-01-01")).dt.days
    assert axis.dataLim.intervalx == pytest.approx([days.min(), days.max()])


def test_an_interaction_is_named_in_words(tmp_path):
    table, sheet = zibrmix.datasets.load_example_study()
    sheet["arm"] = sheet["treat"].map({0: "control", 1: "drug"})
    shares = table.div(table.sum(axis=1), axis=0).iloc[:, :2]
    study = zibrmix.fit_taxa("~ arm * time", shares, sheet, "subject", test="arm:time")
    study.write_report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "arm: drug vs control, by time" in page
