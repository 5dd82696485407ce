"""The summary of a set of models, and its methods in words."""

from collections.abc import Mapping

import pandas as pd

from zibrmix import __version__
from zibrmix._wording import list_some
from zibrmix.inference.fit import Fit
from zibrmix.inference.selection.table import CRITERIA
from zibrmix.report.document import Summary
from zibrmix.report.methods import model_sentences, samples_text
from zibrmix.report.paper_tables import side_by_side

_MOST_LISTED, _MOST_SIDE_BY_SIDE = 20, 4


def summarise_models(
    table: pd.DataFrame, fits: Mapping[str, Fit], importance: pd.Series, criterion: str
) -> Summary:
    """Lay out the best models, the terms' weights, and the first few fits' estimates."""
    name, ranked = CRITERIA[criterion], table[table["status"] == "ok"]
    shown = ranked.head(_MOST_LISTED)
    columns = {
        "k": shown["n_params"].astype(int),
        "log-lik.": shown["llf"].map("{:.2f}".format),
        name: shown[criterion].map("{:.2f}".format),
        "delta": shown[f"delta_{criterion}"].map("{:.2f}".format),
        "its SE": shown["delta_se"].map("{:.2f}".format).replace("nan", "-"),
        "weight": shown["weight"].map("{:.3f}".format),
    }
    numbered = [f"({k}) {label}" for k, label in enumerate(shown.index, 1)]
    sections = {"Models": pd.DataFrame(columns).set_axis(numbered)}
    if len(importance):
        by_part = importance.unstack().rename_axis(index=None, columns=None)
        sections["Summed weights of each term"] = by_part
    first = [fits[label] for label in shown.index[:_MOST_SIDE_BY_SIDE]]
    panels = side_by_side(first, [f"({k + 1})" for k in range(len(first))])
    sections |= {f"{panel}: estimates (SE)": own for panel, own in panels.items()}
    notes = [
        "A model chosen on the same data has p-values too small, and intervals too narrow."
    ]
    if len(ranked) > len(shown):
        rest = ranked["weight"].iloc[len(shown) :]
        notes.append(f"{len(rest):,} more models have a weight of {rest.sum():.3f} in all.")
    if failed := list(table.index[table["status"] != "ok"]):
        notes.append(f"These have no weight, as their fits failed: {list_some(failed)}.")
    facts = {
        "Data": samples_text(first[0].spec, first[0].data),
        "Models": f"{len(table):,}, ranked by {name}",
    }
    return Summary("Comparison of models", facts, sections, notes)


def selection_paragraph(
    table: pd.DataFrame, best: Fit, criterion: str, are_subsets: bool
) -> str:
    """Say how the models were compared, and describe the best."""
    name, n_failed = CRITERIA[criterion], (table["status"] != "ok").sum()
    which = f"{len(table):,} candidate models"
    if are_subsets:
        which = f"{len(table):,} subsets of the fixed terms that respect marginality"
    method = "restricted maximum" if best.settings.reml else "maximum"
    size = ", with the number of observations as the sample size" * (criterion != "aic")
    sentences = [
        f"We analysed {samples_text(best.spec, best.data)}.",
        f"We fitted {which} by {method} likelihood, and ranked them by {name}{size}.",
        *[f"{n_failed:,} could not be fitted, and got no weight."] * bool(n_failed),
        "The standard error of each difference from the best model comes from the "
        "log-likelihoods of the independent units (Vuong 1989).",
        "A term's importance is the sum of the Akaike weights of the models that have it "
        "(Burnham and Anderson 2002).",
        f"The best model, with a weight of {table['weight'].max():.2f}, was as follows.",
        *model_sentences(best.spec, None, has_depths=False),
        f"The analysis used zibrmix {__version__}.",
    ]
    return " ".join(sentences)
