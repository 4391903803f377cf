"""From a choice of sites to the best point of the whole program with that choice."""

import numpy as np

from pyomo_mersp.errors import InputError
from pyomo_mersp.numerics.highs import Stopped, SubsolverError
from pyomo_mersp.problem.arrays import Bools, Floats
from pyomo_mersp.problem.conditioning import REGULARISATION_ADVICE, require_accuracy
from pyomo_mersp.problem.program import Solution
from pyomo_mersp.search.explorer import Link
from pyomo_mersp.search.general.cuts import Cut, CutPool
from pyomo_mersp.search.general.lp import LinearProgram, LinearResult
from pyomo_mersp.search.general.mixed_integer import Completed, Rest, solve_linear
from pyomo_mersp.search.general.model import GeneralModel
from pyomo_mersp.search.general.remainder import NonlinearSolver
from pyomo_mersp.search.general.tangents import Tangents

MAX_REMEMBERED = 100_000
MAX_REMEMBERED_VALUES = 5_000_000
UNDEFINED = (
    "Some subset determines a target exactly, so its entropy is infinite, and the model has no "
    f"value there. {REGULARISATION_ADVICE}"
)


class Completer:
    """Values subsets, offers the good ones, and feeds the pool with what the others teach."""

    def __init__(
        self, model: GeneralModel, pool: CutPool, tangents: Tangents, convex: bool
    ) -> None:
        self._model, self._pool, self._tangents = model, pool, tangents
        self.lp = LinearProgram(model, model.rest_rows) if model.has_rest else None
        self.nonlinear = NonlinearSolver(model, convex) if model.program.remainder else None
        # A subset's solution, or else a cutoff that it does not beat.
        self._known: dict[bytes, Solution | float] = {}
        self._capacity = min(MAX_REMEMBERED, 1 + MAX_REMEMBERED_VALUES // model.width)
        self.new_cut: int | None = None  # the pool's index of the last subset's cut
        self.subsets = self.exact_solves = 0

    def entropies(self, subset: Bools) -> Floats:
        blocks = zip(self._model.program.selections, self._model.block_sites, strict=True)
        return np.array([b.instance.value(np.flatnonzero(subset[sites])) for b, sites in blocks])

    def complete(
        self, subset: Bools, link: Link, cutoff: float | None = None, quick: bool = False
    ) -> float:
        """Offer the subset's best point and return its objective, or -inf if it is below `cutoff`.

        With `quick`, a hard rest is not solved to the end, and nothing is proven.
        """
        cutoff = link.cutoff() if cutoff is None else cutoff
        self.new_cut = None
        known, proven = self._known.get(subset.tobytes()), True
        if known is None or (not isinstance(known, Solution) and known > cutoff):
            self.subsets += 1
            try:
                solution, proven = self._solve(subset, link, cutoff, quick)
            except SubsolverError:
                if not quick:
                    raise
                return -np.inf
            known = solution or cutoff
            if len(self._known) >= self._capacity:
                del self._known[next(iter(self._known))]
            if proven:
                self._known[subset.tobytes()] = known
        if isinstance(known, Solution):
            if link.incumbent() < known.objective:
                self._require_accuracy(subset)
            link.offer(known)
        if not proven and not quick:
            raise Stopped
        return known.objective if isinstance(known, Solution) else -np.inf

    def _require_accuracy(self, subset: Bools) -> None:
        model = self._model
        for block, sites in zip(model.program.selections, model.block_sites, strict=True):
            require_accuracy(block.instance, np.flatnonzero(subset[sites]))

    def _solve(
        self, subset: Bools, link: Link, cutoff: float, quick: bool
    ) -> tuple[Solution | None, bool]:
        model, entropies = self._model, self.entropies(subset)
        lower, upper = model.box(subset.astype(np.int64))
        lower[model.entropies] = upper[model.entropies] = entropies
        if not self._allows(lower, upper):
            return None, True
        if self.lp is None:
            return self._solution(Completed(lower), entropies), True
        rest = Rest(
            model.objective,
            lower,
            upper,
            model.integer,
            model.rest_rows,
            cutoff - model.program.constant,
        )
        if np.isfinite(entropies).all():
            relaxed = self._relax(rest, link)
            rest = rest._replace(is_bounded=relaxed.point is not None)
            found = self._by_lp(rest, subset, relaxed) or self._exactly(rest, link, quick)
        else:
            finite = self._with_infinite_entropy(rest)
            found = self._exactly(finite, link, quick) if finite else Completed()
        solution = self._solution(found, entropies)
        # Below the cutoff, the solvers stop before they have the subset's best point.
        return solution if solution and solution.objective > cutoff else None, found.proven

    def _allows(self, lower: Floats, upper: Floats) -> bool:
        """Whether the rows and bounds on x and the entropies alone hold."""
        model, rows = self._model, self._model.selection_rows
        if (lower < model.lower).any() or (upper > model.upper).any():
            return False
        if (lower[model.entropies] == -np.inf).any():
            return False
        activity = _defined(rows.matrix @ lower)
        return bool(((rows.lower <= activity) & (activity <= rows.upper)).all())

    def _by_lp(self, rest: Rest, subset: Bools, result: LinearResult) -> Completed | None:
        """The answer, where the LP relaxation of the rest settles it."""
        if result.cut is None:
            return None
        ceiling = _value(result.cut, subset, rest.lower[self._model.entropies])
        if not result.cut.on_objective:
            return Completed() if ceiling < 0 else None
        ceiling -= self._model.program.constant
        if ceiling <= rest.cutoff:
            return Completed()
        assert result.point is not None
        point = result.point.clip(rest.lower, rest.upper) + 0.0
        closed = ceiling - rest.objective @ point <= 1e-9 + 1e-12 * abs(ceiling)
        if closed and self.nonlinear is None and not (point[rest.integer] % 1).any():
            return Completed(point)
        return None

    def _relax(self, rest: Rest, link: Link) -> LinearResult:
        assert self.lp is not None
        self.lp.move_to(rest.lower, rest.upper)
        result = self.lp.solve(link.should_stop)
        self.new_cut = self._pool.add(result.cut)
        return result

    def _exactly(self, rest: Rest, link: Link, quick: bool) -> Completed:
        self.exact_solves += 1
        if self.nonlinear is None:
            return solve_linear(rest, link.should_stop, quick)
        found = self.nonlinear.solve(rest, link.should_stop)
        if (
            self.lp
            and found.point is not None
            and found.proven
            and rest.rows is self._model.rest_rows
        ):
            planes = self._tangents.valid_everywhere(found.point, least_excess=-1e-3)
            for plane in planes:
                self.lp.add(plane, local=False)
            if planes:
                self._relax(rest, link)
        return found

    def _with_infinite_entropy(self, rest: Rest) -> Rest | None:
        """Drop the rows that an infinite entropy satisfies; None if it violates one."""
        infinite = rest.lower == np.inf
        if any(infinite[side.columns].any() for side in self._tangents.inequalities):
            raise InputError(UNDEFINED)
        shift = _defined(rest.rows.matrix @ np.where(infinite, np.inf, 0.0))
        rows = rest.rows
        if ((shift != 0) & ((shift < rows.lower) | (shift > rows.upper))).any():
            return None
        lower, upper = (np.where(infinite, 0.0, bound) for bound in (rest.lower, rest.upper))
        rest = rest._replace(lower=lower, upper=upper, rows=rows.subset(shift == 0))
        if rest.objective[infinite].any():
            return rest._replace(cutoff=-np.inf)
        return rest

    def _solution(self, found: Completed, entropies: Floats) -> Solution | None:
        if found.point is None:
            return None
        model, point = self._model, found.point.copy()
        point[model.entropies] = entropies
        priced = model.objective != 0
        with np.errstate(invalid="ignore"):
            objective = float(_defined(model.objective[priced] @ point[priced]))
        if objective == -np.inf:
            return None
        objective = np.inf if found.unbounded else objective + model.program.constant
        return Solution(objective, point[: len(model.program.lower)])


def _value(cut: Cut, subset: Bools, entropies: Floats) -> float:
    return cut.constant + float(cut.slopes @ subset + cut.weights @ entropies)


def _defined(values: Floats) -> Floats:
    if np.isnan(values).any():
        raise InputError(UNDEFINED)
    return values
