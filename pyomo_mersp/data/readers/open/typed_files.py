"""Tables whose cells have types: a DataFrame, Parquet, JSON and GeoJSON."""

import json
import re
from collections.abc import Sequence
from pathlib import PurePath
from typing import Any
from urllib.parse import unquote

import numpy as np

from pyomo_mersp.data.readers.groups import Codes, factorized
from pyomo_mersp.data.readers.open import limits
from pyomo_mersp.data.readers.open.files import read_as
from pyomo_mersp.data.readers.open.grid import TYPED_HEADER_LINE, Grid, GridBuilder
from pyomo_mersp.data.remarks import Remarks
from pyomo_mersp.errors import InputError
from pyomo_mersp.extras import require
from pyomo_mersp.problem.arrays import Floats


def frame_grid(frame: Any, source: str) -> Grid:
    """The index counts as columns, unless it only numbers the rows."""
    limits.check_long(source, *frame.shape)
    if frame.empty:
        raise InputError(f"{source} has no rows or no columns. Export the table again.")
    levels = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]
    cells = [(index.name, index) for index in levels if index.name or index.dtype.kind not in "iu"]
    cells += frame.items()
    parts = (name if isinstance(name, tuple) else [name] for name, _ in cells)
    names = [" ".join(str(part) for part in name if part is not None) for name in parts]
    builder = GridBuilder(source, None)
    return typed_grid(builder, names, [typed_codes(builder, values) for _, values in cells])


def typed_grid(builder: GridBuilder, names: Sequence[str], columns: Sequence[Codes]) -> Grid:
    builder.add(builder.text_codes(names), len(names), [TYPED_HEADER_LINE])
    builder.add(np.column_stack(columns), len(names), np.arange(1, len(columns[0]) + 1))
    return builder.grid()


def typed_codes(builder: GridBuilder, values: Any) -> Codes:
    """Numbers stay numbers. Of other values, each distinct one is written as text."""
    import pandas

    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "fiu":
        values = np.asarray(values)
        numbers = _as_doubles(values)
        exact = np.isfinite(numbers) if values.dtype.kind == "f" else np.abs(numbers) < 2**53
        codes = np.zeros(len(values), dtype=np.int32)
        codes[exact] = builder.number_codes(numbers[exact])
        if (others := ~exact & ~np.isnan(numbers)).any():
            codes[others] = builder.text_codes(values[others].astype(str).tolist())
        return codes
    try:
        codes, distinct = factorized(values)
    except TypeError:  # nested values
        codes, distinct = factorized([str(value) for value in values])
    distinct = pandas.Index(distinct, tupleize_cols=False)
    if isinstance(distinct, pandas.CategoricalIndex):
        distinct = distinct.astype(distinct.categories.dtype)
    if isinstance(distinct, pandas.PeriodIndex):
        distinct = distinct.to_timestamp()
    if distinct.dtype.kind in "fium":
        numbers = distinct.total_seconds() if distinct.dtype.kind == "m" else distinct
        spelled = typed_codes(builder, np.asarray(numbers, numbers.dtype.type))
    else:
        texts = distinct.astype(str) if distinct.dtype.kind == "M" else distinct
        spelled = builder.text_codes(map(_text, texts.tolist()))
    return np.append(spelled, np.int32(0))[codes]


def _text(value: Any) -> str:
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return text.lower() if isinstance(value, bool) else text.replace("\0", "")


def _as_doubles(values: Any) -> Floats:
    """A single-precision 20.1 is 20.1: the shortest decimal that it can stand for."""
    numbers = values.astype(float)
    if values.dtype.kind == "f" and values.itemsize < 8:
        rows = np.flatnonzero(np.isfinite(numbers) & (numbers != 0))
        for digits in range(6, 10):
            places = digits - 1 - np.floor(np.log10(np.abs(numbers[rows])))
            up, down = 10 ** np.maximum(places, 0), 10 ** np.maximum(-places, 0)
            rounded = np.round(numbers[rows] * up / down) * down / up
            same = rounded.astype(np.float32) == values[rows]
            numbers[rows[same]], rows = rounded[same], rows[~same]
    return numbers


def parquet_grid(data: bytes, source: str, within: str) -> Grid:
    """`within` is the file's path in its dataset, where a folder key=value stands for a column."""
    arrow = require("pyarrow", "data", "Reading a Parquet file")
    parquet = require("pyarrow.parquet", "data", "Reading a Parquet file")
    with read_as("Parquet file", source):
        about = parquet.read_metadata(arrow.BufferReader(data))
        limits.check_long(source, about.num_rows, about.num_columns)
        widths = [max(column.length, 8) for column in about.schema]
        chunks = (
            (about.row_group(k).column(j), width)
            for k in range(about.num_row_groups)
            for j, width in enumerate(widths)
        )
        sizes = (max(c.total_uncompressed_size, c.num_values * width) for c, width in chunks)
        limits.check_bytes(source, sum(sizes))
        # As dictionaries, texts that repeat stay as small as they are in the file.
        texts = [column.path for column in about.schema if column.physical_type == "BYTE_ARRAY"]
        file = parquet.ParquetFile(arrow.BufferReader(data), read_dictionary=texts)
        flat = [field.name for field in file.schema_arrow if not arrow.types.is_nested(field.type)]
        frame = file.read(flat, use_threads=False).to_pandas(date_as_object=False)
    for key, equals, value in (part.partition("=") for part in PurePath(within).parts[:-1]):
        if equals and unquote(key) not in frame:
            frame[unquote(key)] = "" if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value)
    return frame_grid(frame, source)


def json_grid(utf8: bytes, source: str, remarks: Remarks) -> Grid:
    """A list of objects, alone or within an object, such as the features of GeoJSON."""
    pandas = require("pandas", "data", "Reading a file")
    limits.check_bytes(source, len(utf8), limits.MAX_JSON_BYTES)
    try:
        document = json.loads(utf8)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source} is not valid JSON ({error}). Export it again.") from None
    lists = document.values() if isinstance(document, dict) else [document]
    tables = [t for t in lists if isinstance(t, list) and all(isinstance(r, dict) for r in t)]
    rows = max(tables, key=len, default=[])
    if not rows:
        raise InputError(f"{source} holds no list of objects, one a row. Export the table as CSV.")
    if rows[0].get("type") == "Feature":
        points = [_point(row, f"{source}, feature {k}") for k, row in enumerate(rows, 1)]
        crs = document.get("crs") if isinstance(document, dict) else None
        geographic = crs is None or _is_geographic(json.dumps(crs), points, source, remarks)
        axes = ("lon", "lat", "z") if geographic else ("x", "y", "z")
        rows = [_feature(row, axes, point) for row, point in zip(rows, points, strict=True)]
    return frame_grid(pandas.json_normalize(rows), source)


def _is_geographic(crs: str, points: list[list[Any]], source: str, remarks: Remarks) -> bool:
    """EPSG numbers its projections from 2000 and 20000 and most geographic systems from 4000."""
    pairs = (zip(point, (360, 90), strict=False) for point in points)
    if any(isinstance(c, int | float) and abs(c) > most for pair in pairs for c, most in pair):
        return False
    code = int(max(re.findall(r"(?i)EPSG.*?(\d{4,})", crs), default=0))
    if re.search(r"CRS:?(84|83|27)", crs) or 4000 <= code < 5000:
        return True
    if not (2000 <= code < 4000 or 20_000 <= code < 33_000):
        remarks.warnings.append(
            f"{source} has the reference system {crs}. Its coordinates were taken as "
            f"{'degrees' if code else 'planar'}. If they are not, export it in WGS 84."
        )
        return bool(code)
    return False


def _point(feature: dict[str, Any], place: str) -> list[Any]:
    geometry = feature.get("geometry") or {"type": "Point", "coordinates": []}
    point = geometry.get("coordinates") if isinstance(geometry, dict) else None
    if isinstance(point, list) and geometry.get("type") == "MultiPoint" and len(point) == 1:
        point = point[0]
    described = isinstance(feature.get("properties") or {}, dict)
    if not (isinstance(point, list) and described) or list in map(type, point):
        raise InputError(f"{place} is not a point. Give each station one, such as its centre.")
    return point


def _feature(feature: dict[str, Any], axes: tuple[str, ...], point: list[Any]) -> dict[str, Any]:
    row = dict(zip(axes, point, strict=False))
    row |= {k: v for k, v in (feature.get("properties") or {}).items() if k.lower() not in row}
    if "id" in feature:
        row["feature" if "id" in row else "id"] = feature["id"]
    return row
