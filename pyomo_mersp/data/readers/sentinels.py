"""Numbers such as -9999 that stand for a missing value."""

import numpy as np

from pyomo_mersp.problem.arrays import Bools, Floats

_NINES = [float("9" * digits + tail) for digits in range(2, 9) for tail in ("", ".9", ".99")]
_SENTINELS = [*_NINES, *(-value for value in _NINES), -32768, -32767, 32767, 65535, -8888, -7777]


def look_like_codes(readings: Floats) -> Bools:
    """Which readings are such a number, far outside the others."""
    suspect = np.isin(np.round(np.clip(readings, -1e19, 1e19), 2), [*_SENTINELS, -1e19, 1e19])
    if not suspect.any():
        return suspect
    others = readings[~suspect & ~np.isnan(readings)]
    low, high = (others.min(), others.max()) if len(others) else (0.0, 0.0)
    margin = high - low
    return suspect & ((readings > high + margin) | (readings < (0 if low >= 0 else low - margin)))


def code_warning(place: str, value: float, count: int) -> str:
    return (
        f"{place}: {value:.10g} looks like a code for a missing value, but was read as a reading "
        f"({count:,} in all). If it is a code, add --missing={value:.10g} (missing= in Python)."
    )
