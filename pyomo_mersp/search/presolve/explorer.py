"""Searching a presolved program on behalf of the original."""

from collections.abc import Sequence

from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.program import Solution
from pyomo_mersp.search.explorer import Allowance, Explorer, Link, Outcome, Subproblem
from pyomo_mersp.search.presolve.elimination import Presolved


class RestoringExplorer:
    """Gives each solution of the inner explorer its eliminated variables back."""

    def __init__(self, inner: Explorer, presolved: Presolved) -> None:
        self._inner, self._presolved = inner, presolved
        self.name = inner.name
        self.threaded, self.proves_global = inner.threaded, inner.proves_global

    def prepare(self) -> float:
        return self._inner.prepare()

    def start(self, warm_starts: Sequence[Floats], link: Link) -> Subproblem:
        return self._inner.start(warm_starts, _RestoringLink(link, self._presolved))

    def explore(self, subproblem: Subproblem, allowance: Allowance, link: Link) -> Outcome:
        return self._inner.explore(subproblem, allowance, _RestoringLink(link, self._presolved))


class _RestoringLink:
    def __init__(self, outer: Link, presolved: Presolved) -> None:
        self._outer, self._presolved = outer, presolved
        self.cutoff, self.incumbent = outer.cutoff, outer.incumbent
        self.should_stop, self.leave_unproven = outer.should_stop, outer.leave_unproven

    def offer(self, solution: Solution) -> None:
        self._outer.offer(solution._replace(values=self._presolved.restored(solution.values)))
