"""The best subset of each size."""

import dataclasses
import math
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_mersp.errors import InputError, OptionError
from pyomo_mersp.modeling.blocks import parts
from pyomo_mersp.modeling.blocks.arguments import checked_size
from pyomo_mersp.modeling.reading.reader import Reading, read_model, selection_blocks
from pyomo_mersp.modeling.reading.supported import active_blocks
from pyomo_mersp.modeling.solvers import run
from pyomo_mersp.modeling.solvers.options import SEARCH, search_settings
from pyomo_mersp.modeling.solvers.pool import Measure, PoolEntry, Subset
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.search.driver.result import SearchResult, Termination


@dataclass(frozen=True)
class SweepEntry:
    """The outcome for one size. Without a solution, what describes one is None."""

    size: int
    status: Termination
    bound: float
    objective: float | None = None
    selected: Subset | dict[str, Subset] | None = None
    entropy: Measure = None
    nodes: int = 0
    seconds: float = field(default=0.0, compare=False)
    message: str = field(default="", repr=False)
    pool: list[PoolEntry] = field(default_factory=list, repr=False)
    variance: Measure = None


def size_sweep(
    model: Any, sizes: Iterable[int], block: Any = None, **options: Any
) -> list[SweepEntry]:
    """Solve the model once for each size, and leave it unchanged.

    Each size replaces the one declared on `block`, which need only be named where there are
    several. All other constraints hold. `options` are those of mersp_bb, and limits apply to
    each size. After Ctrl-C, the sizes not yet solved have the status "interrupted".
    """
    started = time.perf_counter()
    config = SEARCH.configured(options)
    if config.checkpoint is not None:
        raise OptionError("A checkpoint holds one search. Leave checkpoint= out of a sweep.")
    block = _swept_block(model, block)
    wanted = _checked_sizes(sizes, parts.instance_of(block).largest_size)
    reading = read_model(model, free_size_of=block)
    own_starts = reading.warm_starts() if config.warmstart else []

    unsolved = reading.program.sign * math.inf
    entries = {size: SweepEntry(size, "interrupted", unsolved) for size in wanted}
    neighbours: list[Floats] = []

    def entered(result: SearchResult) -> list[SweepEntry]:
        entries[size] = _entry(run.report(reading, result), size, time.perf_counter() - started)
        return [entries[size] for size in wanted]

    with run.keeping_work(entered), search_settings(config) as settings:
        settings = dataclasses.replace(settings, tree_limit=0)
        for size in sorted(entries):
            sized = _with_size(reading, block, size)
            try:
                result = run.search(sized, settings, neighbours + own_starts, started)
                entered(result)
            except KeyboardInterrupt:
                break
            if result.termination == "interrupted":
                break
            if entries[size].pool:
                neighbours = [np.round(result.pool[0].values[reading.program.choice_columns])]
            started = time.perf_counter()
    return [entries[size] for size in wanted]


def _swept_block(model: Any, block: Any) -> Any:
    blocks = selection_blocks(active_blocks(model))
    if block is None and len(blocks) == 1:
        return blocks[0]
    if any(block is candidate for candidate in blocks):
        return block
    if not blocks:
        raise InputError(
            "The model has no active MERSP, MEDP, MESP, TargetVariance or OptimalDesign block."
        )
    names = ", ".join(candidate.name for candidate in blocks)
    raise InputError(
        f"Say whose size to sweep: block= must be one of the model's blocks ({names})."
    )


def _checked_sizes(sizes: Iterable[int], n: int) -> list[int]:
    if not isinstance(sizes, Iterable):
        raise InputError(f"sizes must be a list or range of integers, not {sizes!r}.")
    return [checked_size(size, n) for size in sizes]


def _with_size(reading: Reading, block: Any, size: int) -> Reading:
    selections = list(reading.program.selections)
    index = [id(member) for member in reading.blocks].index(id(block))
    low, high = selections[index].min_size, selections[index].max_size
    if not low <= size <= high:
        reason = f"fixed variables and constraints leave '{block.name}' a size from {low} to {high}"
        return dataclasses.replace(reading, contradiction=reading.contradiction or reason)
    selections[index] = dataclasses.replace(selections[index], min_size=size, max_size=size)
    program = dataclasses.replace(reading.program, selections=tuple(selections))
    return dataclasses.replace(reading, program=program)


def _entry(report: run.Report, size: int, seconds: float) -> SweepEntry:
    of_best = ("objective", "selected", "entropy", "variance") if report.pool else ()
    return SweepEntry(
        size,
        report.termination,
        report.bound,
        nodes=report.nodes,
        seconds=seconds,
        message=report.message,
        pool=report.pool,
        **{name: getattr(report.pool[0], name) for name in of_best},
    )
