"""Which column of a long table holds the readings, and what they are."""

import re
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from pyomo_mersp.data.readers import dates, headings
from pyomo_mersp.data.readers.cells import decimal_mark
from pyomo_mersp.data.readers.groups import Groups
from pyomo_mersp.data.readers.long.clock import Clock
from pyomo_mersp.data.readers.long.quantities import Chooser
from pyomo_mersp.data.readers.long.station_keys import could_hold_readings
from pyomo_mersp.data.readers.open.grid import Grid
from pyomo_mersp.data.readers.open.records import Column, Records
from pyomo_mersp.data.readers.request import Request, column_option
from pyomo_mersp.data.readers.sentinels import code_warning, look_like_codes
from pyomo_mersp.data.readers.stations.station_columns import role_of
from pyomo_mersp.data.readers.vocabulary import names_counter
from pyomo_mersp.data.remarks import Remarks, counted, option, quoted
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import Bools, Floats, Ints
from pyomo_mersp.problem.labels import listed

_NUMBERED = re.compile(r"(\D*)(\d\d?)(?::?00)?(\D*)")
_NOT_VALID = r"(?i)^(-\d+|false|no?|invalid)$"
_SAMPLE_SPELLINGS = 5000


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
    if not (
        column.is_whole and (names_counter(column.name) or column.name.isdigit() or not column.name)
    ):
        return False
    return bool((np.diff(column.numbers[column.codes[:1000]]) == 1).mean() > 0.8)


def _looks_like_flags(column: Column) -> bool:
    named = headings.measured_in(column.name) or headings.VALUE.any_in(column.name)
    few = len(column.used) <= 4 and column.filled > 3 * len(column.used)
    return column.is_whole and few and not named and not (column.numbers[column.used] > 9).any()


def chosen_value(columns: Sequence[Column], stations: Groups, chooser: Chooser) -> Column:
    values = value_columns(columns, stations)
    others = [column for column in columns if column.number_share > 0 and column not in values]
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
        hint = (
            f"{listed([c.name for c in others])} look like facts or flags"
            if others
            else "all hold text"
        )
        raise InputError(
            f"{chooser.source} has no column of readings beside its stations and times: {hint}. "
            f"Name it with {column_option('value')}."
        )
    otherwise = "If these are stations, add --layout wide (layout= in Python)."
    chooser.refuse([column.name for column in values], "across its columns", otherwise)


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


def numbers_of(
    records: Records, columns: Sequence[Column], request: Request, remarks: Remarks
) -> list[Floats]:
    """The reading that each spelling of these columns is, with NaN for a gap."""
    mark = decimal_mark(_sample(records, columns), request.decimal, remarks)
    numbers = [_parsed(records, column, mark, request) for column in columns]
    if not request.gaps.numbers:
        _remove_codes(records, columns, numbers, remarks)
    return numbers


def _sample(records: Records, columns: Sequence[Column]) -> Grid:
    grid = Grid(records.source, records.separator)
    step = max(len(records) * len(columns) // _SAMPLE_SPELLINGS, 1)
    cells = (column.spellings.take(column.codes[::step]).to_pylist() for column in columns)
    for line, *row in zip(records.lines[::step].tolist(), *cells, strict=True):
        grid.add(line, row)
    return grid


def _parsed(records: Records, column: Column, mark: str, request: Request) -> Floats:
    numbers = column.parsed(mark, typed=records.separator is None)
    texts = np.isnan(numbers) & ~column.among(request.gaps.words) & (column.counts > 0)
    if texts.any():
        row = int(texts[column.codes].argmax())
        more = [
            text
            for text in column.spellings.filter(texts)[:5].to_pylist()
            if text != column.cell(row)
        ]
        raise InputError(
            f"{records.place(row, column)}: {quoted(column.cell(row))} is not a finite number in "
            f"this file's notation{f', and neither is {listed(more)}' if more else ''}. Correct "
            f"it, or declare it a gap with {option('missing')}."
        )
    return np.where(request.gaps.matches(numbers) | (column.counts == 0), np.nan, numbers)


def _remove_codes(
    records: Records, columns: Sequence[Column], numbers: list[Floats], remarks: Remarks
) -> None:
    """99 and 999 may be readings after all, and stay."""
    everything = np.concatenate(numbers)
    for code in np.unique(everything[look_like_codes(everything)])[:20]:
        rows = [(cells == code)[c.codes] for c, cells in zip(columns, numbers, strict=True)]
        count = sum(int(found.sum()) for found in rows)
        place = next(
            records.place(int(r.argmax()), c) for c, r in zip(columns, rows, strict=True) if r.any()
        )
        if code in (99, 999):
            remarks.warnings.append(code_warning(place, code, count))
            continue
        for cells in numbers:
            cells[cells == code] = np.nan
        remarks.warnings.append(
            f"{place}: {code:.10g} was taken as the code for a missing value ({count:,} in all). "
            f"To settle which numbers are gaps, list them with {option('missing')}."
        )


def marked_invalid(columns: Sequence[Column], remarks: Remarks) -> Bools | None:
    """The rows that a column called "valid" rejects. Other flags mean what their provider says."""
    for column in columns:
        if "".join(headings.words_of(column.name)) in ("valid", "isvalid", "validity"):
            zero_one = set(column.labels(3)) == {"0", "1"}
            invalid = column.matching("^0$" if zero_one else _NOT_VALID)[column.codes]
            if invalid.any():
                remarks.notes.append(
                    f"Left out {counted(int(invalid.sum()), 'row')} that column {column.name!r} "
                    f"marks as not valid. To keep them, name it in {option('ignore_columns')}."
                )
                return invalid
    return None
