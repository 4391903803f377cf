"""A table read as a covariance matrix."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from pyomo_mersp.data.names import NameIndex
from pyomo_mersp.data.readers.dates import is_written_time
from pyomo_mersp.data.readers.open.spellings import NUMBER, TEXT
from pyomo_mersp.data.readers.symmetry import absent_triangle, aligned, mirrored_share
from pyomo_mersp.data.readers.table import Table
from pyomo_mersp.data.remarks import Remarks, option
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import Floats, deviations, scaled, symmetrised
from pyomo_mersp.problem.labels import listed
from pyomo_mersp.problem.validation import SYMMETRY_TOLERANCE

_MAX_EXTRA_LINES = 5


class Square(NamedTuple):
    """The table without its row labels and remarks."""

    table: Table
    row_labels: list[str] | None
    labels_repeat_header: bool


def is_covariance(table: Table) -> bool:
    """Whether the table is a covariance matrix, even a faulty one, rather than observations."""
    rows, columns = table.values.shape
    if abs(rows - columns) > max(_MAX_EXTRA_LINES, 0.2 * columns):
        return False
    square = _without_labels(table)
    if square.labels_repeat_header:
        return True
    values = square.table.values
    order = min(values.shape)
    if order < 2 or (square.row_labels and is_written_time(square.row_labels[0])):
        return False
    mirrored = mirrored_share(values[:order, :order]) > 0.6
    if values.shape != (order, order):
        return mirrored and order > 2
    if not mirrored:
        raise InputError(
            f"{table.source} is square ({order} x {order}) but not symmetric, so it may be a "
            f"faulty covariance matrix or a table of observations. Say which with {option('kind')}."
        )
    return True


def covariance_of(table: Table, remarks: Remarks) -> tuple[Floats, list[Hashable]]:
    square = _without_labels(table)
    left_out = sorted(set(table.positions[table.text_columns()]) - set(square.table.positions))
    if len(left_out) > (square.row_labels is not None):
        remarks.notes.append(f"Left out the columns of text in {table.source}.")
    table = _in_header_order(square, remarks)
    table.refuse_text()
    labels = table.checked_names() or square.row_labels or range(len(table))
    if len(set(labels)) < len(labels):
        raise InputError(f"{table.source} repeats a row label. Name each variable once.")
    matrix = _completed(table, remarks)
    _check_symmetry(matrix, table)
    return symmetrised(matrix), list(labels)


def _without_labels(table: Table) -> Square:
    numeric = table.number_columns()
    numeric[0] = not table.text_columns()[0]
    outer = [0, len(numeric) - 1]
    for column in dict.fromkeys([*outer, *np.flatnonzero(~numeric)[:3].tolist()]):
        if _repeats_header(table, column):
            numeric[column] = False
            return Square(table.keep(numeric), table.texts(column), True)
    if not numeric.all():
        return Square(table.keep(numeric), table.texts(int(np.argmin(numeric))), False)
    rest = table.values[:, 1:]
    whole_numbers = (table.values[:, 0] % 1 == 0).all()
    if len(rest) == rest.shape[1] and whole_numbers and mirrored_share(rest) > 0.6:
        numeric[0] = False
        return Square(table.keep(numeric), table.texts(0), False)
    return Square(table, None, False)


def _repeats_header(table: Table, column: int) -> bool:
    if not table.names:
        return False
    others = [name for j, name in enumerate(table.names) if j != column]
    index = NameIndex(others, through_r=False)  # rows numbered 1, 2 do not repeat X1, X2
    found = {index.find(label) for label in table.texts(column)} - {None, ""}
    if TEXT not in table.kinds[:, column]:  # small whole numbers can match by chance
        return len(found) == len(table) > 1 or len(found) > max(0.8 * len(others), 3)
    return len(found) > len(table) / 2


def _in_header_order(square: Square, remarks: Remarks) -> Table:
    table, row_labels = square.table, square.row_labels
    if square.labels_repeat_header and table.names and row_labels:
        index = NameIndex(table.names)
        row_of = {index.find(label): row for row, label in enumerate(row_labels)}
        no_column = [label for label in row_labels if index.find(label) is None]
        no_row = [name for name in table.names if name not in row_of and name]
        if no_column or no_row:
            raise InputError(
                f"{table.source}: the rows and columns of the covariance matrix differ. Rows "
                f"without a column: {listed(no_column) or 'none'}. Columns without a row: "
                f"{listed(no_row) or 'none'}. Correct the names, or use {option('ignore_columns')}."
            )
        if len(row_labels) == len(row_of) == len(table.names):
            return table.take(np.array([row_of[name] for name in table.names]))
    elif table.names and row_labels:
        remarks.notes.append(
            f"The row labels in {table.source} do not repeat its header, so rows were taken in "
            "the order of the columns."
        )
    if len(table) != len(table.positions):
        raise InputError(
            f"{table.source} has {len(table)} rows and {len(table.positions)} columns of "
            "numbers, but a covariance matrix is square. Look for a lost or extra line, or, for "
            f"observations, set {option('kind')}."
        )
    return table


def _completed(table: Table, remarks: Remarks) -> Floats:
    matrix = aligned(table.values)
    side = absent_triangle(matrix)
    if side:
        absent = np.tri(len(matrix), k=-1, dtype=bool)
        absent = absent if side == "lower" else absent.T
        zeros = not np.isnan(matrix[absent]).all()
        (remarks.warnings if zeros else remarks.notes).append(
            f"The {side} triangle in {table.source} is {'all zeros' if zeros else 'blank'}, so "
            "the other one was mirrored."
        )
        matrix = np.where(absent, matrix.T, matrix)
    elif (table.kinds != NUMBER).any():
        row, column = np.argwhere(table.kinds != NUMBER)[0]
        remarks.notes.append(
            f"Gaps in {table.source} were filled from across the diagonal, first at "
            f"{table.place(row, column)}."
        )
        matrix = np.where(np.isnan(matrix), matrix.T, matrix)
    if np.isnan(matrix).any():
        row, column = np.argwhere(np.isnan(matrix))[0]
        if side == "upper":
            row, column = column, row
        raise InputError(
            f"{table.place(row, column)}: the covariance matrix has no value. "
            "Fill it in, or remove that variable's row and column."
        )
    return matrix


def _check_symmetry(matrix: Floats, table: Table) -> None:
    difference = np.abs(scaled(matrix - matrix.T, deviations(matrix)))
    row, column = divmod(int(np.argmax(difference)), len(matrix))
    if difference[row, column] > SYMMETRY_TOLERANCE:
        places = table.place(row, column), table.place(column, row)
        here, there = (place.removeprefix(f"{table.source}, ") for place in places)
        raise InputError(
            f"{table.source} is not symmetric: {here} is {matrix[row, column]:.10g}, but {there} "
            f"is {matrix[column, row]:.10g}. Correct it, or give one triangle only."
        )
