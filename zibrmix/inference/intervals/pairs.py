"""What a user asks to compare: the pairs of levels, and the places where they stand."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations, product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from zibrmix._arrays import Array
from zibrmix._dates import given_dates
from zibrmix._wording import suggest
from zibrmix.exceptions import FormulaError
from zibrmix.formula.axes import is_factor
from zibrmix.formula.dates import as_times, from_days, in_days, is_time
from zibrmix.formula.specification import Dataset, Specification
from zibrmix.formula.syntax import normal_form, split_outside_brackets
from zibrmix.inference.prediction.grid import MOST_LEVELS, ReferenceGrid, check_variable

_TOKENS = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|.""", re.DOTALL)
_MOST_GRID_POINTS = 14
_MARGIN = 0.1  # of the range of the times
_ROUND_STEPS = np.array([1, 2, 2.5, 5, 10])

Cell = dict[str, Any]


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


@dataclass(frozen=True)
class Pair:
    """Two cells of the reference grid, and where they are compared."""

    request: str
    level: Cell
    base: Cell  # which is subtracted
    held: dict[str, tuple[str, Any]]  # the text and value of each variable after the bar
    along: str | None  # the last of them that is a number or a time, or that of a course

    @property
    def is_course(self) -> bool:
        """Whether its cells are two times, of which the base is the same for all."""
        return self.along in self.level

    @property
    def label(self) -> str:
        """Its name, such as ``drug - control | month = 6``."""
        where = ", ".join(f"{name} = {text}" for name, (text, _) in self.held.items())
        return f"{name_of(self.level)} - {name_of(self.base)}" + f" | {where}" * bool(where)

    @property
    def curve(self) -> str:
        """The name that it shares with the same pair at other times."""
        others = {name: place for name, place in self.held.items() if name != self.along}
        level = {name: name for name in self.level} if self.is_course else self.level
        return replace(self, level=level, held=others).label

    @property
    def at(self) -> Any:
        """The number or time at which it stands, or NaN."""
        return as_times(self.cell(self.level)[self.along]) if self.along else np.nan

    @property
    def series(self) -> list[Cell]:
        """The cells whose samples say which times it can speak of."""
        if self.is_course:
            return [{name: value for name, (_, value) in self.held.items()}]
        return [self.level, self.base]

    def cell(self, own: Cell) -> Cell:
        """Return one of its two cells, with the held values."""
        return own | {name: value for name, (_, value) in self.held.items()}


def name_of(cell: Cell) -> str:
    """Write a cell's levels."""
    return ":".join(map(str, cell.values()))


def is_named(cell: Cell, text: str | None) -> bool:
    """Tell whether a text names a cell's levels, however it writes their numbers."""
    texts = [text] if len(cell) == 1 else str(text).split(":")
    if text is None or len(texts) != len(cell):
        return text == name_of(cell)
    return all(map(_is_level, texts, cell.values()))


def _is_level(value: Any, level: Any) -> bool:
    if isinstance(value, str) and isinstance(level, Real) and not isinstance(level, bool):
        return bool(pd.to_numeric(value, errors="coerce") == level)
    return bool(value == level or str(value) in (str(level), value_text(level)))


def list_pairs(
    grid: ReferenceGrid, whole: Dataset, request: str, requests: Requests
) -> Iterator[Pair]:
    """Yield the pairs of ``"arm"`` or ``"arm | month"``, with the times of ``whole``."""
    compared, held = read_pairwise(grid.spec, request)
    cells = compared_cells(grid, whole, compared, requests)
    pairs = [(b, a) for a, b in combinations(cells, 2)]
    if control := next((c for c in cells if is_named(c, requests.versus)), None):
        pairs = [(cell, control) for cell in cells if cell is not control]

    numeric = [name for name in held if _is_numeric(whole.columns[name])]
    along = numeric[-1] if numeric else None
    # A number with two values after the bar is an arm, and any other the time.
    has_time = any(can_be_course(whole, [name]) for name in numeric)
    if control and not has_time and can_be_course(whole, compared):
        along = compared[0]
    free = [name for name in numeric if name not in requests.at]
    spans = {
        name: [_shared_span(whole, name, pair) for pair in pairs]
        for name in free
        if _is_continuous(grid.spec, whole, name)
    }
    axes = [_places(grid, whole, name, requests, spans.get(name)) for name in held]
    for places in product(*axes):
        where = dict(zip(held, places, strict=True))
        for k, pair in enumerate(pairs):
            if all(s[k][0] <= in_days(where[n][1]) <= s[k][1] for n, s in spans.items()):
                yield Pair(request, *pair, where, along)


def can_be_course(dataset: Dataset, compared: list[str]) -> bool:
    """Tell whether what stands before the bar is one number or time, with many values."""
    column = dataset.columns[compared[0]]
    return len(compared) == 1 and _is_numeric(column) and column.nunique() > 2


def compared_cells(
    grid: ReferenceGrid, dataset: Dataset, names: list[str], requests: Requests
) -> list[Cell]:
    """Cross the levels of the variables before the bar, or list the times of a course."""
    if requests.versus is not None and can_be_course(dataset, names):
        (name,), column = names, dataset.columns[names[0]]
        is_free = _is_continuous(grid.spec, dataset, name)
        spans = [_shared_span(dataset, name, [{}])] if is_free else None
        times = [value for _, value in _places(grid, dataset, name, requests, spans)]
        others = [time for time in times if not _is_level(requests.versus, time)]
        if is_free:
            first = [_as_kind_of(name, requests.versus, column)]
        else:
            first = [t for t in grid.levels(name) or () if _is_level(requests.versus, t)]
        return [{name: time} for time in (*first, *others)]
    axes = []
    for name in names:
        if (levels := grid.levels(name)) is None:
            raise FormulaError(
                f"pairwise needs levels, and {name!r} is a number with "
                f"{dataset.columns[name].nunique()} values. If they are levels, write "
                f"factor({name}) in the formula. For its course, give the start in versus=."
            )
        axes.append(levels)
    return [dict(zip(names, cell, strict=True)) for cell in product(*axes)]


def _is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf" or is_time(column)


def _is_continuous(spec: Specification, dataset: Dataset, name: str) -> bool:
    n_values = dataset.columns[name].nunique()
    return n_values > 2 and not is_factor(spec, name, n_values)


def _shared_span(
    dataset: Dataset, name: str, cells: Sequence[Cell], among: Any = True
) -> list[float]:
    """Return the first and last value, in days if it is a time, that both cells have."""
    values, lowest, highest = in_days(dataset.columns[name]), [], []
    for cell in cells:
        rows = np.ones(len(values), dtype=bool) & among
        for variable, level in cell.items():
            rows &= np.asarray(dataset.columns[variable] == level)
        own = values[rows] if rows.any() else values
        lowest.append(own.min())
        highest.append(own.max())
    return [max(lowest), min(highest)]


def _places(
    grid: ReferenceGrid,
    dataset: Dataset,
    name: str,
    requests: Requests,
    spans: list[list[float]] | None,
) -> list[tuple[str, Any]]:
    """Return the text and the value of each place at which a variable is held."""
    column = dataset.columns[name]
    observed = grid.levels(name) or sorted(column.drop_duplicates())
    if name in requests.at:
        is_free = _is_numeric(column) and not is_factor(grid.spec, name, column.nunique())
        given = requests.at[name]
        if not is_free:
            return [_level(name, value, observed) for value in given]
        values = [_as_kind_of(name, value, column) for value in given]
    elif spans is None or len(observed) <= MOST_LEVELS:
        return [(str(value), value) for value in observed]
    else:
        days = round_values(np.min(spans, axis=0)[0], np.max(spans, axis=0)[1])
        values = list(from_days(np.array(days), column)) if is_time(column) else days
    return [(value_text(value), value) for value in values]


def value_text(value: Any) -> str:
    """Write a number, or a date without its midnight."""
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return f"{value:%Y-%m-%d}"
    return str(value)


def _level(name: str, value: Any, levels: list[Any]) -> tuple[str, Any]:
    for level in levels:
        if _is_level(value, level):
            return str(level), level
    raise FormulaError(
        f"at names {value!r}, which is no level of {name}. "
        f"{suggest(str(value), map(str, levels))}"
    )


def _as_kind_of(name: str, value: Any, column: pd.Series) -> Any:
    """Return a value of ``at`` as a number, a date or a duration, as the column has."""
    column = as_times(column)
    kind = {"M": "a date", "m": "a duration"}.get(column.dtype.kind, "a number")
    try:
        if kind == "a number":
            number = pd.to_numeric(value) if isinstance(value, str) else value
            if np.isfinite(float(number)):
                return number
        elif isinstance(value, str) or is_time(value):
            if kind == "a duration":
                return pd.Timedelta(value)
            (read,) = (
                given_dates([value], column, None) if isinstance(value, str) else [value]
            )
            date = pd.Timestamp(read)
            return date if date.tz else date.tz_localize(column.dt.tz)
    except FormulaError:
        raise
    except (TypeError, ValueError):
        pass
    raise FormulaError(f"at needs {kind} for {name}, not {value!r}.")


def round_values(low: float, high: float) -> list[Any]:
    """Return evenly spaced round numbers between two limits."""
    if not high > low:
        return [low] * (high == low)
    least = (high - low) / (_MOST_GRID_POINTS - 1)
    steps = _ROUND_STEPS * 10.0 ** np.floor(np.log10(least))
    step = next(each for each in steps if each >= least and (each < 1 or each % 1 == 0))
    multiples = np.arange(np.ceil(low / step), np.floor(high / step) + 1) * step
    return [int(x) if step >= 1 else float(f"{x + 0:.12g}") for x in multiples]


def extrapolations(pairs: list[Pair], dataset: Dataset) -> list[str]:
    """Say which values of ``at`` lie outside the data of one of the levels compared."""
    outside: dict[str, dict[str, None]] = {}
    for pair in pairs:
        places = list(pair.held.items())
        for cell in (pair.level, pair.base) if pair.is_course else ():
            places += [(name, (value_text(value), value)) for name, value in cell.items()]
        for name, (text, value) in places:
            if _is_numeric(dataset.columns[name]):
                low, high = _shared_span(dataset, name, pair.series)
                if not low <= in_days(value) <= high:
                    outside.setdefault(name, {})[text] = None
    return [
        f"{name} = {', '.join(texts)} is beyond the samples of a level that is compared, "
        "so the difference there is extrapolated."
        for name, texts in outside.items()
    ]


def beyond_rows(pairs: list[Pair], dataset: Dataset, rows: Array) -> list[bool]:
    """Mark the pairs at a time well beyond those ``rows`` of one of their levels."""
    spans: dict[str, list[float]] = {}
    marks = []
    for pair in pairs:
        if pair.along is None:
            marks.append(False)
            continue
        if (key := pair.request + pair.curve) not in spans:
            low, high = _shared_span(dataset, pair.along, pair.series, rows)
            margin = _MARGIN * np.ptp(np.asarray(in_days(dataset.columns[pair.along])))
            spans[key] = [low - margin, high + margin]
        marks.append(not spans[key][0] <= in_days(pair.at) <= spans[key][1])
    return marks


def _split_names(side: str) -> list[str]:
    """Split at each :, * or + that is outside brackets and quotes."""
    texts, depth = [""], 0
    for token in _TOKENS.findall(side):
        depth += (token in "([{") - (token in ")]}")
        if token in ":*+" and not depth:
            texts.append("")
        else:
            texts[-1] += token
    return [text.strip() for text in texts]


def read_pairwise(spec: Specification, request: str) -> tuple[list[str], list[str]]:
    """Return the variables whose levels are compared, and those that are held."""
    sides = split_outside_brackets(request.strip().removeprefix("~"), "|")
    if len(sides) > 2 or not all(sides):
        raise FormulaError(f"Write pairwise as 'arm' or 'arm | visit', not {request!r}.")
    by_call = {
        normal_form(f.name): f.variables[0]
        for f in spec.factors.values()
        if len(f.variables) == 1 and f.name != f.variables[0]
    }
    found = []
    for side in sides:
        if not all(texts := _split_names(side)):
            raise FormulaError(
                f"pairwise={request!r} lacks a name. Join variables as in 'arm:sex' or "
                "'arm | sex + visit'."
            )
        found.append([by_call.get(normal_form(text), text.strip("`")) for text in texts])
    names = [name for side in found for name in side]
    for name in names:
        check_variable(spec, name)
    if len(set(names)) < len(names):
        raise FormulaError(f"pairwise={request!r} names a variable twice.")
    return found[0], found[1] if len(found) > 1 else []
