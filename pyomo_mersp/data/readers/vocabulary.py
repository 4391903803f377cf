"""The headings and row labels that say "this is not a station's reading"."""

import re

from pyomo_mersp.data.names import heading_words

_TIME = """
    date dates time times timestamp datetime year month hour minute week epoch
    datum zeit uhrzeit jahr monat fecha hora año année heure mois anno tijd
"""
# These are also station codes (DAY is Dayton), so the column's values must agree.
_COUNTER = """
    t day days doy yr mo mon dy hr min yy yyyy mm dd hh tag jour dia día data ora period step
    index idx id no nr n row obs record sample unnamed julian jd mjd utc
"""
_SUMMARY = """
    total totals subtotal sum mean average avg median min minimum max maximum sd std stdev count
    summe gesamt mittel mittelwert moyenne somme suma promedio totale totaal
"""
_SITE_FACT = "lat latitude lon long lng longitude elevation altitude height"

TIME_WORDS = frozenset(_TIME.split())
COUNTER_WORDS = frozenset(_COUNTER.split())
SUMMARY_WORDS = frozenset(_SUMMARY.split())
SITE_FACT_WORDS = frozenset(_SITE_FACT.split())
STATION_WORDS = frozenset(["station", "site", "sensor", "location", "gauge", "stn"])

_MONTH = r"(?:jan|feb|m[aä]r|apr|ma[yi]|jun|jul|aug|sep|o[ck]t|nov|de[cz])[a-z]*\.?"
_DATE = re.compile(
    r"(?<![\w.-])(?:\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2\d\d(?:\d\d)?|\d\d?:\d\d"
    rf"|(?:18|19|20)\d\d[-/](?:0\d|1[0-2])|(?:\d\d?\W{{0,2}})?{_MONTH}\W{{1,2}}\d{{2,4}})(?!\d)",
    re.IGNORECASE,
)


def is_date(text: str) -> bool:
    """True for the common spellings of a date or a time. Rarer ones pass as plain text."""
    return bool(_DATE.search(text[:60]))


def names_time(heading: str) -> bool:
    return not TIME_WORDS.isdisjoint(heading_words(heading))


def names_only_time(heading: str) -> bool:
    """True for "Date time", but not for "New Year Creek"."""
    return names_time(heading) and (TIME_WORDS | COUNTER_WORDS).issuperset(heading_words(heading))


def names_counter(heading: str) -> bool:
    words = heading_words(heading)
    return bool(words) and words[0] in COUNTER_WORDS and not any(map(has_digit, words[1:]))


def names_summary(label: str) -> bool:
    words = heading_words(label)
    return 0 < len(words) <= 2 and not has_digit(label) and not SUMMARY_WORDS.isdisjoint(words)


def has_digit(text: str) -> bool:
    return any(character.isdigit() for character in text)
