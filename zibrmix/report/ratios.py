"""Effect sizes in words: what their ratios are, which to show, and a curve's story."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix._wording import join_words
from zibrmix.families.base import INFLATE
from zibrmix.families.links import IDENTITY, LOG
from zibrmix.families.parts import ABUNDANCE, ONE, PRESENCE
from zibrmix.formula.specification import Specification
from zibrmix.inference.hypotheses.terms import columns_named
from zibrmix.inference.intervals.contrasts import Contrast, Key
from zibrmix.inference.intervals.effects import EXTRAPOLATED, OVERALL
from zibrmix.inference.intervals.pairs import name_of, value_text

_SMALL = 0.1  # below it, a proportion's odds are within a ninth of itself


def _is_fold_change(spec: Specification, responses: Sequence[Array]) -> bool:
    """Tell whether abundance's ratio is one of means, or of small proportions' odds."""
    if spec.family.link == LOG or spec.family.support.has_trials:
        return spec.family.link == LOG
    present = [y[y > 0] for y in responses]
    return bool(present) and all(np.quantile(y, 0.9) < _SMALL for y in present if len(y))


def measure_titles(spec: Specification, *responses: Array) -> dict[str, str]:
    """Say what each measure's ratio is in a model of some responses."""
    is_inflated = spec.options.zero_part == INFLATE
    abundance = "Fold change" if _is_fold_change(spec, responses) else "Odds ratio"
    abundance += " of a success" * spec.family.support.has_trials
    if (link := spec.family.link).number:
        abundance = link.ratio_name[0].upper() + link.ratio_name[1:]
    if is_inflated:
        abundance += " without excess zeros"
    elif PRESENCE in spec.recipes:
        abundance += " where present"
    return {
        OVERALL: "Fold change, overall"
        if spec.family.has_ratios
        else "Difference in means",
        ABUNDANCE: abundance,
        PRESENCE: f"Odds ratio of {'no excess zero' if is_inflated else 'presence'}",
        ONE: "Odds ratio of being alone",
    }


def ratio_kinds(spec: Specification) -> str:
    """Name a model's ratios, for a sentence."""
    family, has_presence = spec.family, PRESENCE in spec.recipes
    own = {LOG: "fold changes", IDENTITY: "differences in means"}.get(
        family.link, "odds ratios"
    )
    own += " of abundance" * has_presence
    if family.link.number:
        own = f"exponentials of differences on the {family.link.name} scale"
    elif family.support.has_trials:
        own = "odds ratios of a success"
    return own + " and odds ratios of presence" * has_presence


def as_shown(spec: Specification, effects: Any) -> Array:
    """Return effects as ratios, unless they are differences in means."""
    with np.errstate(over="ignore"):
        return np.exp(effects) if spec.family.has_ratios else np.asarray(effects)


def effect_text(spec: Specification, estimate: float, lower: float, upper: float) -> str:
    """Write an effect and any limits, or a dash if there is no estimate."""
    if np.isnan(estimate):
        return "-"
    texts = [
        f"{x:.0f}" if 100 <= abs(x) < 1e5 else f"{x:#.3g}" if x else "0"
        for x in as_shown(spec, [estimate, lower, upper])
    ]
    text = texts[0] if np.isnan(lower) else f"{texts[0]} ({texts[1]} to {texts[2]})"
    return text.replace("inf", "\N{INFINITY}")


def is_basis_column(spec: Specification, predictor: str, column: str) -> bool:
    """Tell whether a column belongs to a spline or a polynomial, and so gives no ratio."""
    terms = (term for term in spec.recipes[predictor].terms if column in term.columns)
    return any(_is_basis(spec, key) for term in terms for key in term.factors)


def single_ratios(
    spec: Specification, effects: pd.DataFrame, contrasts: Sequence[Contrast]
) -> pd.DataFrame:
    """Leave out basis columns, the points of curves, and the columns that curves show."""
    pairs = [each.pair for each in contrasts if each.pair and each.pair.along]
    drawn = {frozenset([*pair.level, pair.along]) for pair in pairs}

    def is_hidden(each: Contrast) -> bool:
        if each.pair:
            return bool(each.pair.along)
        return has_basis(spec, each) or _variables_of_term(spec, each) in drawn

    hidden = {each.key for each in contrasts if is_hidden(each)}
    keys = zip(effects["term"], effects["contrast"], strict=True)
    return effects[np.array([key not in hidden for key in keys], dtype=bool)]


def _variables_of_term(spec: Specification, contrast: Contrast) -> frozenset[str]:
    """Name the variables of the tested term that has the contrast as one of its columns."""
    return frozenset(
        variable
        for recipe in spec.recipes.values()
        if contrast.column in recipe.columns
        for j in columns_named(recipe, contrast.term)
        for term in recipe.terms
        if recipe.columns[j] in term.columns
        for key in term.factors
        for variable in spec.factors[key].variables
    )


def has_basis(spec: Specification, contrast: Contrast) -> bool:
    """Count a main effect that is tested with a basis too: it holds where that is zero."""
    return any(
        contrast.column in recipe.columns and is_basis_column(spec, name, recipe.columns[j])
        for name, recipe in spec.recipes.items()
        if name in contrast.weights
        for j in columns_named(recipe, contrast.term)
    )


def _is_basis(spec: Specification, key: str) -> bool:
    """Tell whether a factor of the formula is one of several columns for one variable."""
    factor = spec.factors[key]
    if factor.levels is not None:  # polynomial contrasts, as of an ordered factor
        contrasts = np.asarray(factor.contrasts)
        return bool((contrasts != contrasts.round()).any())
    used = {k for r in spec.recipes.values() for term in r.terms for k in term.factors}
    alike = [k for k in used if spec.factors[k].variables == factor.variables]
    return len(factor.suffixes) > 1 or len(alike) > 1


@dataclass(frozen=True)
class Curve:
    """One pair of levels, compared along a number or a time."""

    name: str
    level: str
    base: str
    along: str
    variables: tuple[str, ...]  # whose levels are compared
    keys: tuple[Key, ...]  # of its rows of the effect sizes

    @property
    def is_course(self) -> bool:
        """Whether it compares each time with one time."""
        return self.along in self.variables

    @property
    def title(self) -> str:
        """Its name in words, such as "arm: drug vs control"."""
        where = self.name.removeprefix(f"{self.level} - {self.base}").replace(" |", ",", 1)
        if self.is_course:
            return f"Against {self.along} {self.base}{where}"
        return f"{':'.join(self.variables)}: {self.level} vs {self.base}{where}"

    def rows(self, effects: pd.DataFrame) -> pd.DataFrame:
        """Return its rows of a table of effects, in order of time."""
        labels = [label for _, label in self.keys]
        is_own = effects["contrast"].isin(labels) & (effects["term"] == self.keys[0][0])
        return effects[is_own].infer_objects().sort_values("at", kind="stable")

    def supported_rows(self, effects: pd.DataFrame) -> pd.DataFrame:
        """Return those that both levels have data for, which alone are put in words."""
        rows = self.rows(effects)
        return rows[rows["status"] != EXTRAPOLATED]


def list_curves(contrasts: Sequence[Contrast]) -> list[Curve]:
    """Gather the pairs that differ only in their time."""
    members: dict[tuple[str, str, str], list[Contrast]] = {}
    for each in contrasts:
        if each.pair and each.pair.along:
            members.setdefault((each.term, each.pair.curve, each.pair.along), []).append(
                each
            )
    curves = []
    for (_, name, along), own in members.items():
        pair, keys = own[0].pair, tuple(each.key for each in own)
        assert pair is not None
        level, base = along if pair.is_course else name_of(pair.level), name_of(pair.base)
        curves.append(Curve(name, level, base, along, tuple(pair.level), keys))
    return curves


def band_signs(rows: pd.DataFrame) -> Any:
    """Return 1 where a band is above a ratio of 1, -1 where it is below, and else 0."""
    return (rows["band_lower"] > 0).astype(int) - (rows["band_upper"] < 0)


def place_text(value: Any) -> str:
    """Write a row's time."""
    return f"{value:g}" if isinstance(value, float) else value_text(value)


def times_apart(curve: Curve, rows: pd.DataFrame) -> str:
    """Say when the band of one measure's rows excludes 1; empty if it never does."""
    spans: dict[int, list[str]] = {}
    marked = zip(band_signs(rows), rows["at"], strict=True)
    for sign, run in groupby(marked, key=lambda each: each[0]):
        first, *later = (place_text(at) for _, at in run)
        if sign:
            spans.setdefault(sign, []).append(f"{first} to {later[-1]}" if later else first)
    return ", and ".join(
        f"{'higher' if sign > 0 else 'lower'} at {curve.along} {join_words(own)}"
        for sign, own in spans.items()
    )


def strongest(rows: pd.DataFrame) -> Any:
    """Return the row of a curve with the smallest p-value, or None if it has none."""
    tested = rows.dropna(subset=["estimate", "pvalue"]).sort_values("pvalue", kind="stable")
    return next(tested.itertuples(index=False), None)


def curve_story(spec: Specification, curve: Curve, effects: pd.DataFrame) -> list[str]:
    """Say, for each measure of one response, when the two levels differ."""
    rows, sentences = curve.supported_rows(effects), []
    for measure, title in measure_titles(spec).items():
        own = rows[rows["measure"] == measure]
        if when := times_apart(curve, own):
            best = strongest(own)
            ratio = effect_text(spec, best.estimate, best.ci_lower, best.ci_upper)
            sentences.append(
                f"{curve.title}: {when}. {title}, at {curve.along} {place_text(best.at)}: "
                f"{ratio}."
            )
    if rows["band_lower"].isna().all():
        return [f"{curve.title}: there is no band."]
    return sentences or [
        f"{curve.title}: the bands hold {spec.family.has_ratios:d} at every {curve.along}."
    ]
