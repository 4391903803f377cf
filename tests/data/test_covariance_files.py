import re
import zipfile

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat
from scipy.sparse import csc_array

from benchmarks import datasets
from pyomo_mersp.data import DataWarning, read_data
from pyomo_mersp.data.readers.open import limits
from pyomo_mersp.errors import InputError
from tests.support import data_path

pytestmark = pytest.mark.filterwarnings("error::pyomo_mersp.data.DataWarning")

MATRIX = [[4, 2, -1], [2, 3.5, 0.25], [-1, 0.25, 2.5]]
FULL = ",a,b,c\na,4,2,-1\nb,2,3.5,0.25\nc,-1,0.25,2.5\n"
NAMED = {
    "full": FULL,
    "header only": "a,b,c\n4,2,-1\n2,3.5,0.25\n-1,0.25,2.5\n",
    "row labels only": FULL.partition("\n")[2],
    "corner title": "station" + FULL,
    "no corner": FULL[1:].replace(",", " "),
    "title": "Covariance of ozone\n\n" + FULL,
    "decimal commas": FULL.replace(",", ";").replace(".", ","),
    "rows in another order": ",a,b,c\nc,-1,0.25,2.5\na,4,2,-1\nb,2,3.5,0.25\n",
    "labels last": "a,b,c,\n4,2,-1,a\n2,3.5,0.25,b\n-1,0.25,2.5,c\n",
    "lower": ",a,b,c\na,4,,\nb,2,3.5,\nc,-1,0.25,2.5\n",
    "ragged lower": ",a,b,c\na,4\nb,2,3.5\nc,-1,0.25,2.5\n",
    "ragged lower, no corner": "a b c\na 4\nb 2 3.5\nc -1 0.25 2.5\n",
    "ragged lower, no header": "a 4\nb 2 3.5\nc -1 0.25 2.5\n",
    "upper": ",a,b,c\na,4,2,-1\nb,,3.5,0.25\nc,,,2.5\n",
    "upper with dashes": ",a,b,c\na,4,2,-1\nb,-,3.5,0.25\nc,-,-,2.5\n",
    "one gap": FULL.replace("b,2,", "b,,"),
    "total": FULL + "Total,5,5.75,1.75\n",
}
BARE = {
    "full": "4,2,-1\n2,3.5,0.25\n-1,0.25,2.5\n",
    "whitespace": "  4  2   -1\n  2  3.5 0.25\n -1 0.25\t2.5\n",
    "order first": "3\n4 2 -1\n2 3.5 0.25\n-1 0.25 2.5\n",
    "ragged lower": "4\n2 3.5\n-1 0.25 2.5\n",
    "ragged lower csv": "4\n2,3.5\n-1,0.25,2.5\n",
    "ragged upper": "4 2 -1\n3.5 0.25\n2.5\n",
    "upper": "4,2,-1\n,3.5,0.25\n,,2.5\n",
}


def assert_matrix(data, labels):
    assert data.kind == "covariance"
    assert "a covariance matrix of order 3" in data.notes[0]
    assert list(data.table.index) == list(data.table.columns) == labels
    assert data.table.to_numpy().tolist() == MATRIX


@pytest.mark.parametrize("form", NAMED)
@pytest.mark.parametrize("names", ["a b c", "007 012 3804"])
def test_labelled_layouts(file, form, names):
    spelled = dict(zip("abc", names.split(), strict=True))
    text = re.sub(r"\b[abc]\b", lambda match: spelled[match[0]], NAMED[form])
    assert_matrix(read_data(file(text)), names.split())


@pytest.mark.parametrize("form", BARE)
def test_bare_layouts(file, form):
    assert_matrix(read_data(file(BARE[form])), [0, 1, 2])


@pytest.mark.parametrize("order", [2, 3, 12])
@pytest.mark.parametrize("index", [True, False])
@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("whole", [True, False])
def test_what_pandas_writes(tmp_path, order, index, header, whole):
    factor = np.random.default_rng(order).integers(1, 9, (order, 20))
    matrix = factor @ factor.T if whole else np.cov(factor)
    pd.DataFrame(matrix).to_csv(path := tmp_path / "c.csv", index=index, header=header)
    data = read_data(path)
    assert data.kind == "covariance"
    np.testing.assert_array_equal(data.table, matrix)


def test_a_triangle_of_zeros_is_mirrored_with_a_warning(file):
    with pytest.warns(DataWarning, match="upper triangle .* all zeros"):
        assert_matrix(read_data(file("4,0,0\n2,3.5,0\n-1,0.25,2.5\n")), [0, 1, 2])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FULL.replace("b,2,", "b,2.1,"), "line 2, column 'b' is 2, but line 3, column 'a' is 2.1"),
        (FULL.replace("3.5", ""), "line 3, column 'b': the covariance matrix has no value"),
        (FULL.replace("3.5", "3.5*"), r"line 3, column 'b': '3.5\*'"),
        (FULL.rpartition("c,")[0], "Columns without a row: 'c'"),
        (FULL.replace("\nc", "\nd"), "Rows without a column: 'd'"),
        ("4,2,1,1\n2,3,1,2\n1,1,5,0\n", "3 rows and 4 columns"),
    ],
)
def test_a_faulty_matrix_is_not_taken_for_observations(file, text, message):
    with pytest.raises(InputError, match=message):
        read_data(file(text))


def test_binary_formats(tmp_path):
    np.save(tmp_path / "c.npy", np.float32(MATRIX))
    savemat(tmp_path / "c.mat", {"C": MATRIX, "n": 3, "about": "text"})
    savemat(tmp_path / "old.mat", {"C": MATRIX}, format="4")
    savemat(tmp_path / "sparse.mat", {"C": csc_array(MATRIX)})
    for name in ("c.npy", "c.mat", "old.mat", "sparse.mat"):
        assert_matrix(read_data(tmp_path / name), [0, 1, 2])
    pd.DataFrame(MATRIX, index=[*"abc"], columns=[*"abc"]).to_excel(tmp_path / "c.xlsx")
    assert_matrix(read_data(tmp_path / "c.xlsx"), [*"abc"])


def test_a_mat_file_with_two_matrices_needs_a_name(tmp_path):
    readings = np.array([[1, 2], [4, -9999], [2, 7], [5, 1]])
    savemat(path := tmp_path / "two.mat", {"C": MATRIX, "X": readings})
    with pytest.raises(InputError, match=r"'C', 'X'.*--variable"):
        read_data(path)
    data = read_data(path, variable="X", missing=-9999)
    np.testing.assert_array_equal(data.table, np.where(readings > 0, readings, np.nan))


@pytest.mark.parametrize("name", ["data63", "data90", "data124"])
def test_the_benchmark_matrices(name):
    data = read_data(data_path(f"benchmark/{name}.mat"))
    np.testing.assert_allclose(data.table, datasets.covariance(name), rtol=1e-12)


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (np.ones(4), r"shape \(4,\)"),
        (np.ones((2, 2), complex), "complex"),
        (np.array([[None]]), "object"),
        (np.array([[1, 2], [np.inf, 1]]), r"entry \(1, 0\) is infinite"),
    ],
)
def test_unusable_arrays(tmp_path, array, message):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=message):
        read_data(tmp_path / "a.npy")


def test_files_that_are_cut_short_absent_or_of_another_format(tmp_path, file):
    np.save(tmp_path / "c.npy", MATRIX)
    savemat(tmp_path / "c.mat", {"C": MATRIX})
    pd.DataFrame(MATRIX).to_excel(tmp_path / "c.xlsx")
    for path in list(tmp_path.iterdir()):
        path.write_bytes(path.read_bytes()[:-30])
        with pytest.raises(InputError, match="not a readable"):
            read_data(path)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("c.pdf", FULL)
    for path, message in [
        (tmp_path / "absent.csv", "Cannot read"),
        (tmp_path / "a.zip", "holds no CSV.* only 'c.pdf'"),
        (file(bytes(range(256))), "not text"),
    ]:
        with pytest.raises(InputError, match=message):
            read_data(path)


def test_an_array_beyond_the_limit_is_refused_from_its_header(tmp_path):
    with open(path := tmp_path / "huge.npy", "wb") as stream:
        header = {"descr": "<f8", "fortran_order": False, "shape": (40_000, 40_000)}
        np.lib.format.write_array_header_1_0(stream, header)
    with pytest.raises(InputError, match="too large"):
        read_data(path)


def test_limits_on_bytes_and_cells(tmp_path, file, monkeypatch):
    with pytest.raises(InputError, match="50,000 columns"):
        read_data(file("1," * 60_000))
    pd.DataFrame(MATRIX).to_excel(book := tmp_path / "c.xlsx")
    for module, limit, path in [
        (limits, "MAX_BYTES", file(FULL)),
        (limits, "MAX_WIDE_CELLS", file(FULL)),
        (limits, "MAX_WIDE_CELLS", book),
        (limits, "MAX_WORKBOOK_BYTES", book),
    ]:
        with monkeypatch.context() as patch, pytest.raises(InputError, match="limit"):
            patch.setattr(module, limit, 10)
            read_data(path)
