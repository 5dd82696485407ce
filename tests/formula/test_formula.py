"""Formulas, and every trap of the libraries underneath."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tests.conftest import fit, model
from zibrmix import ZIBRMixed
from zibrmix.exceptions import DataError, FormulaError, SpecificationWarning, ZIBRError
from zibrmix.formula import syntax
from zibrmix.formula.terms import read_terms

TERMS = st.sampled_from(
    [
        "x",
        "a:b",
        "I(a | b)",
        "I(x - 1)",
        "`odd|name~`",
        "f(x, '|')",
        'g(")~")',
        "{a + b}",
        "Time.point",
    ]
)
RANDOM = st.builds(
    syntax.RandomTerm,
    st.sampled_from(["1", "0 + x", "1 + I(a | b)"]),
    st.just("id"),
    st.booleans(),
)
PARTS = st.tuples(st.lists(TERMS, min_size=1, max_size=4), st.lists(RANDOM, max_size=2))


@given(st.lists(PARTS, min_size=1, max_size=3), st.sampled_from(["", " ", "\n  "]))
def test_the_splitter_recovers_what_was_joined(parts, space):
    texts = [
        f"{space}+{space}".join([*map(str, random), *fixed]) for fixed, random in parts
    ]
    response, found = syntax.split_formula(
        f"y{space}~{space}" + f"{space}|{space}".join(texts)
    )
    assert response == "y"
    assert [syntax.extract_random_terms(text) for text in found] == [
        (" + ".join(f), r) for f, r in parts
    ]


@given(st.text("yx1 0~|()+-*:^`'.,{}[]I/", max_size=14))
def test_any_text_is_read_or_refused_clearly(text):
    try:
        for part in syntax.split_formula("y ~ " + text)[1]:
            fixed, _ = syntax.extract_random_terms(part)
            assert isinstance(read_terms(fixed, ["z"]), tuple)
    except FormulaError as error:
        assert str(error).endswith((".", "?"))


def test_the_parts_come_in_the_order_of_a_hurdle_model(data):
    assert list(fit("y ~ time | treat | age", data).params.index) == [
        *("abundance_Intercept", "abundance_time", "presence_Intercept", "presence_treat"),
        *(
            "precision_Intercept",
            "precision_age",
            "sd_abundance_Intercept",
            "sd_presence_Intercept",
        ),
    ]


def test_a_caret_is_a_power_and_binds_as_in_r(data):
    exog = model("y ~ I(age^2) + I(1 + 2 * age^-1)", data).exog
    assert_allclose(exog[:, 1:], np.c_[data["age"] ** 2, 1 + 2 / data["age"]])


def test_small_integer_types_do_not_overflow(data):
    data["age"] = data["age"].astype("int8")
    assert_array_equal(
        model("y ~ I(age * age)", data).exog[:, 1], data["age"].astype(int) ** 2
    )


def test_each_part_keeps_its_levels_for_new_rows(data):
    results = fit("y ~ site | site", data)
    for part in ("abundance", "presence"):
        found = results.predict({"site": ["west"]}, f"linear-{part}")
        assert found[0] == pytest.approx(
            results.params[[f"{part}_Intercept", f"{part}_site[T.west]"]].sum()
        )


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ({"site": "south"}, "'south'"),
        ({"site": 2}, "has 2.0 in row 0"),
        ({"time": "late"}, "was numeric"),
    ],
)
def test_new_rows_of_the_wrong_kind_are_refused(results, new, message):
    with pytest.raises(DataError, match=message):
        results.predict({"site": "east", "treat": 1, "time": 0.5, **new})


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.astype({"site": "string"}),
        lambda d: d.astype({"site": object, "time": object}),
        lambda d: d.convert_dtypes(),
        lambda d: d.assign(
            site=pd.Categorical(d["site"], ["absent", "east", "north", "none", "west"])
        ),
        lambda d: d.assign(treat=d["treat"].astype(bool)),
        lambda d: d.set_index("subject"),
        lambda d: d.to_dict("list"),
        lambda d: pl.DataFrame(d.to_dict("list")),
        lambda d: (
            pl.DataFrame(d.to_dict("list"))
            .cast({"site": pl.Enum(["east", "north", "west", "x"])})
            .lazy()
        ),
    ],
)
def test_types_of_frames_and_columns(data, convert):
    expected, found = (
        fit("y ~ treat + time + site", each) for each in (data, convert(data))
    )
    pd.testing.assert_series_equal(found.params, expected.params)
    assert_allclose(found.predict(convert(data)), expected.predict())


@pytest.mark.parametrize(
    "label",
    [
        int,
        float,
        lambda n: (n, "a"),
        lambda n: pd.Timestamp(2020, 1, 1) + pd.Timedelta(days=n),
        lambda n: n if n % 2 else str(n),
    ],
)
def test_any_type_of_group_label(data, label):
    relabelled = data.assign(subject=[label(int(name[1:])) for name in data["subject"]])
    expected, found = fit("y ~ treat", data), fit("y ~ treat", relabelled)
    assert_allclose(
        found.predict(relabelled, effects="subject"), expected.fittedvalues, rtol=1e-6
    )
    assert fit("y ~ treat", data, list(relabelled["subject"])).llf == pytest.approx(
        expected.llf
    )


def test_one_mask_serves_every_column_even_with_a_duplicate_index(data):
    gaps = data.astype({"age": "Int64"})
    for row, column in enumerate(["y", "time", "age", "subject", "site"]):
        gaps.loc[row * 7, column] = None
    formula = "y ~ scale(time) + site | poly(age, 2)"
    results = fit(formula, gaps.set_axis([0] * len(gaps)))
    assert_allclose(results.params, fit(formula, gaps.dropna()).params)
    assert (results.nobs, results.summary().facts["Rows dropped"]) == (
        len(data) - 5,
        "5 (missing)",
    )
    with pytest.raises(DataError, match="'y' is missing in row 0"):
        model(formula, gaps, missing="raise")


def test_missing_values_in_new_rows_give_nan_in_place(results, data):
    new = (
        data.head(4)
        .set_axis([5, 5, 2, 1])
        .assign(site=["east", None, "east", "east"], time=[0, 0, np.nan, 1])
    )
    assert results.predict(new).isna().tolist() == [False, True, True, False]
    table = results.get_prediction(new, "presence").summary_frame()
    assert table.isna().all(axis=1).tolist() == [False, False, True, False]
    assert table.index.equals(new.index)


@pytest.mark.parametrize(
    ("ours", "plain"),
    [
        ("factor(site)", "site"),
        ("as.factor(treat)", "treat"),
        (
            "sqrt(age) + log1p(time) + log(age, base = 2)",
            "np.sqrt(age) + np.log(1 + time) + np.log(age)",
        ),
        ("C(site, contr.sum)", "site"),
        ("C(site, Treatment('west'))", "site"),
        (
            "ifelse(site %in% c('east'), 1, 0) + I(!(treat == 1))",
            "I(site == 'east') + treat",
        ),
        ("poly(time, 2, raw = TRUE)", "time + I(time**2)"),
        (
            "log(Time.point + 1) + C + `odd name` + Q('odd name'):class",
            "log1p(time) + age + treat + treat:time",
        ),
        ("C(site) + C", "site + age"),
    ],
)
def test_r_idioms_and_awkward_names(data, ours, plain):
    data = data.assign(
        **{
            "Time.point": data["time"],
            "C": data["age"],
            "odd name": data["treat"],
            "class": data["time"],
        }
    )
    results = fit(f"y ~ {ours}", data)
    assert_allclose(
        results.predict(data.tail(3)),
        fit(f"y ~ {plain}", data).predict().tail(3),
        rtol=1e-4,
    )


def test_relevel_sets_the_reference(data):
    results = fit("y ~ relevel(factor(site), ref = 'west') | 1", data)
    assert [name[-9:] for name in results.params.index[1:3]] == [")[T.east]", "[T.north]"]
    assert results.predict({"site": ["east"]}, "linear-abundance")[0] == pytest.approx(
        results.params[:2].sum()
    )


def test_an_offset_shifts_its_coefficient(data):
    plain, shifted = (
        fit("y ~ time", data),
        fit("y ~ time + offset(2 * time) | time + offset(-time)", data),
    )
    assert_allclose((plain.params - shifted.params).filter(like="time"), [2, -1], atol=1e-4)
    assert_allclose(shifted.predict(data), plain.predict(), rtol=1e-4)


def test_the_callers_functions_constants_and_vectors(data):
    def lagged(x, by):
        return x - by

    shift, weight = 3, data["age"].to_numpy() * 2  # noqa: F841
    data.loc[0, "y"] = np.nan
    ours = ZIBRMixed.from_formula("y ~ lagged(time, shift) + weight", data, "subject")
    assert_allclose(ours.exog[:, 1:], np.c_[data["time"] - 3, data["age"] * 2][1:])


@pytest.mark.parametrize(
    "term",
    [
        "center(age)",
        "scale(age)",
        "I(age - mean(age))",
        "I(age / sd(age))",
        "cr(age, df=3, constraints='center')",
    ],
)
def test_transforms_remember_the_fitted_data(data, term):
    results = fit(f"y ~ {term}", data)
    assert_allclose(results.predict(data.tail(2)), results.predict().tail(2))


@pytest.mark.parametrize(
    "term",
    [
        "I(age - age.mean())",
        "I(age / np.max(age))",
        "I(time - time.groupby(subject).transform('mean'))",
    ],
)
def test_a_transform_that_forgets_them_cannot_predict(data, term):
    with pytest.raises(FormulaError, match="depends on other rows"):
        fit(f"y ~ {term}", data).predict(data.tail(2))


def test_a_dot_leaves_out_the_response_and_the_groups(data):
    assert (
        model("y ~ .", data).exog_names
        == model("y ~ treat + time + age + site", data).exog_names
    )
    assert (
        model("y ~ . - site + (1 | subject)", data, None).exog_names
        == model("y ~ treat + time + age", data).exog_names
    )


@pytest.mark.parametrize(
    ("inline", "options"),
    [
        ("time + (1|subject)", {}),
        ("time + (time | subject)", {"re_formula": "1 + time"}),
        ("(1 + time || subject) + time", {"re_formula": "~ time", "re_cov": "diagonal"}),
        (
            "time + (1 | subject) + (0 + time | subject)",
            {"re_formula": "time", "re_cov": "diagonal"},
        ),
        ("time + (1 + time | subject) | time", {"re_formula": "1 + time | 0"}),
        ("time | time + (1 | subject)", {"re_formula": "0 | 1"}),
    ],
)
def test_lme4_terms_equal_re_formula(data, inline, options):
    pd.testing.assert_series_equal(
        fit(f"y ~ {inline}", data, None).params, fit("y ~ time", data, **options).params
    )


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ time + 1|subject", {"groups": None}, r"\(1 \| subject\)"),
        ("y ~ time | subject", {}, r"\(1 \| subject\)"),
        ("y ~ time + (1|site)", {}, r"Add \(1 \| subject\)"),
        ("y ~ time + (1|log(age))", {"groups": None}, "Cannot group by"),
        ("y ~ time + (1|subject)", {"re_formula": "1"}, "not in both"),
        ("y ~ time", {"re_formula": "1 | subject"}, "terms alone"),
        ("y ~ time", {"re_formula": "1", "groups": None}, "needs groups"),
        ("y ~ (time || subject)", {"re_cov": "full"}, "keep some apart"),
        ("y ~ time^2", {}, r"I\(time\^2\)"),
        ("y ~ tiem", {}, "Did you mean 'time'"),
        ("y ~ log(Age)", {}, "Did you mean 'age'"),
        ("y ~ sqroot(age)", {}, "Did you mean 'sqrt'"),
        ("y ~ time", {"groups": "subjects"}, "Did you mean 'subject'"),
        ("y ~ time +", {}, "missing after"),
        ("y ~ (time", {}, "bracket"),
        ("y ~ time age", {}, "Cannot read"),
        ("y ~ time | | age", {}, "empty part"),
        ("y + time", {}, "exactly one ~"),
        ("~ time", {}, "needs a response"),
        ("y ~ y + time", {}, "also stands on the right"),
        ("y ~ offset(time):age", {}, "offset must be"),
        ("y ~ relevel(site, 'south')", {}, "not among the levels"),
        ("y ~ time", {"one_formula": "time"}, "ones='inflate'"),
        ("y ~ time", {"re_cov": "unstructured"}, "re_cov must be"),
    ],
)
def test_mistakes_get_their_remedy(data, formula, options, message):
    with pytest.raises(ZIBRError, match=message):
        model(formula, data, **options)


def test_forgotten_groups_and_numbers_as_text_are_warned_of(data):
    with pytest.warns(SpecificationWarning, match="no random effects"):
        model("y ~ time", data, None)
    with pytest.warns(SpecificationWarning, match="numbers stored as text"):
        model("y ~ 1 | age", data.astype({"age": str}))


def test_subsets_and_a_groups_series_in_another_order(data):
    late = data["time"] > 0
    expected = fit("y ~ time", data[late]).llf
    for subset in ("time > 0", late, late.to_numpy(), data.index[late]):
        assert fit("y ~ time", data, data["subject"][::-1], subset=subset).llf == expected


def test_conditions_are_read_as_in_r(data):
    data["site"] = data["site"].mask(data.index < 30)
    for condition, rows in [
        ("site != 'east'", data["site"].isin(["north", "west"])),
        (
            "!(site %in% c('east')) & time^2 < 0.5",
            data["site"].isin(["north", "west"]) & (data["time"] < 0.7),
        ),
        ("is.na(site) | 30 < age <= 50", data["site"].isna() | data["age"].between(31, 50)),
    ]:
        assert model("y ~ time", data, subset=condition).groups.index.equals(
            data.index[rows]
        )
    for subset, message in (
        (data["treat"], "astype"),
        ("treat = 1", "=="),
        ("age", "true or false"),
    ):
        with pytest.raises(ZIBRError, match=message):
            model("y ~ time", data, subset=subset)


def test_statsmodels_own_formulas_are_undisturbed(data):
    before = smf.ols("y ~ C(site) + I(age^2)", data).fit().params
    fit("y ~ C(site) + I(age^2)", data).wald_test_terms()
    pd.testing.assert_series_equal(
        smf.ols("y ~ C(site) + I(age^2)", data).fit().params, before
    )


def test_arrays_give_the_formulas_fit(data):
    expected = fit(
        "y ~ treat + time + offset(age / 100) | time | treat",
        data,
        re_formula="1 + time | 0",
    )
    exog, offset = np.c_[np.ones(len(data)), data["treat"], data["time"]], data["age"] / 100
    results = ZIBRMixed(
        data["y"].to_numpy(),
        exog,
        exog[:, [0, 2]],
        groups=data["subject"].to_numpy(),
        offset=offset,
        exog_re=exog[:, [0, 2]],
        exog_re_presence=False,
        exog_precision=exog[:, :2],
    ).fit("quad")
    assert_allclose(results.params, expected.params)
    assert list(results.params.index[:3]) == [
        "abundance_Intercept",
        "abundance_x1",
        "abundance_x2",
    ]
    assert_allclose(results.predict(exog[:3], offset=offset[:3]), expected.predict()[:3])
    assert_allclose(results.drop1("x2")["statistic"], expected.drop1("time")["statistic"])


def test_frames_keep_their_names_and_their_own_values(data):
    exog = data[["time"]].assign(const=1.0)
    results = ZIBRMixed(
        data["y"], exog, exog.assign(time=data["age"]), groups=data["subject"]
    ).fit("quad")
    expected = fit("y ~ time | age", data)
    assert results.params["presence_time"] == pytest.approx(
        expected.params["presence_age"], abs=1e-5
    )
    found = results.predict(
        exog[["const", "time"]], exog_presence=exog.assign(time=data["age"])
    )
    assert_allclose(found, expected.predict(), rtol=1e-4)
    with pytest.raises(DataError, match="exog has 10 values"):
        ZIBRMixed(data["y"], exog.head(10), groups=data["subject"])


@pytest.mark.parametrize("call", ["ns({}, df=3)", "bs({}, df=4)", "I(age - mean({}))"])
def test_a_transform_takes_its_data_by_the_name_that_r_uses(data, call):
    named = model(f"y ~ {call.format('x = age')}", data)
    positional = model(f"y ~ {call.format('age')}", data)
    assert_array_equal(named.exog, positional.exog)


def test_a_digit_after_a_quoted_name_is_refused(data):
    with pytest.raises(FormulaError, match="Cannot read the terms"):
        model("y ~ `time`1 + age", data)
