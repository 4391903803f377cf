"""Solve groups of reference.csv, and print each row beside its reference.

python -m benchmarks.reference [GROUP ...] [--threads K] [--time-limit S] [--shuffle SEED]

The group "generated" needs no outside data. Rows whose data is absent are skipped.
"""

import argparse
import resource
import sys

from benchmarks.instances import ROW_HEADER, Row, reference_rows, solve, warm_up

QUICK_GROUPS = ["generated", "table", "tight", "few", "wide", "network"]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", default=QUICK_GROUPS, help="also: hard, open")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--time-limit", type=float, default=600)
    parser.add_argument("--shuffle", type=int, default=0, help="permute the candidates")
    parser.add_argument("--repeats", type=int, default=1, help="report the median time")
    parser.add_argument("--rows", type=int, nargs="+", help="places within a group, from 1")
    arguments = parser.parse_args()
    if unknown := [group for group in arguments.groups if not reference_rows([group])]:
        parser.error(f"reference.csv has no group {unknown[0]!r}")
    warm_up()
    print(f"{ROW_HEADER}{'value':>14}{'reference':>14}{'gap':>9}{'nodes':>12}{'seconds':>9}")
    wrong = sum(run_group(group, arguments) for group in arguments.groups)
    print(f"peak memory {peak_megabytes():.0f} MB")
    return 1 if wrong else 0


def peak_megabytes() -> float:
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit


def run_group(group: str, arguments: argparse.Namespace) -> int:
    """Print the group; return how many rows disagree with the reference."""
    seconds, wrong = 0.0, 0
    for place, entry in enumerate(reference_rows([group]), 1):
        if arguments.rows and place not in arguments.rows:
            continue
        row, reference = Row.from_table(entry), float(entry["value"])
        if not row.has_data:
            print(f"{row}  skipped: no data under MERSP_DATA (see benchmarks/README.md)")
            continue
        runs = [
            solve(
                row.model(arguments.shuffle),
                threads=arguments.threads,
                time_limit=arguments.time_limit,
            )
            for _ in range(arguments.repeats)
        ]
        run = sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]
        # A run that was stopped still owes a subset no better, and a bound no lower.
        differs = not run.value - 1e-6 <= reference <= run.value + run.gap + 1e-6
        print(
            f"{row}{run.value:>14.9f}{reference:>14.9f}{run.gap:>9.2g}{run.nodes:>12}"
            f"{run.seconds:>9.3f}  "
            f"{'optimal' if run.proven else 'stopped'}{'  DISAGREES' if differs else ''}",
            flush=True,
        )
        seconds, wrong = seconds + run.seconds, wrong + differs
    print(f"{group}: {seconds:.2f} s\n")
    return wrong


if __name__ == "__main__":
    sys.exit(main())
