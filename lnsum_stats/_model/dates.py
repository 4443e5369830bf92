"""Put rows in the order of their dates, however those are written."""

import contextlib
import datetime
import itertools
import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from .arrays import is_gap

# For a date whose separators have become single spaces. Every format that fits a whole column is a reading of it.
_FORMATS = (
    *(f"{order} {year}" for order in ("%d %m", "%m %d", "%d %b", "%b %d", "%d %B", "%B %d") for year in ("%Y", "%y")),
    *("%Y %m %d", "%Y %b %d", "%Y %m", "%m %Y", "%b %Y", "%B %Y", "%b %y", "%Y %b"),
)
_TIME = re.compile(r"[T ,]+(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? *([AP]M)? *(?:Z|UTC|GMT|([+-])(\d\d):?(\d\d)?)?$", re.I)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+", re.I)
_NAMES = re.compile(r"(.*[ _])?(dates?|datum|date ?time|timestamp)([ _].*)?", re.I)
# In capitals these are tickers.
_COMMON_WORDS = "time", "day", "week", "month", "year", "period"


def holds_dates(name: Hashable, values: Sequence[Any]) -> bool:
    """Numbers are dates if the column's name says so, or if they all read as YYYYMMDD."""
    text = str(name).strip()
    if _NAMES.fullmatch(text) or (text.lower() in _COMMON_WORDS and not text.isupper()):
        return True
    known = list(itertools.islice((value for value in values if not is_gap(value)), 50))
    if known and all(isinstance(value, float | int | np.number) for value in known):
        return all(value % 1 == 0 and 19e6 < value < 22e6 and _readings([f"{value:.0f}"]) for value in known)
    return any(_is_date(value) or (isinstance(value, str) and _is_written_date(value)) for value in known[:3])


def _is_date(value: Any) -> bool:
    return isinstance(value, datetime.date | np.datetime64) or hasattr(value, "to_timestamp")


def _is_written_date(text: str) -> bool:
    """12.2020 is a price."""
    return not re.fullmatch(r"\s*\d*[.,]\d*\s*", text) and bool(_readings([text]))


def _split(text: str) -> tuple[str, float]:
    """The day with plain separators, and the seconds past its midnight in UTC."""
    text, seconds = _WEEKDAY.sub("", text.strip()), 0.0
    if time := _TIME.search(text):
        hour, minute, second, half, sign, *zone = time.groups("0")
        hours = int(hour) if half == "0" else int(hour) % 12 + 12 * (half.upper() == "PM")
        ahead = (-1 if sign == "-" else 1) * (60 * int(zone[0]) + int(zone[1]))
        text, seconds = text[: time.start()], 60 * (60 * hours + int(minute) - ahead) + float(second)
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1 \2 \3", text)
    text = re.sub(r"^(\d{4})\W?Q([1-4])$", lambda quarter: f"{quarter[1]} {3 * int(quarter[2])}", text)
    return " ".join(re.findall(r"\d+|[A-Za-z]{3,}", text)).replace("Sept ", "Sep "), seconds


def _readings(texts: Sequence[str]) -> list[list[float]]:
    """As seconds, under each format that fits every text."""
    parts, readings = [_split(text) for text in texts], []
    for form in _FORMATS:
        with contextlib.suppress(ValueError):
            readings.append([86400 * datetime.datetime.strptime(day, form).toordinal() + time for day, time in parts])
    return readings


def date_ranks(subject: str, dates: Sequence[Any]) -> list[int]:
    """The place of each date among the distinct ones, from the oldest. Errors start with `subject`."""
    if not any(isinstance(date, str) for date in dates):
        return _ranks(dates)
    texts = [str(date) for date in dates]
    readings = {tuple(_ranks(reading)) for reading in _readings(texts)}
    cure = "Convert them first, as with `pandas.to_datetime(..., format=...)`."
    if not readings:
        odd = next((text for text in texts if not _readings([text])), None)
        fault = "are not all written in one way" if odd is None else f"include {odd!r:.40}, which is not a date"
        raise ValueError(f"{subject} {fault}. {cure}")
    if len(readings) > 1:  # a file is sorted one way or the other, which tells the day from the month
        readings = {ranks for ranks in readings if sorted(ranks) in (list(ranks), list(ranks)[::-1])}
    if len(readings) != 1:
        raise ValueError(f"{subject}, such as {texts[0]!r}, can be read with the day or the month first. {cure}")
    return list(readings.pop())


def _ranks(keys: Sequence[Any]) -> list[int]:
    rank = {key: k for k, key in enumerate(sorted(set(keys)))}
    return [rank[key] for key in keys]
