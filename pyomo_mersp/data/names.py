"""Station names as people type them."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from functools import lru_cache
from typing import Any

_INVISIBLE = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x08\x0e-\x1b\x7f-\x84\x86-\x9f\u200b\ufeff]")
_PLAIN_PUNCTUATION = str.maketrans("\u2018\u2019\u201c\u201d\u2010\u2013\u2014", "''\"\"---")
_WHOLE_NUMBER = re.compile(r"0*(\d+)(?:\.0)?")


def tidy(text: str) -> str:
    """The text as it looks: composed accents, single spaces and no control characters."""
    return " ".join(unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).split())


def loose(name: Hashable) -> str:
    """The name without what spreadsheets change: case, curly quotes and leading zeros."""
    text = unicodedata.normalize("NFKC", tidy(str(name))).translate(_PLAIN_PUNCTUATION).casefold()
    number = _WHOLE_NUMBER.fullmatch(text)
    return number[1] if number else text


def _as_in_r(name: Hashable) -> str:
    """R writes the heading 0101 as X0101, and Mirror Tarn as Mirror.Tarn."""
    return re.sub(r"\W", ".", loose(re.sub(r"^X(?=\d)", "", tidy(str(name)))))


@lru_cache(maxsize=4096)
def heading_words(heading: str) -> tuple[str, ...]:
    """The lower-case words of a column heading, without a unit in brackets."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading)
    return tuple(re.findall(r"[^\W_]+", re.sub(r"[(\[].*", "", loose(spaced))))


def label_index(labels: Sequence[Hashable]) -> Any:
    """A pandas Index in which tuples stay labels, and labels keep their aliases."""
    import pandas

    aliased = any(hasattr(label, "alias") for label in labels)
    return pandas.Index(list(labels), dtype=object if aliased else None, tupleize_cols=False)


class NameIndex:
    """Finds a label by its exact spelling, or else by a loose one that only it has."""

    def __init__(self, labels: Iterable[Hashable], through_r: bool = True) -> None:
        self._exact = {str(label): label for label in labels}
        self._aliases = {str(k.alias): k for k in self._exact.values() if hasattr(k, "alias")}
        self._spellings = (loose, _as_in_r) if through_r else (loose,)
        self._loose = defaultdict(list)
        for label in self._exact.values():
            for spelled in self._spellings:
                self._loose[spelled, spelled(label)].append(label)

    def find(self, name: Hashable) -> Hashable | None:
        if str(name) in self._exact:
            return self._exact[str(name)]
        for spelled in self._spellings:
            if matches := self._loose.get((spelled, spelled(name))):
                return matches[0] if len(matches) == 1 else None
        return self._aliases.get(str(name))
