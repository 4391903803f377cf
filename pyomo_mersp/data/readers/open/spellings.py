"""Cells as codes for their distinct spellings, each of which is stored and interpreted once."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pyomo_mersp.data.names import tidy
from pyomo_mersp.data.readers import notation
from pyomo_mersp.data.readers.dates import Dates, dates_of
from pyomo_mersp.data.readers.groups import Codes, Groups, factorized
from pyomo_mersp.data.readers.notation import Gaps, Texts, fitting, parse_number, parse_numbers
from pyomo_mersp.data.remarks import Remarks, option
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import Bools, Floats, Ints

EMPTY, GAP, NUMBER, TEXT = range(4)
Kinds = NDArray[np.uint8]
_SAMPLE_ROWS = 60
_MARKED_TO_SAMPLE = 2000


@dataclass(frozen=True, eq=False)
class Spellings:
    """The first have `texts`. The rest are only numbers: a DataFrame's, or very long decimals."""

    texts: Texts
    plain: Floats  # the number that each is where it is written plainly with a point, or NaN
    typed: bool  # the cells had types, as in a sheet, and are not a text file's
    decimals: Any = ()  # how the rest were written, as bytes, which are empty where they were not

    def __len__(self) -> int:
        return len(self.plain)

    def text(self, code: int) -> str:
        if code < len(self.texts):
            return self.texts[code]
        written = self.decimals[code - len(self.texts)].decode()
        return written or repr(float(self.plain[code])).removesuffix(".0" * self.typed)

    @cached_property
    def written(self) -> Texts:
        numbers = [self.text(code) for code in range(len(self.texts), len(self))]
        return np.concatenate([self.texts, np.array(numbers, dtype=object)])

    def meanings(self, marks: str, gaps: Gaps, wanted: Any = True) -> tuple[Floats, Kinds]:
        """The value (NaN unless it is a number) and the kind of each `wanted` spelling."""
        values = self.plain.copy()
        if "." not in marks:
            values[: len(self.texts) if self.typed else None] = np.nan
        codes = np.flatnonzero((np.isnan(values) & wanted)[: len(self.texts)])
        values[codes] = parse_numbers(self.texts[codes], marks, self.typed)
        kinds = np.where(np.isnan(values), np.uint8(TEXT), np.uint8(NUMBER))
        codes = codes[kinds[codes] == TEXT]
        kinds[codes[fitting(map(str.casefold, self.texts[codes]), gaps.words.__contains__)]] = GAP
        kinds[codes[self.texts[codes] == ""]] = EMPTY
        kinds[gaps.matches(values)] = GAP
        values[kinds != NUMBER] = np.nan
        return values, kinds

    @cached_property
    def roughly(self) -> tuple[Floats, Kinds]:
        """The meanings before the decimal mark is known."""
        return self.meanings(".,", Gaps())

    @cached_property
    def dates(self) -> Dates:
        return dates_of(self.written)


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    codes: Codes  # each row's spelling
    spellings: Spellings

    @classmethod
    def of(cls, name: str, texts: Any, rows: Any = slice(None)) -> "Column":
        """From texts that may repeat, and the position among them of each row's."""
        codes, distinct = factorized(texts)
        spellings = Spellings(distinct, np.full(len(distinct), np.nan), True)
        return cls(name, codes[rows], spellings)

    def take(self, rows: Bools | Codes) -> "Column":
        return replace(self, codes=self.codes[rows])

    def cell(self, row: int) -> str:
        return tidy(self.spellings.text(self.codes[row]))

    def matching(self, pattern: str) -> Bools:
        """Which rows hold this regular expression."""
        return fitting(self.spellings.written, re.compile(pattern).search)[self.codes]

    @property
    def numbers(self) -> Floats:
        return self.spellings.roughly[0]

    @cached_property
    def blank(self) -> Bools:
        return self.spellings.roughly[1] <= GAP

    @cached_property
    def counts(self) -> Ints:
        return np.bincount(self.codes, minlength=len(self.spellings))

    @cached_property
    def used(self) -> Ints:
        """The codes that occur, but for gaps."""
        return np.flatnonzero((self.counts > 0) & ~self.blank)

    @cached_property
    def filled(self) -> int:
        return int(self.counts[self.used].sum())

    @cached_property
    def number_share(self) -> float:
        return float(self.counts[~np.isnan(self.numbers)].sum() / max(self.filled, 1))

    @property
    def is_text(self) -> bool:
        return self.filled > 0 and self.number_share < 0.5

    @cached_property
    def is_whole(self) -> bool:
        return self.number_share >= 0.5 and not (self.numbers[self.used] % 1 > 0).any()

    @property
    def is_labels(self) -> bool:
        """Whether the column could sort the rows into groups."""
        return (self.is_text or self.is_whole) and 2 * len(self.used) <= self.filled

    def labels(self, limit: int | None = None) -> list[str]:
        return [tidy(self.spellings.text(code)) for code in self.used[:limit]]

    @cached_property
    def sample(self) -> list[str]:
        """Filled cells from all over the column."""
        codes = self.codes[:: max(len(self.codes) // _SAMPLE_ROWS, 1)]
        return [self.spellings.text(code) for code in codes[~self.blank[codes]]]


def combined(columns: Sequence[Column], between: str) -> Column:
    """One column whose cells join those of several."""
    groups = Groups.by(columns[0].codes)
    for column in columns[1:]:
        groups = groups.split(column.codes)
    parts = (column.spellings.written[groups.one_of(column.codes)] for column in columns)
    texts = [between.join(cells).strip() for cells in zip(*parts, strict=True)]
    return Column.of("+".join(column.name for column in columns), texts, groups.codes)


def decimal_mark(
    cells: Column, place: Callable[[int], str], separator: Any, declared: Any, remarks: Remarks
) -> str:
    """The mark that most `cells` prove. 1,234 proves neither, and alone it is refused."""
    if declared not in (None, ".", ","):
        raise InputError(f"The decimal mark must be '.' or ',', not {declared!r}.")
    if declared:
        return declared
    texts, counts = cells.spellings.texts, cells.counts
    proofs = Counter({".": 0 if cells.spellings.typed else int(counts[len(texts) :].sum())})
    doubts: Counter[str] = Counter()
    examples: dict[str, int] = {}
    codes = (c for c in np.flatnonzero(counts[: len(texts)]) if "." in texts[c] or "," in texts[c])
    for code in islice(codes, _MARKED_TO_SAMPLE):
        if notation.EITHER_MARK.fullmatch(text := texts[code]):
            doubts[text[-4]] += counts[code]
            examples.setdefault(text[-4], int(code))
        elif text[-1].isdigit():
            proofs.update({m: counts[code] for m in ".," if not np.isnan(parse_number(text, m))})

    def example(mark: str) -> str:
        return f"{place(int((cells.codes == examples[mark]).argmax()))}: {texts[examples[mark]]!r}"

    mark, grouping = ",." if proofs[","] > proofs["."] else ".,"
    unproven = separator == ";" and not proofs.total() and doubts["."]
    if (unclear := doubts[grouping] > 10 * proofs[mark]) or unproven:
        raise InputError(
            f"{example(grouping if unclear else '.')} may have a decimal mark or a thousands "
            f"separator. Name the decimal mark with {option('decimal')}."
        )
    if mark == ",":
        remarks.notes.append(f"{cells.name} has decimal commas.")
    if doubts[grouping]:
        remarks.warnings.append(
            f"{example(grouping)} was read as thousands, because the other numbers have the "
            f"decimal mark {mark!r}."
        )
    return mark
