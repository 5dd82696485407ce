"""The settings of a study, which each of its stages reads."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np

from zibrmix._checks import check_choice
from zibrmix._files import PathLike
from zibrmix.estimation.fitting import Settings
from zibrmix.estimation.solution import COV_TYPES
from zibrmix.exceptions import ZIBRError
from zibrmix.formula.specification import Options
from zibrmix.inference.intervals.pairs import Requests
from zibrmix.io.empty_cells import check_empty


@dataclass(frozen=True, kw_only=True)
class StudySettings:
    """The checked arguments of `fit_taxa`, apart from the table and the metadata."""

    options: Options  # its formula has no response
    fitting: Settings
    scope: Mapping[str, Any] = field(default_factory=dict)
    # Each of these may be a vector over the metadata's rows.
    groups: Any = None
    subject: Any = None
    subset: Any = None
    baseline: Any = None
    depth: Any = None
    # Reading the table.
    scale: str | None = None
    empty: str | None = None
    sample_column: str | None = None
    taxonomy: Any = None
    rank: str | None = None
    not_taxa: Sequence[Any] | None = None
    # Choosing the proportions to fit.
    min_prevalence: float = 0.1
    min_abundance: float = 0.0
    rarefy: str | bool | int = "auto"
    reference: Any = None
    # Fitting and testing them.
    test: str | Sequence[str] | None = None
    requests: Requests = field(default_factory=Requests)
    ones_by_taxon: bool = True
    details: str = "all"
    cov_type: str = "nonrobust"
    n_jobs: int | None = None
    checkpoint: PathLike | None = None
    disp: bool | None = None

    def __post_init__(self) -> None:
        for name, share in (
            ("min_prevalence", self.min_prevalence),
            ("min_abundance", self.min_abundance),
        ):
            if not isinstance(share, Real) or not 0 <= float(share) <= 1:
                raise ZIBRError(f"{name} must be a share between 0 and 1, not {share!r}.")
        if self.subject is not None and self.baseline is None:
            raise ZIBRError(
                "subject= is for baseline=. Give the random effects' factors in groups=."
            )
        check_empty("missing" if self.empty is None else self.empty)
        _check_rarefy(self.rarefy)
        check_choice("details", self.details, ("all", "discoveries"))
        check_choice("cov_type", self.cov_type, COV_TYPES)

    @property
    def rarefies_if_needed(self) -> bool:
        """Whether the data decide on rarefying, as with ``rarefy="auto"``."""
        return isinstance(self.rarefy, str)


def _check_rarefy(rarefy: Any) -> None:
    """Raise unless it is "auto", a truth value or a number of reads."""
    is_number = isinstance(rarefy, bool | np.bool_) or (
        isinstance(rarefy, Integral) and int(rarefy) > 1
    )
    if not is_number and not (isinstance(rarefy, str) and rarefy == "auto"):
        raise ZIBRError(
            f"rarefy must be 'auto', True, False or a number of reads, not {rarefy!r}."
        )
