"""The log of a search: a summary of the problem, a table of progress, and what pruned."""

import math
from collections.abc import Mapping, Sequence
from typing import TextIO

from pyomo_mersp.problem.constraints import Selection
from pyomo_mersp.problem.program import Program
from pyomo_mersp.search.driver.progress import Progress
from pyomo_mersp.search.driver.result import SearchResult
from pyomo_mersp.search.settings import Settings

PRUNED_BY = "pruned by "
HEADER_EVERY = 30
ROW = "{:1}{:>8} {:>14} {:>7} {:>13} {:>13} {:>10} {:>6}"


def write_lines(streams: Sequence[TextIO], *lines: str) -> None:
    text = "".join(f"{line}\n" for line in lines)
    for stream in streams:
        # A block name that the console cannot show must not end the search.
        encoding = getattr(stream, "encoding", None) or "utf-8"
        stream.write(text.encode(encoding, "backslashreplace").decode(encoding))
        stream.flush()


class Log:
    def __init__(self, program: Program, settings: Settings):
        self._program = program
        self._settings = settings
        self._rows = 0
        self._last_nodes = -1
        self._incumbent = -program.sign * math.inf

    def write(self, *lines: str) -> None:
        write_lines(self._settings.log_streams, *lines)

    def opening(self, workers: str, notes: Sequence[str]) -> None:
        program, settings = self._program, self._settings
        criteria = (selection.instance.criterion for selection in program.selections)
        others = len(program.column_names) - len(program.choice_columns) - len(program.selections)
        nonlinear = ", and a nonlinear part" if program.remainder is not None else ""
        self.write(
            f"mersp_bb: {'maximising' if program.sign > 0 else 'minimising'}, "
            f"method {settings.method}, {workers}",
            *(f"  {_block_summary(selection)}" for selection in program.selections),
            *dict.fromkeys(f"  {c.name} {c.member} = {c.formula}" for c in criteria),
            f"  {plural(len(program.row_names), 'linear constraint')}, "
            f"{plural(others, 'other variable')}{nonlinear}",
            *(f"  {note}" for note in notes),
            f"  {_limits(settings)}",
        )

    def row(self, progress: Progress) -> None:
        """A star marks a new incumbent."""
        if self._rows % HEADER_EVERY == 0:
            titles = "seconds", "nodes", "open", "incumbent", "bound", "gap", "done"
            self.write("", ROW.format("", *titles))
        self.write(
            ROW.format(
                "*" if progress.incumbent != self._incumbent else "",
                f"{progress.seconds:.1f}",
                f"{progress.nodes:,}",
                f"{progress.open_subproblems:,}",
                _value(progress.incumbent),
                _value(progress.bound),
                f"{progress.gap:.3g}" if math.isfinite(progress.gap) else "-",
                f"{progress.share_done:.1%}",
            )
        )
        self._rows += 1
        self._last_nodes = progress.nodes
        self._incumbent = progress.incumbent

    def closing(self, result: SearchResult, progress: Progress) -> None:
        if progress.nodes != self._last_nodes or progress.incumbent != self._incumbent:
            self.row(progress)
        self.write(
            "",
            result.message,
            f"  objective {_value(progress.incumbent)}, bound {_value(progress.bound)}, "
            f"{plural(result.nodes, 'node')}, {result.seconds:.2f} s",
            *_pruning_summary(result.statistics),
        )


def plural(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _value(value: float) -> str:
    if not math.isfinite(value):
        return "-"
    return f"{value:.6f}" if 1e-3 <= abs(value) < 1e5 or not value else f"{value:.6e}"


def _block_summary(selection: Selection) -> str:
    instance, low, high = selection.instance, selection.min_size, selection.max_size
    size = f"{low}" if low == high else f"{low} to {high}"
    targets = f" for {plural(len(instance.targets), 'target')}" if instance.targets else ""
    candidates = plural(instance.n, "candidate")
    return f"{selection.name}: {instance.criterion.name}, choose {size} of {candidates}{targets}"


def _limits(settings: Settings) -> str:
    names = ["abs_gap", "rel_gap", "time_limit", "node_limit", "solutions"]
    values = {name: getattr(settings, name) for name in names}
    if settings.time_limit is not None:
        values["time_limit"] = round(settings.time_limit, 2)
    return ", ".join(f"{name} {value:.12g}" for name, value in values.items() if value is not None)


def _pruning_summary(statistics: Mapping[str, float]) -> list[str]:
    causes = {name: n for name, n in statistics.items() if name.startswith(PRUNED_BY) and n}
    total = sum(causes.values())
    width = max(map(len, causes), default=0)
    return [
        f"  {name:<{width}} {int(causes[name]):>14,} {causes[name] / total:>7.1%}"
        for name in sorted(causes, key=lambda name: -causes[name])
    ]
