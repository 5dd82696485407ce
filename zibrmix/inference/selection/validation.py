"""Cross-validation on whole independent units."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from zibrmix._arrays import Array
from zibrmix._checks import check_count, make_rng
from zibrmix._notes import Note, warn
from zibrmix._wording import join_words, list_some
from zibrmix.estimation.blocks.outer_block import make_block
from zibrmix.estimation.fitting import solve
from zibrmix.estimation.problem import Problem
from zibrmix.estimation.rank import find_basis
from zibrmix.exceptions import ComparisonError, ZIBRError
from zibrmix.inference.fit import Fit
from zibrmix.inference.parallel import parallel_map, slow_bar
from zibrmix.inference.selection.independent import Partition

_DOUBTS = {
    "unseen": "has no elpd: a fold's rows have a level that the other folds lack",
    "failed": "has no elpd: a refit without one fold failed",
    "separated": "is separated without one of the folds, so its elpd is arbitrarily low",
    "not_converged": "did not converge without one of the folds",
}


def left_out_log_likelihoods(
    fits: Sequence[Fit],
    labels: Sequence[str],
    partition: Partition,
    n_folds: int,
    rng: Any,
    n_jobs: int | None,
) -> Array:
    """Return each unit's marginal log-likelihood, by model, from the fit without it."""
    check_count("cv", n_folds, 2)
    if partition.n_units < 3:
        names = dict.fromkeys(name for fit in fits for name in fit.spec.grouping_names)
        raise ComparisonError(
            "cv= leaves out whole independent units, and needs at least three. The rows "
            f"are linked by {join_words(name or 'groups' for name in names)} into "
            f"{partition.n_units}, as happens when factors are crossed. Compare by AIC."
        )
    folds = make_rng(rng).permutation(partition.n_units) % n_folds
    tasks = [(number, fit, partition, folds) for number, fit in enumerate(fits)]
    found = list(parallel_map(_validate, tasks, n_jobs, slow_bar("Models", len(tasks))))
    for doubt, text in _DOUBTS.items():
        if hit := [n for n, (_, own) in zip(labels, found, strict=True) if doubt in own]:
            warn([Note("unidentified", f"{list_some(hit)} {text}.")])
    return np.array([values for values, _ in found])


def _validate(
    number: int, fit: Fit, partition: Partition, folds: Array
) -> tuple[Array, set[str]]:
    values, doubts = np.full(partition.n_units, np.nan), set()
    blocks = [make_block(fit.problem, each.parts) for each in fit.solution.blocks]
    settings, start = fit.settings.for_refits(fit.layout), fit.solution.finite_linear
    for fold in np.unique(folds):
        training = fit.problem.take(folds[partition.labels[number]] != fold)
        if not _has_full_rank(training):
            return values, {"unseen"}
        try:
            solution = solve(training, settings, start)
            solution = solution if solution.converged else solve(training, settings)
        except (ZIBRError, np.linalg.LinAlgError):
            return values, {"failed"}
        if solution.separated.shape[1] > fit.solution.separated.shape[1]:
            doubts.add("separated")
        if not solution.converged:
            doubts.add("not_converged")
        own = [partition.in_block(number, fit, block, solution.linear) for block in blocks]
        values[folds == fold] = np.sum(own, axis=0)[folds == fold]
    return values, doubts


def _has_full_rank(problem: Problem) -> bool:
    return not any(
        find_basis(matrix[problem.layout.part_of(name).rows(problem.y)]).null.size
        for name, matrix in problem.design.fixed.items()
    )
