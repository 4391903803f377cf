import datetime
import re
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest

from pyomo_mersp.data import DataWarning, read_data
from pyomo_mersp.errors import InputError

pytestmark = pytest.mark.filterwarnings("error::pyomo_mersp.data.DataWarning")

NAMES = ["Köln", "B2", "Alta"]
CLEAN = """\
date,Köln,B2,Alta
2024-01-01,1.5,-2.25,30
2024-01-02,2.5,NA,12
2024-01-03,0.5,4.75,17
2024-01-04,7.0,1.5,11
2024-01-05,3.5,0.25,28
"""
VALUES = [[1.5, -2.25, 30], [2.5, np.nan, 12], [0.5, 4.75, 17], [7, 1.5, 11], [3.5, 0.25, 28]]
HEADER, *BODY = CLEAN.splitlines()
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def joined(*lines):
    return "\n".join(lines) + "\n"


def dated(spelling, heading="date"):
    return re.sub(r"2024-01-0(\d)", spelling, CLEAN).replace("date", heading)


def assert_clean(data, names=NAMES):
    assert data.kind == "observations"
    assert list(data.table.columns) == names
    np.testing.assert_array_equal(data.table, VALUES)


FORMS = {
    "clean": CLEAN,
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "whitespace": CLEAN.replace(",", "   "),
    "comma and tab": CLEAN.replace(",", ",\t"),
    "stray spaces": CLEAN.replace(",", " , "),
    "quoted": re.sub(r"[^,\n]+", r'"\g<0>"', CLEAN),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
    "separator hint": "sep=;\n" + GERMAN,
    "title": "Ozone, hourly means\n\n" + CLEAN,
    "padded title": "Ozone 2024,,,\n,,,\n" + CLEAN,
    "export details": "Exported,2024-02-01\nRows,5\n" + CLEAN,
    "comments": "# from the logger\n# units: ppb\n" + CLEAN,
    "commented header": "# " + CLEAN,
    "commented row": joined(HEADER, "#2023-12-31,9,9,9", *BODY),
    "empty rows": joined(HEADER, "", BODY[0], ",,,", "  ", *BODY[1:], ",,,"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "units": joined(HEADER, ",ppb,ppb,ppb", *BODY),
    "distinct units": joined(HEADER, ",(ppb),(ppbv),(PPB)", *BODY),
    "dashes for units": joined(HEADER, ",-,-,-", *BODY),
    "group titles": ",West,West,East\n" + CLEAN,
    "elevations": joined(HEADER, "Elevation,120.5,45,45", *BODY),
    "total": CLEAN + "Total,15,4.25,98\n",
    "unlabelled total": CLEAN + ",15,4.25,98\n",
    "means": CLEAN + "Mean,3,1.06,19.6\n",
    "footnote": CLEAN + "Source: the agency, all rights reserved\n",
    "decomposed accent": CLEAN.replace("ö", "o\u0308"),
    "minus sign": CLEAN.replace("-2.25", "\u22122.25"),
    "exponents": CLEAN.replace("30", "3.0E+01").replace("17", "1.7D1"),
    "day first": dated(r"0\1/01/2024"),
    "dotted dates": dated(r"0\1.01.2024", "Datum"),
    "month names": dated(r'"Jan \1, 2024"', ""),
    "times": dated(r"2024-01-0\1T00:00:00+01:00"),
    "compact dates": dated(r"2024010\1"),
    "serial dates": dated(r"4529\1"),
    "serial dates under any name": dated(r"4529\1", "Päivä"),
    "row numbers": dated(r"\1", ""),
    "year, month, day": dated(r"2024,1,\1", "Year,Month,Day"),
    "date last": joined(*(",".join(np.roll(line.split(","), -1)) for line in [HEADER, *BODY])),
    "no dates": joined(*(line.partition(",")[2] for line in [HEADER, *BODY])),
    "R row names": dated(r'"\1"').replace("date,", "").replace(",", " "),
    "date and time split by a space": dated(r"2024-01-0\1 12:00").replace(",", " "),
    "remarks column": joined(
        HEADER + ",note", BODY[0] + ",storm", *(row + "," for row in BODY[1:])
    ),
    **{f"gap {gap!r}": CLEAN.replace("NA", gap) for gap in ("", "n/a", "NaN", "#N/A", "-", "null")},
}


@pytest.mark.parametrize("form", FORMS)
def test_a_file_as_people_save_it_reads_like_a_clean_one(file, form):
    assert_clean(read_data(file(FORMS[form])))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_unicode_encodings(file, encoding):
    assert_clean(read_data(file(CLEAN, encoding=encoding)))


def test_the_western_code_page_is_assumed_and_stated(file):
    data = read_data(file(CLEAN, encoding="cp1252"))
    assert_clean(data)
    assert any("Windows-1252: line 1 has 'Köln'" in note for note in data.notes)


def test_another_code_page_must_be_named(file):
    path = file(CLEAN.replace("Köln", "Омск"), encoding="cp1251")
    with pytest.raises(InputError, match=r"line 1: .*--encoding"):
        read_data(path)
    assert_clean(read_data(path, encoding="cp1251"), ["Омск", "B2", "Alta"])


@pytest.mark.parametrize(
    "ids", ["007,0120,31", "3804,3809,3810", "1,2,3", "12,A7,13", "NA,DAY,ID", "New Year Creek,b,c"]
)
@pytest.mark.parametrize("form", ["clean", "no dates", "serial dates", "units", "row numbers"])
def test_ids_stay_as_they_are_written(file, ids, form):
    assert_clean(read_data(file(FORMS[form].replace("Köln,B2,Alta", ids))), ids.split(","))


@pytest.mark.parametrize("form", ["clean", "no dates", "whitespace", "month names"])
def test_without_a_header_no_row_is_lost(file, form):
    data = read_data(file(FORMS[form].partition("\n")[2]))
    assert_clean(data, [0, 1, 2])
    assert "called 0 to 2" in data.notes[-1]


def test_numeric_ids_are_found_above_mostly_empty_stations(file):
    rows = [f"{reading},,,,{reading + 3}" for reading in (41, 55, 38, 47, 52, 44, 60)]
    table = read_data(file(joined("3804,3809,3810,3811,3812", *rows))).table
    assert (table.shape, table.columns[0]) == ((7, 5), "3804")


def test_whole_number_readings_are_not_taken_for_ids(file):
    readings = np.random.default_rng(0).integers(30, 90, (40, 6))
    text = joined(*(",".join(map(str, row)) for row in readings))
    np.testing.assert_array_equal(read_data(file(text)).table, readings)
    named = read_data(file("a,b,c,d,e,f\n" + text)).table
    np.testing.assert_array_equal(named, readings)
    np.testing.assert_array_equal(read_data(file(text), header_line=1).table, readings[1:])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("4.75", "about 5"), "line 4, column 'B2': 'about 5'"),
        (CLEAN.replace("4.75", "inf"), "line 4, column 'B2': 'inf'"),
        (CLEAN.replace("4.75", "1_0"), "line 4, column 'B2': '1_0'"),
        (CLEAN.replace("4.75", '"4,75"'), "line 4, column 'B2': '4,75'"),
        (CLEAN.replace("4.75", "4,75"), "line 4, column 5: '17' has no name"),
        (re.sub(r"(\d)\n", r"\1 kn\n", CLEAN), "line 2, column 'Alta': '30 kn'"),
        (CLEAN.replace("B2", "Alta"), "columns 3 and 4 are both named 'Alta'"),
        (CLEAN.replace("2024-01-03", '"2024-01-03'), "line 4: a cell does not end"),
        (CLEAN.replace("NA", "").replace(",", " "), "line 3 has 3 cells where the table has 4"),
        (joined(HEADER, "id,k1,b7,a3", *BODY), "both line 1 and line 2 could name"),
        (joined(HEADER, "id,101,102,103", *BODY), "both line 1 and line 2 could name"),
        ("a;b\n1,234;2\n3;4\n5;6\n", "line 2: '1,234' may have a decimal mark"),
        ("a;b\n1.234;2\n3;4\n5;6\n", "line 2: '1.234' may have a decimal mark"),
        ("a,b,c\n1,2,3\n5,7,9\n4,6,1\n", "square .* but not symmetric"),
        ("id,2024-01-01,2024-01-02\na,1,2\nb,3,4\nc,5,6\n", "Transpose it"),
        ("id,lon,lat\na,1,2\nb,3,4\nc,5,7\n", "describes stations"),
        (HEADER, "holds no numbers"),
        ("", "is empty"),
    ],
)
def test_what_is_faulty_or_ambiguous_is_refused_with_its_place(file, text, message):
    with pytest.raises(InputError, match=message):
        read_data(file(text))


def test_options_settle_what_is_ambiguous(file):
    path = file("a;b\n1,234;2\n3;4\n5;6\n")
    assert read_data(path, decimal=",").table.iloc[0, 0] == 1.234
    assert read_data(path, decimal=".").table.iloc[0, 0] == 1234
    two_headers = file(joined(HEADER, "id,101,102,103", *BODY))
    assert_clean(read_data(two_headers, header_line=1))
    assert_clean(read_data(two_headers, header_line=2), ["101", "102", "103"])
    square = read_data(file("a,b,c\n1,2,3\n5,7,9\n4,6,1\n"), kind="observations")
    assert square.table.shape == (3, 3)


def test_ignoring_columns_ends_the_guessing(file):
    path = file(FORMS["serial dates under any name"])
    assert list(read_data(path, ignore_columns=["alta"]).table) == ["Päivä", "Köln", "B2"]
    with pytest.raises(InputError, match="Did you mean 'Alta'"):
        read_data(path, ignore_columns=["Atla"])


def test_thousands_are_read_where_other_numbers_prove_the_mark(file):
    text = "a;b\n2 750,81;-125,5\n1 357,26;2 470,05\n2 425,51;1 776,7\n"
    assert read_data(file(text)).table.to_numpy().tolist()[1] == [1357.26, 2470.05]
    with pytest.warns(DataWarning, match=r"line 2: '1.250' was read as thousands"):
        assert read_data(file(GERMAN.replace("30", "1.250"))).table.iloc[0, 2] == 1250


@pytest.mark.parametrize(("code", "declared"), [("-9999", -9999), ("999.90", [999.9]), ("M", "m")])
def test_a_declared_code_is_a_gap(file, code, declared):
    assert_clean(read_data(file(CLEAN.replace("NA", code)), missing=declared))


@pytest.mark.parametrize("code", ["-9999", "-99.9", "9999", "1e+20"])
def test_an_undeclared_sentinel_is_a_gap_with_a_warning(file, code):
    with pytest.warns(DataWarning, match=f"line 3, column 'B2'.*--missing={re.escape(code)}"):
        data = read_data(file(CLEAN.replace("NA", code)))
    assert_clean(data)


def test_a_plausible_99_is_a_reading(file):
    assert not read_data(file("a,b\n99,1\n80,2\n95,4\n71,3\n")).warnings


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        (CLEAN + "2024-01-06,1.", "line 7 has 2 cells"),
        (CLEAN + BODY[0], "line 7.* occurs 2 times"),
        (CLEAN.replace("Alta", "Mean"), "'Mean' was read as a station"),
    ],
)
def test_doubtful_rows_and_columns_are_warned_of(file, text, warning):
    with pytest.warns(DataWarning, match=warning):
        read_data(file(text))


def test_a_workbook_with_a_title_dates_and_padded_ids(tmp_path):
    from openpyxl import Workbook

    book = Workbook()
    book.active.append(["About this file"])
    sheet = book.create_sheet("readings")
    for row in (["Ozone"], [], [None, "day", 7, 120, "031"]):
        sheet.append(row)
    sheet["C3"].number_format = "000"
    for day, row in enumerate(VALUES, 1):
        sheet.append(
            [None, datetime.date(2024, 1, day), *(None if np.isnan(x) else x for x in row)]
        )
    book.save(path := tmp_path / "book.xlsx")
    assert_clean(read_data(path), ["007", "120", "031"])

    book.copy_worksheet(sheet)["C4"] = "=1+1"
    book.save(path)
    with pytest.raises(InputError, match="several sheets: 'readings', 'readings Copy'"):
        read_data(path)
    with pytest.raises(InputError, match="cell C4: the formula has no stored result"):
        read_data(path, sheet="readings Copy")
    assert_clean(read_data(path, sheet="readings"), ["007", "120", "031"])


def test_numbers_survive_to_the_last_bit(tmp_path):
    rng = np.random.default_rng(1)
    values = rng.normal(size=(30, 4)) * 10.0 ** rng.integers(-9, 9, 4)
    pd.DataFrame(values, columns=list("abcd")).to_csv(tmp_path / "frame.csv")
    np.savetxt(tmp_path / "numpy.txt", values, header="a b c d")
    for name in ("frame.csv", "numpy.txt"):
        table = read_data(tmp_path / name, layout="wide").table
        assert list(table) == list("abcd")
        np.testing.assert_array_equal(table, values)


def test_damage_gives_a_table_or_an_input_error(file):
    warnings.simplefilter("ignore", DataWarning)
    rng, forms, refused = np.random.default_rng(2), list(FORMS.values()), 0
    for _ in range(300):
        letters = list(forms[rng.integers(len(forms))])
        for _ in range(rng.integers(1, 5)):
            start = rng.integers(len(letters) + 1)
            letters[start : start + rng.choice([0, 1, 9, 90])] = rng.choice([*',;"\n #.-x1\t', ""])
        try:
            assert not np.isinf(read_data(file("".join(letters))).table.to_numpy()).any()
        except InputError:
            refused += 1
    assert 0 < refused < 300


def test_memory_grows_in_proportion_to_the_file(file):
    def peak(rows):
        line = ",".join(["55", "NA", "41", "NA"] * 80)
        path = file(joined(",".join(f"s{j}" for j in range(320)), *[line] * rows))
        tracemalloc.start()
        assert read_data(path).table.shape == (rows, 320)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size, path.stat().st_size

    (small, small_file), (large, large_file) = peak(650), peak(1300)
    assert large - small < 12 * (large_file - small_file)
