import io
import itertools
import math
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pyomo_mersp.data import matern_covariance
from pyomo_mersp.search.single_block.explorer import SingleBlockExplorer
from pyomo_mersp.trees import read_tree
from tests.support import mersp_pair, random_covariance, subset_values

LABELS = [*"abcdefgh", "t1", "t2"]
COVARIANCE = random_covariance(np.random.default_rng(3), 10)
POINTS = np.random.default_rng(4).uniform(0, 10, (10, 2)).round(2)
COSTS = dict(zip(LABELS, [3, 9, 4, 7, 2, 8, 5, 6, 0, 0], strict=True))
GROUPS = dict(zip(LABELS, ["North"] * 3 + ["South"] * 7, strict=True))
SOLVE = "solve c.csv --targets t1,t2 --stations s.csv"


@pytest.fixture(autouse=True)
def inputs(cli):
    pd.DataFrame(COVARIANCE, LABELS, LABELS).to_csv("c.csv")
    columns = {
        "name": [f"Mount {label}, upper" for label in LABELS],
        "cost": COSTS,
        "group": GROUPS,
    }
    frame = pd.DataFrame({**columns, "x": POINTS[:, 0], "y": POINTS[:, 1]}, LABELS)
    frame.to_csv("s.csv", index_label="id")


def ranked(sizes, allowed=lambda sites: True, covariance=COVARIANCE):
    """(entropy, sites) by brute force, best first."""
    values = {
        "".join(LABELS[j] for j in subset): value
        for size in sizes
        for subset, value in subset_values(*mersp_pair(covariance, 8), size).items()
    }
    return sorted(((v, list(sites)) for sites, v in values.items() if allowed(sites)), reverse=True)


def spacing(sites):
    pairs = itertools.combinations([POINTS[LABELS.index(site)] for site in sites], 2)
    return min(itertools.starmap(math.dist, pairs), default=math.inf)


def north(sites):
    return sum(GROUPS[site] == "North" for site in sites)


@pytest.mark.parametrize(
    ("rules", "sizes", "allowed"),
    [
        ("--size 3", [3], lambda s: True),
        ("--size 0", [0], lambda s: True),
        ("--size 3 --include e --exclude c,D", [3], lambda s: set(s) & set("ecd") == {"e"}),
        ("--size 2 --candidates b,e --candidates g", [2], lambda s: set(s) <= set("beg")),
        ("--budget 12", range(9), lambda s: sum(map(COSTS.get, s)) <= 12),
        ("--size 4-5 --budget 15", [4, 5], lambda s: sum(map(COSTS.get, s)) <= 15),
        ("--size 3 --min-distance 4", [3], lambda s: spacing(s) >= 4),
        ("--size 4 --min-per-group north=3", [4], lambda s: north(s) == 3),
        (
            "--max-per-group South=3 --max-per-group 1",
            range(9),
            lambda s: north(s) < 2 and len(s) - north(s) < 4,
        ),
    ],
)
def test_rules_agree_with_brute_force(cli, rules, sizes, allowed):
    run = cli(f"{SOLVE} {rules} --json")
    value, sites = ranked(sizes, allowed)[0]
    assert (run.code, run.json["status"], run.json["selected"]) == (0, "optimal", sites)
    assert run.json["entropy"] == pytest.approx(value)
    assert value - 1e-9 <= run.json["bound"] <= value + 2e-6
    assert run.json["cost"] == sum(map(COSTS.get, sites))
    assert run.json["format_version"] == 1


def test_the_planners_figures(cli):
    answer = cli(f"{SOLVE} --size 3 --exclude h --json").json
    entropy = {frozenset(sites): value for value, sites in ranked(range(9))}
    order = [site["id"] for site in answer["sites"]]
    whole = entropy[frozenset(order)]
    for step, site in enumerate(answer["sites"]):
        before = frozenset(order[:step])
        assert site["gain"] == pytest.approx(
            max(entropy[before | {other}] for other in order[step:]) - entropy[before]
        )
        assert site["loss_if_removed"] == pytest.approx(
            whole - entropy[frozenset(order) - {site["id"]}]
        )
    assert answer["share"] == pytest.approx(whole / entropy[frozenset("abcdefg")])
    for position, target in enumerate(answer["targets"], 8):
        index = [*map(LABELS.index, order), position]
        assert target["sd_before"] == pytest.approx(COVARIANCE[position, position] ** 0.5)
        precision = np.linalg.inv(COVARIANCE[np.ix_(index, index)])
        assert target["sd_after"] == pytest.approx(precision[-1, -1] ** -0.5)


def test_a_duplicated_station_adds_nothing_to_what_is_attainable(cli):
    index = [0, *range(10)]
    np.save("twice.npy", COVARIANCE[np.ix_(index, index)])
    answer = cli("solve twice.npy --targets 9-10 --size 2 --json").json
    assert answer["attainable"] == pytest.approx(ranked([8])[0][0])


def test_the_answer_alone_goes_to_standard_output(cli):
    run = cli(f"{SOLVE} --size 3")
    value, sites = ranked([3])[0]
    assert run.out.startswith("Chose 3 of 8 sites")
    for phrase in (f"Mount {sites[0]}", f"{value:.6f}", "twice the mutual", "Proven optimal"):
        assert phrase in run.out
    assert "as a covariance matrix" in run.err
    assert "incumbent" in run.err
    quiet = cli(f"{SOLVE} --size 3 --quiet")
    assert (quiet.out, quiet.err) == (run.out, "")


def test_the_best_alternatives_and_every_output_file(cli):
    files = "--tree t.json --plot m.svg --plot-tree t.png --plot-progress p.pdf --checkpoint c.ckpt"
    answer = cli(f"{SOLVE} --size 3 --solutions 4 {files} --json").json
    assert [entry["selected"] for entry in answer["pool"]] == [s for _, s in ranked([3])[:4]]
    assert read_tree("t.json").graph["total_nodes"] == answer["nodes"]
    assert f"Mount {answer['selected'][0]}" in Path("m.svg").read_text(encoding="utf-8")
    assert Path("t.png").read_bytes().startswith(b"\x89PNG")
    assert Path("p.pdf").read_bytes().startswith(b"%PDF")


def test_names_can_be_given_in_full_or_in_a_file(cli):
    Path("list.txt").write_text("Mount a, upper\r\nB\r\n", encoding="utf-16")
    run = cli(f"{SOLVE} --size 3 --json --include @list.txt --include", "mount c, upper")
    assert run.json["selected"] == ["a", "b", "c"]


def test_mesp_and_a_nugget(cli):
    answer = cli("solve c.csv --mesp --size 4 --nugget 0.5 --json").json
    best = max(subset_values(COVARIANCE * (1 + np.eye(10) / 2), np.eye(10), 4).values())
    assert (answer["problem"], answer["entropy"]) == ("MESP", pytest.approx(best))
    assert sum(site["gain"] for site in answer["sites"]) == pytest.approx(best)


def test_sites_without_data_use_a_matern_kernel(cli):
    run = cli(
        "solve s.csv --matern 4 --smoothness 2.5 --nugget 0.1 --targets t1,t2 --size 3 --json"
    )
    kernel = matern_covariance(POINTS, 4, smoothness=2.5, nugget=0.1)
    assert run.json["selected"] == ranked([3], covariance=kernel)[0][1]


def test_sweep(cli):
    words = "sweep c.csv --targets t1,t2 --stations s.csv --budget 15 --sizes 1-3,6"
    run = cli(f"{words} --plot s.png --json")
    *feasible, beyond = run.json["sizes"]
    for size, entry in enumerate(feasible, 1):
        assert entry["selected"] == ranked([size], lambda s: sum(map(COSTS.get, s)) <= 15)[0][1]
    assert (run.code, beyond["status"], beyond["entropy"]) == (0, "infeasible", None)
    assert Path("s.png").exists()
    assert "infeasible" in cli(words).out


def test_bounds(cli):
    run = cli("bounds c.csv --targets t1,t2 --size 3 --json")
    values = {row["name"]: row["value"] for row in run.json["bounds"]}
    assert {"hnlp_identity", "hnlp_trace", "spectral"} < set(values)
    assert ranked([3])[0][0] <= run.json["bound"] == min(values.values())
    assert (
        f"{values['pencil']:.6f}" in cli("bounds c.csv --targets t1,t2 --size 3 --bound pencil").out
    )
    assert cli("bounds c.csv --targets t1,t2 --size 9").code == 2


@pytest.mark.parametrize(
    ("words", "code", "status"),
    [
        (f"{SOLVE} --size 3 --budget 8 --plot m.png --plot-tree t.png", 4, "infeasible"),
        (f"{SOLVE} --size 1 --include a,b --plot-progress p.png --tree t.dot", 4, "infeasible"),
        ("sweep c.csv --targets t1 --sizes 1 --include a,b", 4, "infeasible"),
        ("demo --node-limit 0", 3, "node_limit"),
        ("demo --time-limit 0", 3, "time_limit"),
        ("solve twin.npy --targets 2 --size 1", 5, "unbounded"),
    ],
)
def test_exit_codes(cli, words, code, status):
    np.save("twin.npy", [[1, 0, 1], [0, 1, 0], [1, 0, 1]])
    run, text = cli(f"{words} --json"), cli(words)
    assert (run.code, text.code, run.json["status"]) == (code, code, status)
    assert "optimal" not in text.out


@pytest.mark.parametrize(
    ("rules", "reason"),
    [
        (
            "--size 3 --budget 8 --min-distance 0.1",
            "a size of 3 and --budget 8 together. The cheapest such network, of 3 sites, costs 9.",
        ),
        (
            "--size 4 --budget 15 --include b,d",
            "--budget 15 and --include together. The cheapest such network, of 2 sites, costs 16.",
        ),
        (
            "--size 1 --include a,b --budget 99",
            "a size of 1 and --include together. --include names 2",
        ),
        ("--size 7 --exclude a,b", "--exclude leaves 6 candidates"),
        (
            "--size 5 --min-per-group 4",
            "meets --min-per-group. Over 2 groups, the allowed sites number 3 in 'North'",
        ),
        ("--include a,b --max-per-group 1", "the included sites number 2 in 'North'"),
        (
            "--size 3 --min-distance 20 --budget 99",
            "meets a size of 3 and --min-distance 20 together",
        ),
    ],
)
def test_only_the_rules_that_conflict_are_named(cli, rules, reason):
    run = cli(f"{SOLVE} {rules} --json")
    assert run.code == 4
    assert reason in run.json["message"]


@pytest.mark.parametrize("command", ["solve --size 3", "sweep --sizes 3", "bounds --size 3"])
@pytest.mark.parametrize(
    ("third", "reason"),
    [([2, 0], "0 and 2 are identical"), ([1, 1], "some of 0, 1, 2 follow"), ([0, 0], "2 never")],
)
def test_sites_that_determine_each_other_are_named(cli, command, third, reason):
    factor = np.array([[1, 0], [0, 1], third])
    np.save("singular.npy", factor @ factor.T)
    run = cli(f"{command} singular.npy --mesp --json")
    assert run.code == 4
    assert reason in run.json["message"] and "--nugget" in run.json["message"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("solve c.csv --targets t11 --size 2", "Did you mean 't1'"),
        ("demo --include Aldermeer", "Did you mean 'Aldermere'"),
        ("solve c.csv --size 2", "--targets"),
        ("solve c.csv --targets , --size 2", "--targets is empty"),
        ("solve absent.csv --targets a --size 2", "Cannot read absent.csv"),
        ("solve c.csv --targets t1 --budget 5", "needs the stations' costs"),
        ("solve c.csv --targets t1 --size 2 --plot m.png", "needs the stations' coordinates"),
        (SOLVE, "--size"),
        (f"{SOLVE} --size 9", "size"),
        (f"{SOLVE} --size 2 --budget nan", "expected a number"),
        (f"{SOLVE} --size 2 --include a --exclude a", "both name 'a'"),
        (f"{SOLVE} --size 2 --min-per-group Nort=1", "Did you mean 'North'"),
        (f"{SOLVE} --size 2 --shrinkage ledoit-wolf", "needs the observations"),
        (f"{SOLVE} --size 2 --smoothness 2", "without --matern"),
        (f"{SOLVE} --size 2 --checkpoint ./c.csv", "would overwrite an input"),
        (f"{SOLVE} --size 2 --checkpoint s.csv", "would overwrite an input"),
        ("solve . --mesp --size 2 --checkpoint k", "lies among the input"),
        (f"{SOLVE} --size 2 --plot a.png --plot-tree a.png", "overwrite the file of --plot"),
        (f"{SOLVE} --size 2 --plot nowhere/m.png", "cannot be written"),
        (f"{SOLVE} --size 2 --tree t.txt", ".graphml"),
        (f"{SOLVE} another --size 2", "Join names with commas"),
    ],
)
def test_bad_input_is_refused_before_the_search(cli, words, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    run = cli(words)
    assert (run.code, run.out) == (2, "")
    assert message in run.err
    assert "incumbent" not in run.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("command", ["solve --size 3", "sweep --sizes 3"])
def test_a_failure_within_the_search_does_not_cost_the_network(cli, monkeypatch, command):
    def fail(*_):
        raise MemoryError

    monkeypatch.setattr(SingleBlockExplorer, "explore", fail)
    run = cli(f"{command} c.csv --targets t1,t2 --threads 1 --json")
    assert (run.code, run.json["status"], "memory" in run.err) == (2, "error", True)
    assert len(run.json.get("sizes", [run.json])[0]["selected"]) == 3


def test_sample_files_never_overwrite(cli):
    Path("stations.csv").write_text("mine")
    assert cli("demo --save .").code == 2
    assert (Path("stations.csv").read_text(), Path("readings.csv").exists()) == ("mine", False)


def test_a_console_without_unicode_still_gets_the_answer(cli):
    Path("omsk.csv").write_text("Омск,b\n2,1\n1,2\n", encoding="utf-8")
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding="ascii")) as console:
        assert cli("solve omsk.csv --targets b --size 1").code == 0
    console.seek(0)
    assert "\\u041e" in console.read()
