"""What a search hands back."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from pyomo_mersp.problem.program import Solution

if TYPE_CHECKING:
    import networkx as nx

Termination = Literal[
    "optimal",
    "locally_optimal",
    "infeasible",
    "locally_infeasible",
    "unbounded",
    "unproven",
    "time_limit",
    "node_limit",
    "interrupted",
    "error",
]


@dataclass(frozen=True)
class SearchResult:
    """`pool` and `bound` are in the maximising sense; `tree` is in the user's."""

    termination: Termination
    message: str
    pool: tuple[Solution, ...]  # best first; when unbounded, the one point that shows it
    bound: float
    nodes: int
    seconds: float
    statistics: dict[str, float]
    tree: "nx.DiGraph"
