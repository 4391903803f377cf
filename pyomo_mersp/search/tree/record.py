"""The search tree as it grows, in the search's own terms."""

import math

from pyomo_mersp.search.explorer import INHERITED_BOUND, NodeRecord, Outcome, Status

ROOT = 0


class TreeRecord:
    """Parents come before children, and `counts` adds up to the nodes visited.

    Once `limit` visits are on record, each open node becomes *folded* when its turn comes: it
    counts everything below it, and gets no children.
    """

    def __init__(self, limit: int | None):
        self.limit = math.inf if limit is None else max(limit, 1)  # the root gives root_bound
        self.records = [NodeRecord(-1, None, "open", math.inf, "", -1, -math.inf, math.nan)]
        self.counts = [0]
        self.folded: set[int] = set()
        self.visits_on_record = 0

    def wants_records(self, node: int) -> bool:
        return self.visits_on_record < self.limit and node not in self.folded

    def set_root_bound(self, bound: float) -> None:
        self.records[ROOT] = self.records[ROOT]._replace(bound=bound, bound_name="starting bound")

    def add_slice(self, node: int, outcome: Outcome, order: int, incumbent: float) -> list[int]:
        """Enter a slice below `node`; return the tree node of each unfinished subproblem."""
        if outcome.nodes and outcome.records:
            return self._graft(node, outcome, order)
        if outcome.nodes and node not in self.folded:
            self.folded.add(node)
            self.records[node] = self.records[node]._replace(order=order, incumbent=incumbent)
        self.counts[node] += outcome.nodes
        return [node] * len(outcome.unfinished)

    def add_discard(self, node: int, order: int, incumbent: float) -> None:
        """Enter a visit that found the inherited bound no better than the cutoff."""
        self.counts[node] += 1
        if node not in self.folded:
            record = self.records[node]
            status: Status = "infeasible" if record.bound == -math.inf else "pruned"
            self.records[node] = record._replace(status=status, order=order, incumbent=incumbent)
            self.visits_on_record += 1

    def _graft(self, node: int, outcome: Outcome, order: int) -> list[int]:
        stub = self.records[node]
        places = [node, *range(len(self.records), len(self.records) + len(outcome.records) - 1)]
        top = outcome.records[0]._replace(decision=stub.decision)
        self.records[node] = _placed(top, stub.parent, stub.bound, order)
        below = 0
        for record in outcome.records[1:]:
            parent = places[record.parent]
            visited = int(record.status != "open")
            self.records.append(_placed(record, parent, self.records[parent].bound, order))
            self.counts.append(visited)
            below += visited
        self.counts[node] += outcome.nodes - below
        self.visits_on_record += 1 + below
        return [places[index] for index in outcome.unfinished_records]


def _placed(record: NodeRecord, parent: int, ceiling: float, order: int) -> NodeRecord:
    if not record.bound <= ceiling:
        record = record._replace(bound=ceiling, bound_name=INHERITED_BOUND)
    return record._replace(parent=parent, order=order + record.order if record.order >= 0 else -1)
