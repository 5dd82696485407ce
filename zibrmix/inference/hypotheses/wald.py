"""Wald tests and intervals, under whichever covariance the fit has."""

from itertools import combinations, product
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special, stats
from statsmodels.stats.contrast import ContrastResults
from statsmodels.stats.multitest import multipletests

from zibrmix._arrays import Array
from zibrmix._checks import check_choice, check_share
from zibrmix._notes import Note, warn
from zibrmix._wording import suggest
from zibrmix.estimation.rank import find_basis, is_estimable
from zibrmix.exceptions import FormulaError, ZIBRError
from zibrmix.formula.hypotheses import read_hypotheses
from zibrmix.inference.fit import Fit
from zibrmix.inference.hypotheses.terms import Columns
from zibrmix.inference.prediction.grid import difference

WALD_COLUMNS = ["estimate", "std_err", "statistic", "pvalue", "ci_lower", "ci_upper"]
_WITHHELD = Note(
    "unidentified",
    "The hypothesis involves a parameter without a standard error, so its Wald statistic "
    "is withheld. Use a likelihood-ratio test.",
)
_OFFSETS = np.linspace(-9, 9, 121)


def _warn_if_withheld(values: Any) -> None:
    if np.isnan(values).any():
        warn([_WITHHELD])


def critical_value(alpha: float, df: float) -> float:
    """Return the two-sided quantile of the t distribution, or of the normal."""
    check_share("alpha", alpha)
    return -float(
        special.ndtri(alpha / 2) if np.isinf(df) else special.stdtrit(df, alpha / 2)
    )


def two_sided(statistic: Array, df: float) -> Array:
    """Return p-values."""
    size = -np.abs(statistic)
    return 2 * (special.ndtr(size) if np.isinf(df) else special.stdtr(df, size))


def wald_frame(
    estimate: Array, se: Array, df: float, alpha: float, index: Any
) -> pd.DataFrame:
    """Tabulate estimates with tests against zero and symmetric intervals."""
    statistic = estimate / np.where(se > 0, se, np.nan)
    margin = critical_value(alpha, df) * se
    columns = [estimate, se, statistic, two_sided(statistic, df)]
    rows = np.column_stack([*columns, estimate - margin, estimate + margin])
    return pd.DataFrame(rows, index, WALD_COLUMNS)


def adjust_pvalues(pvalues: Any, method: str) -> Array:
    """Correct for multiplicity among the p-values that exist."""
    adjusted = np.array(pvalues, dtype=float)
    if (known := ~np.isnan(adjusted)).any() and method != "none":
        # statsmodels collects garbage on each call, which takes far longer than a fit.
        if method == "fdr_bh":
            adjusted[known] = stats.false_discovery_control(adjusted[known])
        elif method == "holm":
            order = np.argsort(adjusted)[: known.sum()]
            scaled = adjusted[order] * np.arange(len(order), 0, -1)
            adjusted[order] = np.maximum.accumulate(scaled).clip(max=1)
        else:
            try:
                adjusted[known] = multipletests(adjusted[known], method=method)[1]
            except ValueError:
                raise ZIBRError(
                    f"Unknown correction {method!r}; try 'tukey', 'holm' or 'fdr_bh'."
                ) from None
    return adjusted


def with_adjusted(
    table: pd.DataFrame, method: str, n_means: int, df: float, alpha: float
) -> pd.DataFrame:
    """Correct the p-values and the intervals of the differences between some means.

    As in emmeans, a method that has no intervals of its own gets Bonferroni's.
    """
    n_tests = max(int(table["pvalue"].count()), 1)
    if method == "tukey":
        adjusted = [tukey_pvalue(each, n_means, df) for each in table["statistic"]]
        pvalues = np.maximum(adjusted, table["pvalue"])
        widest = critical_value(alpha / n_means**2, df)
        critical = optimize.brentq(
            lambda t: tukey_pvalue(t, n_means, df) - alpha, 0, widest
        )
    else:
        pvalues = adjust_pvalues(table["pvalue"], method)
        levels = {"none": alpha, "sidak": 1 - (1 - alpha) ** (1 / n_tests)}
        critical = critical_value(levels.get(method, alpha / n_tests), df)
    margin = critical * table["std_err"]
    return table.assign(
        ci_lower=table["estimate"] - margin,
        ci_upper=table["estimate"] + margin,
        pvalue_adjusted=pvalues,
    )


def intervals(fit: Fit, alpha: float) -> Array:
    """Return limits that respect each parameter's bounds."""
    layout, estimate = fit.layout, fit.params
    margins = critical_value(alpha, fit.df) * fit.bse[:, None] * [-1, 1]
    limits = estimate[:, None] + margins
    with np.errstate(over="ignore"):
        for j, parameter in layout.parameters.items():
            on_linear = margins[j] / parameter.slope(estimate[j])
            limits[j] = parameter.to_natural(fit.solution.linear[j] + on_linear)
        factor = layout.in_factor
        limits[factor] = layout.cholesky.wald_limits(estimate[factor], margins[factor])
    return limits


def parameter_rows(fit: Fit, alpha: float) -> Array:
    """Return the columns of a Wald table; only coefficients are tested against zero."""
    statistic = fit.params / np.where(fit.is_coefficient & (fit.bse > 0), fit.bse, np.nan)
    pvalue = two_sided(statistic, fit.df)
    return np.column_stack([fit.params, fit.bse, statistic, pvalue, intervals(fit, alpha)])


def parameter_table(fit: Fit, alpha: float, exponentiate: bool = False) -> pd.DataFrame:
    """Tabulate every parameter."""
    table = pd.DataFrame(parameter_rows(fit, alpha), fit.names, WALD_COLUMNS)
    if exponentiate and not fit.layout.family.has_ratios:
        raise ZIBRError(
            "The coefficients are differences in means: leave out exponentiate=."
        )
    if exponentiate:
        scaled = (fit.is_coefficient, ["estimate", "ci_lower", "ci_upper"])
        with np.errstate(over="ignore"):
            table.loc[scaled] = np.exp(table.loc[scaled])
        table.loc[fit.is_coefficient, "std_err"] *= table["estimate"]
    return table


def _contrast_errors(fit: Fit, matrix: Array, covariance: Array) -> Array:
    variances = np.maximum(np.einsum("ij,jk,ik->i", matrix, covariance, matrix), 0)
    return np.where(fit.is_testable(matrix), np.sqrt(variances), np.nan)


def _covariance(fit: Fit, given: Any) -> Array:
    return (
        fit.covariance if given is None else np.nan_to_num(np.asarray(given, dtype=float))
    )


def t_test(
    fit: Fit, hypotheses: Any, cov_p: Any, use_t: bool, df: float
) -> ContrastResults:
    """Test each linear hypothesis by itself."""
    matrix, values = read_hypotheses(hypotheses, fit.names)
    effect, se = matrix @ fit.params, _contrast_errors(fit, matrix, _covariance(fit, cov_p))
    _warn_if_withheld(se)
    statistic = (effect - values) / np.where(se > 0, se, np.nan)
    if use_t:
        return ContrastResults(effect=effect, t=statistic, sd=se, df_denom=df)
    return ContrastResults(
        effect=effect, statistic=statistic, sd=se, df_denom=df, distribution="norm"
    )


def chi_square(
    fit: Fit, matrix: Array, values: Array, covariance: Array
) -> tuple[float, int]:
    """Return the statistic of linear hypotheses, and their rank."""
    se = _contrast_errors(fit, matrix, covariance)
    scale = np.sqrt(np.abs(np.diag(covariance)))
    kept = find_basis((matrix * np.where(scale > 0, scale, 1)).T).kept
    if not (se > 0).all() or not kept:
        return np.nan, len(kept)
    z = (matrix @ fit.params - values) / se
    correlation = (matrix @ covariance @ matrix.T) / np.outer(se, se)
    among_kept = correlation[np.ix_(kept, kept)]
    if np.linalg.eigvalsh(among_kept)[0] < 1e-13:
        return np.nan, len(kept)
    weights = np.linalg.solve(among_kept, z[kept])
    if not np.allclose(correlation[:, kept] @ weights, z, rtol=1e-3, atol=1e-3):
        raise FormulaError("The hypotheses contradict each other.")
    return float(z[kept] @ weights), len(kept)


def wald_test(
    fit: Fit, hypotheses: Any, cov_p: Any, use_f: bool, df: float
) -> ContrastResults:
    """Test linear hypotheses jointly. Redundant ones count once."""
    matrix, values = read_hypotheses(hypotheses, fit.names)
    statistic, rank = chi_square(fit, matrix, values, _covariance(fit, cov_p))
    _warn_if_withheld(statistic)
    if use_f:
        return ContrastResults(F=statistic / rank, df_num=rank, df_denom=df)
    return ContrastResults(
        statistic=statistic, df_denom=rank, distribution="chi2", dist_args=(rank,)
    )


def term_test(fit: Fit, columns: Columns) -> tuple[float, int, float]:
    """Return the statistic, df and p-value for columns of some parts being zero."""
    return with_pvalue(fit, *term_chi_square(fit, columns))


def term_chi_square(fit: Fit, columns: Columns) -> tuple[float, int]:
    """Return that test's chi-square and df."""
    structure = fit.structure
    chosen = [j for part in columns for j in structure.parameters(part, columns[part])]
    matrix = np.eye(len(fit.params))[chosen]
    statistic, rank = chi_square(fit, matrix, np.zeros(len(chosen)), fit.covariance)
    # A column that was kept also carries the effect of any other term's dropped twin.
    for part, tested in columns.items():
        null = structure.null[part]
        dropped_elsewhere = [
            j for j in range(len(null)) if j not in tested and j not in structure.kept[part]
        ]
        if null[tested][:, null[dropped_elsewhere].any(axis=0)].any():
            statistic = np.nan
    return statistic, rank


def with_pvalue(fit: Fit, statistic: float, rank: int) -> tuple[float, int, float]:
    """Return a chi-square, or the F that a robust covariance makes of it, and its p."""
    if np.isinf(fit.df) or np.isnan(statistic):
        return statistic, rank, float(special.chdtrc(max(rank, 1), statistic))
    return statistic / rank, rank, float(special.fdtrc(rank, fit.df, statistic / rank))


def pairwise(fit: Fit, label: str, part: str, method: str, alpha: float) -> pd.DataFrame:
    """Compare a factor's levels on a part's linear predictor."""
    check_choice("part", part, tuple(fit.layout.sizes))
    recipe, factors = fit.spec.recipes[part], fit.spec.factors
    term = recipe.find(label)
    if term is None:
        labels = [other.label for other in recipe.terms if other.factors]
        raise FormulaError(
            f"The {part} part has no term {label!r}. {suggest(label, labels)}"
        )
    levels = [factors[key].levels or () for key in term.factors]
    if not levels or not all(levels):
        raise FormulaError(
            f"{label} is not a factor. Write factor({label}) in the formula."
        )

    cells = [
        {unit: value for piece in pieces for unit, value in piece.items()}
        for pieces in product(*map(fit.grid.level_cells, term.factors))
    ]
    rows = fit.grid.design(part, cells)
    names = [":".join(map(str, cell)) for cell in product(*levels)]
    pairs = list(combinations(range(len(cells)), 2))
    differences = np.array([difference(rows, b, a) for a, b in pairs])

    matrix = np.zeros((len(pairs), len(fit.params)))
    matrix[:, fit.layout.slices[part]] = differences[:, list(fit.structure.kept[part])]
    matrix[~is_estimable(differences, fit.structure.null[part])] = np.nan
    se = _contrast_errors(fit, matrix, fit.covariance)
    _warn_if_withheld(se)
    index = pd.Index([f"{names[b]} - {names[a]}" for a, b in pairs], name=term.label)
    table = wald_frame(matrix @ fit.params, se, fit.df, alpha, index)
    return with_adjusted(table, method, len(cells), fit.df, alpha)


def _normal_tail(ranges: Array, n_means: int) -> Array:
    """Return the chance that the range of some standard normals exceeds each value."""
    top = ranges[:, None] / 2 + _OFFSETS  # the largest of them
    log_below = special.log_ndtr(top)
    share_far = np.exp(special.log_ndtr(top - ranges[:, None]) - log_below)
    with np.errstate(divide="ignore"):
        any_far = -np.expm1((n_means - 1) * np.log1p(-np.minimum(share_far, 1)))
    density = n_means * np.exp(stats.norm.logpdf(top) + (n_means - 1) * log_below)
    return (density * any_far).sum(axis=1) * (_OFFSETS[1] - _OFFSETS[0])


def tukey_pvalue(statistic: float, n_means: int, df: float) -> float:
    """Return the corrected p-value of a t statistic.

    SciPy's is one less an integral, and so is noise below about 1e-10.
    """
    observed = np.sqrt(2) * abs(statistic)
    if np.isinf(df):
        return min(float(_normal_tail(np.array([observed]), n_means)[0]), 1.0)
    # Integrate over the log of the estimated scale, about where the tail has its mass.
    centre = -0.5 * np.log1p(statistic**2 / df)
    logs = centre + np.linspace(-9 / np.sqrt(df) - 25 / df, 9 / np.sqrt(df), 400)
    scales = np.exp(logs)
    weights = stats.chi.pdf(scales * np.sqrt(df), df) * scales * np.sqrt(df)
    tail = weights @ _normal_tail(observed * scales, n_means) * (logs[1] - logs[0])
    return min(float(tail), 1.0)
