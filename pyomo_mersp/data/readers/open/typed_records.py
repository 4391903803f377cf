"""Tables whose cells have types: a DataFrame, Parquet, JSON and GeoJSON."""

import json
from typing import Any

import pandas as pd
import pyarrow as pa

from pyomo_mersp.data.names import tidy
from pyomo_mersp.data.readers.open.records import Column, Records, check_record_count
from pyomo_mersp.data.readers.open.sources import MAX_TOTAL_BYTES
from pyomo_mersp.errors import InputError

MAX_JSON_BYTES = 200_000_000


def frame_records(frame: Any, source: str) -> Records:
    """The index counts as columns, unless it only numbers the rows."""
    check_record_count(source, *frame.shape)
    if frame.empty:
        raise InputError(f"{source} has no rows or no columns. Export the table again.")
    levels = [frame.index.get_level_values(k) for k in range(frame.index.nlevels)]
    cells = [(index.name, index) for index in levels if index.name or index.dtype.kind not in "iu"]
    cells += frame.items()
    return Records.of(source, [column_of(_heading(name), values) for name, values in cells])


def _heading(name: Any) -> str:
    parts = name if isinstance(name, tuple) else [name]
    return tidy(" ".join(str(part) for part in parts if part is not None))


def column_of(name: str, values: Any) -> Column:
    if isinstance(values.dtype, pd.PeriodDtype):
        values = pd.PeriodIndex(values).to_timestamp()
    try:
        return Column.of(name, pa.array(values, from_pandas=True))
    except (pa.ArrowException, OverflowError):  # mixed or nested values
        known = pd.Series(values, dtype=object)
        return Column.of_texts(name, known.where(known.notna(), "").map(str).tolist())


def parquet_records(data: bytes, source: str) -> Records:
    import pyarrow.parquet

    try:
        about = pyarrow.parquet.read_metadata(pa.BufferReader(data))
        check_record_count(source, about.num_rows, about.num_columns)
        groups = map(about.row_group, range(about.num_row_groups))
        if sum(group.total_byte_size for group in groups) > MAX_TOTAL_BYTES:
            raise InputError(
                f"{source} unpacks to more than the limit of {MAX_TOTAL_BYTES // 10**6:,} MB. "
                "Keep fewer stations, years or columns."
            )
        # As dictionaries, texts that repeat stay as small as they are in the file.
        texts = [column.path for column in about.schema if column.physical_type == "BYTE_ARRAY"]
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(data), read_dictionary=texts)
        return frame_records(file.read(use_threads=False).to_pandas(date_as_object=False), source)
    except InputError:
        raise
    except (pa.ArrowException, OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{source} is not a readable Parquet file ({error}). Save it again."
        ) from None


def json_records(utf8: bytes, source: str) -> Records:
    """A list of objects, alone or within an object, such as the features of GeoJSON."""
    if len(utf8) > MAX_JSON_BYTES:
        raise InputError(
            f"{source} exceeds the limit of {MAX_JSON_BYTES // 10**6} MB for JSON. Save it as CSV."
        )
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
        crs = json.dumps(document.get("crs")) if isinstance(document, dict) else "null"
        geographic = crs == "null" or any(code in crs for code in ("CRS84", "4326", "4269", "4258"))
        axes = ("lon", "lat", "z") if geographic else ("x", "y", "z")
        rows = [_feature(row, axes, f"{source}, feature {k}") for k, row in enumerate(rows, 1)]
    return frame_records(pd.json_normalize(rows), source)


def _feature(feature: dict[str, Any], axes: tuple[str, ...], place: str) -> dict[str, Any]:
    geometry = feature.get("geometry") or {"type": "Point", "coordinates": []}
    properties = feature.get("properties") or {}
    point = geometry.get("coordinates") if isinstance(geometry, dict) else None
    if isinstance(point, list) and geometry.get("type") == "MultiPoint" and len(point) == 1:
        point = point[0]
    if not (isinstance(point, list) and isinstance(properties, dict)) or list in map(type, point):
        raise InputError(
            f"{place} is not a point. Give each station one point, such as its centre."
        )
    row = dict(zip(axes, point, strict=False))
    row |= {name: value for name, value in properties.items() if name.lower() not in row}
    return (
        row if "id" not in feature else {**row, "feature" if "id" in row else "id": feature["id"]}
    )
