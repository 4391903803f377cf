"""The open subproblems, and the order in which they are searched."""

import bisect
import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from pyomo_mersp.search.explorer import Subproblem


class OpenNode(NamedTuple):
    subproblem: Subproblem
    tree_node: int  # its own node in the tree record, or the folded ancestor that counts it


def frontier_capacity(positions: int) -> int:
    """Fewer subproblems for larger programs, whose states and hints take more memory."""
    return min(max(2_000_000 // max(positions, 1), 1000), 10_000)


class Frontier:
    """Best bound first, so that the bound falls; over capacity, newest first.

    Newest first is depth first, so the excess stays within depth times branching factor.
    """

    def __init__(self, capacity: int):
        self.capacity = capacity
        self._tickets = itertools.count()
        self._by_ticket: dict[int, OpenNode] = {}  # oldest first
        self._by_bound: list[tuple[float, int]] = []  # weakest first

    def __len__(self) -> int:
        return len(self._by_ticket)

    def __iter__(self) -> Iterator[OpenNode]:
        return iter(self._by_ticket.values())

    @property
    def bound(self) -> float:
        return self._by_bound[-1][0] if self._by_bound else -math.inf

    def extend(self, nodes: Iterable[OpenNode]) -> None:
        for node in nodes:
            ticket = next(self._tickets)
            self._by_ticket[ticket] = node
            bisect.insort(self._by_bound, (node.subproblem.bound, ticket))

    def pop(self) -> OpenNode:
        if len(self) <= self.capacity:
            return self._by_ticket.pop(self._by_bound.pop()[1])
        ticket, node = self._by_ticket.popitem()
        del self._by_bound[bisect.bisect_left(self._by_bound, (node.subproblem.bound, ticket))]
        return node

    def clear(self) -> None:
        self._by_ticket.clear()
        self._by_bound.clear()
