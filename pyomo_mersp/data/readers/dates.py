"""From the spellings of dates and times of day to microseconds since 1970."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from pyomo_mersp.data.readers.headings import without_accents
from pyomo_mersp.data.readers.open.records import flags
from pyomo_mersp.data.remarks import option
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import Floats, Ints

NO_TIME = np.iinfo(np.int64).min  # NumPy's NaT
SECOND = 1_000_000
MINUTE, HOUR, DAY = 60 * SECOND, 3600 * SECOND, 86_400 * SECOND

_MONTHS = """
    jan(uary?|vier|v|eiro|uari)?|ene(ro)?|gen(naio)?  fe[bv](ruary?|ruari|rier|r|rero|braio|ereiro)?
    mar(ch|z|s|zo|co)?|mrz|mrt|maart  a[pbv]r(ile?)?  ma[yi]o?|mag(gio)?|mei
    jun(e|i|io|ho)?|juin|giu(gno)?  jul(y|i|io|ho)?|juil(let)?|lug(lio)?
    aug(ust|ustus)?|aout|ago(sto)?
    se(p|pt|t|tt)(i?embre|ember|embro)?  o[ckut]t(ober|obre|ubre|ubro)?  nov(ember|i?embre|embro)?
    d[ei][csz](ember|i?embre|embro)?
"""
_MONTH_PATTERNS = [re.compile(pattern) for pattern in _MONTHS.split()]
_WORD = "[a-zà-ÿ]{3,10}"
_SECONDS = r"(?::?(?P<second>\d\d(?:[.,]\d+)?))?"
_ZONE = (
    r" ?(?P<half>[ap]m)? ?(?:z|utc|gmt|[a-z]{1,3}t|mes?z)?"
    r" ?(?:(?P<sign>[-+])(?P<zone>\d\d?):?(?P<zone_minute>\d\d)?)?$"
)
_CLOCK = rf"(?P<hour>\d\d?)(?:[:.h]?(?P<minute>\d\d))?{_SECONDS}"
# Python's re and Arrow's RE2 both read these.
_DATES = (
    rf"^(?:{_WORD},? )??(?P<a>\d{{1,4}}|{_WORD})(?P<mark>[-/. 年] ?)(?P<b>\d\d?|{_WORD})"
    rf"(?:st|nd|rd|th)?[-/., 月] ?(?P<c>\d{{4}}|\d\d?)日?(?:[t ,_:]+{_CLOCK})?{_ZONE}",
    rf"^(?P<a>(?:1[6-9]|2[01])\d\d)(?P<b>[01]\d)(?P<c>[0-3]\d)(?:[t _]?{_CLOCK})?{_ZONE}",
    rf"^(?P<a>\d\d?)(?P<b>{_WORD})(?P<c>\d{{4}}|\d\d)(?:[ :]{_CLOCK})?{_ZONE}",
    rf"^(?P<a>(?:1[6-9]|2[01])\d\d)(?:[-/m年 ]|)(?P<b>[01]\d|{_WORD})月?$",
    r"^(?P<a>(?:1[6-9]|2[01])\d\d)[-/年](?P<b>\d)月?$",
    rf"^(?P<b>\d\d?|{_WORD})[-/ ](?P<a>(?:1[6-9]|2[01])\d\d)$",
)
_TIME_OF_DAY = rf"^(?P<hour>\d\d?)[:h](?P<minute>\d\d){_SECONDS}(?: ?- ?\d\d:\d\d)?{_ZONE}"
_FIELDS = ("a", "b", "c", "hour", "minute", "second", "zone", "zone_minute")
_BLOCK = 200_000


class Dates(NamedTuple):
    stamps: Ints
    certain: bool = True  # False where day and month could change places


def spells_date(text: str) -> bool:
    matches = (re.match(pattern, text.lower()) for pattern in _DATES)
    return any(m and all(m[k].isdigit() or month_number(m[k]) for k in "ab") for m in matches)


def spells_time_of_day(text: str) -> bool:
    return bool(re.match(_TIME_OF_DAY, text.lower()))


def month_number(word: str) -> int:
    """From 1 to 12, or 0 for another word."""
    word = without_accents(word.lower()).rstrip(".")
    return next((n for n, month in enumerate(_MONTH_PATTERNS, 1) if month.fullmatch(word)), 0)


def calendar(year: Any, month: Any, day: Any) -> Ints:
    """The start of each day, or NO_TIME where there is no such day."""
    year, month, day = np.broadcast_arrays(year, month, day)
    valid = (year >= 1) & (year < 9999) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(np.int64).view("M8[M]")
    days = months.astype("M8[D]") + np.where(valid, day - 1, 0).astype(np.int64)
    return np.where(valid & (days.astype("M8[M]") == months), days.view(np.int64) * DAY, NO_TIME)


def later(stamps: Ints, microseconds: Floats) -> Ints:
    known = (stamps != NO_TIME) & np.isfinite(microseconds)
    return np.where(known, stamps + np.where(known, microseconds, 0).round().astype(int), NO_TIME)


def full_year(year: Floats) -> Floats:
    return np.where(year < 100, year + np.where(year < 69, 2000, 1900), year)


def times_of_day(spellings: Any) -> Floats:
    """Microseconds since midnight, or NaN. 24:00 is the next midnight."""
    fields = _fields(spellings, [_TIME_OF_DAY])
    return np.where(np.isnan(fields["hour"]), np.nan, _since_midnight(fields))


def dates_in_format(spellings: Any, date_format: str) -> Dates:
    try:
        times = pd.to_datetime(spellings.to_pandas(), format=date_format, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise InputError(
            f"{option('date_format')} must be a format such as %d/%m/%Y ({error})."
        ) from None
    return Dates(times.dt.tz_localize(None).to_numpy("M8[us]").view(np.int64))


def dates_of(spellings: Any) -> Dates:
    """The order of day and month is the one that every date allows, or else the even one."""
    fields = _fields(spellings, _DATES)
    a, b, c = fields["a"], fields["b"], np.where(np.isnan(fields["c"]), 1, fields["c"])
    year_first = calendar(full_year(a), b, c)
    day_first, month_first = calendar(full_year(c), b, a), calendar(full_year(c), a, b)
    orders = [
        np.where(fields["month_leads"] > 0, month_first, day_first),
        np.where((fields["day_leads"] > 0), day_first, month_first),
    ]
    if (fields["dashed"] > fields["day_leads"]).any() or (a > 31).any():
        orders.append(year_first)
    orders = [np.where(a > 99, year_first, order) for order in orders]
    failures = [int((order == NO_TIME).sum()) for order in orders]
    orders = [order for order, n in zip(orders, failures, strict=True) if n == min(failures)]
    best, *others = sorted(orders, key=_unevenness)
    certain = all(
        np.array_equal(best, other) or 5 * _unevenness(best) < _unevenness(other)
        for other in others
    )
    return Dates(later(best, _since_midnight(fields) - _zone_shifts(fields)), certain)


def _unevenness(days: Ints) -> float:
    steps = np.diff(np.unique(days[days != NO_TIME]))
    return float(steps.max() / np.median(steps)) if len(steps) else 1.0


def _since_midnight(fields: dict[str, Floats]) -> Floats:
    hour, minute, second = (np.nan_to_num(fields[k]) for k in ("hour", "minute", "second"))
    hour = np.where(fields["am"] + fields["pm"] > 0, hour % 12 + 12 * fields["pm"], hour)
    valid = (hour <= 24) & (minute < 60) & (second < 61)
    return np.where(valid, hour * HOUR + minute * MINUTE + second * SECOND, np.nan)


def _zone_shifts(fields: dict[str, Floats]) -> Floats:
    """Times go to the file's commonest offset from UTC. Midnights alone are dates, and stay."""
    offsets = fields["zone"] * HOUR + np.nan_to_num(fields["zone_minute"]) * MINUTE
    offsets = np.nan_to_num(offsets * (1 - 2 * fields["west"]))
    if not (_since_midnight(fields) > 0).any():
        return 0 * offsets
    distinct, counts = np.unique(offsets, return_counts=True)
    return offsets - distinct[counts.argmax()]


def _fields(spellings: Any, patterns: Any) -> dict[str, Floats]:
    """The numbers in each spelling, by the first pattern that fits it, and its marks as 0 or 1."""
    size = len(spellings)
    fields = {name: np.full(size, np.nan) for name in _FIELDS}
    marks = "am", "pm", "west", "dashed", "day_leads", "month_leads"
    fields |= {name: np.zeros(size, dtype=np.int8) for name in marks}
    for start in range(0, size, _BLOCK):
        texts = pc.utf8_lower(spellings[start : start + _BLOCK])
        rows = np.arange(start, start + len(texts))
        for pattern in patterns:
            found = pc.extract_regex(texts, pattern)
            fits = flags(found.is_valid())
            if fits.any():
                _enter(found.filter(fits), rows[fits], fields)
            texts, rows = texts.filter(~fits), rows[~fits]
            if not flags(pc.not_equal(texts, "")).any():
                break
    return fields


def _enter(found: Any, rows: Ints, fields: dict[str, Floats]) -> None:
    for group in found.type:
        name, encoded = group.name, found.field(group.name).dictionary_encode()
        texts, codes = encoded.dictionary.to_pylist(), encoded.indices.to_numpy()
        if name in _FIELDS:
            fields[name][rows] = np.array([_number(text) for text in texts])[codes]
        for group_name, mark, pattern in (
            ("half", "am", "am"),
            ("half", "pm", "pm"),
            ("sign", "west", "-"),
            ("mark", "dashed", "-"),
            ("mark", "day_leads", r"\."),
            ("b", "day_leads", r"\D"),
            ("a", "month_leads", r"\D"),
        ):
            if name == group_name:
                marked = np.array([bool(re.match(pattern, text)) for text in texts])
                fields[mark][rows[marked[codes]]] = 1


def _number(text: str) -> float:
    return float(text.replace(",", ".")) if text[:1].isdigit() else month_number(text) or np.nan


def as_index(stamps: Ints) -> Any:
    return pd.DatetimeIndex(stamps.view("M8[us]"), name="time")
