"""Rerun the paper's experiments: python -m benchmarks.paper [figures | table]"""

import argparse
from pathlib import Path

import pyomo.environ as pyo

from benchmarks.paper_figures import draw_all
from benchmarks.paper_instances import leading, mersp_model
from pyomo_mersp.search.published.explorer import FIXED_VARIABLES, NODES_WITH_LARGE_PSI

N, SIZE = 40, 20
# Nodes in the table of Ponte, Fampa and Lee, for Identity with psi* and Phi.
PAPER_NODES = {5: 659, 6: 1747, 7: 7927, 8: 26597, 9: 107329, 10: 174075}
HEADER = (
    "| t | value | root gap | final gap | nodes | paper's nodes | fixed variables | "
    "nodes with ψ* > 1 | hnlp seconds | default seconds | ratio |"
)


def solve(t: int, **options):
    model = mersp_model(leading("data124", N + t), N, SIZE)
    return pyo.SolverFactory("mersp_bb").solve(model, options={"threads": 1, **options})


def print_table(target_counts: list[int], time_limit: float) -> None:
    for method in ("auto", "hnlp"):  # so that no row pays for loading or compiling
        solve(1, method=method, node_limit=10)
    print(HEADER, "|---" * (HEADER.count("|") - 1) + "|", sep="\n")
    for t in target_counts:
        default = solve(t, time_limit=time_limit)
        published = solve(t, method="hnlp", time_limit=time_limit)
        value, counts = published.problem.lower_bound, published.statistics
        both_proven = all(map(pyo.check_optimal_termination, (default, published)))
        if both_proven and abs(value - default.problem.lower_bound) > 2e-6:
            raise SystemExit(f"t = {t}: the methods disagree, {value} against the default's value")
        slow, fast = published.solver.wallclock_time, default.solver.wallclock_time
        print(
            f"| {t} | {value:.6f} | {counts['root_bound'] - value:.2f} "
            f"| {published.problem.upper_bound - value:.2f} | {published.nodes} | {PAPER_NODES[t]} "
            f"| {counts.get(FIXED_VARIABLES, 0):.0f} | {counts.get(NODES_WITH_LARGE_PSI, 0):.0f} "
            f"| {slow:.1f} | {fast:.3f} | {slow / fast:.0f} |",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["all", "figures", "table"], default="all")
    parser.add_argument("--t", type=int, nargs="+", choices=PAPER_NODES, default=[5, 6, 7])
    parser.add_argument("--time-limit", type=float, default=7200, help="seconds for each solve")
    parser.add_argument("--points", type=int, default=6, help="values of t in each figure")
    parser.add_argument("--folder", type=Path, default=Path(__file__).parents[1] / "docs/figures")
    arguments = parser.parse_args()
    if arguments.part != "table":
        draw_all(arguments.folder, arguments.points)
    if arguments.part != "figures":
        print_table(arguments.t, arguments.time_limit)


if __name__ == "__main__":
    main()
