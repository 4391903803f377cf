import pandas as pd
import pytest

from tests.cli.conftest import cli  # noqa: F401


@pytest.fixture
def files(cli):  # noqa: F811
    """The sample files in the working folder, cut to 12 stations that all have readings."""
    cli("demo --save .")
    readings = pd.read_csv("readings.csv", index_col=0, parse_dates=True).iloc[:300, -12:]
    stations = pd.read_csv("stations.csv").tail(12)
    readings.to_csv("readings.csv")
    stations.to_csv("stations.csv", index=False)
    return readings, stations
