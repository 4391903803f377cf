"""The same random readings, written wide and long, give the same answer."""

import numpy as np
import pandas as pd
import pytest

from pyomo_mersp.data import read_data

pytestmark = pytest.mark.filterwarnings("ignore::pyomo_mersp.data.DataWarning")


def written(frame, rng, separator):
    """With its header repeated here and there."""
    text = frame.to_csv(index=False, sep=separator, decimal=",."[separator != ";"])
    header, *lines = text.splitlines(keepends=True)
    for line in rng.integers(1, len(lines), rng.integers(3)):
        lines.insert(line, header)
    return header + "".join(lines)


@pytest.mark.parametrize("seed", range(40))
def test_wide_and_long_agree(file, seed):
    rng = np.random.default_rng(seed)
    rows, names = rng.integers(20, 50), [f"G{k}" for k in range(rng.integers(2, 7))]
    times = pd.date_range("2024-03-29", periods=rows, freq=["60min", "1D"][rng.integers(2)])
    values = rng.normal(20, 3, (rows, len(names))).round(2)
    values[1:, 1:][rng.random((rows - 1, len(names) - 1)) < 0.1] = np.nan
    wide, code = pd.DataFrame(values, columns=names), rng.choice([-9999, -99.9, 9999, 999, np.nan])
    row, column = rng.integers(2, rows), rng.integers(1, len(names))
    wide.iloc[row, column], values[row, column] = code, code if code == 999 else np.nan
    spelled = times.strftime(
        str(rng.choice(["%Y-%m-%d %H:%M", "%d %b %Y %H:%M", "%Y-%m-%dT%H:%MZ"]))
    )
    if seed % 4 == 0 and times[1].hour:
        spelled = times.tz_localize("UTC").tz_convert("Europe/Lisbon").astype(str)
    wide.insert(0, "time", spelled)
    repeated = seed % 3 == 0
    wide = pd.concat([wide, wide[:2]]) if repeated else wide
    long = wide.melt("time", var_name="station")
    separator = ",;\t"[rng.integers(3)]
    across = read_data(paths := file(written(wide, rng, separator), "wide.csv"))
    down = read_data(file(written(long, rng, separator), "long.csv"))

    assert list(across.table) == list(down.table) == names
    np.testing.assert_array_equal(down.table, values)
    np.testing.assert_array_equal(across.table[:rows], values)
    assert across.times[:rows].equals(down.times) and len(set(down.times - times)) == 1
    for data in across, down:
        assert any("--missing" in warning for warning in data.warnings) == (not np.isnan(code))
    # Each row of a wide table is an observation, so there a repeated time is warned of.
    assert any("occurs 2 times" in warning for warning in across.warnings) == repeated
    means = (read_data(path, average="hour").table for path in (paths, paths.with_stem("long")))
    pd.testing.assert_frame_equal(*means)


def test_a_second_header_may_reorder_a_wide_table(file):
    table = read_data(file("day,a,b\n1,1.5,7\n2,2.5,9\nday,b,a\n3,8,0.5\n4,6,3.5\n")).table
    assert table.to_dict("list") == {"a": [1.5, 2.5, 0.5, 3.5], "b": [7, 9, 8, 6]}
