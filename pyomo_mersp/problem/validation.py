"""From a user's matrices to an Instance, or to an error that says what is wrong.

Every test is made on the correlation scale, so that the units of the variables do not matter.
"""

from typing import Any

import numpy as np

from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import (
    Floats,
    Ints,
    correlation,
    deviations,
    scaled,
    schur_complement,
    submatrix,
    symmetrised,
    zero_eigenvalue,
)
from pyomo_mersp.problem.conditioning import REGULARISATION_ADVICE
from pyomo_mersp.problem.instance import Instance
from pyomo_mersp.problem.labels import Labels, checked_labels, listed, positions_of

MAX_VARIABLES = 5000  # in a matrix
MAX_CANDIDATES = 200_000  # of a covariance that is never stored whole
# In correlations. It admits a matrix that was computed in single precision.
SYMMETRY_TOLERANCE = 5e-7


def mersp_instance(
    covariance: Any, targets: Any, candidates: Any = None, labels: Any = None
) -> Instance:
    """Variables that are neither candidates nor targets play no part, and are not checked."""
    entries, names = _labelled_square(covariance, labels, "covariance")
    target_positions, candidate_positions = mersp_roles(names, targets, candidates)
    used = candidate_positions + target_positions
    check_order(len(used))
    names = tuple(names[position] for position in used)
    joint = checked_entries(submatrix(entries, used), names, "covariance")

    n = len(candidate_positions)
    scale = deviations(joint)
    correlations = scaled(joint, scale)
    _check_target_block(correlations[n:, n:], names[n:])
    conditional = schur_complement(correlations, range(n), range(n, len(used)))
    b_t = symmetrised(conditional * scale[:n, None] * scale[:n])
    return Instance("MERSP", names[:n], joint[:n, :n].copy(), b_t, names[n:], joint)


def medp_instance(c1: Any, c2: Any, labels: Any = None) -> Instance:
    first, names = checked_matrix(c1, labels, "c1")
    shape = _as_array(c2, "c2").shape
    if shape != first.shape:
        raise InputError(f"c1 and c2 must have the same shape, not {first.shape} and {shape}.")
    second, second_names = checked_matrix(c2, labels, "c2")
    if _has_own_labels(c1) and _has_own_labels(c2):
        order = _matching_order(_frame_labels(c1, "c1")[0], _frame_labels(c2, "c2")[0])
        second = submatrix(second, order)
    elif _has_own_labels(c2):
        names = second_names
    return Instance("MEDP", names, first, second)


def mesp_instance(covariance: Any, labels: Any = None) -> Instance:
    matrix, names = checked_matrix(covariance, labels)
    return Instance("MESP", names, matrix, np.eye(len(matrix)))


def checked_matrix(
    matrix: Any, labels: Any = None, name: str = "covariance"
) -> tuple[Floats, Labels]:
    """A symmetric positive semidefinite copy of an array, nested list or frame, and its labels."""
    entries, names = _labelled_square(matrix, labels, name)
    check_order(len(entries))
    return checked_entries(entries, names, name), names


class LargeCovariance:
    """A covariance that is read a block at a time: a matrix, or any object that has `labels`,
    `diagonal()` and `block(row_positions, column_positions)`."""

    def __init__(self, covariance: Any, labels: Any = None) -> None:
        self.lazy = callable(getattr(covariance, "block", None)) and hasattr(covariance, "labels")
        if self.lazy:
            own = covariance.labels
            self.entries = covariance
            self.labels = checked_labels(own if labels is None else labels, len(own))
        else:
            self.entries, self.labels = _labelled_square(covariance, labels, "covariance")

    def names(self, positions: Ints) -> Labels:
        return tuple(self.labels[j] for j in positions)

    def copied(self, used: Ints) -> "LargeCovariance":
        """A stored matrix on these variables, with the checks that cost no more than reading it."""
        entries, names = submatrix(self.entries, used), self.names(used)
        if len(used) <= MAX_VARIABLES:
            entries = _symmetric(entries, names, "covariance")
        return LargeCovariance(entries, names)

    def check(self, used: Ints) -> None:
        """Check all entries among these variables, where they are stored and few enough."""
        if not self.lazy and len(used) <= MAX_VARIABLES:
            checked_entries(submatrix(self.entries, used), self.names(used), "covariance")

    def variances(self, positions: Ints) -> Floats:
        diagonal = _shaped(self.entries.diagonal(), (len(self.labels),), "diagonal()")[positions]
        if len(unusable := positions[~(np.isfinite(diagonal) & (diagonal >= 0))]):
            raise InputError(
                f"The variance of {self.labels[unusable[0]]!r} is negative, NaN or infinite. "
                "Correct it."
            )
        return diagonal

    def block(self, rows: Ints, columns: Ints) -> Floats:
        if self.lazy:
            shape = len(rows), len(columns)
            entries = _shaped(self.entries.block(rows, columns), shape, "block()")
        else:
            entries = 0.5 * self.entries[np.ix_(rows, columns)]
            entries += 0.5 * self.entries[np.ix_(columns, rows)].T
        if not np.isfinite(entries).all():
            _check_finite(entries, self.names(rows), self.names(columns), "covariance")
        return entries


def _shaped(numbers: Any, shape: tuple[int, ...], method: str) -> Floats:
    array = _as_array(numbers, "covariance")
    if array.shape != shape:
        raise InputError(f"The covariance's {method} gave the shape {array.shape}, not {shape}.")
    return array


def check_order(order: int) -> None:
    if order > MAX_VARIABLES:
        raise InputError(
            f"The problem has {order} variables, and the limit is {MAX_VARIABLES} "
            "(candidates plus targets) for a matrix. Shortlist the candidates, or give a kernel "
            "with a nugget or the result of estimate_covariance."
        )


def mersp_roles(names: Labels, targets: Any, candidates: Any) -> tuple[list[int], list[int]]:
    target_positions = [] if targets is None else positions_of(targets, names, "targets")
    if not target_positions:
        raise InputError("MERSP needs at least one label in targets. Without targets, use MESP.")
    if candidates is None:
        candidate_positions = sorted(set(range(len(names))).difference(target_positions))
    else:
        candidate_positions = positions_of(candidates, names, "candidates")
    both = sorted(set(candidate_positions).intersection(target_positions))
    if both:
        raise InputError(
            f"A target cannot also be a candidate: {listed([names[j] for j in both])}. "
            "Remove it from one of the two lists."
        )
    if not candidate_positions:
        raise InputError("There are no candidates. Leave at least one variable to choose from.")
    return target_positions, candidate_positions


def _labelled_square(matrix: Any, labels: Any, name: str) -> tuple[Floats, Labels]:
    entries = _as_array(matrix, name)
    if entries.ndim != 2 or entries.shape[0] != entries.shape[1]:
        raise InputError(
            f"The {name} matrix is not square: its shape is {entries.shape}. "
            "For a table of observations, estimate a covariance first (pyomo_mersp.data)."
        )
    if entries.size == 0:
        raise InputError(f"The {name} matrix is empty. It needs at least one variable.")
    names = checked_labels(labels, len(entries))
    if not _has_own_labels(matrix):
        return entries, names
    own, column_order = _frame_labels(matrix, name)
    if labels is not None and names != own and set(names) == set(own):
        raise InputError(
            f"labels= lists the labels of the {name} frame in another order. "
            "Leave labels= out, or reorder the frame."
        )
    if column_order is not None:
        entries = entries[:, column_order]
    return entries, own if labels is None else names


def _as_array(matrix: Any, name: str) -> Floats:
    if matrix is None:
        raise InputError(f"The {name} matrix is missing. Pass it as {name}=.")
    if hasattr(matrix, "toarray"):
        check_order(max(matrix.shape))
        matrix = matrix.toarray()
    try:
        if np.ma.isMaskedArray(matrix):
            matrix = np.ma.filled(matrix.astype(float), np.nan)
        entries = np.asarray(matrix)
        if entries.dtype.kind in "cmM":
            raise TypeError(f"its entries have type {entries.dtype}")
        return entries.astype(float, copy=False)
    except InputError:  # a kernel or factors that are too large for a matrix
        raise
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"The {name} matrix is not a square table of real numbers ({error}). "
            "Give an array, a nested list with rows of equal length, or a DataFrame."
        ) from error


def _has_own_labels(matrix: Any) -> bool:
    """Whether this is a DataFrame with other labels than 0, 1, 2, ..."""
    if not (hasattr(matrix, "index") and hasattr(matrix, "columns")):
        return False
    positions = tuple(range(len(matrix.index)))
    return tuple(matrix.index) != positions or tuple(matrix.columns) != positions


def _frame_labels(frame: Any, name: str) -> tuple[Labels, list[int] | None]:
    """The labels of a square frame, and the order of columns that matches its rows, if any."""
    order = len(frame.index)
    rows = checked_labels(frame.index, order, f"row labels of {name}")
    columns = checked_labels(frame.columns, order, f"column labels of {name}")
    # pandas reads numeric station ids as numbers in the index, but as text in the header.
    row_text, column_text = [str(label) for label in rows], [str(label) for label in columns]
    if rows == columns or row_text == column_text:
        return rows, None
    if set(rows) == set(columns):
        return rows, positions_of(list(rows), columns, "row labels")
    if set(row_text) == set(column_text):
        return rows, positions_of(row_text, tuple(column_text), "row labels")
    if tuple(range(order)) in (rows, columns):
        return (columns if rows == tuple(range(order)) else rows), None
    row, column = next(pair for pair in zip(rows, columns, strict=True) if pair[0] != pair[1])
    raise InputError(
        f"The row and column labels of the {name} frame differ: row {row!r} meets column "
        f"{column!r} on the diagonal. Give the index and the columns the same labels."
    )


def _matching_order(first: Labels, second: Labels) -> list[int]:
    unmatched = sorted(set(first).symmetric_difference(second), key=str)
    if unmatched:
        raise InputError(
            f"c1 and c2 must have the same labels, but only one of them has {listed(unmatched)}."
        )
    return positions_of(list(first), second, "labels of c1")


def checked_entries(entries: Floats, names: Labels, name: str) -> Floats:
    matrix = _symmetric(entries, names, name)
    _check_semidefinite(matrix, names, name)
    return matrix


def _symmetric(entries: Floats, names: Labels, name: str) -> Floats:
    _check_finite(entries, names, names, name)
    if np.array_equal(entries, entries.T):
        return entries.copy()
    _check_symmetry(entries, names, name)
    return symmetrised(entries)


def _check_finite(entries: Floats, rows: Labels, columns: Labels, name: str) -> None:
    if not np.isfinite(entries).all():
        row, column = np.argwhere(~np.isfinite(entries))[0]
        raise InputError(
            f"The {name} matrix holds NaN or infinity: entry ({rows[row]!r}, {columns[column]!r}) "
            f"is {entries[row, column]}. Drop that variable, or estimate the covariance with "
            "pyomo_mersp.data, which handles gaps."
        )


def _check_symmetry(entries: Floats, names: Labels, name: str) -> None:
    difference = np.abs(scaled(entries - entries.T, deviations(entries)))
    row, column = np.unravel_index(np.argmax(difference), difference.shape)
    if difference[row, column] > SYMMETRY_TOLERANCE:
        first, second = names[row], names[column]
        raise InputError(
            f"The {name} matrix is not symmetric: entry ({first!r}, {second!r}) is "
            f"{entries[row, column]:.9g} but entry ({second!r}, {first!r}) is "
            f"{entries[column, row]:.9g}. Correct it, or use (C + C.T) / 2 if this is rounding."
        )


def _check_semidefinite(matrix: Floats, names: Labels, name: str) -> None:
    # No rounding excuses these: a variable without variance has no scale to measure it on.
    impossible = np.flatnonzero((np.diag(matrix) <= 0) & matrix.any(axis=1))
    if len(impossible):
        j = impossible[0]
        fault = "a negative variance" if matrix[j, j] < 0 else "covariances but no variance"
        raise InputError(f"{_indefinite(matrix, name)}, and {names[j]!r} has {fault}. Correct it.")
    correlations = correlation(matrix)
    tolerance = zero_eigenvalue(len(matrix))
    if _has_cholesky_factor(correlations + tolerance * np.eye(len(matrix))):
        return
    smallest = np.linalg.eigvalsh(correlations)[0]
    if not smallest >= -tolerance:
        raise InputError(
            f"{_indefinite(matrix, name)} ({smallest:.3g} when scaled to correlations). "
            "Rounded entries and pairwise estimates from data with gaps both cause this. "
            "Estimate the matrix from the observations with pyomo_mersp.data.estimate_covariance, "
            f"or add a nugget, such as C + {max(1e-4, -2 * smallest):.1g} * diag(C)."
        )


def _indefinite(matrix: Floats, name: str) -> str:
    return (
        f"The {name} matrix is indefinite, not positive semidefinite: "
        f"its smallest eigenvalue is {np.linalg.eigvalsh(matrix)[0]:.3g}"
    )


def _has_cholesky_factor(matrix: Floats) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrix)).all())
    except np.linalg.LinAlgError:
        return False


def _check_target_block(correlations: Floats, targets: Labels) -> None:
    tolerance = zero_eigenvalue(len(targets))
    if _has_cholesky_factor(correlations - tolerance * np.eye(len(targets))):
        return
    weights = np.abs(np.linalg.eigh(correlations)[1][:, 0])
    involved = [targets[j] for j in np.flatnonzero(weights > 1e-3 * weights.max())]
    fault = "has no variance" if len(involved) == 1 else "are linearly dependent"
    raise InputError(
        f"The target block of the covariance is singular: {listed(involved)} {fault}. "
        f"Drop a redundant target, or regularise the matrix. {REGULARISATION_ADVICE}"
    )
