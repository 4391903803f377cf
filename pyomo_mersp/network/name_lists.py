"""Lists of stations as people type them."""

import csv
import re
from collections import Counter
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

from pyomo_mersp.data.names import NameIndex
from pyomo_mersp.data.readers.open.decoding import as_utf8, lines_of
from pyomo_mersp.data.readers.open.files import read_bytes
from pyomo_mersp.data.remarks import Remarks
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.labels import suggestion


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
    """Finds a station by its label, its name in the stations file, or a range of positions."""

    def __init__(self, labels: Sequence[Hashable], names: Mapping[Hashable, str]) -> None:
        self._labels = labels
        self._by_label = NameIndex(labels)
        self._uses = Counter(names.values())
        self._named: dict[Hashable, Hashable] = {name: label for label, name in names.items()}
        self._by_name = NameIndex(self._named)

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
        if label is None:
            known = [*self._labels, *(name for name in self._named if name not in self._labels)]
            raise InputError(f"{flag}: there is no station {text!r}. {suggestion(text, known)}")
        return label
