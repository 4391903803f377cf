"""0.1.0 estimated other matrices from short or gappy readings than later releases do."""

import json
from pathlib import Path

import pytest

from pyomo_mersp import choose_network
from pyomo_mersp.errors import CheckpointError

FILES = Path(__file__).parents[1] / "data" / "files"
pytestmark = pytest.mark.filterwarnings("ignore::pyomo_mersp.data.DataWarning")


def begun(path, name, **options):
    """Made here, as a checkpoint knows its matrix to the last bit, which depends on the machine."""
    network = choose_network(FILES / name, checkpoint=path, **options)
    header, body = path.read_text().split("\n", 1)
    path.write_text(json.dumps(json.loads(header) | {"version": 1}) + "\n" + body)
    return network


def test_a_short_record_resumes_without_shrinkage_each_time(tmp_path):
    question = {"targets": ["S01", "S02"], "size": 4}
    first = begun(path := tmp_path / "run", "short_record.csv", shrinkage="none", **question)
    for _ in range(2):
        again = choose_network(FILES / "short_record.csv", checkpoint=path, **question)
        assert again.selected == first.selected == ["S03", "S06", "S09", "S10"]
        assert again.results.statistics["resumed_nodes"] == first.results.nodes


def test_gappy_readings_keep_the_solutions_and_the_file(tmp_path):
    question = {"targets": ["Alder"], "size": 2}
    begun(path := tmp_path / "run", "gaps.csv", shrinkage=0.01, **question)
    content = path.read_bytes()
    with pytest.raises(CheckpointError, match=r"another problem.*0\.1\.0"):
        choose_network(FILES / "gaps.csv", checkpoint=path, targets=["Alder"], size=1)
    with pytest.warns(RuntimeWarning, match="readings with gaps.*starts afresh"):
        again = choose_network(FILES / "gaps.csv", checkpoint=path, **question)
    fresh = choose_network(FILES / "gaps.csv", **question)
    assert again.status == "optimal" and again.results.statistics["resumed_nodes"] == 0
    assert again.results.pool[0].objective == pytest.approx(fresh.results.pool[0].objective)
    assert (tmp_path / "run.0.1.0").read_bytes() == content
