"""The explorer for a field. It bounds and fixes at the root, and hands the survivors on."""

import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from threading import Lock
from typing import Any

import numpy as np

from pyomo_mersp.problem.arrays import Floats, Ints
from pyomo_mersp.problem.field import FieldInstance
from pyomo_mersp.problem.validation import mesp_instance
from pyomo_mersp.search.explorer import (
    OUT,
    SIZE_DECISION,
    Allowance,
    Evaluation,
    Link,
    Outcome,
    Subproblem,
    single_visit,
)
from pyomo_mersp.search.field.root import Root
from pyomo_mersp.search.field.rules import Rules
from pyomo_mersp.search.settings import Settings
from pyomo_mersp.search.single_block.explorer import SingleBlockExplorer
from pyomo_mersp.search.single_block.model import SingleBlock

MOST_SURVIVORS, MOST_SPACED = 2000, 600  # the dense search has a row for each close pair


class FieldExplorer:
    name = "field"
    threaded = True
    proves_global = True

    def __init__(
        self,
        block: SingleBlock,
        instance: FieldInstance,
        settings: Settings,
        kept: Ints | None = None,
    ) -> None:
        self._block, self._instance, self._settings = block, instance, settings
        self._kept = np.arange(0) if kept is None else kept  # the candidates of the inner search
        self._inner: SingleBlockExplorer | None = None
        self._steps: Iterator[Subproblem] = iter(())
        self._lock = Lock()
        if not block.weight:
            instance.refuse_if_huge(f"an objective without its {instance.criterion.member}")

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._block, self._instance, self._settings, self._kept)

    @cached_property
    def _rules(self) -> Rules:
        return Rules(self._block, self._instance)

    def prepare(self) -> float:
        stand_in = replace(mesp_instance(np.eye(1)), kind=self._instance.kind)
        block = self._rules.restricted(np.arange(1), stand_in)
        return SingleBlockExplorer(block, self._settings).prepare()

    def start(self, warm_starts: Sequence[Floats], link: Link) -> Subproblem:
        self._steps = self._root_steps(warm_starts, link)
        root = next(self._steps)
        # An executor's copies of this explorer could not go on with the steps.
        root = [root, *self._steps][-1] if self._settings.executor else root
        # Fixing may have left out the incumbent, which a bound must still cover.
        return root._replace(bound=max(root.bound, min(link.incumbent(), link.cutoff())))

    def explore(self, subproblem: Subproblem, allowance: Allowance, link: Link) -> Outcome:
        with self._lock:
            if subproblem.depth == 0 and (root := next(self._steps, None)) is not None:
                root = root._replace(bound=min(root.bound, subproblem.bound))
                return single_visit(root, Evaluation("open", root.bound), allowance, link)
            if reason := self._hand_over(subproblem):
                link.leave_unproven(subproblem.bound, reason)
                return single_visit(subproblem, Evaluation("solved"), allowance, link)
            inner, kept = self._inner, self._kept
        assert inner is not None
        key, hint = subproblem.hint or (None, None)
        state = np.frombuffer(subproblem.state, np.int8)[kept].tobytes()
        part = subproblem._replace(state=state, hint=hint if key == zlib.crc32(kept.data) else None)
        outcome = inner.explore(part, allowance, link)
        outcome.unfinished = [self._widened(node, kept) for node in outcome.unfinished]
        outcome.records = [_renumbered(record, kept.item) for record in outcome.records]
        return outcome

    def _root_steps(self, warm_starts: Sequence[Floats], link: Link) -> Iterator[Subproblem]:
        """The root, again after each step. The last one starts the dense search, if it can."""
        root, block = Root(self._rules, link), self._block
        yield from (root.subproblem() for _ in root.steps(warm_starts))
        yield (last := root.subproblem())
        if link.should_stop() or self._hand_over(last):
            return
        assert self._inner is not None
        first = self._inner.start([np.asarray(x)[self._kept] for x in warm_starts], link)
        ceiling = block.weight and block.weight * self._part.instance.ceiling
        ceiling += block.constant + self._part.profits.clip(0).sum()
        yield self._widened(first._replace(bound=min(first.bound, last.bound, ceiling)), self._kept)

    def _hand_over(self, node: Subproblem) -> str | None:
        """Have an inner search that covers the node's candidates, or say why there is none."""
        alive = np.flatnonzero(np.frombuffer(node.state, np.int8) != OUT)
        instance, kept = self._instance, np.union1d(alive, self._kept)
        if self._inner is not None and len(kept) == len(self._kept):
            return None
        most = MOST_SPACED if instance.spacing else MOST_SURVIVORS
        if not instance.fits_a_matrix and len(kept) > most:
            return f"{len(kept):,} candidates survive the bound, and a proof takes at most {most:,}"
        if self._inner is not None and instance.fits_a_matrix:  # once more, and for good
            kept = np.union1d(self._rules.fixed, np.flatnonzero(self._rules.free))
        kept = kept if len(kept) else np.arange(1)
        self._part = self._rules.restricted(kept, instance.checked_among(kept))
        self._inner, self._kept = SingleBlockExplorer(self._part, self._settings), kept
        return None

    def _widened(self, node: Subproblem, kept: Ints) -> Subproblem:
        state = np.full(self._instance.n, OUT, np.int8)
        state[kept] = np.frombuffer(node.state, np.int8)
        hint = None if node.hint is None else (zlib.crc32(kept.data), node.hint)
        return node._replace(state=state.tobytes(), hint=hint)


def _renumbered(record: Any, position: Callable[[int], int]) -> Any:
    decision = record.decision
    if decision is not None and decision.position != SIZE_DECISION:
        decision = decision._replace(position=position(decision.position))
    fixed = {
        name: tuple(map(position, getattr(record, name))) for name in ("fixed_in", "fixed_out")
    }
    return record._replace(decision=decision, **fixed)
