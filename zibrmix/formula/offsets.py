"""Offsets that look mistaken: a depth that enters twice, or an exposure with no log."""

import re

import numpy as np
from scipy.special import log_softmax

from zibrmix._arrays import Array
from zibrmix._notes import Note
from zibrmix.exceptions import DataError
from zibrmix.families.links import LOG
from zibrmix.families.parts import ABUNDANCE
from zibrmix.formula.factors import factor_values
from zibrmix.formula.specification import Dataset, Specification

_FEWEST_READS = 100  # in a typical sample
_LEAST_CORRELATION = 0.95  # raw depths differ a little from those of a filtered table
_WIDEST_LOG = 12.0  # exposures seldom differ by more than e^12, or 160,000-fold
_LARGEST_LOG = 30.0  # e^30 is 1e13
_LARGEST_OFFSET = 100.0
_LEAST_EXCESS = 1.0  # of an offset's range over its log's, for counts to tell them apart


def is_log_depth(offset: Array, depths: Array | None) -> bool:
    """Tell whether an offset follows the log depths, or is the log of large counts."""
    if not np.ptp(offset) or offset.max() > 40:
        return False
    reads = np.exp(offset)
    if np.median(reads) >= _FEWEST_READS and np.allclose(reads, reads.round(), 1e-9, 0):
        return True
    if depths is None or not np.isfinite(depths).all() or depths.min() <= 0:
        return False
    return bool(
        np.ptp(depths) and np.corrcoef(offset, np.log(depths))[0, 1] > _LEAST_CORRELATION
    )


def are_depths(values: Array, depths: Array) -> bool:
    """Tell whether some numbers are the read depths, or those before filtering."""
    if not np.ptp(values) or not np.ptp(depths):
        return bool(np.allclose(values, depths))
    return bool(np.corrcoef(values, depths)[0, 1] > _LEAST_CORRELATION)


def _refuse_raw_offsets(spec: Specification, dataset: Dataset) -> None:
    """Refuse an offset that is far too large to be on the scale of a link."""
    large = [p for p, each in dataset.offsets.items() if each.max() > _LARGEST_OFFSET]
    for part in large:
        for text, offset in offset_values(spec, dataset, part).items():
            if offset.min() >= 0 and offset.max() > _LARGEST_OFFSET:
                raise DataError(
                    f"{text} reaches {offset.max():.4g}, and an offset is added on the "
                    "scale of the link. For an exposure or a depth, "
                    f"{_with_log(spec, text)}."
                )


def _with_log(spec: Specification, text: str) -> str:
    if spec.options.formula is None:
        return "pass its log"
    return f"write offset(log{text[text.index('(') :]})"


def offset_values(spec: Specification, dataset: Dataset, part: str) -> dict[str, Array]:
    """Return each of a part's offsets by its text. Any that is not rowwise is the sum."""
    factors = [spec.factors[key] for key in spec.recipes[part].offsets]
    return {
        factor.text: dataset.offsets[part]
        if len(factors) == 1 or not factor.is_rowwise
        else factor_values(factor, dataset.columns, dataset.index, spec.context)[:, 0]
        for factor in factors
    }


def offset_notes(spec: Specification, dataset: Dataset) -> list[Note]:
    """Note the offsets of abundance that are probably not what was meant."""
    _refuse_raw_offsets(spec, dataset)
    if spec.family.link == LOG:
        is_logged = spec.options.exposure and spec.options.formula is None
        return [] if is_logged else _exposure_notes(spec, dataset)
    # A study has no response yet, and deals with its depth itself.
    return _depth_notes(spec, dataset) if spec.response else []


def _lacks_logarithm(offset: Array, counts: Array) -> bool:
    """Tell whether an offset looks like an exposure itself.

    Logarithms are seldom large or all whole. Otherwise the counts decide, by the likelihood
    of how they are shared among the rows.
    """
    if offset.min() < 0 or not np.ptp(offset):
        return False
    is_whole = offset.all() and np.array_equal(offset, offset.round())
    if is_whole or offset.max() > _LARGEST_LOG or np.ptp(offset) > _WIDEST_LOG:
        return True
    if not offset.all() or is_log_depth(offset, None):
        return False
    logs = np.log(offset)
    gain = counts @ (log_softmax(logs) - log_softmax(offset))
    return bool(np.ptp(offset) - np.ptp(logs) > _LEAST_EXCESS and gain > 0)


def _exposure_notes(spec: Specification, dataset: Dataset) -> list[Note]:
    notes = []
    for text, offset in offset_values(spec, dataset, ABUNDANCE).items():
        if re.search(r"\blog\w*\s*\(", text) or not _lacks_logarithm(offset, dataset.y):
            continue
        message = (
            f"{text} runs from {offset.min():.4g} to {offset.max():.4g}, and looks like an "
            "exposure without its logarithm. An offset is added to the log of the mean, "
            f"so for counts in proportion to it, {_with_log(spec, text)}."
        )
        notes.append(Note("specification", message))
    return notes


def _depth_notes(spec: Specification, dataset: Dataset) -> list[Note]:
    """Note a depth offset in a model of proportions, or of successes out of trials."""
    keys = spec.recipes[ABUNDANCE].offsets
    if not keys or not is_log_depth(dataset.offsets[ABUNDANCE], dataset.trials):
        return []
    text = (
        f"{' + '.join(spec.factors[key].text for key in keys)} looks like a log read "
        "depth. A share has been divided by its depth already, so this offset divides it "
        "twice. Leave it out, or fit the counts with family='negbin'."
    )
    return [Note("specification", text)]
