"""Choosing one of the quantities in a file, so that different ones are never pooled."""

import re
from collections.abc import Sequence

import numpy as np

from pyomo_mersp.data.names import loose
from pyomo_mersp.data.readers import dates, headings
from pyomo_mersp.data.readers.groups import Codes, Groups
from pyomo_mersp.data.readers.open.spellings import Column
from pyomo_mersp.data.readers.request import Request, column_option
from pyomo_mersp.data.remarks import Remarks, option
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.labels import listed

# Two instruments differ by less than this share of the variance, and two quantities by more.
AGREEMENT = 0.05
_MAX_QUANTITIES = 2000
_LISTED = 50
_TIMES = headings.Words(r"""
    am pm day night morning noon midday afternoon evening midnight spring summer autumn fall winter
    (mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?
""")


def _spelling(text: str) -> str:
    """One spelling for NO2 and no₂, and for µg/m³ and ug/m3."""
    return loose(text).replace("\u03bc", "u").replace(" ", "")


def _pieces(text: str) -> str:
    return f" {' '.join(re.findall(r'[a-z0-9]+(?:[.][0-9]+)?|[^ -~]+', loose(text)))} "


def match(wish: str, choices: Sequence[str], exact: bool) -> int | None:
    """The choice that is spelled like the wish, or else the only one that has its words."""
    tests = [lambda text: text == wish, lambda text: _spelling(text) == _spelling(wish)]
    if not exact and _pieces(wish).strip():
        tests += [
            lambda text: headings.words_of(text) == headings.words_of(wish),
            lambda text: _pieces(wish).replace(".", "") in _pieces(text).replace(".", ""),
        ]
    for test in tests:
        found = [k for k, text in enumerate(choices) if test(text)]
        if found:
            return found[0] if len({_spelling(choices[k]) for k in found}) == 1 else None
    return None


def names_quantities(column: Column) -> bool:
    """Whether the heading is one such as "Parameter code" or "Unit"."""
    core = headings.core_of(column.name)
    named = [word in headings.QUANTITY or word in headings.UNIT for word in core]
    pure = any(named) and all(n or w == "measure" for n, w in zip(named, core, strict=True))
    return pure and column.is_labels


def _may_name_quantities(column: Column) -> bool:
    """True also for text under "Sampled parameter", which is enough in a long table."""
    quantity = headings.QUANTITY.any_in(column.name) and not headings.names_flag(column.name)
    return column.is_text and (quantity or headings.UNIT.any_in(column.name))


def hints_at_quantities(column: Column) -> bool:
    if len(column.used) > _MAX_QUANTITIES or 2 * len(column.used) > column.filled:
        return False
    if column.is_text and not headings.STATION.end(column.name):
        known = [headings.measured_in(label) for label in column.labels(20)]
        if len(set(known) - {None}) > 1 and 2 * known.count(None) <= len(known):
            return True
        if headings.QUANTITY.any_in(column.name) or headings.UNIT.any_in(column.name):
            return True
    return headings.KIND.make_up(column.name) or names_quantities(column)


def holds_periods(column: Column) -> bool:
    """Whether the column names parts of a day, a week or a year."""
    if headings.may_name_time(column.name) or headings.PERIOD.any_in(column.name):
        return True
    return column.is_text and all(
        loose(text) in _TIMES
        or dates.month_number(text)
        or dates.is_time_of_day(text)
        or dates.is_date(text)
        for text in column.sample
    )


class Chooser:
    """Applies the quantities that the user named, and refuses or warns where a choice is open."""

    def __init__(self, source: str, request: Request, remarks: Remarks, lenient: bool) -> None:
        self.source, self.remarks, self.lenient, self.pooled = source, remarks, lenient, False
        self.wishes, self.granted = request.quantities, set[str]()
        self.declared = request.columns.get("quantity")
        self.offered: list[str] = []

    def find(self, choices: Sequence[str]) -> int | None:
        self.offered += choices[:_LISTED]
        for exact in (True, False):
            wishes = [wish for wish in self.wishes if exact or wish not in self.granted]
            found = {wish: k for wish in wishes if (k := match(wish, choices, exact)) is not None}
            if len(set(found.values())) > 1:
                raise InputError(
                    f"{listed(list(found))} are different quantities in {self.source}, and a "
                    "covariance is of one. Name one of them."
                )
            if found:
                self.granted.update(found)
                return next(iter(found.values()))
        return None

    def choose(self, choices: Sequence[str], where: str) -> int:
        if (found := self.find(choices)) is None:
            raise InputError(self.several(choices, where))
        return found

    def several(self, choices: Sequence[str], where: str, otherwise: str = "") -> str:
        unmet = [wish for wish in self.wishes if wish not in self.granted]
        advice = f"Choose one with {'another ' * bool(self.granted)}{option('quantity')}"
        return (
            f"{self.source} {'seems to hold' if self.lenient else 'holds'} several quantities "
            f"{where}: {listed(choices, _LISTED)}. {'They were pooled. ' * self.lenient}{advice}"
            f"{f', as {unmet[0]!r} does not single one out' if unmet else ''}. {otherwise}".strip()
        )

    def leave_open(self, choices: Sequence[str], where: str, otherwise: str) -> None:
        """A wide table can be read as it stands, and is."""
        if not self.lenient:
            raise InputError(self.several(choices, where, otherwise))
        self.pooled = True
        self.remarks.warnings.append(self.several(choices, where, otherwise))

    def finish(self, headings_taken: Sequence[str], columns: Sequence[Column]) -> None:
        """What is left of the wishes must describe the readings that were taken."""
        if self.granted.issuperset(self.wishes):
            return
        constant = [column for column in columns if len(column.used) == 1]
        known = [*headings_taken, *(column.labels()[0] for column in constant)]
        for wish in self.wishes:
            if wish not in self.granted and all(match(wish, [k], False) is None for k in known):
                named = [column.labels()[0] for column in constant if hints_at_quantities(column)]
                offered = list(dict.fromkeys([*self.offered, *headings_taken, *named]))
                raise InputError(
                    f"{self.source} has no quantity {wish!r}"
                    f"{f', only {listed(offered, _LISTED)}' if offered else ' to choose'}. Correct "
                    f"or remove {option('quantity')}."
                )

    def rows(self, columns: list[Column], groups: Groups, readings: list[Column] | None) -> Codes:
        """The rows of one quantity. A group is a time of a wide table, or a station's time.

        `readings` are the columns that may hold the values of a long table.
        """
        rows = np.arange(len(groups.codes), dtype=np.int32)
        while keys := self._keys(columns, groups, readings):
            keep = self._rows_of_one(keys, wide=readings is None)
            if keep is None:
                break
            rows, groups = rows[keep], Groups.by(groups.codes[keep])
            columns = [column.take(keep) for column in columns]
            readings = readings and [column.take(keep) for column in readings]
        return rows

    def _rows_of_one(self, keys: list[Column], wide: bool) -> Codes | None:
        keys = sorted(keys, key=lambda key: (headings.UNIT.any_in(key.name), not key.is_text))
        for key in keys:
            labels = key.labels()
            if (found := self.find(labels)) is not None:
                self.remarks.notes.append(f"Took the rows whose {key.name!r} is {labels[found]!r}.")
                same = [_spelling(label) == _spelling(labels[found]) for label in labels]
                return np.flatnonzero(np.isin(key.codes, key.used[same]))
        key = keys[0]
        otherwise = f"If they are not, add {column_option('quantity', 'none')}."
        if not hints_at_quantities(key):
            otherwise = (
                f"If they are stations, add {column_option('station', key.name)}. Otherwise, "
                f"--columns quantity=none {'takes each row as it is' if wide else 'averages them'}."
            )
        self.leave_open(key.labels(), f"down column {key.name!r}", otherwise)
        return None

    def _keys(
        self, columns: list[Column], groups: Groups, readings: list[Column] | None
    ) -> list[Column]:
        """The columns that still tell quantities apart."""
        if self.declared == []:
            return []
        declared = set(map(loose, self.declared or []))
        varied = [
            column
            for column in columns
            if 1 < len(column.used) <= _MAX_QUANTITIES
            and (column.is_labels or loose(column.name) in declared or hints_at_quantities(column))
            and len(set(map(_spelling, column.labels()))) > 1
        ]
        named = [
            column
            for column in varied
            if loose(column.name) in declared
            or names_quantities(column)
            or (readings is not None and _may_name_quantities(column))
        ]
        if named or groups.repeats < 0.05 * len(groups.codes):
            return named
        dividing = [
            column
            for column in varied
            if not headings.names_flag(column.name)
            and groups.resolved_by(column.codes) > 0.3
            and (column.is_text or groups.are_listed_by(column.codes, text=False))
        ]
        if hinted := [column for column in dividing if hints_at_quantities(column)]:
            return hinted
        if readings is None:
            return [column for column in dividing if _may_be_stacked(column, groups, dividing)]
        if any(headings.INSTRUMENT.any_in(column.name) for column in dividing):
            return [column for column in dividing if self.asks_for(column.labels())]
        keys = {column.name for column in dividing}
        values = [c.numbers[c.codes] for c in readings[: len(keys) + 1] if c.name not in keys]
        differ = bool(values) and groups.disagreement(values[0]) > AGREEMENT
        return [column for column in dividing if differ or self.asks_for(column.labels())]

    def asks_for(self, choices: Sequence[str]) -> bool:
        open_wishes = (wish for wish in self.wishes if wish not in self.granted)
        return any(match(wish, choices, True) is not None for wish in open_wishes)


def _may_be_stacked(column: Column, times: Groups, dividing: list[Column]) -> bool:
    """Whether the rows of one time differ by something other than a finer time or a replicate."""
    if any(holds_periods(c) or headings.INSTRUMENT.any_in(c.name) for c in dividing):
        return False
    return times.are_listed_by(column.codes, column.is_text)
