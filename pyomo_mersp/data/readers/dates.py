"""From the spellings of dates and times of day to microseconds since 1970."""

import re
from typing import Any, NamedTuple

import numpy as np

from pyomo_mersp.data.readers.headings import without_accents
from pyomo_mersp.data.readers.notation import Texts, shapes_of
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
    r" ?(?P<half>[ap]m(?!e))? ?(?P<zone>(?:z|utc|gmt|[a-z]{1,3}t|mes?z|msk|[a-z]+/[a-z_/-]+)?"
    r" ?(?P<offset>[-+]\d\d?:?(?:\d\d)?)?)(?(offset)(?: ?[(\[]?[a-z_/]+[)\]]?)?)$"
)
_CLOCK = rf"(?P<hour>\d\d?)(?:[:.h]?(?P<minute>\d\d))?{_SECONDS}"
_DATE_PATTERNS = (
    rf"^(?:{_WORD},? )??(?P<a>\d{{1,4}}|{_WORD})(?P<mark>[-/. 年] ?)(?P<b>\d\d?|{_WORD})"
    rf"(?:st|nd|rd|th)?[-/., 月] ?(?P<c>\d{{4}}|\d\d?)日?(?:[t ,_:]+{_CLOCK})?{_ZONE}",
    rf"^(?P<a>(?:1[6-9]|2[01])\d\d)(?P<b>[01]\d)(?P<c>[0-3]\d)(?:[t _]?{_CLOCK})?{_ZONE}",
    rf"^(?P<a>\d\d?)(?P<b>{_WORD})(?P<c>\d{{4}}|\d\d)(?:[ :]{_CLOCK})?{_ZONE}",
    rf"^(?P<a>(?:1[6-9]|2[01])\d\d)(?:[-/m年 ]|)(?P<b>[01]\d|{_WORD})月?$",
    r"^(?P<a>(?:1[6-9]|2[01])\d\d)[-/年](?P<b>\d)月?$",
    rf"^(?P<b>\d\d?|{_WORD})[-/ ](?P<a>(?:1[6-9]|2[01])\d\d)$",
)
_DATES = [re.compile(pattern, re.IGNORECASE) for pattern in _DATE_PATTERNS]
_TIME_OF_DAY = re.compile(
    rf"(?i)(?P<hour>\d\d?)[:h](?P<minute>\d\d)(?: ?- ?\d\d:\d\d|{_SECONDS}){_ZONE}"
)
_NUMBERS = ("a", "b", "c", "hour", "minute", "second")
_MARKS = (
    ("half", "am", "[aA]"),
    ("half", "pm", "[pP]"),
    ("mark", "dashed", "-"),
    ("mark", "day_leads", r"\."),
    ("b", "day_leads", r"\D"),
    ("a", "month_leads", r"\D"),
)


class Dates(NamedTuple):
    stamps: Ints  # by the clock on the wall
    zones: Texts  # as they are written, or ""
    certain: bool = True  # False where day and month could change places


def is_date(text: str) -> bool:
    """The one test for dates. Bare digits such as 20240105 pass, and may be an id all the same."""
    return _match(text, _DATES) is not None


def is_time_of_day(text: str) -> bool:
    return _match(text, [_TIME_OF_DAY]) is not None


def is_written_time(text: str) -> bool:
    """A date or a time of day that could not be a number or a code such as 1-2-3."""
    return is_time_of_day(text) or (len(text) > 6 and not text.isdigit() and is_date(text))


def _match(text: str, patterns: list[re.Pattern[str]]) -> re.Match[str] | None:
    for match in filter(None, (pattern.match(text) for pattern in patterns)):
        leading = (match.groupdict().get(name, "1") for name in "ab")
        if all(part.isdigit() or month_number(part) for part in leading):
            return match
    return None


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


def times_of_day(texts: Texts) -> tuple[Floats, Texts]:
    """Microseconds since midnight or NaN, and the zones. 24:00 is the next midnight."""
    fields, zones = _fields(texts, [_TIME_OF_DAY])
    return np.where(np.isnan(fields["hour"]), np.nan, _since_midnight(fields)), zones


def dates_in_format(texts: Texts, date_format: str) -> Dates:
    import pandas

    try:
        times = pandas.to_datetime(texts, format=date_format, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise InputError(
            f"{option('date_format')} must be a format such as %d/%m/%Y ({error})."
        ) from None
    zones = np.full(len(texts), "UTC" * ("%z" in date_format.lower()), dtype=object)
    return Dates(times.tz_localize(None).to_numpy("M8[us]").view(np.int64), zones)


def dates_of(texts: Texts) -> Dates:
    """The order of day and month is the one that every date allows, or else the even one."""
    fields, zones = _fields(texts, _DATES)
    a, b, c = fields["a"], fields["b"], np.where(np.isnan(fields["c"]), 1, fields["c"])
    year_first = calendar(full_year(a), b, c)
    day_first, month_first = calendar(full_year(c), b, a), calendar(full_year(c), a, b)
    orders = [
        np.where(fields["month_leads"] > 0, month_first, day_first),
        np.where((fields["day_leads"] > 0), day_first, month_first),
    ]
    if (fields["dashed"] > fields["day_leads"]).any() or (a > 31).any():
        orders.append(year_first)
    elif (a < 99).all() and _is_diary(year_first) and not any(map(_is_diary, orders)):
        # Within one month, the days may as well be years: 01/01/01 to 01/01/20.
        orders = [year_first] if np.ptp(b) else orders
    orders = [np.where(a > 99, year_first, order) for order in orders]
    failures = [int((order == NO_TIME).sum()) for order in orders]
    orders = [order for order, n in zip(orders, failures, strict=True) if n == min(failures)]
    best, *others = sorted(orders, key=_unevenness)
    certain = all(
        np.array_equal(best, other) or 5 * _unevenness(best) < _unevenness(other)
        for other in others
    )
    return Dates(later(best, _since_midnight(fields)), zones, certain)


def _is_diary(days: Ints) -> bool:
    """Whether many days follow each other in order, with no gap longer than a weekend."""
    steps = np.diff(days) // DAY
    return NO_TIME not in days and steps.sum() > 12 and 0 <= steps.min() <= steps.max() <= 4


def _unevenness(days: Ints) -> float:
    steps = np.diff(np.unique(days[days != NO_TIME]))
    return float(steps.max() / np.median(steps)) if len(steps) else 1.0


def _since_midnight(fields: dict[str, Floats]) -> Floats:
    hour, minute, second = (np.nan_to_num(fields[k]) for k in ("hour", "minute", "second"))
    hour = np.where(fields["am"] + fields["pm"] > 0, hour % 12 + 12 * fields["pm"], hour)
    valid = (hour <= 24) & (minute < 60) & (second < 61)
    return np.where(valid, hour * HOUR + minute * MINUTE + second * SECOND, np.nan)


def _fields(texts: Texts, patterns: list[re.Pattern[str]]) -> tuple[dict[str, Floats], Texts]:
    """The numbers in each text, its marks as 0 or 1, and its zone. One match serves a shape."""
    fields = {name: np.full(len(texts), np.nan) for name in _NUMBERS}
    fields |= {mark: np.zeros(len(texts)) for _, mark, _ in _MARKS}
    zones, shapes = np.full(len(texts), "", dtype=object), shapes_of(texts)[0]
    for rows in np.split(np.argsort(shapes, kind="stable"), np.cumsum(np.bincount(shapes))[:-1]):
        match = next(filter(None, (_match(text, patterns) for text in texts[rows[:20]])), None)
        if match is None:
            continue
        found = {name: text for name, text in match.groupdict().items() if text}
        letters = texts[rows].astype(str).view(np.int32).reshape(len(rows), -1)
        for name in found.keys() & _NUMBERS:
            fields[name][rows] = _numbers(found[name], letters[:, slice(*match.span(name))])
        for name, mark, pattern in _MARKS:
            fields[mark][rows] += bool(re.match(pattern, found.get(name, "")))
        if "zone" in found:
            spelled = letters[:, slice(*match.span("zone"))].copy()
            zones[rows] = spelled.view(f"U{len(found['zone'])}").ravel()
    return fields, zones


def _numbers(example: str, letters: Any) -> Any:
    """What the rows of these character codes spell. They all have the shape of the example."""
    if not example[0].isdigit():
        return month_number(example)
    digits = letters[:, [character.isdigit() for character in example]] - ord("0")
    whole = len(re.split("[.,]", example)[0])
    return digits @ 10.0 ** (whole - 1 - np.arange(digits.shape[1]))


def as_index(stamps: Ints) -> Any:
    import pandas

    return pandas.DatetimeIndex(stamps.view("M8[us]"), name="time")
