"""What is wrong with a fit or worth knowing about it."""

import numpy as np

from zibrmix._notes import ADVICE, Note
from zibrmix._wording import join_words
from zibrmix.estimation.control import SAEMControl
from zibrmix.estimation.deadline import until
from zibrmix.estimation.solution import BlockFit
from zibrmix.estimation.tolerances import LEAST_POWER, REML_LARGEST_SD, RUNAWAY_SD
from zibrmix.families import FAMILIES
from zibrmix.families.parts import ABUNDANCE, POWER, PRECISION
from zibrmix.inference.checks.drift import drift_notes, is_without_variance, process_notes
from zibrmix.inference.checks.zero_parts import (
    inflation_notes,
    ones_notes,
    runaway_inflation_notes,
    truncation_notes,
)
from zibrmix.inference.family_choice import family_notes
from zibrmix.inference.fit import Fit
from zibrmix.inference.hypotheses.units import FEWEST_UNITS
from zibrmix.inference.prediction.response import Response

_GAMMA_POWER = 1.999
_UNBOUNDED_VARIANCE = 25.0  # of a log precision, whose interval then spans e^20


def fit_notes(fit: Fit) -> list[Note]:
    """Return the notes that estimation gives rise to."""
    notes = [note for block in fit.solution.blocks for note in _block_notes(fit, block)]
    notes += ones_notes(fit) + _separation_notes(fit)
    # Short of the maximum, flat directions and zero variances are symptoms of that failure.
    if any(
        not block.is_usable and not block.is_stationary for block in fit.solution.blocks
    ):
        return notes
    return notes + _identification_notes(fit) + _boundary_notes(fit) + process_notes(fit)


def all_notes(fit: Fit, deadline: float = np.inf) -> list[Note]:
    """Return every note for the summary. Other families are tried until the deadline."""
    rivals = []
    with until(deadline):
        rivals = family_notes(fit)
    return [
        *fit.structure.notes,
        *fit_notes(fit),
        *_method_notes(fit),
        *rivals,
        *drift_notes(fit),
    ]


def _method_notes(fit: Fit) -> list[Note]:
    control, texts = fit.settings.control, []
    if isinstance(control, SAEMControl) and not control.refine and fit.layout.q:
        texts.append(
            "Without refinement, the estimates and their standard errors carry simulation "
            "noise. The default control is exact."
        )
    if (
        fit.cov_type != "nonrobust"
        and len(fit.solution.n_levels) > 1
        and fit.df + 1 < FEWEST_UNITS
    ):
        texts.append(
            f"The robust covariance rests on only {fit.df + 1} independent levels, too few "
            "for its tests to reject."
        )
    if fit.settings.reml:
        texts.append(
            "The REML log-likelihood, AIC and BIC compare only fits with the same fixed "
            "effects."
        )
    if (
        fit.cov_type == "jackknife"
        and not fit.jackknife_refits
        and fit.solution.n_units < 30
    ):
        texts.append(
            "This fit was saved with a one-step jackknife, which can be far too wide with "
            "so few subjects. update() fits it again with the present one."
        )
    return [Note("remark", text) for text in texts]


def _is_precision_huge(fit: Fit, block: BlockFit) -> bool:
    if PRECISION not in block.predictors or fit.layout.family.limit:
        return False
    # The columns are standardised, so this is the root mean square of the log precision.
    is_precision = block.matrix[fit.layout.slices[PRECISION]].any(axis=0)
    return bool(np.linalg.norm(block.theta[is_precision]) > 20)


def _block_notes(fit: Fit, block: BlockFit) -> list[Note]:
    parts = join_words(block.locations)
    control = fit.settings.control
    is_factor = block.matrix[fit.layout.in_factor].any(axis=0)
    largest_sd = np.abs(block.theta[is_factor]).max(initial=0)
    if not block.is_stationary and (notes := runaway_inflation_notes(fit, block)):
        return notes
    if largest_sd > RUNAWAY_SD:
        text = (
            f"The {parts} part did not converge: a standard deviation grows without bound, "
            "as it does when subjects are each always or never present. Its estimates are "
            "not reliable. Leave out that random effect, or use fewer terms."
        )
    elif not block.is_stationary and _is_precision_huge(fit, block):
        text = (
            f"The {parts} part did not converge: the precision grows without bound, "
            "because the model can fit the non-zero values exactly. The likelihood has no "
            "maximum, so its value and this part's estimates mean nothing. Use fewer terms "
            "or random effects."
        )
    elif not block.is_stationary and fit.settings.reml and largest_sd > REML_LARGEST_SD:
        text = (
            f"The {parts} part did not converge: REML took a standard deviation far beyond "
            "its ML estimate, as it can with few rows a subject. Use reml=False, or fewer "
            "random effects."
        )
    elif not block.is_stationary:
        unrefined = isinstance(control, SAEMControl) and not control.refine
        text = (
            f"The {parts} part did not converge: by its score, the log-likelihood could "
            f"still rise by about {block.remaining_gain:.2g}. "
            + (
                "Use refine=True, or more iterations."
                if unrefined
                else "Try fewer terms or random effects, or other start_params."
            )
        )
    elif not block.is_accurate and len(block.posteriors) > 1:
        text = (
            f"The integral of the {parts} part did not reach its tolerance: with "
            f"{block.most_nodes} nodes for the linked levels, the log-likelihood has an "
            f"error of about {block.mcse:.2g}. Allow that with "
            "SAEMControl(mcse_tolerance=), or use fewer random effects."
        )
    elif not block.is_accurate:
        text = (
            f"The integral of the {parts} part is not accurate, even with "
            f"{block.most_nodes} nodes for a subject: the log-likelihood has an error of "
            f"about {block.mcse or block.approximation_error:.2g}. Try the other method, "
            "or fewer random effects."
        )
    elif abs(block.approximation_error) > 0.01:
        return [
            Note(
                "approximation",
                f"With these nodes the log-likelihood of the {parts} part is off by "
                f"{block.approximation_error:+.3f}. The default control is exact.",
            )
        ]
    else:
        return []
    return [Note("not_converged", text)]


def _separation_notes(fit: Fit) -> list[Note]:
    unchecked = [
        Note(
            "separation",
            f"The check for separation in the {block.parts[-1].name} part could not be "
            "made, and some rows are predicted almost perfectly. Large coefficients may be "
            "infinite: use likelihood-ratio tests and profiles, not their Wald statistics.",
        )
        for block in fit.solution.blocks
        if not block.is_separation_checked
    ]
    inflation, is_explained = inflation_notes(fit)
    if not (is_separated := fit.is_separated & ~is_explained).any():
        return unchecked + inflation
    return [
        *unchecked,
        *inflation,
        Note(
            "separation",
            f"Separation in {fit.list_names(is_separated)}: some rows are predicted "
            "perfectly, so the estimates are infinite or arbitrary and the values shown "
            "are placeholders. Their Wald statistics are withheld. The log-likelihood, "
            "likelihood-ratio tests and profile intervals remain valid.",
        ),
    ]


def _identification_notes(fit: Fit) -> list[Note]:
    flat = np.isnan(fit.bse) & ~fit.is_separated & ~fit.is_boundary_correlation
    family, is_unbounded = fit.layout.family, _is_precision_unbounded(fit)
    if notes := truncation_notes(fit):
        return notes
    layout, takes_noise = fit.layout, False
    for term in layout.serial_terms:
        if is_without_variance(fit, term):  # which its own note explains
            flat[layout.sd_position(term)] = False
        elif term.part == ABUNDANCE:
            takes_noise = is_unbounded
    if is_unbounded and (family.limit or takes_noise):
        flat[layout.slices[PRECISION]] = False
    if flat.any():
        notes.append(
            Note(
                "unidentified",
                "The information matrix is not positive definite, so "
                f"{fit.list_names(flat)} have no standard errors. The data may not "
                "determine them; try a simpler model.",
            )
        )
    if family.special_case and fit.dataset is not None and ABUNDANCE in layout.sizes:
        eta = Response(layout, fit.solution.linear, fit.problem.design, None).eta
        if caution := family.caution(eta[ABUNDANCE], eta[PRECISION]):
            notes.append(Note("unidentified", caution))
    if _parameter(fit, POWER) > _GAMMA_POWER:
        text = (
            "The power is at its limit of 2, which is a Gamma distribution, with no zeros. "
            "The fit is valid, but the power's standard error and interval are not."
        )
        notes.append(Note("boundary", text))
    if _parameter(fit, POWER) < LEAST_POWER + 1e-9:
        text = (
            f"The power is held at its least, {LEAST_POWER:g}, below which the density is "
            "a comb of narrow peaks. Its standard error and interval are not valid."
        )
        notes.append(Note("boundary", text))
        if fit.dataset is not None and not (fit.dataset.y % 1).any():
            notes.append(Note(ADVICE, "For counts, use family='nbinom1' or 'negbin'."))
    if takes_noise:
        text = (
            f"The serial process takes all the noise, so {family.parameters[0].name} is at "
            "its limit, and the value shown is a placeholder. The fit is valid."
        )
        notes.append(Note("boundary", text))
    elif is_unbounded and _parameter(fit, "dispersion") > 1:
        text = (
            "The dispersion has no upper bound: the tail is too long for this family, so "
            "the mean and the intercept are not determined. Try family='negbin'."
        )
        notes.append(Note("unidentified", text))
    elif is_unbounded and family.limit:
        where = "" if fit.layout.constant_precision else " in some rows"
        parameter = family.parameters[0]
        limit = "has no upper bound" if parameter.power > 0 else "is estimated at zero"
        text = (
            f"{parameter.name} {limit}{where}: the counts vary no "
            f"more than {FAMILIES[family.limit].label} ones do. The fit is valid, and the "
            f"simpler family={family.limit!r} "
            f"{'may do as well' if where else 'does as well'}."
        )
        notes.append(Note("limit", text))
    elif is_unbounded:
        text = (
            "The precision has no upper bound in these data: the other terms can "
            "fit the non-zero values exactly. Use fewer random effects or terms."
        )
        notes.append(Note("unidentified", text))
    return notes


def _parameter(fit: Fit, name: str) -> float:
    """Return an estimate, or NaN if the model has none of that name."""
    return dict(zip(fit.names, fit.params, strict=True)).get(name, np.nan)


def _is_precision_unbounded(fit: Fit) -> bool:
    """Tell whether the likelihood is all but flat in some coefficient of the precision."""
    if PRECISION not in fit.layout.sizes:
        return False
    rows = fit.layout.slices[PRECISION]
    variances = np.diag(fit.solution.model_covariance)[
        fit.solution.matrix[rows].any(axis=0)
    ]
    is_flat = any(
        block.flat[rows].any() and block.is_usable for block in fit.solution.blocks
    )
    has_limit = fit.layout.family.limit is not None or any(
        term.part == ABUNDANCE and not is_without_variance(fit, term)
        for term in fit.layout.serial_terms
    )
    return bool((variances > _UNBOUNDED_VARIANCE).any()) or (is_flat and has_limit)


def _boundary_notes(fit: Fit) -> list[Note]:
    positions = np.arange(len(fit.params)) - fit.layout.n_fixed
    is_zero = (positions >= 0) & (positions < fit.layout.q) & (fit.params == 0)
    is_zero &= ~fit.is_separated
    is_estimated = ~fit.is_separated[fit.layout.n_fixed :][: fit.layout.q]
    pivots = np.diag(fit.layout.factor(fit.solution.linear))[is_estimated]
    is_singular, notes = (pivots == 0).sum() > is_zero.sum(), []
    for term in fit.layout.serial_terms:
        is_zero[fit.layout.sd_position(term)] = False
    if is_zero.any():
        text = (
            f"{fit.list_names(is_zero)} is estimated at zero, on the boundary: subjects "
            "differ there no more than chance explains. The fit is valid, and the "
            "interval shown is rough."
        )
        if fit.layout.cholesky.is_boundary_correlation(
            fit.params[fit.layout.in_factor]
        ).any():
            text += " Its correlations are undefined, and shown as 0."
        advice = "conf_int(method='profile') gives a better interval on the boundary."
        notes += [Note("boundary", text), Note(ADVICE, advice)]
    if is_singular:
        notes.append(
            Note(
                "boundary",
                "The covariance of the random effects is singular, on the boundary: some "
                "are perfectly correlated. The fit is valid, and a simpler structure may "
                "do as well.",
            )
        )
    return notes
