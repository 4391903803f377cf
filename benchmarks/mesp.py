"""MESP on a benchmark matrix, beside mesp_values.csv.

python -m benchmarks.mesp [--order 63] [--stride K] [--sizes S ...] [--threads K] [--time-limit S]

The hard sizes: --order 124 --sizes 50 60 70 80 --threads 2 --time-limit 300 --require-proof
"""

import argparse
import sys

from benchmarks.datasets import table
from benchmarks.instances import Row, solve, warm_up


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--order", type=int, choices=[63, 90, 124], default=63)
    parser.add_argument("--stride", type=int, default=1, help="only sizes that are multiples")
    parser.add_argument("--sizes", type=int, nargs="+", help="only these sizes")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--time-limit", type=float, default=60)
    parser.add_argument("--shuffle", type=int, default=0, help="a seed that permutes the variables")
    parser.add_argument("--require-proof", action="store_true", help="fail on an unproven size")
    arguments = parser.parse_args()
    order, wrong = arguments.order, 0
    warm_up()
    print(f"{'s':>4}{'value':>15}{'published':>15}{'gap':>9}{'nodes':>11}{'seconds':>9}")
    for entry in table("mesp_values.csv"):
        size = int(entry["s"])
        if int(entry["n"]) != order or size % arguments.stride:
            continue
        if arguments.sizes and size not in arguments.sizes:
            continue
        model = Row(f"data{order}", order, 0, size).model(arguments.shuffle)
        run = solve(model, threads=arguments.threads, time_limit=arguments.time_limit)
        published = float(entry["reported_optimum"] or entry["heuristic_value"])
        ceiling = float(entry["reported_optimum"] or entry["linx_bound"])
        differs = not published - 1e-6 <= run.value <= ceiling + 1e-6
        wrong += differs or (arguments.require_proof and not run.proven)
        print(
            f"{size:>4}{run.value:>15.8f}{published:>15.8f}{run.gap:>9.2g}{run.nodes:>11}"
            f"{run.seconds:>9.2f}{'  DISAGREES' if differs else ''}",
            flush=True,
        )
    return 1 if wrong else 0


if __name__ == "__main__":
    sys.exit(main())
