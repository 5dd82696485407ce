"""The passes over a study's taxa, on several cores and with a checkpoint."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

from zibrmix.inference.parallel import parallel_map
from zibrmix.inference.score.relabelling import draws_for_each
from zibrmix.taxa.analysis import NOT_LISTED, Outcome, analyse, screen
from zibrmix.taxa.checkpoint import Checkpoint
from zibrmix.taxa.preparation import Prepared
from zibrmix.taxa.settings import StudySettings
from zibrmix.taxa.tables import table_of_tests

_LISTING_FDR = 0.05


def fit_each(
    prepared: Prepared, settings: StudySettings, store: Checkpoint | None
) -> dict[Any, Outcome]:
    """Test and describe each taxon, as far as the checkpoint has not."""
    study, proportions = prepared.study, prepared.proportions
    n_draws = draws_for_each(len(proportions))
    done = {name: found for name in proportions if store and (found := store.read(name))}

    def run(work: Callable[..., Outcome], names: list[Any], title: str) -> Iterator[Any]:
        is_quiet = None if settings.disp is None else not settings.disp
        bar = {"total": len(names), "desc": title, "disable": is_quiet}
        tasks = ((study, name, proportions[name], n_draws) for name in names)
        return zip(names, parallel_map(work, tasks, settings.n_jobs, bar), strict=True)

    def keep(name: Any, outcome: Outcome) -> None:
        done[name] = outcome
        if store:
            store.write(name, outcome)

    waiting = [name for name in proportions if name not in done]
    for name, outcome in run(
        analyse if study.details == "all" else screen, waiting, "Taxa"
    ):
        keep(name, outcome)
    done = {name: done[name] for name in proportions}
    if screened := [name for name, each in done.items() if each.status == NOT_LISTED]:
        tests = table_of_tests(done)
        discovered = set(tests.loc[tests["qvalue_robust"] <= _LISTING_FDR, "taxon"])
        listed = [name for name in screened if name in discovered]
        for name, outcome in run(analyse, listed, "Discoveries"):
            keep(name, replace(outcome, draws=done[name].draws))  # so that the list stays
    return done
