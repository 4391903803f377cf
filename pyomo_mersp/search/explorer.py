"""What the driver and an explorer say to each other.

The driver holds the open subproblems. It hands one to an explorer for a short slice, and gets
back the part that is still unfinished. Limits, threads, clusters and checkpoints all rest on
this one exchange. Every value is in the maximising sense of `Program`.
"""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, Protocol

from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.program import Solution

OUT, IN, FREE = 0, 1, 2
ANY_SIZE = -1
SIZE_DECISION = -1
INHERITED_BOUND = "inherited bound"

Status = Literal["branched", "pruned", "infeasible", "solved", "open"]


class Subproblem(NamedTuple):
    """The feasible points that agree with `state`, `size` and `ranges`."""

    # OUT, IN or FREE for each position in Program.choice_columns. It may go on with the columns
    # of `naming.other_integers`, and those that it leaves out are FREE.
    state: bytes
    bound: float
    size: int = ANY_SIZE  # the first selection's size, once the search has branched on it
    share: float = 1.0  # estimated part of the whole search
    depth: int = 0
    hint: Any = None  # a picklable warm start, which a checkpoint drops
    # (position, least, most), for integers that have been narrowed and are FREE in `state`
    ranges: tuple[tuple[int, int, int], ...] = ()


class Decision(NamedTuple):
    """x[position] = value, or size = value where position is SIZE_DECISION."""

    position: int
    value: int
    relation: int = 0  # -1 for at most this value, and 1 for at least


class NodeRecord(NamedTuple):
    parent: int  # index into Outcome.records; -1 for the subproblem that was handed out
    decision: Decision | None
    status: Status
    bound: float
    bound_name: str
    order: int  # visits before this one in the slice; -1 for an open node
    incumbent: float
    psi: float  # NaN where no hNLP bound was computed
    fixed_in: tuple[int, ...] = ()  # positions fixed at this node without branching
    fixed_out: tuple[int, ...] = ()


class Allowance(NamedTuple):
    """How much one slice may do."""

    effort: float  # nominal seconds; the compiled search counts work, so that runs repeat
    nodes: int  # at least 1, never exceeded
    record: bool


@dataclass
class Outcome:
    """The result of a slice. Solutions travel through the Link instead.

    With `Allowance.record`, `records` holds every node visited or left open, parents before
    children, and `unfinished[i]` is the node `records[unfinished_records[i]]`. A slice stopped
    before its first node returns its subproblem as unfinished.
    """

    nodes: int = 0
    effort: float = 0.0
    unfinished: list[Subproblem] = field(default_factory=list)
    records: list[NodeRecord] = field(default_factory=list)
    unfinished_records: list[int] = field(default_factory=list)
    counts: dict[str, int] = field(default_factory=dict)  # summed into the run's statistics


class Unproven(NamedTuple):
    """The arguments of `Link.leave_unproven`."""

    bound: float = -math.inf
    reason: str = ""


class Link(Protocol):
    """An explorer's line to the solutions found so far. Safe to call from any thread."""

    def cutoff(self) -> float:
        """Points no better than this may be discarded. It never falls, and starts at -inf."""

    def incumbent(self) -> float:
        """The best objective so far."""

    def offer(self, solution: Solution) -> None:
        """Report a feasible point. Repeats and poor points are harmless."""

    def leave_unproven(self, bound: float, reason: str) -> None:
        """Give up on a part of the search, in which no point is better than `bound`.

        The run goes on, but proves nothing unless the cutoff overtakes that bound. `reason` is a
        clause for the user, such as "HiGHS failed on a subproblem".
        """

    def should_stop(self) -> bool:
        """True once the slice must end. Explorers ask every few milliseconds."""


class Explorer(Protocol):
    """Searches subtrees of one Program. Picklable, and built without heavy work."""

    name: str  # of the search, for the log
    threaded: bool  # whether `explore` may run, and gains from running, on several threads
    proves_global: bool  # False where a nonconvex remainder is only solved locally

    def prepare(self) -> float:
        """Get ready in this process; return the seconds spent on first-use compilation."""

    def start(self, warm_starts: Sequence[Floats], link: Link) -> Subproblem:
        """Offer starting solutions and return the root, with a valid bound even when stopped.

        A warm start has one whole number per position and may be infeasible.
        """

    def explore(self, subproblem: Subproblem, allowance: Allowance, link: Link) -> Outcome:
        """Search below `subproblem`, offering every point that beats the cutoff."""


@dataclass(frozen=True)
class Evaluation:
    """What became of one node.

    The children of a "branched" node cover all its points that beat the cutoff, and the first
    is visited first. Their depth and share are filled in, and their bound is capped at `bound`.
    "open" says that `Link.should_stop` cut the evaluation short: the node will be tried again.
    """

    status: Status
    bound: float = math.inf
    bound_name: str = ""  # a pruned node is counted as "pruned by <bound_name>"
    psi: float = math.nan
    fixed_in: tuple[int, ...] = ()
    fixed_out: tuple[int, ...] = ()
    children: Sequence[tuple[Decision, Subproblem]] = ()
    counts: Mapping[str, int] = field(default_factory=dict)


class _Waiting(NamedTuple):
    subproblem: Subproblem
    parent: int
    decision: Decision | None


class NodeByNode(ABC):
    """Supplies `Explorer.explore`, depth first. Subclasses add `start` and `evaluate`."""

    threaded = False
    proves_global = True
    node_effort = 0.005  # rough seconds a node; not measured, so that runs repeat

    def prepare(self) -> float:
        return 0.0

    @abstractmethod
    def evaluate(self, subproblem: Subproblem, link: Link) -> Evaluation:
        """Bound the subproblem, offer the points found, and branch if it is still undecided."""

    def explore(self, subproblem: Subproblem, allowance: Allowance, link: Link) -> Outcome:
        counts: Counter[str] = Counter()
        outcome = Outcome()
        stack = [_Waiting(subproblem, -1, None)]
        while stack and _may_continue(outcome, allowance) and not link.should_stop():
            node = stack.pop()
            evaluation = self._visit(node.subproblem, link)
            counts.update(evaluation.counts)
            if evaluation.status == "open":
                stack.append(
                    node._replace(subproblem=node.subproblem._replace(bound=evaluation.bound))
                )
                break
            if evaluation.status == "pruned":
                counts[f"pruned by {evaluation.bound_name or 'bound'}"] += 1
            if allowance.record:
                outcome.records.append(_record(node, evaluation, outcome.nodes, link))
            stack.extend(reversed(_children(node.subproblem, evaluation, outcome.nodes)))
            outcome.nodes += 1
            outcome.effort += self.node_effort
        for node in stack:
            outcome.unfinished.append(node.subproblem)
            if allowance.record:
                left_open = Evaluation("open", node.subproblem.bound, INHERITED_BOUND)
                outcome.unfinished_records.append(len(outcome.records))
                outcome.records.append(_record(node, left_open, -1, link))
        outcome.counts = dict(counts)
        return outcome

    def _visit(self, subproblem: Subproblem, link: Link) -> Evaluation:
        if subproblem.bound <= link.cutoff():
            return Evaluation("pruned", subproblem.bound, INHERITED_BOUND)
        evaluation = self.evaluate(subproblem, link)
        if evaluation.status == "infeasible":
            return replace(evaluation, bound=-math.inf)
        if not evaluation.bound <= subproblem.bound:  # also when it is NaN
            evaluation = replace(evaluation, bound=subproblem.bound, bound_name=INHERITED_BOUND)
        if evaluation.status == "branched" and evaluation.bound <= link.cutoff():
            return replace(evaluation, status="pruned")
        return evaluation


def _may_continue(outcome: Outcome, allowance: Allowance) -> bool:
    within_effort = outcome.nodes == 0 or outcome.effort < allowance.effort
    return within_effort and outcome.nodes < allowance.nodes


def _children(parent: Subproblem, evaluation: Evaluation, index: int) -> list[_Waiting]:
    if evaluation.status != "branched":
        return []
    return [
        _Waiting(
            child._replace(
                bound=min(evaluation.bound, child.bound),
                share=parent.share / len(evaluation.children),
                depth=parent.depth + 1,
            ),
            index,
            decision,
        )
        for decision, child in evaluation.children
    ]


def _record(node: _Waiting, evaluation: Evaluation, order: int, link: Link) -> NodeRecord:
    return NodeRecord(
        parent=node.parent,
        decision=node.decision,
        status=evaluation.status,
        bound=evaluation.bound,
        bound_name=evaluation.bound_name,
        order=order,
        incumbent=link.incumbent(),
        psi=evaluation.psi,
        fixed_in=evaluation.fixed_in,
        fixed_out=evaluation.fixed_out,
    )


class _Evaluated(NodeByNode):
    node_effort = 2e-4

    def __init__(self, evaluation: Evaluation) -> None:
        self._evaluation = evaluation

    def evaluate(self, subproblem: Subproblem, link: Link) -> Evaluation:
        return self._evaluation


def single_visit(
    subproblem: Subproblem, evaluation: Evaluation, allowance: Allowance, link: Link
) -> Outcome:
    return _Evaluated(evaluation).explore(subproblem, allowance._replace(nodes=1), link)
