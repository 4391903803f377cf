"""Numbers such as -9999 that stand for a missing value."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyomo_mersp.data.readers.notation import Gaps
from pyomo_mersp.data.remarks import Remarks
from pyomo_mersp.problem.arrays import Floats

_NINES = [float("9" * digits + tail) for digits in range(2, 9) for tail in ("", ".9", ".99")]
_CODES = [*_NINES, *(-value for value in _NINES), -32768, -32767, 32767, 65535, -8888, -7777]
_MAX_STRAYS = 2  # at each end of the range


def without_codes(
    values: Floats, stations: Any, place: Callable[[int, int], str], gaps: Gaps, remarks: Remarks
) -> Floats:
    """Such a number far outside all readings is a gap. Far outside its station's, it is doubtful.

    99 and 999 may be readings after all, and so may any number once the user has listed the codes.
    """
    suspect = np.abs(values) > 98
    suspect[suspect] = np.isin(values[suspect].clip(-1e19, 1e19).round(2), [*_CODES, -1e19, 1e19])
    strays = _strays(values[~suspect & ~np.isnan(values)])
    suspect |= np.isin(values, strays)
    if not suspect.any():
        return values
    stations, plain = np.broadcast_to(stations, values.shape), ~suspect & ~np.isnan(values)
    low, high = np.full((2, stations.max() + 1), np.nan)
    np.fmin.at(low, stations[plain], values[plain])
    np.fmax.at(high, stations[plain], values[plain])
    own = (np.nan_to_num(limit)[stations[suspect]] for limit in (low, high))
    far = _is_far(values[suspect], *own) | (values[suspect] == 0)
    for code in np.unique(values[suspect][far])[:20]:
        cells = values == code
        where, count = place(*divmod(int(cells.argmax()), cells.shape[1])), int(cells.sum())
        if code in strays and np.isnan(low[stations[cells]]).all():
            continue  # a column that never changes
        sure = _is_far(code, np.fmin.reduce(low), np.fmax.reduce(high))
        if sure and code not in (99, 999, *strays) and not gaps.numbers:
            values = np.where(cells, np.nan, values)
            verdict = "was taken as the code for a missing value"
        else:
            verdict = "looks like a code for a missing value, but was read as a reading"
        remarks.warnings.append(
            f"{where}: {code:.10g} {verdict} ({count:,} in all). To settle which numbers are gaps, "
            f"list them, as in --missing={code:.10g} (missing= in Python)."
        )
    return values


def _strays(values: Floats) -> list[float]:
    """A few numbers that recur far beyond all others may be a provider's or a logger's codes."""
    if not len(values) or all((values == end).sum() < 2 for end in (values.min(), values.max())):
        return []
    distinct, counts = np.unique(values, return_counts=True)
    low, high = (int(np.cumprod(side[:_MAX_STRAYS] > 1).sum()) for side in (counts, counts[::-1]))
    for rest in (distinct[low : len(distinct) - high], distinct[1:], distinct[:-1]):
        if len(rest) > 10:
            beyond = np.maximum(rest[0] - distinct, distinct - rest[-1]) > np.ptp(rest)
            if strays := distinct[beyond & (counts > 1)].tolist():
                return strays
    return []


def _is_far(values: Any, low: Any, high: Any) -> Any:
    return (values > 2 * high - low) | (values < np.where(low >= 0, 0, 2 * low - high))
