"""The quick rows of the reference table, through the public interface."""

import pytest

from benchmarks.datasets import table
from benchmarks.instances import Row, reference_rows, solve
from tests.support import data_path


@pytest.mark.parametrize("group", ["generated", "table", "tight", "few", "wide", "network"])
def test_reference_values(group):
    if group != "generated":
        data_path("benchmark")
    for entry in reference_rows([group])[: 6 if group == "table" else 4]:  # all of the paper's
        run = solve(Row.from_table(entry).model())
        assert run.proven
        assert run.value == pytest.approx(float(entry["value"]), abs=1e-6)


@pytest.mark.parametrize("size", [3, 10, 55, 60])
def test_mesp_values(size):
    data_path("mesp_values.csv")
    (entry,) = (e for e in table("mesp_values.csv") if (e["n"], e["s"]) == ("63", str(size)))
    run = solve(Row("data63", 63, 0, size).model())
    assert run.proven
    assert run.value == pytest.approx(float(entry["reported_optimum"]), abs=1e-6)
