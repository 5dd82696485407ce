"""Means over linear predictors that are jointly normal in each row."""

from collections.abc import Callable, Mapping

import numpy as np

from zibrmix._arrays import Array
from zibrmix.families.links import FINE_RULE, row_chunks

_COARSE_RULE = (5.5, 1.0, 1.5)  # for more dimensions; exact to 1e-5, and not to 1e-10
_MOST_FINE_DIMENSIONS = 2


def normal_expectation(
    function: Callable[[dict[str, Array], slice], Array | float],
    means: Mapping[str, Array],
    loadings: Mapping[str, Array],
    growth: float = 0.0,
    steepness: Mapping[str, float] | None = None,
) -> Array:
    """Average a function of the predictors mean + loadings @ z, for standard normal z.

    Parameters
    ----------
    function : callable
        Takes the predictors, by row and node, and the rows that they are of.
    means, loadings : dict
        By predictor. Those without loadings are constant.
    growth : float
        The function grows at most as exp(growth * predictor).
    steepness : dict, optional
        For predictors in which it is not as smooth as a logistic curve, how much less.
    """
    n_rows = len(next(iter(means.values())))
    names = [name for name, each in loadings.items() if np.nan_to_num(each).any()]
    roots = _roots([loadings[name] for name in names], n_rows)
    slopes = np.nan_to_num(abs(roots)).max(axis=0, initial=0)
    slopes *= np.array([(steepness or {}).get(name, 1) for name in names])[:, None]
    nodes, weights = _grid(slopes.max(axis=0, initial=0), growth)
    values = np.empty(n_rows)
    for rows in row_chunks(n_rows, len(weights)):
        eta = {name: mean[rows, None] for name, mean in means.items()}
        for k, name in enumerate(names):
            eta[name] = eta[name] + roots[rows, k] @ nodes
        values[rows] = (function(eta, rows) * weights).sum(axis=-1)
    return values


def _roots(loadings: list[Array], n_rows: int) -> Array:
    """Return each row's Cholesky factor of the predictors' covariance, even if singular."""
    roots = np.zeros((n_rows, len(loadings), len(loadings)))
    rests = [each.copy() for each in loadings]
    for j, rest in enumerate(rests):
        size = np.linalg.norm(rest, axis=1, keepdims=True)
        unit = rest / np.where(size > 1e-9, size, np.inf)
        for k in range(j, len(rests)):
            roots[:, k, j] = (rests[k] * unit).sum(axis=1)
            rests[k] = rests[k] - roots[:, k, j, None] * unit
    return roots


def _grid(slopes: Array, growth: float) -> tuple[Array, Array]:
    """Return nodes, by dimension, and weights that resolve curves of these slopes."""
    is_fine = np.count_nonzero(slopes) <= _MOST_FINE_DIMENSIONS
    reach, longest, resolution = FINE_RULE if is_fine else _COARSE_RULE
    nodes = np.zeros((0, 1))
    for slope in slopes:
        step = min(longest, resolution / slope) if slope else 0.0
        n_steps = int((reach + growth * slope) / step) + 1 if slope else 0
        line = step * np.arange(-n_steps, n_steps + 1)
        nodes = np.vstack([nodes.repeat(len(line), axis=1), np.tile(line, nodes.shape[1])])
    squares = (nodes**2).sum(axis=0)
    is_near = squares <= (reach + growth * np.linalg.norm(slopes) + longest) ** 2
    weights = np.exp(-squares[is_near] / 2)
    return nodes[:, is_near], weights / weights.sum()
