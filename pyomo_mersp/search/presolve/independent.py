"""Solving, once, the parts of a model that share no row with an `x` or an entropy."""

import time
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pyomo_mersp.problem.arrays import Bools, Floats
from pyomo_mersp.problem.program import Program

LONGEST_SOLVE = 1.0  # seconds; a harder part stays in the model, where limits can stop it


def linked_columns(program: Program, among: Bools, seeds: Bools) -> Bools:
    """Those of the columns `among` that a chain of rows on such columns connects with a seed."""
    links = sparse.csr_array(abs(program.rows) @ sparse.diags(among * 1.0))
    links.eliminate_zeros()
    graph = sparse.bmat([[sparse.eye(len(among)), links.T], [links, None]])
    labels = connected_components(graph, directed=False)[1][: len(among)]
    return among & np.isin(labels, labels[seeds])


def best_point(program: Program, columns: Bools) -> Floats | None:
    """Proven optimal values for these independent columns, if that is quickly had."""
    from pyomo_mersp.numerics.highs import Stopped
    from pyomo_mersp.numerics.linear_programs import LpGoal
    from pyomo_mersp.search.rest.branching import Rest
    from pyomo_mersp.search.rest.mixed_integer import LinearSolver
    from pyomo_mersp.search.rest.model import GeneralModel

    held = np.zeros(len(columns)).clip(program.lower, program.upper)
    part = replace(
        program.with_rows(np.flatnonzero(abs(program.rows) @ columns)),
        selections=tuple(
            replace(s, min_size=0, max_size=s.instance.largest_size) for s in program.selections
        ),
        lower=np.where(columns, program.lower, held),
        upper=np.where(columns, program.upper, held),
        objective=program.objective * columns,
        remainder=None,
    )
    model, deadline = GeneralModel(part), time.monotonic() + LONGEST_SOLVE
    linear = model.linear(model.rest_rows)._replace(lower=part.lower, upper=part.upper)
    rest = Rest(linear, LpGoal(), model.tidied)
    try:
        found = LinearSolver().solve(rest, lambda: time.monotonic() > deadline)
    except Stopped:
        return None
    return found.point if found.unsettled == -np.inf and not found.unbounded else None
