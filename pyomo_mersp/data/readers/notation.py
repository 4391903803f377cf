"""What a number and a gap look like. Every pattern for a number is here."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyomo_mersp.data.readers.groups import Codes, factorized
from pyomo_mersp.problem.arrays import Bools, Floats

Missing = str | float | Iterable[str | float]
Texts = np.ndarray[Any, np.dtype[np.object_]]

_GAP_SPELLINGS = """
    na n/a n.a. n.a nan -nan <na> nat null none missing nodata k.a. \\n
    #n/a #na #nv #div/0! - -- --- \u2013 \u2014 . .. ... ? * ** ***
"""
GAP_WORDS = frozenset([*_GAP_SPELLINGS.split(), "no data", "not available"])

ANY_NOTATION = re.compile(
    r"\s*[-+]?[.,]?\d+(?:[.,]\d+|[ '\u00a0\u202f]\d{3}){0,5}\.?(?:[eE][-+]?\d+)?\s*"
)
EITHER_MARK = re.compile(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}")
DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d*)?")
MANY_DECIMALS = re.compile(r"[-+]?\d{0,20}\.\d{10,30}(?:[eE][-+]?\d\d?)?", re.ASCII)
STARTS_AS_READING = re.compile(r"[(<>]|[-+]?\d+[.,]\d+(?![.\d])")  # such as <2 or "12.5 kn"
SPOILED_NUMBER = re.compile(r"[(<>~$€£]?\s*[-+]?\d[\d.,]*\s*[^\d]{0,8}")
SIGNED_OR_DECIMAL = re.compile(r"-|\d*[.,]\d")
PLAIN_NUMBER = {
    marks: re.compile(rf"[-+]?(?:\d+[{marks}]?\d*|[{marks}]\d+)(?:[eE][-+]?\d\d?)?", re.ASCII)
    for marks in (".", ",", ".,")
}
_NOTATIONS = {
    mark: re.compile(
        rf"[-+]?(?:\d*|[1-9]\d{{0,2}}(?:[{grouping} ']\d{{3}})+)"
        rf"(?:[{mark}]\d*)?(?:[eEdD][-+]?\d+)?",
        re.ASCII,
    )
    for mark, grouping in (".,", ",.")
}
_PLAIN_CHARACTERS = {code + 0xFEE0: code for code in range(0x21, 0x7F)} | str.maketrans(
    "\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '"
)
_TO_PYTHON = {".": str.maketrans("dD", "ee", ", '"), ",": str.maketrans("dD,", "ee.", ". '")}
_DIGITS_TO_ONES = bytes.maketrans(b"023456789", b"1" * 9)


@dataclass(frozen=True)
class Gaps:
    """The words and the numbers that stand for a missing value."""

    words: frozenset[str] = GAP_WORDS
    numbers: tuple[float, ...] = ()

    @classmethod
    def declared(cls, missing: Missing) -> "Gaps":
        several = isinstance(missing, Iterable) and not isinstance(missing, str)
        entries: Any = missing if several else [missing]
        words = [str(entry).strip().casefold() for entry in entries]
        numbers = (parse_number(word, "," if "," in word else ".") for word in words)
        return cls(GAP_WORDS.union(words), tuple(n for n in numbers if not math.isnan(n)))

    def matches(self, values: Floats) -> Bools:
        single = [float(np.float32(n)) for n in self.numbers if abs(n) < np.finfo(np.float32).max]
        return np.isin(values, [*self.numbers, *single])


def parse_number(text: str, decimal: str, typed: bool = False) -> float:
    """The finite number that `text` spells with this decimal mark, or NaN.

    `typed` is for a sheet, whose own numbers have a point whatever the mark in its text.
    """
    text = text.translate(_PLAIN_CHARACTERS)
    if not _NOTATIONS[decimal].fullmatch(text):
        retry = typed and "," not in text
        return parse_number(text, ".") if retry else math.nan
    try:
        value = float(text.translate(_TO_PYTHON[decimal]))
    except ValueError:
        return math.nan
    return value if math.isfinite(value) else math.nan


def shapes_of(texts: Texts) -> tuple[Codes, Texts]:
    """The texts with 1 for each digit. A million numbers or dates have only a few such shapes."""
    joined = "\0".join(texts.tolist()).encode(errors="replace").translate(_DIGITS_TO_ONES)
    return factorized(joined.decode().split("\0")[: len(texts)])


def parse_numbers(texts: Texts, marks: str, typed: bool) -> Floats:
    """As parse_number. `marks` may be both, which is good enough to tell what a column is."""
    codes, shapes = shapes_of(texts)
    numbers = np.full(len(texts), np.nan)
    plain = fitting(shapes, PLAIN_NUMBER[marks].fullmatch)[codes]
    numbers[plain] = [float(text.replace(",", ".")) for text in texts[plain]]
    for mark in marks:
        fits = ~np.isnan([parse_number(shape, mark, typed) for shape in shapes])[codes] & ~plain
        numbers[fits] = np.fmax(numbers[fits], [parse_number(t, mark, typed) for t in texts[fits]])
    return np.where(np.isinf(numbers), np.nan, numbers)


def fitting(texts: Iterable[str], test: Any) -> Bools:
    return np.fromiter(map(bool, map(test, texts)), bool)
