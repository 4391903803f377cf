"""Arrays in NumPy's .npy and MATLAB's .mat files."""

import io
import math
from typing import Any

import numpy as np

from pyomo_mersp.data.readers.open.files import read_as
from pyomo_mersp.data.readers.open.grid import Grid, GridBuilder
from pyomo_mersp.data.readers.open.limits import check_wide
from pyomo_mersp.data.remarks import Remarks, option
from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.labels import listed

_NOT_NUMBERS = ("char", "cell", "struct", "object", "function", "opaque", "logical")


def array_grid(source: str, data: bytes, variable: str | None, remarks: Remarks) -> Grid:
    is_npy = data.startswith(np.lib.format.MAGIC_PREFIX)
    with read_as(".npy file" if is_npy else ".mat file", source):
        array = _npy(data, source) if is_npy else _mat(data, variable, source, remarks)
    _check_real(array.dtype, source)
    if np.isinf(array).any():
        row, column = np.argwhere(np.isinf(array))[0]
        raise InputError(f"{source}, entry ({row}, {column}) is infinite. Write a gap as NaN.")
    builder, values = GridBuilder(source, None), array.astype(float).ravel()
    codes = np.where(np.isnan(values), builder.text_codes(["NaN"]), builder.number_codes(values))
    builder.add(codes, array.shape[1], np.arange(1, len(array) + 1))
    return builder.grid()


def _npy(data: bytes, source: str) -> Any:
    stream, npy = io.BytesIO(data), np.lib.format
    first_version = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    _check_real(dtype, source)
    _check_shape(shape, source)
    return np.load(io.BytesIO(data), allow_pickle=False)


def _mat(data: bytes, variable: str | None, source: str, remarks: Remarks) -> Any:
    from scipy.io import loadmat, whosmat

    if data.startswith(b"MATLAB 7.3"):
        raise InputError(f"{source} is a version 7.3 MAT-file. Save it with the flag -v7.")
    contents = whosmat(io.BytesIO(data))
    shapes = {name: shape for name, shape, kind in contents if kind not in _NOT_NUMBERS}
    matrices = [name for name, shape in shapes.items() if min(shape) > 1]
    if variable is None and len(matrices) == 1:
        variable = matrices[0]
        if len(contents) > 1:
            remarks.notes.append(f"Took the variable {variable!r}, the only matrix in {source}.")
    if variable not in shapes:
        raise InputError(
            f"{source} holds these matrices of numbers: {listed(matrices) or 'none'}. "
            f"Name one with {option('variable')}."
        )
    _check_shape(shapes[variable], source)
    array = loadmat(io.BytesIO(data), variable_names=[variable])[variable]
    return array.toarray() if hasattr(array, "toarray") else array


def _check_real(dtype: np.dtype, source: str) -> None:
    if dtype.kind not in "fiu":
        raise InputError(f"{source} holds entries of type {dtype}. Save an array of real numbers.")


def _check_shape(shape: tuple[int, ...], source: str) -> None:
    if len(shape) != 2 or math.prod(shape) == 0:
        raise InputError(f"{source} holds an array of shape {shape}. Save one of rows and columns.")
    check_wide(source, *shape)
