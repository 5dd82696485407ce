"""Reading a column of dates in the usual spellings."""

import datetime
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import pandas as pd
from dateutil.parser import parserinfo

from zibrmix.exceptions import FormulaError

_TIME = re.compile(
    r"(?:T|,? +|:)(?P<time>\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?"
    r"(?: ?(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?))?)$",
    re.IGNORECASE,
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ", re.IGNORECASE)
_NUMERIC = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?")
_DAY, _MONTH, _YEAR = (
    r"(?P<d>\d{1,2})(?:st|nd|rd|th)?",
    r"(?P<m>[a-z]{3,9})",
    r"(?P<y>\d{4}|\d\d)",
)
_GAP = r"[-/., ]"
_WORDED = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        rf"{_DAY}{_GAP}*{_MONTH}{_GAP}*{_YEAR}",
        rf"{_MONTH}{_GAP}+{_DAY}{_GAP}+{_YEAR}",
        rf"(?P<y>\d{{4}}){_GAP}{_MONTH}{_GAP}{_DAY}",
    )
]
_NAMES = parserinfo()  # of the months
_ORDERS = ("dmy", "mdy", "ymd")


@dataclass(frozen=True)
class Doubt:
    """Why a column of dates cannot be read, and the row that shows it."""

    row: int
    problem: str
    remedy: str


def read_dates(
    texts: list[str | None], heading: str, dayfirst: bool | None
) -> pd.DatetimeIndex | Doubt | None:
    """Return a column's dates, or a doubt about them; None if it does not hold dates."""
    is_headed = bool(re.search(r"date|datum|fecha|day|month|time", heading.lower()))
    readings = {text: _readings(text, is_headed) for text in set(texts) if text}
    cells = [(i, readings[text]) for i, text in enumerate(texts) if text]
    if sum(bool(found) for _, found in cells) <= len(cells) / 2:
        return None
    orders = list(_ORDERS)
    for i, found in cells:
        if not found:
            return Doubt(i, "is not a date, but stands among dates", "Correct it")
        if dayfirst is not None:
            orders = ["dmy" if dayfirst else "mdy"]
        orders = [order for order in orders if order in found]
        if not orders:
            problem = "does not have the day and month in the order of the other dates"
            return Doubt(i, problem, "Check dayfirst, or write them as 2021-03-15")
    for i, found in cells:
        if len({found[order] for order in orders}) > 1:
            problem = "is a date whose day and month cannot be told apart"
            return Doubt(i, problem, "Pass dayfirst=True or dayfirst=False to the reader")
    return pd.DatetimeIndex(
        [readings[text][orders[0]] if text else pd.NaT for text in texts]
    )


def _readings(text: str, is_headed: bool) -> dict[str, Any]:
    """Return the date that a cell is under each order of day, month and year."""
    clock = ""
    if time := _TIME.search(text):
        text, clock = text[: time.start()], time["time"]
    text = _WEEKDAY.sub("", text)
    if is_headed:  # elsewhere, these could be numbers or codes
        text = re.sub(r"^((?:19|20)\d\d)(\d\d)(\d\d)$", r"\1-\2-\3", text)
    text = re.sub(r"^((?:19|20)\d\d-[01]\d)$", r"\1-01" if is_headed else r"\1", text)
    parts: dict[str, tuple[str, ...]] = {}
    if match := _NUMERIC.fullmatch(text):
        first, mark, second, third = match.groups()
        if len(first) == 4:
            parts = dict.fromkeys(_ORDERS, (first, second, third))
        elif len(third) == 4 or (
            len(third) == 2 and (is_headed or mark == "/" or len(text) == 8)
        ):
            parts = {"dmy": (third, second, first), "mdy": (third, first, second)}
            if mark == "-" and len(text) == 8 and len(third) == 2:
                parts["ymd"] = (first, second, third)
    for match in filter(None, (pattern.fullmatch(text) for pattern in _WORDED)):
        if month := _NAMES.month(match["m"]):
            parts = dict.fromkeys(_ORDERS, (match["y"], str(month), match["d"]))
    dates = {}
    for order, fields in parts.items():
        year, month, day = map(int, fields)
        year += (2000 if year < 50 else 1900) * (year < 100)
        with suppress(ValueError):
            date = pd.Timestamp(f"{datetime.date(year, month, day)} {clock}")
            if 1800 < year < 2200:
                dates[order] = date.tz_convert(None) if date.tz else date
    return dates


def given_dates(texts: list[str], column: pd.Series, dayfirst: bool | None) -> list[Any]:
    """Read dates that name places in a column, as a sheet's are read.

    Where day and month could be swapped, the order that finds them in the column serves.
    """
    orders = (True, False) if dayfirst is None else (dayfirst,)
    dates: list[Any] = []
    for text in texts:
        readings = (read_dates([text], "date", order) for order in orders)
        found = {each[0] for each in readings if isinstance(each, pd.DatetimeIndex)}
        if len(found) > 1:
            found = found & set(column) or found
        if len(found) > 1:
            raise FormulaError(
                f"The day and month of {text!r} cannot be told apart. "
                "Write it as 2021-03-15."
            )
        dates.append(found.pop() if found else text)
    return dates
