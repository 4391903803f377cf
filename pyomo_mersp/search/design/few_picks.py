"""With fewer picks than parameters, a design is searched on the covariance of its readings.

For the rows A and the prior I, that is I + A A'. Its MESP has the design's entropy, and its
TargetVariance the design's variance. Their bounds know that a pick cannot be spread thinly.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_mersp.errors import IllConditionedError
from pyomo_mersp.problem.arrays import Floats, Positions
from pyomo_mersp.problem.conditioning import assess
from pyomo_mersp.problem.design import DesignInstance
from pyomo_mersp.problem.instance import Instance
from pyomo_mersp.problem.program import Program, Solution
from pyomo_mersp.problem.variance import STRENGTH, VarianceInstance, variance_instance
from pyomo_mersp.search.design.model import has_few_picks
from pyomo_mersp.search.explorer import Allowance, Explorer, Link, Outcome, Subproblem

MOST_CANDIDATES = 2000
LEAST_VARIANCE = 1e-8  # beside the prior's, from which the covariance form subtracts


@dataclass(frozen=True, eq=False, kw_only=True)
class _Entropy(Instance):
    design: DesignInstance = field(repr=False)

    def value(self, subset: Positions) -> float:
        return self.design.value(subset)


@dataclass(frozen=True, eq=False, kw_only=True)
class _Variance(VarianceInstance):
    design: DesignInstance = field(repr=False)

    def value(self, subset: Positions) -> float:
        return STRENGTH * (1 + self.design.value(subset) / self.prior)


def in_covariance_form(program: Program) -> Program:
    """The program itself, if none of its designs gains by the change."""
    for index, block in enumerate(program.selections):
        design, column = block.instance, block.entropy_column
        if not (
            isinstance(design, DesignInstance)
            and len(design.factors) == design.n <= MOST_CANDIDATES
            and program.upper[block.columns].max() <= 1
            and (design.aims is None or program.remainder is None)
            and has_few_picks(program, index)
            and (instance := _paired(design)) is not None
        ):
            continue
        blocks = [*program.selections]
        blocks[index] = replace(block, instance=instance)
        program = replace(program, selections=tuple(blocks))
        if isinstance(instance, _Variance):  # the design's column is prior * (ours / STRENGTH - 1)
            own = np.arange(len(program.lower)) == column
            factors, shift = np.where(own, instance.prior / STRENGTH, 1.0), instance.prior * own
            program = replace(
                program,
                objective=program.objective * factors,
                constant=program.constant - float(program.objective @ shift),
                rows=sparse.csr_array(program.rows @ sparse.diags(factors)),
                row_lower=program.row_lower + program.rows @ shift,
                row_upper=program.row_upper + program.rows @ shift,
            )
    return program


def _paired(design: DesignInstance) -> Instance | None:
    """None where a wide prior makes the covariance too ill-conditioned."""
    rows, n = design.factors, design.n
    entropy = _Entropy("MESP", design.labels, np.eye(n) + rows @ rows.T, np.eye(n), design=design)
    try:
        if assess(entropy).regime != "regular":
            return None
        if design.aims is None:
            return entropy
        prior, left = -design.value([]), -design.ceiling
        rows = np.vstack([rows, design.aims.T])
        joint = rows @ rows.T + np.diag(np.arange(len(rows)) < n)
        exact: dict[str, Any] = {"prior": prior, "share_of_all": 1 - left / prior, "design": design}
        built = variance_instance(joint, targets=range(n, len(rows)))
        variance = _Variance(**vars(built) | exact)
        return variance if assess(variance) and left > LEAST_VARIANCE * prior else None
    except IllConditionedError:
        return None


class RevaluingExplorer:
    """Searches the covariance form, and offers its points as points of the `original`."""

    def __init__(self, inner: Explorer, original: Program) -> None:
        self._inner, self._original, self.name = inner, original, inner.name
        self.threaded, self.proves_global = inner.threaded, inner.proves_global

    def prepare(self) -> float:
        return self._inner.prepare()

    def start(self, warm_starts: Sequence[Floats], link: Link) -> Subproblem:
        return self._inner.start(warm_starts, _RevaluingLink(link, self._original))

    def explore(self, subproblem: Subproblem, allowance: Allowance, link: Link) -> Outcome:
        return self._inner.explore(subproblem, allowance, _RevaluingLink(link, self._original))


class _RevaluingLink:
    def __init__(self, outer: Link, program: Program) -> None:
        self._outer, self._program = outer, program
        self.cutoff, self.incumbent = outer.cutoff, outer.incumbent
        self.should_stop, self.leave_unproven = outer.should_stop, outer.leave_unproven

    def offer(self, solution: Solution) -> None:
        program, values = self._program, solution.values.copy()
        others = program.lower < program.upper
        for block in program.selections:
            others[block.columns] = others[block.entropy_column] = False
            if isinstance(block.instance, DesignInstance):
                values[block.entropy_column] = block.instance.value_at(values[block.columns])
        # A ceiling has more slack in the covariance form.
        if others.any() or program.feasibility.violation(values) is None:
            is_finite = np.isfinite(solution.objective)
            objective = program.objective_terms(values).sum() if is_finite else solution.objective
            self._outer.offer(Solution(float(objective), values))
