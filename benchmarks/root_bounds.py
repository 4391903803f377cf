"""Root gaps of every named bound: python -m benchmarks.root_bounds [mersp] [mesp] [warm]

It prints bound values and counts of factorisations, which do not depend on the machine's load.
The exit status is 1 if a bound lies below a known subset, or linx above its published value.
"""

import argparse
import sys

import numpy as np

from benchmarks.datasets import covariance, table
from benchmarks.instances import reference_rows
from pyomo_mersp.bounds.descent import restricted
from pyomo_mersp.bounds.registry import METHODS, mersp_pair, upper_bound
from pyomo_mersp.problem.arrays import schur_complement

FOR_MESP_ONLY = ("linx", "factorisation")
MERSP_BOUNDS = {
    **{name: {"bound": name} for name in METHODS if name not in FOR_MESP_ONLY},
    "linx_minus_chain, general scaling": {"bound": "linx_minus_chain", "scaling": "general"},
}
MESP_BOUNDS = {
    "linx, ordinary scaling": {"bound": "linx", "scaling": "ordinary"},
    "linx, general scaling": {"bound": "linx", "scaling": "general"},
    "linx": {"bound": "linx"},
    "factorisation, original": {"bound": "factorisation", "complement": False},
    "factorisation, complementary": {"bound": "factorisation", "complement": True},
    "factorisation": {"bound": "factorisation"},
}


def print_row(name: str, cells: list, style: str = "") -> None:
    print(f"{name:36}" + "".join(f"{cell:>16{style}}" for cell in cells), flush=True)


def table_pair(targets: int) -> tuple[np.ndarray, np.ndarray]:
    return mersp_pair(covariance("data124"), range(40, 40 + targets), range(40))


def mersp_gaps() -> bool:
    known = {
        int(row["t"]): float(row["value"])
        for row in reference_rows()
        if (row["data"], row["n"], row["s"]) == ("data124", "40", "20")
    }
    counts = (10, 40, 84)
    print_row("\nRoot gap on data124, n = 40, s = 20 ", [f"t = {t}" for t in counts])
    lowest = np.inf
    for name, options in MERSP_BOUNDS.items():
        gaps = [upper_bound(*table_pair(t), 20, **options).value - known[t] for t in counts]
        print_row(name, gaps, ".2f")
        lowest = min(lowest, *gaps)
    return lowest >= 0


def mesp_gaps(n: int, stride: int) -> bool:
    rows = [row for row in table("mesp_values.csv") if int(row["n"]) == n][::stride]
    known, published = (
        np.array([float(row[column]) for row in rows])
        for column in ("heuristic_value", "linx_bound")
    )
    print(f"\nMESP on data{n}, {len(rows)} sizes; excess = bound - published linx")
    print_row("", ["mean gap", "least excess", "largest excess", "mean steps"])
    print_row("published linx", [np.mean(published - known)], ".4f")
    passed = True
    for name, options in MESP_BOUNDS.items():
        bounds = [upper_bound(covariance(f"data{n}"), None, int(r["s"]), **options) for r in rows]
        values = np.array([bound.value for bound in bounds])
        steps = np.mean([bound.parameters["iterations"] for bound in bounds])
        excess = values - published
        print_row(name, [np.mean(values - known), excess.min(), excess.max(), steps], ".4f")
        passed &= bool((values >= known - 1e-6).all())
        passed &= options["bound"] != "linx" or bool(excess.max() <= 1e-3)
    return passed


def warm_counts() -> None:
    """Both children of each of the five most fractional variables, at n = 40 and s = 20."""
    mesp = covariance("data63")[:40, :40], np.eye(40)
    print("\nMean factorisations for a child of the root")
    print_row("", ["cold", "warm", "target met", "target missed"])
    for name, pair in (
        ("linx", mesp),
        ("factorisation", mesp),
        ("linx_minus_chain", table_pair(84)),
    ):
        parent = upper_bound(*pair, 20, name)
        counts = []
        for j in np.argsort(np.abs(parent.x - 0.5))[:5]:
            rest = np.delete(np.arange(40), j)
            start = restricted(parent.parameters, rest)
            for given in ([], [j]):
                child = *(schur_complement(c, rest, given) for c in pair), 20 - len(given), name
                cold = upper_bound(*child)
                targets = None, cold.value + 0.05, cold.value - 0.3
                warm = [upper_bound(*child, start=start, target=target) for target in targets]
                counts.append([bound.parameters["factorisations"] for bound in (cold, *warm)])
        print_row(name, list(np.mean(counts, axis=0)), ".0f")


def main() -> int:
    parts = ["mersp", "mesp", "warm"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)} (default: all)")
    parser.add_argument("--stride", type=int, default=1, help="take every k-th MESP size")
    arguments = parser.parse_args()
    chosen = arguments.parts or parts
    if not set(chosen) <= set(parts):
        parser.error(f"the parts are {', '.join(parts)}")
    passed = [mersp_gaps()] if "mersp" in chosen else []
    if "mesp" in chosen:
        passed += [mesp_gaps(n, arguments.stride) for n in (63, 90, 124)]
    if "warm" in chosen:
        warm_counts()
    if not all(passed):
        print("\nFAILED: a bound is below a known subset, or linx is above its published value.")
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
