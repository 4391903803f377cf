"""Typical sizes of columns, rows and objectives, by which they are divided for a subsolver.

The sizes follow the model when its units change. They are powers of two, so scaling adds no
rounding error. They are only guesses: a poor one costs time, and never makes an answer wrong.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from pyomo_mersp.problem.arrays import Bools, Floats, Ints
from pyomo_mersp.problem.smooth import SmoothSum, Term

if TYPE_CHECKING:
    from scipy.sparse import csr_array

ORDINARY = 2.0**5  # sizes within this factor of 1 are left alone
WIDEST = 2.0**20  # the largest coefficient of a scaled row or objective
# Big-Ms and loose bounds overstate a column's size, so the least evidence counts most.
ABOVE_LEAST = 2.0**5
PROBES_PER_COLUMN = 3
TIE = 0.1  # the weight of a row's own level, beside that of a coefficient


def power_of_two(sizes: Floats | float) -> Floats:
    """The nearest, and 1 for a size that is zero or not finite."""
    usable = np.isfinite(sizes) & (np.asarray(sizes) > 0)
    return np.exp2(np.log2(np.where(usable, sizes, 1.0)).round())


def unless_ordinary(sizes: Floats | float) -> Floats:
    rounded = power_of_two(sizes)
    return np.where((rounded < 1 / ORDINARY) | (rounded > ORDINARY), rounded, 1.0)


def entry_rows(matrix: "csr_array") -> Ints:
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def row_sizes(matrix: "csr_array", units: Floats, integer: Bools) -> Floats:
    """Each row's largest continuous term, or its median term: the M of a big-M row is neither."""
    row, count = entry_rows(matrix), matrix.shape[0]
    terms = abs(matrix.data) * units[matrix.indices]
    sizes = _largest(row, terms * ~integer[matrix.indices], count)
    whole = (sizes == 0)[row] & (terms > 0)
    if whole.any():
        sizes = np.fmax(sizes, _medians(row[whole], terms[whole], count))
    return power_of_two(np.maximum(sizes, _largest(row, terms, count) / WIDEST))


def typical_size(terms: Floats) -> float:
    """The same for one row or objective, given as its coefficients times their units."""
    return float(power_of_two(max(median_size(terms), abs(terms).max(initial=0) / WIDEST)))


def median_size(terms: Floats | Sequence[float]) -> float:
    """The lower median of the sizes that are finite and not zero; 0 if there is none."""
    sizes = np.abs(terms)
    sizes = np.sort(sizes[np.isfinite(sizes) & (sizes > 0)])
    return float(sizes[(len(sizes) - 1) // 2]) if len(sizes) else 0.0


def term_size(term: Term, units: Floats, lower: Floats, upper: Floats) -> float:
    """How large a nonlinear term is, and how much it varies, where columns are of typical size."""
    units = np.where((lower == 0) & (upper > 0), np.minimum(units, upper), units)
    with np.errstate(all="ignore"):
        part = term.at((0.7 * units).clip(lower, upper), 1)
    if not np.isfinite(part.value):
        return 0.0
    slopes = abs(part.gradient) * units[term.columns]
    return float(slopes[np.isfinite(slopes)].max(initial=abs(part.value)))


def column_units(
    matrix: "csr_array",
    sides: tuple[Floats, Floats],
    bounds: tuple[Floats, Floats],
    natural: Bools,
    objective: SmoothSum,
    curved: Sequence[tuple[SmoothSum, float, float]] = (),
) -> Floats:
    """The size of each column. The `natural` ones, integers and entropies, have size 1.

    The coefficients give the sizes of the other columns relative to each other. The level of each
    connected group comes from sides, bounds, natural columns and the nonlinear rows `curved`.
    Failing those, it comes from the objective.
    """
    if natural.all():
        return np.ones(len(natural))
    groups = _Groups(matrix, sides, natural)
    boxed = np.flatnonzero(np.isfinite(bounds[1] - bounds[0]))
    widths = np.maximum(abs(bounds[0]), abs(bounds[1]))
    evidence = [groups.from_rows(), (boxed, widths[boxed])]
    # A relaxed x needs no probing, and the functions of it are costly.
    probed = ~natural & (widths != 1)
    costs = np.zeros(len(natural))
    costs[list(objective.linear)] = np.abs(list(objective.linear.values()))
    priced = np.flatnonzero(costs)

    units = groups.units(evidence)
    for _ in range(2 if curved or objective.terms else 1):
        worth = median_size(costs * natural) or median_size(costs * units) or 1.0
        found = list(_from_curved(curved, objective, worth, units, bounds, probed))
        columns, sizes = np.array(found).reshape(-1, 2).T
        units = groups.units([*evidence, (columns.astype(np.int64), sizes)])
        units = np.where(np.isnan(units), groups.units([(priced, worth / costs[priced])]), units)
    return unless_ordinary(np.where(np.isnan(units), groups.relative, units))


class _Groups:
    """Columns that share rows, and their sizes relative to each other."""

    def __init__(self, matrix: "csr_array", sides: tuple[Floats, Floats], natural: Bools) -> None:
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components
        from scipy.sparse.linalg import lsqr

        self._matrix, self._natural = matrix, natural
        height, width = matrix.shape
        own = natural[matrix.indices]
        owners = np.concatenate([entry_rows(matrix)[own], *[np.arange(height)] * 2])
        sizes = abs(np.concatenate([matrix.data[own], *sides]))
        usable = np.isfinite(sizes) & (sizes > 0)
        self._levels = _medians(owners[usable], sizes[usable], height)
        own = ~natural[matrix.indices] & (matrix.data != 0)
        row, column = entry_rows(matrix)[own], matrix.indices[own]
        self._entries = row, column, abs(matrix.data[own])
        links = coo_array((np.ones(len(row)), (column, width + row)), (width + height,) * 2)
        self._count, labels = connected_components(links, directed=False)
        self._group, self.relative = labels[:width], np.ones(width)
        given = self._spread(self.relative)
        if not given.any():
            return
        # Curtis and Reid's scaling: least squares on the logarithms of the coefficients.
        # Each row is also tied loosely to its level, or sizes would halve all along s' = s / 2 + 1.
        tied = np.flatnonzero(np.isfinite(self._levels))
        ends = np.concatenate([column, width + row, width + tied])
        places = np.append(np.arange(len(row)), np.arange(len(row) + len(tied))), ends
        wanted = -np.log2(np.append(self._entries[2], self._levels[tied]))
        trust = np.append(np.ones(len(row)), np.full(len(tied), TIE))
        for _ in range(2):
            entries = trust[places[0]]
            weights = np.bincount(ends, entries**2, width + height).clip(min=1e-9) ** -0.5
            system = coo_array((entries * weights[ends], places), (len(trust), width + height))
            logarithms = weights * lsqr(system.tocsr(), trust * wanted, iter_lim=200)[0]
            fitted = np.exp2(logarithms[:width].clip(-200, 200))
            # A term that stays small must not pull, or sizes drift all along s' = s - s / 1000.
            trust[: len(row)] = np.exp2(-(2 * self._below(fitted)).clip(max=10))
        # Negligible coefficients, such as the tails of a kernel, mislead the fit.
        better = self._spread(fitted) < 0.8 * given
        self.relative = np.where(better[self._group] & ~natural, fitted, 1.0)

    def _below(self, units: Floats) -> Floats:
        """How many bits each term lies below the largest of its row."""
        row, column, coefficients = self._entries
        terms = coefficients * units[column]
        return np.log2(_largest(row, terms, self._matrix.shape[0])[row]) - np.log2(terms)

    def _spread(self, units: Floats) -> Floats:
        """For each group, the sum of those that are not ordinary."""
        groups, excess = self._group[self._entries[1]], (self._below(units) - 3).clip(0, 10)
        return np.bincount(groups, excess, self._count).astype(float)

    def from_rows(self) -> tuple[Ints, Floats]:
        """A row's largest continuous term is about as large as its sides and natural terms."""
        levels, height = self._levels, self._matrix.shape[0]
        row, column, coefficients = self._entries
        terms = coefficients * self.relative[column]
        top = np.flatnonzero(terms == _largest(row, terms, height)[row])
        top = top[np.unique(row[top], return_index=True)[1]]
        return column[top], levels[row[top]] / coefficients[top]

    def units(self, evidence: Sequence[tuple[Ints, Floats]]) -> Floats:
        """From columns and the sizes suggested for them. NaN for a group with none."""
        columns, sizes = (np.concatenate(part) for part in zip(*evidence, strict=True))
        usable = np.isfinite(sizes) & (sizes > 0)
        group, levels = self._group[columns[usable]], (sizes / self.relative[columns])[usable]
        least = np.full(self._count, np.inf)
        np.minimum.at(least, group, levels)
        level = np.minimum(_medians(group, levels, self._count), ABOVE_LEAST * least)
        return np.where(self._natural, 1.0, level[self._group] * self.relative)


def _from_curved(
    rows: Sequence[tuple[SmoothSum, float, float]],
    objective: SmoothSum,
    worth: float,
    units: Floats,
    bounds: tuple[Floats, Floats],
    probed: Bools,
) -> Iterator[tuple[int, float]]:
    """Columns, with sizes at which they matter as much as what else is in a nonlinear row."""
    probes: Counter[int] = Counter()
    for body, lower, upper in (objective, -np.inf, np.inf), *rows:
        level = worth
        if body is not objective:
            linear = [a * units[j] for j, a in body.linear.items()]
            level = median_size([lower - body.constant, upper - body.constant, *linear])
            curved = median_size([term_size(term, units, *bounds) for term in body.terms])
            yield from ((j, (curved or level) / abs(a)) for j, a in body.linear.items() if a)
        for term in body.terms:
            for place, column in enumerate(term.columns.tolist()):
                if probed[column] and probes[column] < PROBES_PER_COLUMN:
                    probes[column] += 1
                    yield column, _reach(term, place, -1 if bounds[1][column] <= 0 else 1, level)


def _reach(term: Term, place: int, sign: int, level: float) -> float:
    """How far from zero one of its columns must go to change a term by `level`, or by half."""

    def value(step: float) -> float:
        point = np.zeros(len(term.columns))
        point[place] = sign * step
        with np.errstate(all="ignore"):
            return term.weight * term.function(point, 0).value

    start, low, high = value(0.0), -100, 100
    change = median_size([level, start / 2])
    if not (change and np.isfinite(start)):
        return np.nan
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if abs(value(2.0**middle) - start) < change else (low, middle)
    return 2.0**high if abs(high) < 99 else np.nan


def _largest(groups: Ints, values: Floats, count: int) -> Floats:
    largest = np.zeros(count)
    np.maximum.at(largest, groups, values)
    return largest


def _medians(groups: Ints, values: Floats, count: int) -> Floats:
    """The lower median of each group; NaN for an empty one."""
    sizes = np.bincount(groups, minlength=count)
    ordered = np.append(values[np.lexsort((values, groups))], np.nan)
    return ordered[np.where(sizes > 0, np.cumsum(sizes) - sizes // 2 - 1, -1)]
