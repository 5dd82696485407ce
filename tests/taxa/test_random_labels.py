"""A study finds nothing in real counts whose labels were drawn at random."""

import pandas as pd
import pytest

pytest.importorskip("benchmarks.random_labels", reason="the benchmarks are only in a clone")

from benchmarks.random_labels import choices, studies


def test_the_cells_cover_every_feasible_pair():
    cells = pd.DataFrame(choices.covering_cells())
    for i, first in enumerate(choices.CHOICES):
        for second in list(choices.CHOICES)[i + 1 :]:
            seen = set(zip(cells[first], cells[second], strict=True))
            for a in choices.CHOICES[first]:
                for b in choices.CHOICES[second]:
                    is_feasible = ((first, a), (second, b)) not in choices.INFEASIBLE
                    assert ((a, b) in seen) == is_feasible, (first, a, second, b)


@pytest.mark.parametrize("design", ["visit", "short exposure"])
def test_true_nulls_are_rejected_at_their_level(shared, design):
    cells = [cell | {"subjects": 20} for cell in choices.default_cells(design, 10)]
    rows = pd.concat(
        studies.null_study(cell, number, 14, 1, shared) for number, cell in enumerate(cells)
    )
    assert set(rows["error"]) == {""}
    joint = rows.query("measure == 'joint' and status != 'filtered'")
    assert joint["pvalue"].notna().mean() >= 0.9
    rows = rows.dropna(subset="pvalue")
    assert rows["pvalue"].min() > 1e-6
    # With about 130 taxa, each limit is three standard errors above its level.
    for measure, own in rows.groupby(["source", "measure"]):
        rejected = own["pvalue"] < 0.05
        assert rejected.mean() <= 0.11, measure
        assert (rejected & (own["sign"] > 0)).mean() <= 0.07, measure
        assert (rejected & (own["sign"] < 0)).mean() <= 0.07, measure
