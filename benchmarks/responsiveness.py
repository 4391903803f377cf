"""How punctually a time limit returns.

python -m benchmarks.responsiveness
"""

from benchmarks.instances import ROW_HEADER, Row, solve, warm_up
from benchmarks.reference import peak_megabytes

LIMITED = [
    (Row("data124", 40, 84, 20), 1),
    (Row("data124", 124, 0, 60), 1),
    (Row("matern", 500, 10, 20), 1),
    (Row("matern", 2000, 10, 20), 10),
    (Row("matern", 2000, 10, 200), 10),
]


def main() -> None:
    warm_up()
    print(f"{ROW_HEADER}{'limit':>7}{'seconds':>9}{'value':>10}{'gap':>9}{'peak MB':>9}")
    for row, limit in LIMITED:
        run = solve(row.model(), time_limit=limit, threads=2)
        figures = f"{run.seconds:>9.2f}{run.value:>10.4f}{run.gap:>9.3g}{peak_megabytes():>9.0f}"
        print(f"{row}{limit:>7}{figures}", flush=True)


if __name__ == "__main__":
    main()
