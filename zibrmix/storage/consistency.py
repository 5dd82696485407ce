"""Checks that a loaded fit's pieces belong together, so that damage shows on loading."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix.estimation.blocks.block import block_parts
from zibrmix.estimation.solution import COV_TYPES, PHASES, BlockFit, Solution
from zibrmix.formula.specification import Dataset
from zibrmix.inference.fit import Fit


def check_fit(fit: Fit) -> None:
    """Raise ValueError if a piece has the wrong kind or size."""
    solution, counts = fit.solution, fit.counts
    _require([block.parts for block in solution.blocks] == block_parts(fit.layout))
    _require(fit.cov_type in COV_TYPES and isinstance(fit.jackknife_refits, bool))
    options = [*vars(fit.settings.control).values(), fit.settings.reml]
    _require(all(np.ndim(option) == 0 for option in options))
    sizes = [counts.rows, counts.zeros, counts.ones, counts.dropped, *solution.n_levels]
    _require(all(isinstance(size, Real) and size >= 0 for size in sizes))
    _require(solution.unit_grouping in (None, *range(len(solution.n_levels))))
    for block in solution.blocks:
        _check_block(block, solution, has_data=fit.dataset is not None)
    size = sum(len(block.theta) for block in solution.blocks)
    for covariance in solution.covariances.values():
        _require_shape(covariance, size, size)
    for axis in fit.kept_axes:
        _require(isinstance(axis, dict) and set(axis) <= set(fit.spec.variables()))
        _require(all(isinstance(each, pd.Series) and len(each) for each in axis.values()))
        _require(len({len(each) for each in axis.values()}) == 1)
    if fit.dataset is None:
        _require(set(solution.covariances) == set(COV_TYPES))
    else:
        _check_data(fit.dataset, fit)


def _check_block(block: BlockFit, solution: Solution, has_data: bool) -> None:
    n_params, size = solution.layout.n_params, len(block.theta)
    _require_shape(block.theta, size)
    _require_shape(block.matrix, n_params, size)
    _require_shape(block.base, n_params)
    _require_shape(block.covariance, size, size)
    _require_shape(block.separated, n_params, None)
    _require_shape(block.flat, n_params, None)
    _require_shape(block.iterates, None, size)
    _require(len(block.phase_lengths) == len(PHASES))
    numbers = [block.llf, block.mcse, block.remaining_gain, block.approximation_error]
    numbers += [block.most_nodes, *block.phase_lengths]
    _require(all(isinstance(number, Real) for number in numbers))
    flags = (block.is_stationary, block.is_accurate, block.is_separation_checked)
    _require(all(isinstance(flag, bool | np.bool_) for flag in flags))
    _require((block.units is not None) == has_data)
    if (units := block.units) is not None:
        n_levels, unit = solution.n_levels, solution.unit_grouping
        _require_codes(units.levels, sum(n_levels) if unit is None else n_levels[unit])
        _require_shape(units.scores, len(units.levels), size)
        _require_shape(units.hessians, len(units.levels), size, size)
        if units.unseen is not None:
            _require_shape(units.unseen, size, size)
    for piece in block.posteriors:
        _require_codes(piece.levels, solution.n_levels[piece.grouping])
        shape = len(piece.levels), len(piece.effects)
        _require_shape(piece.means, *shape)
        _require_shape(piece.covariances, *shape, len(piece.effects))


def _check_data(dataset: Dataset, fit: Fit) -> None:
    n_rows = fit.counts.rows
    _require(len(dataset.index) == n_rows)
    for vector in (dataset.y, dataset.positions, *dataset.offsets.values()):
        _require_shape(vector, n_rows)
    _require((dataset.trials is not None) == fit.layout.family.support.has_trials)
    if dataset.trials is not None:
        _require_shape(dataset.trials, n_rows)
    for name, recipe in fit.spec.recipes.items():
        _require_shape(dataset.matrices[name], n_rows, len(recipe.columns))
    for grouping, sizes in zip(dataset.groupings, fit.counts.groupings, strict=True):
        _require(len(grouping.levels) == sizes.levels and len(grouping.codes) == n_rows)
        _require_codes(grouping.codes, sizes.levels)


def _require_codes(codes: Array, n_levels: int) -> None:
    _require_shape(codes, None)
    _require(codes.dtype.kind in "iu" and bool(((codes >= 0) & (codes < n_levels)).all()))


def _require_shape(array: Any, *shape: int | None) -> None:
    """Require an array of numbers; None stands for any length."""
    _require(isinstance(array, np.ndarray) and array.dtype.kind in "iuf")
    _require(array.ndim == len(shape))
    _require(all(want in (None, got) for want, got in zip(shape, array.shape, strict=True)))


def _require(condition: bool) -> None:
    if not condition:
        raise ValueError("its pieces do not fit together")
