"""A fit as a column of a table of models, for maketables and for our own pages."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from zibrmix.families.parts import PREDICTORS
from zibrmix.inference.fit import Fit
from zibrmix.inference.hypotheses.wald import parameter_table
from zibrmix.report.methods import counted_groups

VARIANCES, FURTHER = "Random effects", "Distribution"
_PANELS = [*(name.capitalize() for name in PREDICTORS), VARIANCES, FURTHER]
_DASH = " \N{EN DASH} "
# maketables escapes nothing, and reads a colon or a square bracket as part of a formula.
_PLAIN = str.maketrans(
    {"%": " percent", "&": " and ", "<": " below ", ">": " above ", "^": "**", "#": "no. "}
    | {"[": "(", "]": ")", "{": "(", "}": ")"}
    | dict.fromkeys("_:$~\\`|", " ")
)


def readable(column: str) -> str:
    """Write ``site[T.b]:time`` as people do."""
    pieces = re.split(r":(?![^\[(]*[\])])", column)
    levels = (re.sub(r"\[(?:T\.)?(.*)\]$", r" = \1", piece) for piece in pieces)
    bare = (re.sub(r"^(?:factor|C)\(([^,()]+)[^()]*\)", r"\1", piece) for piece in levels)
    return " \N{MULTIPLICATION SIGN} ".join(bare)


def panel_names(fit: Fit) -> list[tuple[str, str]]:
    """Return each parameter's panel, and its name there."""
    layout, structure = fit.layout, fit.structure
    names = [
        (part.capitalize(), readable(column))
        for part in layout.sizes
        for column in structure.columns[part]
    ]
    effects = [
        readable(name.replace("_", " ", 1).replace(" Intercept", " intercept"))
        for name in structure.effect_names
    ]
    for a, b in layout.cholesky.entries:
        text = f"SD of {effects[a]}"
        if a != b:
            text = f"Correlation of {effects[b]} and {effects[a]}"
        group = structure.grouping_names[layout.effect_terms[a].grouping]
        names.append((VARIANCES, f"{text} ({group})" if group else text))
    names += [(VARIANCES, name) for name in fit.names[len(names) :]]
    for j in (j for j in layout.parameters if j < layout.n_fixed):
        names[j] = FURTHER, fit.names[j]
    return names


def _estimates(fit: Fit) -> pd.DataFrame:
    table = parameter_table(fit, 0.05)
    table.loc[fit.is_separated, "estimate"] = np.nan
    return table


def side_by_side(fits: Sequence[Fit], heads: Sequence[str]) -> dict[str, pd.DataFrame]:
    """Return a table for each panel, with each model's estimates and standard errors."""
    cells: dict[str, dict[str, dict[str, str]]] = {panel: {} for panel in _PANELS}
    for fit, head in zip(fits, heads, strict=True):
        rows = zip(panel_names(fit), _estimates(fit).itertuples(), strict=True)
        for (panel, name), row in rows:
            text = f"{row.estimate:#.3g} ({row.std_err:#.2g})".replace("nan", "-")
            cells[panel].setdefault(name, {})[head] = text
    return {
        panel: pd.DataFrame(list(rows.values()), list(rows), list(heads)).fillna("")
        for panel, rows in cells.items()
        if rows
    }


class _ByPanel(pd.Index):
    """Row names that stay in their panels when pandas aligns several models."""

    def union(self, other: Any, sort: Any = None) -> "_ByPanel":
        return _ByPanel.of([*self, *other])

    @classmethod
    def of(cls, names: Sequence[str]) -> "_ByPanel":
        def panel(name: str) -> int:
            return _PANELS.index(name.partition(_DASH)[0])

        index = pd.Index(sorted(dict.fromkeys(names), key=panel), dtype=object)
        index.__class__ = cls  # the constructor always makes one of pandas' own classes
        return index


def _plain(text: str) -> str:
    return " ".join(text.translate(_PLAIN).split())


@dataclass(frozen=True)
class TableColumn:
    """A fit in maketables' plug-in format, which it would pass over for statsmodels'."""

    fit: Fit

    __maketables_default_stat_keys__: ClassVar = ["N", "n_groups", "ll", "aic"]
    __maketables_stat_labels__: ClassVar = {
        "n_groups": "Groups",
        "ll": "Log-likelihood",
        "aic": "AIC",
        "aicc": "AICc",
        "bic": "BIC",
    }

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        names = [_plain(_DASH.join(each)) for each in panel_names(self.fit)]
        if len(set(names)) < len(names):  # they differ only in what was taken out
            names = [f"{name} ({k})" for k, name in enumerate(names, 1)]
        table = _estimates(self.fit).set_axis(names)
        order = _ByPanel.of(names)
        table = table.loc[list(order)].set_axis(order)
        return table.set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)

    @property
    def __maketables_depvar__(self) -> str:
        return _plain(self.fit.spec.response)

    def __maketables_stat__(self, key: str) -> Any:
        fit = self.fit
        sizes = [each.levels for each in fit.counts.groupings]
        criteria = {
            "ll": fit.solution.llf,
            "aic": fit.aic,
            "aicc": fit.aicc,
            "bic": fit.bic,
        }
        return {
            "N": fit.counts.rows,
            "n_groups": _plain(", ".join(counted_groups(fit.spec, sizes))) or None,
            "se_type": fit.cov_type,
            **{name: f"{value:.1f}" for name, value in criteria.items()},
        }.get(key)
