"""Times in several zones, brought to one so that equal times are equal instants."""

import re
import zoneinfo

import numpy as np

from pyomo_mersp.data.readers.dates import DAY, HOUR, MINUTE, NO_TIME, as_index
from pyomo_mersp.data.readers.open.spellings import Column
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import Ints

_NAMES = """
    -10:HST -9:AKST -8:PST,AKDT -7:MST,PDT -6:MDT,CST -5:EST,CDT -4:EDT,AST -3.5:NST -3:ADT -2.5:NDT
    0:Z,UT,UTC,GMT,WET 1:CET,MEZ,WEST,BST 2:CEST,MESZ,EET,SAST 3:EEST,MSK 5.5:IST 8:AWST,HKT,SGT
    9:JST,KST 9.5:ACST 10:AEST 10.5:ACDT 11:AEDT 12:NZST 13:NZDT
"""
_HOURS = {n: float(h) for h, names in re.findall(r"(\S+):(\S+)", _NAMES) for n in names.split(",")}
# Several countries use these names. One of its neighbours in the same data settles each.
_NEIGHBOURS = {"CST": "CDT EST MST PST", "AST": "ADT EST", "BST": "GMT", "IST": ""}
_OFFSET = r"([-+])(\d\d?):?(\d\d)?"
_PLACE = r"(?:AFRICA|AMERICA|ANTARCTICA|ASIA|ATLANTIC|AUSTRALIA|EUROPE|INDIAN|PACIFIC|US|ETC)/\S+"
_ZONE = re.compile(rf"(?:UTC|GMT)? ?{_OFFSET}|{'|'.join(_HOURS)}|{_PLACE}")


class AmbiguousZones(InputError):
    """It is open which rows are of one instant."""


def is_zone(text: str) -> bool:
    return bool(_ZONE.fullmatch(text.upper()))


def zone_in(heading: str) -> str:
    """The zone that a heading such as "Time (EST)" or "date_utc" states, or ""."""
    pattern = rf"(?<![A-Z])(?:(?:UTC|GMT) ?{_OFFSET}|{'|'.join(_HOURS)})(?![A-Z])"
    found = re.search(pattern, re.sub("(?<=[a-z])(?=[A-Z])", " ", heading).upper())
    return found[0] if found else ""


def in_one_zone(stamps: Ints, zones: Column, source: str) -> tuple[Ints, str]:
    """The times at their commonest offset, and that. Midnights alone are dates, and stay."""
    known = stamps != NO_TIME
    names = np.array([text.strip().upper() for text in zones.spellings.written], dtype=object)
    timed = known & ((stamps % DAY != 0) | (names != "")[zones.codes])
    present = set(names[np.unique(zones.codes[timed])])
    if len(present) < 2 or not (stamps[known] % DAY).any():
        return stamps, min(present, default="")
    offsets = np.zeros(len(stamps), dtype=np.int64)
    for name in sorted(present):
        rows = timed & (names == name)[zones.codes]
        try:
            offsets[rows] = _offsets(name, stamps[rows], present)
        except AmbiguousZones as cause:
            remedy = "Write each time with its offset from UTC, such as +01:00."
            raise AmbiguousZones(f"In {source}, {cause}. {remedy}") from None
    distinct, counts = np.unique(offsets[timed], return_counts=True)
    usual = int(distinct[counts.argmax()])
    return np.where(timed, stamps - offsets + usual, stamps), written_offset(usual)


def written_offset(microseconds: int) -> str:
    hours, minutes = divmod(abs(microseconds) // MINUTE, 60)
    return f"{'+-'[microseconds < 0]}{hours:02}:{minutes:02}"


def _offsets(name: str, stamps: Ints, present: set[str]) -> int | Ints:
    if not name:
        if all(re.fullmatch(r"|Z|UTC?|GMT|\+00:?(00)?", other) for other in present):
            return 0
        raise AmbiguousZones(f"some times are in the zone {max(present)} and others state none")
    if "/" in name:
        places = {place.upper(): place for place in zoneinfo.available_timezones()}
        if name in places:
            local = as_index(stamps).tz_localize(places[name], ambiguous="NaT", nonexistent="NaT")
            if local.hasnans:
                time = as_index(stamps[local.isna()])[0]
                raise AmbiguousZones(f"{time} is in the hour when {places[name]} changes its clock")
            return stamps - local.tz_convert(None).to_numpy("M8[us]").view(np.int64)
    elif offset := re.search(_OFFSET, name):
        return int(f"{offset[1]}1") * (int(offset[2]) * HOUR + int(offset[3] or 0) * MINUTE)
    elif name in _HOURS and present.intersection(_NEIGHBOURS.get(name, name).split()):
        return int(_HOURS[name] * HOUR)
    raise AmbiguousZones(f"the times are in several zones, and {name} does not settle an offset")
