"""Lists of stations as people type them."""

import csv
import re
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_mersp.data.geometry import on_globe
from pyomo_mersp.data.names import NameIndex
from pyomo_mersp.data.readers.open.decoding import as_utf8, lines_of
from pyomo_mersp.data.readers.open.files import read_bytes
from pyomo_mersp.data.readers.stations.station_file import Stations
from pyomo_mersp.data.remarks import Remarks
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.labels import suggestion

_PLACE = re.compile(r"-?\d+(\.\d*)?_-?\d+(\.\d*)?")


def split_names(text: str) -> list[str]:
    """A name that holds a comma goes in double quotes."""
    if text.startswith("@"):
        names = list(lines_of(as_utf8(read_bytes(text[1:]), None, text[1:], Remarks())))
    else:
        names = [
            name for row in csv.reader(text.splitlines(), skipinitialspace=True) for name in row
        ]
    return [name.strip() for name in names if name.strip()]


class Directory:
    """Finds a station by its label, its name in the stations file, or a range of positions, and
    the cell of a grid by a place in it."""

    def __init__(self, labels: Sequence[Hashable], stations: Stations) -> None:
        self._labels, self._stations = labels, stations
        self._uses = Counter(stations.names.values())
        self._named: dict[Hashable, Hashable] = {v: k for k, v in stations.names.items()}
        self._by_name = NameIndex(self._named)

    @cached_property
    def _by_label(self) -> NameIndex:
        return NameIndex(self._labels)

    def lookup(self, arguments: Any, flag: str) -> list[Hashable]:
        found = (label for text in arguments or () for label in self._labels_in(text, flag))
        return list(dict.fromkeys(found))

    def _labels_in(self, text: str, flag: str) -> Iterator[Hashable]:
        is_one_name = self._find(text, flag) is not None
        for name in [text] if is_one_name else split_names(text):
            ends = re.fullmatch(r"(\d{1,9})-(\d{1,9})", name)
            if ends and isinstance(self._labels[0], int) and int(ends[1]) <= int(ends[2]):
                self._required(ends[2], flag)
                yield from range(int(ends[1]), int(ends[2]) + 1)
            else:
                yield self._required(name, flag)

    def _find(self, text: str, flag: str) -> Hashable | None:
        label = self._by_label.find(text)
        if label is not None:
            return label
        name = self._by_name.find(text)
        if self._uses[str(name)] > 1:
            raise InputError(f"{flag}: several stations are called {name!r}. Give its id instead.")
        return self._named.get(name)

    def _required(self, text: str, flag: str) -> Hashable:
        label = self._find(text, flag)
        if label is None and self._stations.areas and _PLACE.fullmatch(text):
            return self._cell_at(text, flag)
        if label is None:
            known = [*self._labels, *(name for name in self._named if name not in self._labels)]
            raise InputError(f"{flag}: there is no station {text!r}. {suggestion(text, known)}")
        return label

    def _cell_at(self, text: str, flag: str) -> Hashable:
        cells, place = self._stations.coordinates, [*map(float, text.split("_"))]
        points = np.array([place[:: -1 if self._stations.geographic else 1], *cells.values()])
        points = on_globe(points) if self._stations.geographic else points
        nearest = int(np.linalg.norm(points[1:] - points[0], axis=1).argmin())
        gaps = np.linalg.norm(points - points[1 + nearest], axis=1)
        label = list(cells)[nearest]
        if gaps[0] > np.sort(gaps[1:])[:3].max():
            raise InputError(
                f"{flag}: no cell with readings is at {text}. The nearest is {label!r}."
            )
        return label
