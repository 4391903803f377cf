"""The kinds of value that arguments take."""

import math
import re
from argparse import ArgumentTypeError

_LARGEST_SIZE = 1_000_000
_LARGEST_GRID = 250_000


def amount(text: str) -> float:
    try:
        if 0 <= float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise ArgumentTypeError(f"expected a number, 0 or more, not {text!r}")


def amounts(text: str) -> list[float]:
    return [amount(part) for part in text.split(",")]


def grid(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"([1-9]\d{0,8})(?:[x,]([1-9]\d{0,8}))?", text.strip().lower())
    if not match:
        raise ArgumentTypeError(f"expected points a side, such as 100 or 80x50, not {text!r}")
    columns, rows = int(match[1]), int(match[2] or match[1])
    if columns * rows > _LARGEST_GRID:
        raise ArgumentTypeError(f"a grid has at most {_LARGEST_GRID:,} points. Make it coarser")
    return columns, rows


def region(text: str) -> tuple[float, float, float, float]:
    try:
        west, south, east, north = map(float, text.split(","))
        if 0 < east - west < math.inf and 0 < north - south < math.inf:
            return west, south, east, north
    except ValueError:
        pass
    raise ArgumentTypeError(
        f"expected the least x and y and then the greatest, such as 0,0,120,80, not {text!r}"
    )


def count(text: str) -> int:
    if not re.fullmatch(r"\d{1,18}", text.strip()):
        raise ArgumentTypeError(f"expected a whole number, 0 or more, not {text!r}")
    return int(text)


def size_range(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d{1,9})(?:(?:-|:|\.\.)(\d{1,9}))?", text.strip())
    if not match or not int(match[1]) <= int(match[2] or match[1]) <= _LARGEST_SIZE:
        raise ArgumentTypeError(f"expected a size such as 5, or a range such as 3-6, not {text!r}")
    return int(match[1]), int(match[2] or match[1])


def sizes(text: str) -> list[int]:
    ranges = map(size_range, text.split(","))
    return sorted({size for low, high in ranges for size in range(low, high + 1)})


def quota(text: str) -> tuple[str | None, int]:
    group, _, number = text.rpartition("=")
    return group or None, count(number)


def shrinkage(text: str) -> str | float:
    if text in ("auto", "ledoit-wolf", "none"):
        return text
    try:
        return float(text)
    except ValueError:
        raise ArgumentTypeError(
            f"expected auto, ledoit-wolf, none or a number from 0 to 1, not {text!r}"
        ) from None


def gap_codes(text: str) -> list[str]:
    is_one_decimal = re.fullmatch(r"-?\d+,\d\d?", text)  # such as -999,9
    return [text] if is_one_decimal else text.split(",")


def level(text: str) -> str | dict[str, str]:
    return headings(text) if "=" in text else text


def headings(text: str) -> dict[str, str]:
    pairs = [pair.partition("=") for pair in text.split(",")]
    if not all(role and heading for role, _, heading in pairs):
        raise ArgumentTypeError(f"expected pairs such as id=code,cost=upkeep, not {text!r}")
    return {role.strip(): heading for role, _, heading in pairs}
