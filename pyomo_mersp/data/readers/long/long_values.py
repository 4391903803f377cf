"""Which column of a long table holds the readings, and what they are."""

import re
from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from pyomo_mersp.data.readers import dates, headings
from pyomo_mersp.data.readers.clock import Clock
from pyomo_mersp.data.readers.groups import Groups
from pyomo_mersp.data.readers.long.station_keys import could_hold_readings
from pyomo_mersp.data.readers.notation import Gaps
from pyomo_mersp.data.readers.open.spellings import Column
from pyomo_mersp.data.readers.quantities import Chooser
from pyomo_mersp.data.readers.request import IF_STATIONS, column_option
from pyomo_mersp.data.readers.stations.station_columns import role_of
from pyomo_mersp.data.readers.table import Table
from pyomo_mersp.data.remarks import Remarks, counted, option
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import Bools, Floats, Ints
from pyomo_mersp.problem.labels import listed

_NUMBERED = re.compile(r"(\D*)(\d\d?)(?::?00)?(\D*)")
_NOT_VALID = r"(?i)^(-\d+|false|no?|invalid)$"


def value_columns(columns: Sequence[Column], stations: Groups) -> list[Column]:
    """The numbers that change within a station and are no flags, the likeliest first."""
    numeric = [column for column in columns if could_hold_readings(column)]
    varying = [c for c in numeric if not stations.fix(c.codes) and not _counts_rows(c)]
    names = {column.name.lower() for column in columns}
    plain = [c for c in varying if not (c.name[:1] in "Qq" and c.name[1:].lower() in names)]
    plain = [column for column in plain if not _looks_like_flags(column)] or plain
    plain = plain or [column for column in numeric if role_of(column.name) is None]
    return sorted(plain, key=lambda column: not headings.VALUE.make_up(column.name))


def _counts_rows(column: Column) -> bool:
    named = headings.names_counter(column.name) or column.name.isdigit() or not column.name
    steps = np.diff(column.numbers[column.codes[:1000]])
    return bool(column.is_whole and named and (steps == 1).mean() > 0.8)


def _looks_like_flags(column: Column) -> bool:
    named = headings.measured_in(column.name) or headings.VALUE.any_in(column.name)
    few = len(column.used) <= 4 and column.filled > 3 * len(column.used)
    return column.is_whole and few and not named and not (column.numbers[column.used] > 9).any()


def chosen_value(columns: Sequence[Column], stations: Groups, chooser: Chooser) -> Column:
    values = value_columns(columns, stations)
    if (found := chooser.find([column.name for column in values])) is not None:
        return values[found]
    if named := [column for column in columns if chooser.asks_for([column.name])]:
        return named[chooser.choose([column.name for column in named], "across its columns")]
    plain = [column for column in values if headings.VALUE.make_up(column.name)]
    measured = [column for column in values if headings.measured_in(column.name)]
    codes = all(column.is_whole for column in values[1:])
    if len(values) == 1 or (len(plain) == 1 and codes and not measured):
        return values[0]
    if not values:
        facts = [column.name for column in columns if column.number_share > 0]
        hint = f"{listed(facts)} look like facts or flags" if facts else "all hold text"
        raise InputError(
            f"{chooser.source} has no column of readings beside its stations and times: {hint}. "
            f"Name it with {column_option('value')}."
        )
    raise InputError(chooser.several([c.name for c in values], "across its columns", IF_STATIONS))


def across_times(
    columns: Sequence[Column], clock: Clock, chooser: Chooser
) -> list[tuple[Column, Ints]]:
    """Columns such as Jan to Dec, or H01 to H24, each with the times of its readings."""
    families: dict[str, dict[int, Column]] = defaultdict(dict)
    for column in columns:
        if not headings.names_flag(column.name) and (column.number_share > 0 or not column.filled):
            if month := dates.month_number(column.name):
                families["month"][month] = column
            elif found := _NUMBERED.fullmatch(column.name):
                families[(found[1] + found[3]).strip(" _") or "number"][int(found[2])] = column
    for unit, first, last in (("Y", 1, 12), ("M", 1, 31), ("D", 0, 23), ("D", 1, 24)):
        names = [name for name, f in families.items() if sorted(f) == list(range(first, last + 1))]
        names = [name for name in names if any(column.filled for column in families[name].values())]
        if names and clock.is_whole(unit):
            name = names[chooser.choose(names, "across its columns") if len(names) > 1 else 0]
            return [(c, _shifted(clock.keys, unit, k - first)) for k, c in families[name].items()]
    return []


def _shifted(stamps: Ints, unit: str, steps: int) -> Ints:
    if unit == "D":
        return stamps + steps * dates.HOUR
    months = stamps.view("M8[us]").astype("M8[M]").view(np.int64) + steps * (unit == "Y")
    return dates.calendar(1970 + months // 12, months % 12 + 1, 1 + steps * (unit == "M"))


def note_flags(
    others: Sequence[Column], values: Sequence[Column], table: Table, gaps: Gaps, remarks: Remarks
) -> None:
    """By their headings, or as letters after each reading. Flagged zeros may stand for gaps."""
    flags = [c.name for c in others if len(c.used) > 1 and headings.names_flag(c.name)]
    flagged: dict[str, list[Floats]] = defaultdict(list)
    for value, flag in pairwise(table.columns):
        if value in values and flag in others and flag.is_text and len(flag.used) < 12:
            labels = flag.labels()
            if flag.name in flags or max(map(len, labels)) < 3:
                flags += [flag.name] * (len(labels) > 1 and flag.name not in flags)
                for code, label in zip(flag.used, labels, strict=True):
                    flagged[label].append(value.numbers[value.codes[flag.codes == code]])
    for label, readings in ((label, np.concatenate(r)) for label, r in flagged.items()):
        if len(readings) > 2 and not readings.any() and len(flagged) > 1 and 0 not in gaps.numbers:
            remarks.warnings.append(
                f"The {len(readings):,} readings with the flag {label!r} in {table.source} are all "
                "0, and were counted. If the flag means that they are not valid, empty those "
                "cells, or add --missing=0 (missing= in Python) where no true reading is 0."
            )
    if flags:
        remarks.notes.append(f"Readings count whatever their flags in {listed(flags, 4)}.")


def marked_invalid(columns: Sequence[Column], remarks: Remarks) -> Bools | None:
    """The rows that a column called "valid" rejects. Other flags mean what their provider says."""
    for column in columns:
        if "".join(headings.words_of(column.name)) in ("valid", "isvalid", "validity"):
            zero_one = set(column.labels(3)) == {"0", "1"}
            invalid = column.matching("^0$" if zero_one else _NOT_VALID)
            if invalid.any():
                remarks.notes.append(
                    f"Left out {counted(int(invalid.sum()), 'row')} that column {column.name!r} "
                    f"marks as not valid. To keep them, name it in {option('ignore_columns')}."
                )
                return invalid
    return None
