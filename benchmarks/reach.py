"""Sizes near the edge of what can be proven, on two threads.

python -m benchmarks.reach [TIME_LIMIT]
"""

import sys

from benchmarks.instances import ROW_HEADER, Row, solve, warm_up

ROWS = [
    Row("data124", 60, 10, 20),
    Row("data124", 80, 10, 20),
    Row("data124", 100, 10, 10),
    Row("noaa_daily_tmax", 108, 10, 54),
    Row("matern", 300, 10, 20),
    Row("matern", 500, 10, 4),
    Row("matern", 500, 10, 20),
    Row("matern", 1000, 3, 10),
    Row("matern", 1000, 10, 20),
]


def main(time_limit: float = 30) -> None:
    warm_up()
    print(f"{ROW_HEADER}{'value':>11}{'gap':>9}{'seconds':>9}")
    for row in ROWS:
        run = solve(row.model(), threads=2, time_limit=time_limit)
        print(f"{row}{run.value:>11.6f}{run.gap:>9.2g}{run.seconds:>9.1f}", flush=True)


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
