"""The content of a study's HTML report."""

from typing import Any

from zibrmix.exceptions import ZIBRError
from zibrmix.families.parts import ABUNDANCE
from zibrmix.inference.margins import variable_levels
from zibrmix.report import pages
from zibrmix.taxa.study import BASELINE

_MOST_IN_FOREST = 25


def study_page(results: Any, fdr: float, n_panels: int) -> str:
    """Lay out a `TaxaResults`."""
    recipes, tests = (
        results._study.spec.recipes,
        results.tests.dropna(subset="pvalue_robust"),
    )
    # Nearly every taxon depends on its baseline, which is seldom the question.
    if (tests["term"] != BASELINE).any():
        tests = tests[tests["term"] != BASELINE]
    forests = []
    for label, own in tests.groupby("term", sort=False):
        best = own.sort_values("pvalue_robust", kind="stable")["taxon"].unique()[
            :_MOST_IN_FOREST
        ]
        terms = [term for recipe in recipes.values() if (term := recipe.find(label))]
        rows = results.coefficients[
            results.coefficients["column"].isin([c for t in terms for c in t.columns])
        ]
        hits = results.discoveries(fdr).query("term == @label")["taxon"]
        forests.append(
            (label, pages.image(pages.taxon_forest(rows, list(best), set(hits))))
        )

    top = tests.sort_values("pvalue_robust", kind="stable").drop_duplicates("taxon")
    has_fit = top["taxon"].isin(
        results.coefficients.loc[results.coefficients["part"] == ABUNDANCE, "taxon"]
    )
    panels = [_panel(results, row) for row in top[has_fit].head(n_panels).itertuples()]
    troubled = results.taxa.loc[results.taxa["status"] != "ok"]
    return pages.render(
        "study.html",
        summary=results.summary(fdr),
        forests=forests,
        panels=panels,
        taxa=troubled.reset_index(),
        samples=results.left_out,
        most=_MOST_IN_FOREST,
    )


def _panel(results: Any, test: Any) -> dict[str, Any]:
    one = results[test.taxon]
    fit, panel = (
        one._fit,
        {"taxon": test.taxon, "test": test, "summary": one.summary(), "image": None},
    )
    terms = [
        term for recipe in fit.spec.recipes.values() if (term := recipe.find(test.term))
    ]
    tested = [v for key in terms[0].factors for v in fit.spec.factors[key].variables]
    others = [v for v in fit.spec.variables() if v not in (*tested, BASELINE)]
    sizes = {
        v: len(variable_levels(fit, fit.data.frame, v) or ()) for v in [*tested, *others]
    }
    by = next((v for v, size in sizes.items() if 0 < size <= 6), None)
    candidates = [v for v in sizes if v != by]
    x = next(
        (v for v in candidates if v in tested or not sizes[v]), next(iter(candidates), by)
    )
    try:
        panel["image"] = pages.image(pages.fit_figure(fit, str(x), None if x == by else by))
    except ZIBRError as error:
        panel["problem"] = str(error)
    return panel
