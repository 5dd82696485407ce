"""What to write in place of other packages' functions."""

import re

from zibrmix.formula.syntax import NAME, split_outside_brackets

CENSORING_ADVICE = (
    "censored responses are not supported. Set values below the detection limit to 0, "
    "which the presence part then models."
)
WEIGHTS_ADVICE = (
    "pass weights= to multiply each row's log density, or to give the trials of a share. "
    "To let deeper samples be more precise, give the precision a formula: "
    "'y ~ x | x | log(depth)'."
)
EXPOSURE_ADVICE = "pass it as exposure=, or write + offset(log(exposure)) in the formula."
RATE_ADVICE = "For a rate, model the count itself, with + offset(log(exposure))."
_SMOOTHS = ("s", "te", "ti", "t2", "pb", "lo", "gp")
_BY_FUNCTION = {
    ("Surv", "cens", "Cens", "trunc"): CENSORING_ADVICE,
    ("weights",): WEIGHTS_ADVICE,
    ("exposure", "rate", "resp_rate"): EXPOSURE_ADVICE,
    ("ln",): "the natural logarithm is log(), as in offset(log(exposure)).",
    ("cbind",): "it can only be the whole response, as in cbind(k, n - k) ~ treat.",
    ("us", "diag"): "add it as a term of its own, as in y ~ x + (1 + time || subject).",
}
_EXPOSURE_ARGUMENT = r"\+\s*(offset|exposure)\s*=(?!=)|\boffset\s*\([^()]*,\s*log\s*="
_STRUCTURES = ("ar1", "ou", "toep", "ar", "arma", "ma", "cosy", "unstr", "hetar1")
_STRUCTURE_ADVICE = (
    "the covariance structures are ou(time | subject) and ar1(visit | subject), each as a "
    "term of its own. score_test_terms() allows for any correlation within subjects."
)


def misplaced_exposure(response: str, parts: list[str]) -> str | None:
    """Say how to write an exposure that a formula has in another program's way."""
    sides = split_outside_brackets(response, "|")
    added = [term for side in sides[1:] for term in split_outside_brackets(side, "+")]
    for term in added:
        if found := re.fullmatch(
            r"(?:resp_)?(rate|exposure|offset)\s*\((.*)\)", term.strip()
        ):
            offset = found[2] if found[1] == "offset" else f"log({found[2]})"
            return (
                f"{response}: give the exposure on the right of the ~, as + "
                f"offset({offset})."
            )
    for part in parts:
        options = split_outside_brackets(part, ",")[1:]
        is_option = any(re.match(r"\s*(offset|exposure)\b", text) for text in options)
        if is_option or re.search(_EXPOSURE_ARGUMENT, part):
            return f"{part}: an exposure is a term of its own, + offset(log(exposure))."
    return None


def advice_for(function: str, call: str) -> str | None:
    """Say what to write for a call of a function that we do not have, if we know it."""
    arguments = re.fullmatch(rf"{re.escape(function)}\s*\((.*)\)", call, re.DOTALL)
    inside = arguments[1] if arguments else ""
    if term := _random_term(function, inside):
        return f"write this random effect as {term}."
    if function in _SMOOTHS:
        return (
            "penalised smooths are not supported. A natural spline of set flexibility is: "
            f"write {_as_splines(inside)}, and compare a few df by AIC."
        )
    if function in _STRUCTURES or len(split_outside_brackets(inside, "|")) > 1:
        return _STRUCTURE_ADVICE
    return next((text for names, text in _BY_FUNCTION.items() if function in names), None)


def _as_splines(inside: str) -> str:
    """Translate a smooth's variables, and its ``by``."""
    pieces = split_outside_brackets(inside, ",")
    terms = [f"ns({name}, df=4)" for name in pieces if name and "=" not in name]
    by = [found[1] for piece in pieces if (found := re.fullmatch(r"by\s*=\s*(.+)", piece))]
    return " * ".join([*by, *(terms or ["ns(time, df=4)"])])


def _random_term(function: str, inside: str) -> str | None:
    """Translate a random effect of mgcv, gamlss, INLA or aov."""
    pieces = split_outside_brackets(inside, ",")
    plain = [re.sub(r"(?:as\.)?factor\((.*)\)", r"\1", p) for p in pieces if "=" not in p]
    if function == "re" and (found := re.search(r"~\s*([^|~]+?)\s*\|\s*([\w./]+)", inside)):
        return f"({found[1]} | {found[2]})"
    if not plain or not re.match(NAME, plain[0]):
        return None
    if function == "s" and re.search(r"""bs\s*=\s*["']fs""", inside):
        return f"(1 + {plain[0]} | {plain[-1]}), with ns({plain[0]}, df=3) for a curve"
    is_smooth_as_effect = function == "s" and re.search(r"""bs\s*=\s*["']re""", inside)
    is_inla = function == "f" and "iid" in inside
    if is_smooth_as_effect and len(plain) > 1:
        return f"(0 + {plain[1]} | {plain[0]}), with the grouping factor after the bar"
    if is_smooth_as_effect or is_inla or function in ("random", "Error"):
        return f"(1 | {plain[0]})"
    return None
