"""The maximum of a model that differs a little from one already fitted.

Tests hold coefficients at a value, profiles add a penalty, and the jackknife leaves a
unit out. All start near the known maximum, and so need Newton's method alone.
"""

from collections.abc import Callable

from zibrmix._arrays import Array
from zibrmix._core.steps import Point
from zibrmix.estimation import tolerances
from zibrmix.estimation.integration.likelihood import Likelihood, Objective
from zibrmix.estimation.optimise.rivals import climb_rivals
from zibrmix.estimation.optimise.search import climb
from zibrmix.estimation.optimise.starts import off_boundary


def refit(
    likelihood: Likelihood,
    start: Array,
    *,
    objective: Objective | None = None,
    gain: float | None = None,
    least_sd: float = tolerances.REFIT_LEAST_SD,
    is_only_maximum: Callable[[Point], bool] = lambda end: False,
) -> list[Point]:
    """Return Newton's path from ``start`` to the highest maximum.

    Parameters
    ----------
    likelihood : Likelihood
        The rule of a block, which may have a restriction or units left out.
    start : array
    objective : callable, optional
        What to maximise in the likelihood's place.
    gain : float, optional
        The gain at which to stop; by default that of a full fit.
    least_sd : float
        Smaller standard deviations of the start are raised to it.
    is_only_maximum : callable
        Tells from the end of the first climb that no other start need be tried.
    """
    start = off_boundary(likelihood.block, start, least_sd)
    path = climb(
        likelihood,
        objective or likelihood,
        start,
        refit_tolerance=gain,
        is_penalised=bool(objective),
    )
    if not is_only_maximum(path[-1]):
        path += climb_rivals(likelihood, path[-1], None, None)[0]
    return path
