"""--criterion variance, kernels for places without readings, and validation."""

import itertools
import math
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pyomo_mersp.data import matern_covariance

SITES = list("abcdefghi")
POINTS = np.random.default_rng(1).uniform(0, 10, (9, 2)).round(2)
COSTS = dict(zip(SITES, [3, 9, 4, 7, 2, 8, 5, 6, 1], strict=True))
COVARIANCE = matern_covariance(POINTS, 6, variance=4, nugget=0.05)
SOLVE = "solve c.csv --stations s.csv --criterion variance"


@pytest.fixture(autouse=True)
def inputs(cli):
    pd.DataFrame(COVARIANCE, SITES, SITES).to_csv("c.csv")
    columns = {"x": POINTS[:, 0], "y": POINTS[:, 1], "cost": COSTS}
    pd.DataFrame(columns, SITES).to_csv("s.csv", index_label="id")
    readings = np.random.default_rng(2).multivariate_normal(np.zeros(9), COVARIANCE, 600)
    pd.DataFrame(readings.round(3), columns=SITES).to_csv("r.csv", index=False)


def variance(sites, targets=SITES, covariance=COVARIANCE):
    s, t = ([SITES.index(x) if x in SITES else x for x in xs] for xs in (sites, targets))
    cross = covariance[np.ix_(s, t)]
    explained = (cross * np.linalg.solve(covariance[np.ix_(s, s)], cross)).sum(axis=0)
    return float((covariance.diagonal()[t] - explained).mean())


def networks(sizes, candidates=SITES):
    return [list(sites) for size in sizes for sites in itertools.combinations(candidates, size)]


def cost(sites):
    return sum(map(COSTS.get, sites))


@pytest.mark.parametrize(
    ("words", "allowed", "targets"),
    [
        ("--size 3", networks([3]), SITES),
        ("--size 2 --targets a,b", networks([2], SITES[2:]), "ab"),
        ("--size 2 --targets a,b,c --candidates a,d,e", networks([2], "ade"), "abc"),
        ("--size 2 --targets a,b --include a", [["a", x] for x in SITES[2:]], "ab"),
        (
            "--budget 9 --exclude i",
            [s for s in networks([1, 2, 3], SITES[:8]) if cost(s) <= 9],
            SITES,
        ),
    ],
)
def test_the_least_variance_agrees_with_brute_force(cli, words, allowed, targets):
    answer = cli(f"{SOLVE} {words} --solutions 2 --json").json
    first, second = sorted(allowed, key=lambda sites: variance(sites, targets))[:2]
    assert [entry["selected"] for entry in answer["pool"]] == [first, second]
    least = variance(first, targets)
    assert (answer["status"], answer["entropy"]) == ("optimal", None)
    assert (answer["variance"], answer["error"] ** 2) == pytest.approx((least, least))
    assert least * (1 - 1e-4) <= answer["bound"] <= least * (1 + 1e-9)


def test_the_planners_figures(cli):
    answer = cli(f"{SOLVE} --size 3 --exclude h,i --json").json
    order = [site["id"] for site in answer["sites"]]
    for step, site in enumerate(answer["sites"]):
        after = min(variance([*order[:step], other]) for other in order[step:])
        assert site["gain"] == pytest.approx(variance(order[:step]) - after)
        rest = [other for other in order if other != site["id"]]
        assert site["loss_if_removed"] == pytest.approx(variance(rest) - variance(order))
    assert answer["attainable"] == pytest.approx(variance(SITES[:7]))
    removable = variance([]) - answer["attainable"]
    assert answer["share"] == pytest.approx((variance([]) - variance(order)) / removable)
    for target in answer["targets"]:
        assert target["sd_after"] ** 2 == pytest.approx(variance(order, [target["id"]]), abs=1e-9)


@pytest.mark.parametrize(("stations", "measure"), [("--stations s.csv", cost), ("", len)])
def test_the_cheapest_network_that_is_accurate_enough(cli, stations, measure):
    words = f"solve c.csv --criterion variance --max-error 0.7 {stations}"
    answer = cli(f"{words} --json").json
    least = min(measure(sites) for sites in networks(range(10)) if variance(sites) <= 0.49)
    assert (measure(answer["selected"]), answer["error"] <= 0.7) == (least, True)
    assert f"than {least}" in " ".join(cli(words).out.split())


def test_a_ceiling_that_cannot_be_met(cli):
    run = cli(f"{SOLVE} --targets a --max-error 0.01 --json")
    assert (run.code, f"{math.sqrt(variance(SITES[1:], 'a')):.6g}" in run.json["message"]) == (
        4,
        True,
    )
    message = cli(f"{SOLVE} --size 1 --max-error 0.5 --json").json["message"]
    assert "a size of 1 and --max-error 0.5 together" in message


def test_sweep_tree_checkpoint_and_pictures(cli):
    words = "sweep c.csv --criterion variance --sizes 1-3"
    least = [min(map(variance, networks([size]))) for size in (1, 2, 3)]
    sizes = cli(f"{words} --plot s.png --json").json["sizes"]
    assert [entry["variance"] for entry in sizes] == pytest.approx(least)
    assert f"{least[2]:#.6g}" in cli(words).out
    assert cli(f"{SOLVE} --size 3 --checkpoint k --node-limit 0").code == 3
    run = cli(f"{SOLVE} --size 3 --checkpoint k --tree t.json --plot m.svg --plot-tree t.png")
    assert (run.code, f"{least[2]:#.6g}" in run.out) == (0, True)
    assert "remaining standard deviation" in Path("m.svg").read_text(encoding="utf-8")


def test_a_region_as_the_target(cli):
    words = "solve s.csv --matern 6 --nugget 0.05 --criterion variance --size 2 --json"
    answer = cli(f"{words} --grid 4x2 --region=-2,0,10,8").json
    cells = [[x, y] for y in (2, 6) for x in (-0.5, 2.5, 5.5, 8.5)]
    assert [target["coordinates"] for target in answer["targets"]] == cells
    kernel = matern_covariance([*POINTS, *cells], 6, nugget=0.05)
    assert answer["selected"] == min(networks([2]), key=lambda s: variance(s, range(9, 17), kernel))


def test_a_fine_grid_is_never_a_matrix(cli):
    words = "solve s.csv --matern 6 --criterion variance --size 2 --grid"
    cli(f"{words} 2")  # loads the compiled code, which is slow to trace
    tracemalloc.start()
    try:
        run, peak = cli(f"{words} 80"), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (run.code, "6,400 targets" in run.out, run.out.count("grid[")) == (0, True, 10)
    assert peak < 6400**2 * 8 / 10


def test_a_fitted_kernel_reaches_targets_and_candidates_without_readings(cli):
    target, beside = POINTS.mean(axis=0), POINTS.mean(axis=0) + 0.1
    with open("s.csv", "a") as stations:
        stations.write(f"lake,{target[0]},{target[1]},0\nshore,{beside[0]},{beside[1]},1\n")
    answer = cli("solve r.csv --stations s.csv --fit-kernel --targets lake --size 1 --json").json
    assert answer["selected"] == ["shore"]
    assert answer["data"]["kernel"]["length_scale"] == pytest.approx(6, rel=0.2)
    assert answer["targets"][0]["sd_before"] == pytest.approx(4.2**0.5, rel=0.1)


@pytest.mark.parametrize(
    "words",
    [
        "--criterion variance --exclude c",
        "--targets a,b --exclude c",
        "--targets a,b --exclude c --fit-kernel --smoothness 1.5",
    ],
)
def test_validation_finds_the_true_error_and_obeys_the_rules(cli, words):
    words = f"solve r.csv --stations s.csv {words} --size 3 --include i --validate --folds 2"
    answer = cli(f"{words} --resamples 3 --json").json
    check, targets = answer["validation"], [target["id"] for target in answer["targets"]]
    true = math.sqrt(variance(answer["selected"], targets))
    assert (check["real"], check["predicted"]) == pytest.approx((true, true), rel=0.12)
    assert [target["id"] for target in check["targets"]] == targets
    assert [("i" in sites, "c" in sites) for sites in check["networks"]] == [(True, False)] * 2
    shares = {site["id"]: site["share"] for site in check["chosen_again"]}
    assert (shares["i"], sum(shares.values())) == pytest.approx((1, 3))
    assert f"{check['real']:#.4g}" in cli(f"{words} --resamples 0").out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (f"{SOLVE} --size 2 --mesp", "--mesp does not apply"),
        (f"{SOLVE} --size 2 --grid 9", "without --matern or --fit-kernel"),
        (f"{SOLVE} --size 2 --validate", "to a covariance matrix"),
        ("solve r.csv --targets a --size 2 --validate --folds 1", "2 or more"),
        (f"{SOLVE} --size 2 --folds 3", "without --validate"),
        ("solve c.csv --targets a --max-error 1", "without --criterion variance"),
        ("solve r.csv --targets a --size 2 --fit-kernel", "needs the stations' coordinates"),
        ("solve r.csv --stations s.csv --size 2 --fit-kernel --grid 3 --validate", "have none"),
        ("solve s.csv --matern 6 --size 2 --grid 99", "--criterion variance"),
        ("solve s.csv --matern 6 --size 2 --grid 9999", "coarser"),
        ("solve s.csv --matern 6 --size 1 --grid 3 --candidates a", "--region"),
        ("solve s.csv --matern 6 --size 2 --targets a --depth", "depths or heights"),
    ],
)
def test_refusals(cli, words, message):
    run = cli(words)
    assert (run.code, run.out, message in run.err) == (2, "", True), run.err
