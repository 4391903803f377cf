"""One search of a model that has been read, with its outcome in the user's terms."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pyomo_mersp.modeling.blocks import parts
from pyomo_mersp.modeling.blocks.advice import advised, advising
from pyomo_mersp.modeling.reading.reader import Reading
from pyomo_mersp.modeling.solvers.pool import PoolEntry, pool_entries
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.program import Program
from pyomo_mersp.search.driver.log import write_lines
from pyomo_mersp.search.driver.result import SearchResult, Termination
from pyomo_mersp.search.settings import Settings

if TYPE_CHECKING:
    import networkx as nx

LOADING_SECONDS = 5e-6  # of the time limit, kept back for giving each variable its value


@dataclass(frozen=True)
class Report:
    """Objectives and the bound are in the sense of the user's objective."""

    termination: Termination
    message: str
    pool: list[PoolEntry]
    bound: float
    nodes: int
    statistics: dict[str, float]
    tree: "nx.DiGraph"

    @property
    def objective(self) -> float | None:
        return self.pool[0].objective if self.pool else None


def search(
    reading: Reading, settings: Settings, warm_starts: Sequence[Floats], started: float
) -> SearchResult:
    """The time since `started`, a time.perf_counter(), counts towards the time limit."""
    for block in reading.blocks if settings.method == "hnlp" else ():
        parts.require_entropy(block, "method='hnlp'")
    if reading.contradiction is not None:
        return _infeasible(reading.program, reading.contradiction, settings)
    from pyomo_mersp.search.solve import solve

    started -= LOADING_SECONDS * len(reading.variables)
    with advising(_has_wide_prior(reading)):
        return solve(reading.program, settings.since(started), warm_starts)


def _has_wide_prior(reading: Reading) -> bool:
    return all(block._entropy_of.has_wide_prior for block in reading.blocks)


@contextmanager
def keeping_work(results_of: Callable[[SearchResult], Any]) -> Iterator[None]:
    """Give an error that ends a search the outcome so far, as its `results`."""
    try:
        yield
    except Exception as error:
        if (result := vars(error).pop("search_result", None)) is not None:
            vars(error)["results"] = results_of(result)
            if result.pool and hasattr(error, "add_note"):
                error.add_note("The best solution so far is in this error's attribute `results`.")
        raise


def report(reading: Reading, result: SearchResult) -> Report:
    program = reading.program
    unbounded = result.termination == "unbounded"
    message = _unbounded_message(program, result) if unbounded else result.message
    return Report(
        termination=result.termination,
        message=advised(message, _has_wide_prior(reading)),
        pool=pool_entries(reading, () if unbounded else result.pool),
        bound=float(program.sign * result.bound) + 0.0,
        nodes=result.nodes,
        statistics=result.statistics,
        tree=result.tree,
    )


def _infeasible(program: Program, contradiction: str, settings: Settings) -> SearchResult:
    from pyomo_mersp.search.tree.graph import empty_graph

    message = f"The model is infeasible: {contradiction}."
    write_lines(settings.log_streams, message)
    worst = -program.sign * math.inf
    tree = empty_graph(program)
    tree.graph.update(
        termination="infeasible", total_nodes=0, incumbent=worst, bound=worst, progress=()
    )
    statistics = {"root_bound": worst, "resumed_nodes": 0, "compilation_seconds": 0.0}
    return SearchResult("infeasible", message, (), -math.inf, 0, 0.0, statistics, tree)


def _unbounded_message(program: Program, result: SearchResult) -> str:
    if not result.pool:
        return result.message
    point = result.pool[0]
    for selection in program.selections:
        chosen = np.flatnonzero(point.values[selection.columns] > 0.5)
        if selection.instance.value(chosen) == math.inf:
            effect = selection.instance.criterion.unbounded_subset
            return (
                f"The model is unbounded: in '{selection.name}', the subset "
                f"{selection.labels(point.values)} {effect}, so its entropy is infinite. "
                "Add a nugget to the diagonal, or shrink the estimate (Ledoit-Wolf)."
            )
    subsets = ", ".join(
        f"{selection.labels(point.values)} in '{selection.name}'"
        for selection in program.selections
    )
    return (
        f"The model is unbounded: with the subset {subsets}, the other variables can improve "
        "the objective without limit. Give them bounds."
    )
