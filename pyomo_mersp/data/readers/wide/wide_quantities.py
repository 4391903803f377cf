"""What a wide table holds across its columns besides one quantity: flags and other quantities."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_mersp.data.names import loose
from pyomo_mersp.data.readers import headings
from pyomo_mersp.data.readers.quantities import Chooser, match
from pyomo_mersp.data.readers.request import Request, column_option
from pyomo_mersp.data.readers.table import Table
from pyomo_mersp.data.remarks import Remarks
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.labels import listed

_MAX_FLAG_VALUES = 12
Split = tuple[list[str], list[str]]  # the station and the quantity of each column


def head_rows(table: Table, carried: bool = False) -> Iterator[list[str]]:
    """The names, quantities, units and so on. A name may be `carried` to the columns after it."""
    for cells in table.head if table.header else ():
        if 2 * len(cells) > table.grid.width:
            cells = cells + [""] * (len(table.header or ()) - len(cells))
            for j in range(1, len(cells) * carried):
                cells[j] = cells[j] or cells[j - 1]
            yield [cells[j] for j in table.positions]


def without_flags(table: Table, request: Request, remarks: Remarks) -> Table:
    """A column of a few whole numbers, under a heading such as "Alder flag"."""
    if not table.names or request.ignored is not None:
        return table
    names, head = set(map(loose, table.names)), [c for c in head_rows(table) if len(set(c)) > 2]
    plain = (name for name in table.names if not headings.names_flag(name))
    words = {word for name in plain for word in headings.words_of(name)}
    titled, tied = np.zeros((2, len(table.names)), dtype=bool)
    for j, name in enumerate(table.names):
        titles = [title for title in {name, *(cells[j] for cells in head)} if _titles_flags(title)]
        if titles or (loose(name)[:1] == "q" and loose(name)[1:] in names):
            values = np.unique(table.values[~np.isnan(table.values[:, j]), j])
            few = len(values) <= min(_MAX_FLAG_VALUES, len(table) / 2) and not (values % 1).any()
            titled[j] = few and (len(values) > 0 or not table.text_columns()[j])
            rest = {w for w in headings.core_of(name) if w not in headings.FLAG and not w.isdigit()}
            tied[j] = rest <= words or name not in titles or headings.FLAG.end(name)
    # Among counts, QC and Flag Hill may be stations.
    others = table.values[:500, ~titled & ~table.text_columns()]
    flags = titled & (tied | (others % 1 > 0).any())
    if len(np.unique(others[~np.isnan(others)])) <= _MAX_FLAG_VALUES:
        flags &= [
            "flag" in name.lower() and set(headings.core_of(name)) - words <= {"flag", "flags"}
            for name in table.names
        ]
    if not flags.any() or flags.all():
        return table
    shown = listed(np.array(table.titles)[flags].tolist())
    message = f"Left out as flags, and not applied: column {shown}."
    (remarks.notes if tied[flags].all() else remarks.warnings).append(message)
    return table.keep(~flags)


def _titles_flags(title: str) -> bool:
    """True for "Alder status" and "QC Alder", but not for the station Status Hill."""
    marked = not {"flag", "qc", "qa"}.isdisjoint(headings.words_of(title))
    return headings.names_flag(title) and (marked or headings.FLAG.end(title))


def one_quantity_across(table: Table, chooser: Chooser) -> Table:
    """Where a part of each heading, or a second row, names the column's quantity."""
    if not table.names or chooser.declared == []:
        return table
    splits = [split for split in _splits(table) if len(set(split[1])) > 1]
    wanted = (
        s for s in splits for w in chooser.wishes if match(w, list(set(s[1])), False) is not None
    )
    known = (split for split in splits if _are_known(set(split[1])))
    unlike = (split for split in splits if _are_unlike(table.values[:500], np.array(split[1])))
    if (split := next(wanted, None) or next(known, None) or next(unlike, None)) is None:
        return table
    stations, quantities = split
    choices = list(dict.fromkeys(quantities))
    if (found := chooser.find(choices)) is None:
        chooser.lenient &= table.names == table.titles
        otherwise = (
            f"If each column is a variable of its own, add {column_option('quantity', 'none')}."
        )
        chooser.leave_open(choices, "across its columns", otherwise)
        return table
    chooser.remarks.notes.append(f"Took the columns of {choices[found]!r}.")
    header = np.array(table.header, dtype=object)
    header[table.positions] = stations
    return replace(table, header=header.tolist()).keep(np.array(quantities) == choices[found])


def _splits(table: Table) -> Iterator[Split]:
    """The ways to cut headings such as Alder_NO2, and to pair the rows of the head."""
    names, rows = table.names, list(head_rows(table, carried=True))
    tokens = [list(re.finditer(r"(?:[^\s_:|()\[\].,-]|\.(?=\d))+", name)) for name in names]
    for count in range(1, min(4, *map(len, tokens))):
        for cut, order in ((-count, 1), (count, -1)):
            cuts = [(name, found[cut].start()) for name, found in zip(names, tokens, strict=True)]
            halves = [_trimmed(n[:at]) for n, at in cuts], [_trimmed(n[at:]) for n, at in cuts]
            stations, quantities = halves[::order]
            if len(set(stations)) < len(names) and _are_crossed(stations, quantities):
                yield stations, quantities
    units = [re.fullmatch(r"(.*\S)\s*[(\[](\D.*)[)\]]", name) for name in names]
    if all(units):
        yield names, [unit[2] for unit in units if unit]
    for stations in sorted(rows, key=lambda cells: -len(set(cells))):
        for quantities in rows:
            worded = not any(cell[-1:].isdigit() and not cell[:1].isalpha() for cell in quantities)
            if stations is not quantities and worded and _are_crossed(stations, quantities):
                yield stations, quantities


def _trimmed(text: str) -> str:
    text = text.strip(" _:|.,-([")
    return text if "(" in text or "[" in text else text.rstrip(")]")


def _are_crossed(stations: list[str], quantities: list[str]) -> bool:
    """Whether several stations share the quantities, each with a column for one."""
    single = len(set(zip(stations, quantities, strict=True))) == len(stations)
    return single and len(set(stations)) > 1 and len(set(quantities)) <= 0.7 * len(stations)


def _are_known(quantities: set[str]) -> bool:
    return len(set(map(headings.measured_in, quantities)) - {None}) > max(1, len(quantities) / 3)


def _are_unlike(values: Floats, quantities: np.ndarray) -> bool:
    """Whether the readings of two quantities lie well apart, or vary on another scale."""
    groups = [values[:, quantities == name].ravel() for name in np.unique(quantities)[:20]]
    ranges = [np.nanquantile(g, (0.1, 0.9)) for g in groups if (~np.isnan(g)).sum() >= 12]
    if len(ranges) < 2:
        return False
    low, high = np.transpose(ranges)
    widths = high - low
    apart = low[:, None] - high > np.maximum(widths[:, None], widths) / 2
    return bool(apart.any() or 0 < 10 * widths.min() < widths.max())
