"""Whether two fits can be compared, and their likelihood-ratio test."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
from scipy import special

from zibrmix._arrays import Array
from zibrmix._notes import Note, warn
from zibrmix.estimation.control import QuadControl
from zibrmix.estimation.covariance.serial import SerialTerm
from zibrmix.estimation.rank import find_basis, spans
from zibrmix.estimation.solution import BlockFit
from zibrmix.exceptions import ComparisonError
from zibrmix.families.parts import PRESENCE, RANDOM_PARTS, Form
from zibrmix.inference.fit import Fit

_SAME_ROWS = (
    "The usual cause is a covariate with missing values in one model only: drop those "
    "rows before fitting both, or use update() or drop1(), which keep the same rows."
)


def noise_allowance(blocks: Iterable[BlockFit]) -> float:
    """Return how far a larger model's llf may fall below a smaller one's by error alone."""
    return 0.005 + sum(
        4 * block.mcse + 2 * min(block.remaining_gain, 0.5) for block in blocks
    )


def align_rows(first: Fit, second: Fit) -> Array:
    """Return where each row of ``first`` stands in ``second``, if they share all rows."""
    a, b = first.data, second.data
    if len(a.y) != len(b.y):
        raise ComparisonError(
            f"The fits use different rows: {len(a.y)} and {len(b.y)}. {_SAME_ROWS}"
        )
    orders = [np.arange(len(a.y))]
    if a.index.is_unique and b.index.is_unique and not a.index.equals(b.index):
        found = b.index.get_indexer(a.index)
        if (found >= 0).all():
            orders.insert(0, found)
        elif a.n_dropped and b.n_dropped:
            raise ComparisonError(f"The fits use different rows. {_SAME_ROWS}")
    for order in orders:
        if np.allclose(a.y, b.y[order], rtol=1e-12, atol=0):
            return order
    if (first.spec.options.ones == "squeeze") != (second.spec.options.ones == "squeeze"):
        raise ComparisonError("Only one fit has ones='squeeze', so their responses differ.")
    raise ComparisonError(
        f"The fits have different responses or rows ({first.spec.response!r} and "
        f"{second.spec.response!r}), so their likelihoods cannot be compared."
    )


def _approximation(fit: Fit) -> QuadControl | None:
    control = fit.settings.control
    return control if isinstance(control, QuadControl) and not control.is_exact else None


def check_comparable(first: Fit, second: Fit) -> Array:
    """Refuse log-likelihoods that are not on one scale; return :func:`align_rows`."""
    families = first.layout.family, second.layout.family
    if families[0].support.is_discrete != families[1].support.is_discrete:
        raise ComparisonError(
            f"family={families[0].name!r} models {families[0].support.name}, and "
            f"{families[1].name!r} models {families[1].support.name}. The likelihood of "
            "counts is a probability, and that of the other is a density, so neither "
            "they nor their AICs can be compared. Judge each by check_residuals()."
        )
    order = align_rows(first, second)
    masks = [family.support.is_interior(first.data.y) for family in families]
    if (masks[0] != masks[1]).any():
        raise ComparisonError(
            f"Of the {families[0].name} and {families[1].name} families, one gives the "
            "response's exact zeros or ones a probability, and the other a density. So "
            "their likelihoods cannot be compared. Judge each by check_residuals()."
        )
    trials = first.data.trials, second.data.trials
    if (
        trials[0] is not None
        and trials[1] is not None
        and (trials[0] != trials[1][order]).any()
    ):
        raise ComparisonError("The fits have different numbers of trials.")
    weights = [
        np.ones(len(order)) if f.data.weights is None else f.data.weights
        for f in (first, second)
    ]
    if (weights[0] != weights[1][order]).any():
        raise ComparisonError("The fits have different weights.")
    if (
        first.layout.q
        and second.layout.q
        and _approximation(first) != _approximation(second)
    ):
        raise ComparisonError(
            "The fits approximate the likelihood differently. Use one control for both."
        )
    if first.settings.reml != second.settings.reml:
        raise ComparisonError(
            "A REML fit cannot be compared with an ML fit. Refit with reml=False."
        )
    if first.settings.reml and first.layout.family != second.layout.family:
        raise ComparisonError(
            "REML likelihoods of different families cannot be compared, as their "
            "coefficients measure different things. Refit both with reml=False."
        )
    if first.settings.reml and first.layout.parts != second.layout.parts:
        raise ComparisonError(
            "REML likelihoods with different treatments of the zeros cannot be compared. "
            "Refit both with reml=False."
        )
    parts = [name for part in first.layout.parts for name in part.locations]
    if first.settings.reml and not all(
        _same_columns(first, second, order, p) for p in parts
    ):
        raise ComparisonError(
            "REML likelihoods with different fixed effects, or differently coded ones, "
            "cannot be compared. Refit both with reml=False."
        )
    return order


def fixed_columns(
    larger: Fit, smaller: Fit, order: Array, part: str
) -> tuple[Array, Array, Array]:
    """Return both designs on a part's rows, and the difference of their offsets."""
    rows = larger.layout.part_of(part).rows(larger.data.y)
    a, b = larger.problem.design, smaller.problem.design
    shift = b.offsets[part][order] - a.offsets[part]
    shift[np.abs(shift) < 1e-12] = 0
    return a.fixed[part][rows], b.fixed[part][order][rows], shift[rows]


def _same_columns(first: Fit, second: Fit, order: Array, part: str) -> bool:
    a, b, shift = fixed_columns(first, second, order, part)
    if a.shape != b.shape or not spans(a, np.column_stack([b, shift])):
        return False
    volumes = [np.log(np.abs(np.diag(find_basis(x).triangle))).sum() for x in (a, b)]
    return bool(abs(volumes[0] - volumes[1]) < 1e-6)


def _cluster_columns(fit: Fit, order: Array, y: Array) -> list[tuple[Array, Array]]:
    """Return each set of correlated effects, over all parts' rows, and its grouping."""
    layout, stacked = fit.layout, []
    for name in RANDOM_PARTS:
        columns = np.zeros((len(y), layout.q))
        if effects := layout.effects_of(name):
            columns[:, effects] = fit.problem.design.random[name][order]
            columns[:, [layout.effect_terms.index(t) for t in layout.serial_terms]] = 0
            columns[~layout.part_of(name).rows(y)] = 0
        stacked.append(columns)
    partitions = [pd.factorize(each.codes[order])[0] for each in fit.problem.groupings]
    groupings = dict(
        zip(
            layout.cholesky.clusters, (t.grouping for t in layout.effect_terms), strict=True
        )
    )
    return [
        (
            np.vstack(stacked)[:, np.equal(layout.cholesky.clusters, cluster)],
            partitions[grouping],
        )
        for cluster, grouping in groupings.items()
    ]


def _has_process(larger: Fit, smaller: Fit, term: SerialTerm, order: Array) -> bool:
    """Tell whether the larger model has a process on the same subjects and times."""
    same = [t for t in larger.layout.serial_terms if t.part == term.part]
    if not same or same[0].process != term.process:
        return False
    a, b = larger.problem, smaller.problem
    codes = a.groupings[same[0].grouping].codes, b.groupings[term.grouping].codes[order]
    times = np.c_[
        np.ones(len(order)), a.design.times[term.part] - a.design.times[term.part][0]
    ]
    return np.array_equal(*(pd.factorize(each)[0] for each in codes)) and spans(
        times, b.design.times[term.part][order]
    )


def _contains_family(larger: Fit, smaller: Fit) -> bool:
    family = larger.layout.family
    names = family.name, family.limit, family.special_case
    if larger.spec.options.power not in (None, smaller.spec.options.power):
        return False
    return smaller.layout.family.name in names and smaller.layout.family.link == family.link


def _lacks_inflation(full: Fit, restricted: Fit) -> bool:
    forms = full.layout.parts[0].form, restricted.layout.parts[0].form
    return forms == (Form.INFLATED, Form.AS_IS)


def _contains_zeros(larger: Fit, smaller: Fit) -> bool:
    """Tell whether two fits treat zeros alike, or the larger's inflation can vanish."""
    if not _lacks_inflation(larger, smaller):
        return larger.layout.parts[0].form == smaller.layout.parts[0].form
    return spans(larger.problem.design.fixed[PRESENCE], np.ones(len(larger.data.y)))


def _n_on_boundary(full: Fit, restricted: Fit) -> int:
    """Count what is zero in the restricted fit: variances, overdispersion and inflation."""
    has_limit = full.layout.family.limit == restricted.layout.family.name
    n_variances = max(full.layout.q - restricted.layout.q, 0)
    return n_variances + has_limit + _lacks_inflation(full, restricted)


def why_not_nested(larger: Fit, smaller: Fit, order: Array) -> str | None:
    """Say what the smaller model has that the larger cannot express."""
    if not _contains_family(larger, smaller):
        return "the family"
    if not _contains_zeros(larger, smaller):
        return "the treatment of zeros"
    for part in smaller.layout.sizes:
        outer, inner, shift = fixed_columns(larger, smaller, order, part)
        for name, column in zip(smaller.structure.columns[part], inner.T, strict=True):
            if not spans(outer, column):
                return f"the {part} column {name!r}"
        if not spans(outer, shift):
            return f"the {part} offset"
    if not all(
        _has_process(larger, smaller, t, order) for t in smaller.layout.serial_terms
    ):
        return "the serial process"
    if not smaller.layout.q:
        return None
    y = larger.data.y
    offered = _cluster_columns(larger, np.arange(len(y)), y)
    for inner, partition in _cluster_columns(smaller, order, y):
        alike = [columns for columns, other in offered if np.array_equal(other, partition)]
        if offered and not alike:
            return "the grouping"
        if not any(spans(outer, inner) for outer in alike):
            return "the random effects"
    return None


def check_nested(full: Fit, restricted: Fit) -> Array:
    """Refuse unless ``restricted`` is a special case of ``full``; return the row order."""
    order = check_comparable(full, restricted)
    if not (_contains_family(full, restricted) or _contains_family(restricted, full)):
        a, b = full.layout.family, restricted.layout.family
        differ = f"families, {a.name!r} and {b.name!r}"
        if a.name == b.name and a.link == b.link:
            differ = "powers"
        elif a.name == b.name:
            differ = f"links, {a.link.name!r} and {b.link.name!r}"
        raise ComparisonError(
            f"The fits have different {differ}, so neither is a special case of the "
            "other. Compare them by AIC, with zibrmix.compare."
        )
    reason = why_not_nested(full, restricted, order)
    if reason is None and len(full.params) > len(restricted.params):
        return order
    if reason is None:
        raise ComparisonError(
            "The two fits are of the same model, so there is nothing to test."
        )
    if why_not_nested(restricted, full, np.argsort(order)) is None:
        raise ComparisonError(
            "The arguments are swapped: the restricted model is the larger one. Write "
            "larger.compare_lr_test(smaller)."
        )
    raise ComparisonError(
        f"The models are not nested: the full model cannot express {reason} of the "
        "restricted one. Compare them by AIC, with zibrmix.compare."
    )


def ratio_statistic(full: Fit, restricted: Fit) -> float:
    """Return twice the gain in log-likelihood, with integration noise taken as zero."""
    gain = full.solution.llf - restricted.solution.llf
    noise = 2 * np.hypot(full.solution.mcse, restricted.solution.mcse) + 1e-6
    # Only a test on the boundary has a point mass at zero to fall into.
    return 2 * gain if gain > noise * (_n_on_boundary(full, restricted) > 0) else 0.0


def mixture_pvalue(statistic: float, df: int, n_bounded: int) -> float:
    """Return the chi-bar-square tail, when each of some variances is zero half the time."""
    if statistic <= 0:
        return 1.0
    active = np.arange(n_bounded + 1)
    weights, dfs = special.comb(n_bounded, active) / 2**n_bounded, df - n_bounded + active
    return float(weights[dfs > 0] @ special.chdtrc(dfs[dfs > 0], statistic))


def lr_test(full: Fit, restricted: Fit) -> tuple[float, float, int]:
    """Return the statistic, the p-value and the difference in parameters."""
    check_nested(full, restricted)
    allowance = noise_allowance([*full.solution.blocks, *restricted.solution.blocks])
    if full.solution.llf < restricted.solution.llf - allowance:
        warn(
            [
                Note(
                    "not_converged",
                    "The full model has the lower log-likelihood, so it is not at its "
                    "maximum and the test is not valid. Refit it with start_params near "
                    "the restricted fit.",
                )
            ]
        )
    elif not (full.solution.converged and restricted.solution.converged):
        warn(
            [
                Note(
                    "not_converged",
                    "One of the fits did not converge, so the test is in doubt.",
                )
            ]
        )
    statistic, df = (
        ratio_statistic(full, restricted),
        len(full.params) - len(restricted.params),
    )
    n_bounded = min(_n_on_boundary(full, restricted), df)
    return statistic, mixture_pvalue(statistic, df, n_bounded), df
