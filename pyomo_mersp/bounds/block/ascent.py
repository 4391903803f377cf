"""The compiled iteration: the mixture climbs, while psi and D move so as to lower the function.

Every iterate bounds each subset by a constant plus its patterns' scores. So does a running mean of
iterates, which is often lower than any of them.
"""

import math

from pyomo_mersp.bounds.block import mixture
from pyomo_mersp.bounds.block.function import evaluate, write_coupling
from pyomo_mersp.bounds.block.memory import Work
from pyomo_mersp.bounds.block.minorant import raise_minorant, recall_importance, weigh_importance
from pyomo_mersp.bounds.block.scores import choose, score_patterns
from pyomo_mersp.bounds.rank.ascent import charge_rows, review
from pyomo_mersp.bounds.rank.memory import LINEAR, POINT, PRICED, vector
from pyomo_mersp.numerics.jit.compilation import entry_point, kernel
from pyomo_mersp.numerics.jit.simd import LANES, load, store
from pyomo_mersp.numerics.jit.vectors import copy_padded

SIZE_STRICTNESS = 0.2  # beside that of a row
NEWEST_SHARE = 0.4  # in the running mean


@entry_point("the block bound")
def ascend(work: Work, evaluations: int) -> int:
    """Go on until `control.done` or so many evaluations in all. Returns 0 after a failure."""
    control = work.control
    while control.evaluations < evaluations and not control.done:
        if control.evaluations == 0:
            mixture.read_samples(work)
            recall_importance(work)
        else:
            write_coupling(work)
            goal = mixture.propose_weights(work)
            weigh_importance(work, goal)
            mixture.move_towards(work, goal)
            control.psi += control.pace * control.psi_pace * control.psi_step
        mixture.write_point(work)
        if not (raise_minorant(work) and _bound(work)):
            return 0
    mixture.write_samples(work)
    return 1


@kernel
def _bound(work: Work) -> bool:
    control, m, priced = work.control, work.control.m, vector(work, PRICED)
    constant, price, picks = evaluate(work), work.multipliers[control.rows], 0.0
    for j in range(m):
        priced[j] = vector(work, LINEAR)[j] - price
        picks += vector(work, POINT)[j]
    constant = charge_rows(work, constant + price * control.size)
    if not abs(constant) < math.inf:
        return False
    control.violation = max(control.violation, SIZE_STRICTNESS * abs(picks - control.size))
    control.primal = constant
    for c in range(control.clusters):
        score_patterns(work, c)
        control.primal += mixture.mean_score(work, c)
    latest = choose(work, work.scores, constant, True)
    control.bound = min(control.bound, latest)
    count, share = work.places[control.clusters], NEWEST_SHARE
    means = work.scores + count
    if control.evaluations == 0:
        copy_padded(count, work.scores, means)
        control.intercept = constant
    elif not control.bound <= control.target:
        for j in range(0, count, LANES):
            store(means, j, share * load(work.scores, j) + (1 - share) * load(means, j))
        control.intercept = share * constant + (1 - share) * control.intercept
        control.bound = min(control.bound, choose(work, means, control.intercept, False))
    review(work, latest)
    return True
