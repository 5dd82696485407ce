"""What a user asks to compare, beside the columns of the tested terms."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from zibrmix.exceptions import FormulaError


@dataclass(frozen=True)
class Requests:
    """The arguments ``pairwise``, ``at``, ``versus`` and ``contrasts``."""

    pairwise: tuple[str, ...] = ()
    at: Mapping[str, list[Any]] = field(default_factory=dict)
    versus: str | None = None
    contrasts: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def checked(cls, pairwise: Any, at: Any, versus: Any, contrasts: Any) -> "Requests":
        """Check all that can be checked without a model."""
        texts = [pairwise] if isinstance(pairwise, str) else pairwise or []
        if not isinstance(texts, Sequence) or not _are_texts(texts):
            raise FormulaError(
                f"pairwise must be text such as 'arm' or 'arm | visit', not {pairwise!r}."
            )
        if not texts and (at is not None or versus is not None):
            raise FormulaError("at= and versus= need pairwise=, such as 'arm | month'.")
        if not isinstance(at, Mapping | None):
            raise FormulaError(f"at must be a dict like {{'month': [1, 6]}}, not {at!r}.")
        if np.ndim(versus):
            raise FormulaError(f"versus must be one level, not {versus!r}.")
        if contrasts is not None and not (
            isinstance(contrasts, Mapping) and _are_texts([*contrasts, *contrasts.values()])
        ):
            raise FormulaError(
                "contrasts must be a dict of names and texts, like "
                f"{{'c vs b': 'arm[T.c] - arm[T.b]'}}, not {contrasts!r}."
            )
        return cls(
            tuple(dict.fromkeys(texts)),
            {name: _listed(name, values) for name, values in (at or {}).items()},
            None if versus is None else str(versus),
            dict(contrasts or {}),
        )


def _are_texts(items: Sequence[Any]) -> bool:
    return all(isinstance(item, str) for item in items)


def _listed(name: str, values: Any) -> list[Any]:
    is_several = pd.api.types.is_list_like(values)
    listed = pd.Series(list(values) if is_several else [values], dtype=object)
    if listed.empty or listed.isna().any():
        raise FormulaError(f"at needs values of {name!r}, and none may be missing.")
    return [x.item() if isinstance(x, np.number) else x for x in listed.drop_duplicates()]
