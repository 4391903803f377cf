"""Which cells of a grid are numbers, gaps or text, and what the numbers are."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyomo_mersp.data.readers.open.grid import JOINER, Grid
from pyomo_mersp.data.remarks import Remarks, option
from pyomo_mersp.errors import InputError
from pyomo_mersp.extras import require
from pyomo_mersp.problem.arrays import Floats

EMPTY, GAP, NUMBER, TEXT = range(4)
Kinds = NDArray[np.uint8]
Missing = str | float | Iterable[str | float]

_GAP_SPELLINGS = """
    na n/a n.a. n.a nan -nan <na> nat null none missing nodata k.a. \\n
    #n/a #na #nv #div/0! - -- --- \u2013 \u2014 . .. ... ? * ** ***
"""
GAP_WORDS = frozenset([*_GAP_SPELLINGS.split(), "no data", "not available"])

_CELLS_PER_BLOCK = 100_000
_MARKED_NUMBERS_TO_SAMPLE = 20_000
_PLAIN_CHARACTERS = {code + 0xFEE0: code for code in range(0x21, 0x7F)} | str.maketrans(
    "\u2212\u2013\u00a0\u202f\u2009\u2019", "--   '"
)
_MARKED_NUMBER = re.compile(
    rf"(?<![^{JOINER}])[-+\u2212]?([\d '\u00a0\u202f]{{0,20}}[.,][\d.,]*\d)(?:[eE][-+]?\d+)?"
    rf"(?![^{JOINER}])"
)
EITHER_MARK = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_NOTATIONS = {
    mark: re.compile(
        rf"[-+]?(?:\d*|[1-9]\d{{0,2}}(?:[{grouping} ']\d{{3}})+)"
        rf"(?:[{mark}]\d*)?(?:[eEdD][-+]?\d+)?",
        re.ASCII,
    )
    for mark, grouping in (".,", ",.")
}
_TO_PYTHON = {
    ".": str.maketrans("dD", "ee", ", '"),
    ",": str.maketrans("dD,", "ee.", ". '"),
}


@dataclass(frozen=True)
class Gaps:
    """The words and the numbers that stand for a missing value."""

    words: frozenset[str]
    numbers: tuple[float, ...]

    @classmethod
    def declared(cls, missing: Missing) -> "Gaps":
        entries = (
            missing if isinstance(missing, Iterable) and type(missing) is not str else [missing]
        )
        words = [str(entry).strip().casefold() for entry in entries]
        numbers = (parse_number(word, "," if "," in word else ".") for word in words)
        return cls(GAP_WORDS.union(words), tuple(n for n in numbers if not math.isnan(n)))

    def matches(self, values: Floats) -> NDArray[np.bool_]:
        found = np.zeros(values.shape, dtype=bool)
        for number in self.numbers:
            found |= values == number
            if abs(number) < np.finfo(np.float32).max:  # as stored in single precision
                found |= values == float(np.float32(number))
        return found


def parse_number(text: str, decimal: str) -> float:
    """The finite number that `text` spells with this decimal mark, or NaN."""
    text = text.translate(_PLAIN_CHARACTERS)
    if not _NOTATIONS[decimal].fullmatch(text):
        return math.nan
    try:
        value = float(text.translate(_TO_PYTHON[decimal]))
    except ValueError:
        return math.nan
    return value if math.isfinite(value) else math.nan


def cell_number(text: str, decimal: str, typed: bool) -> float:
    """A sheet's own numbers have a point, whatever the mark in its cells of text."""
    value = parse_number(text, decimal)
    return parse_number(text, ".") if typed and math.isnan(value) and "," not in text else value


def decimal_mark(grid: Grid, declared: str | None, remarks: Remarks) -> str:
    """The mark that most numbers prove. 1,234 proves neither, and alone it is refused."""
    if declared not in (None, ".", ","):
        raise InputError(f"The decimal mark must be '.' or ',', not {declared!r}.")
    if declared:
        return declared
    proofs, doubts, examples = _evidence(grid)
    mark, grouping = ",." if proofs[","] > proofs["."] else ".,"
    unclear = [grouping] if doubts[grouping] > 10 * proofs[mark] else []
    if grid.separator == ";" and not proofs and doubts["."]:
        unclear.append(".")
    if unclear:
        raise InputError(
            f"{grid.source}, {examples[unclear[0]]} may have a decimal mark or a thousands "
            f"separator. Name the decimal mark with {option('decimal')}."
        )
    if mark == ",":
        remarks.notes.append(f"{grid.source} has decimal commas.")
    if doubts[grouping]:
        remarks.warnings.append(
            f"{grid.source}, {examples[grouping]} was read as thousands, because the other "
            f"numbers have the decimal mark {mark!r}."
        )
    return mark


def _evidence(grid: Grid) -> tuple[Counter[str], Counter[str], dict[str, str]]:
    """For each mark: how many numbers prove it, how many leave it in doubt, and one of those."""
    proofs: Counter[str] = Counter()
    doubts: Counter[str] = Counter()
    examples: dict[str, str] = {}
    marked = (
        (row, match)
        for row, text in enumerate(grid.rows)
        if "." in text or "," in text
        for match in _MARKED_NUMBER.finditer(text)
    )
    for row, match in islice(marked, _MARKED_NUMBERS_TO_SAMPLE):
        digits = match[1].translate(_PLAIN_CHARACTERS)
        if EITHER_MARK.fullmatch(digits) and match[0].endswith(digits):
            doubts[digits[-4]] += 1
            examples.setdefault(digits[-4], f"{grid.line(row)}: {match[0]!r}")
        else:
            proofs.update(mark for mark in ".," if _NOTATIONS[mark].fullmatch(digits))
    return proofs, doubts, examples


def scan(grid: Grid, decimal: str, gaps: Gaps) -> tuple[Floats, Kinds]:
    """Every cell's value (NaN unless it is a number) and kind."""
    pandas = require("pandas", "data", "Reading a file")
    shape = len(grid.rows), grid.width
    values, kinds = np.empty(shape), np.empty(shape, dtype=np.uint8)
    step = max(_CELLS_PER_BLOCK // grid.width, 1)
    rows = map(grid.cells, range(len(grid.rows)))
    for start in range(0, len(grid.rows), step):
        block = np.array(list(chain.from_iterable(islice(rows, step))), dtype=object)
        codes, spellings = pandas.factorize(block)
        numbers = _numbers(pandas, spellings, decimal, typed=grid.separator is None)
        meanings = _kinds(spellings, numbers, gaps)
        numbers[meanings != NUMBER] = np.nan
        values[start : start + step] = numbers[codes].reshape(-1, grid.width)
        kinds[start : start + step] = meanings[codes].reshape(-1, grid.width)
    return values, kinds


def _numbers(pandas: Any, spellings: Any, decimal: str, typed: bool) -> Floats:
    numbers = np.full(len(spellings), np.nan)
    if decimal == ".":
        plain = np.isfinite(np.asarray(pandas.to_numeric(spellings, errors="coerce"), dtype=float))
        try:
            numbers[plain] = spellings[plain].astype(float)  # rounds correctly, unlike pandas
        except ValueError:
            plain[:] = False
    for index in np.flatnonzero(np.isnan(numbers)):
        numbers[index] = cell_number(spellings[index], decimal, typed)
    return numbers


def _kinds(spellings: Any, numbers: Floats, gaps: Gaps) -> Kinds:
    kinds = np.full(len(spellings), NUMBER, dtype=np.uint8)
    kinds[gaps.matches(numbers)] = GAP
    for index in np.flatnonzero(np.isnan(numbers)):
        word = spellings[index].casefold()
        kinds[index] = EMPTY if not word else GAP if word in gaps.words else TEXT
    return kinds
