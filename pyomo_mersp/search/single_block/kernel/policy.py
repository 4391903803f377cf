"""Choosing how to treat a node from what each choice has cost so far.

Nodes are classed by their picks, their drops and their *pressure*: the loss that the inherited
relaxed point suggests, over the loss that the node can afford. Each class keeps the mean cost of
the whole subtree after a plain branching and after a relaxation. A node takes the cheaper of the
two, or enumeration if that is cheaper still. The runner-up gets a small share, to stay informed.
"""

import math

from pyomo_mersp.numerics.jit.compilation import inlined, kernel
from pyomo_mersp.numerics.jit.simd import LANES, load, splat, total, where, within
from pyomo_mersp.search.core.costs import (
    FEW_PICKS,
    MANY_VARIABLES,
    MAX_ENUMERATION_COST,
    enumeration_cost,
)
from pyomo_mersp.search.core.memory import (
    FIRST_DIAGONAL,
    MAX_RELAXED,
    POINT,
    SECOND_DIAGONAL,
    Frame,
    Record,
    Work,
    vector,
)

BRANCH, RELAX, ENUMERATE, ADAPTIVE = range(4)
SIZE_CLASSES, PRESSURE_CLASSES = 32, 10
ACTIONS = 3
EXPERIENCE_SIZE = SIZE_CLASSES * SIZE_CLASSES * PRESSURE_CLASSES * ACTIONS
SHARE_FOR_RIVAL = 0.03
# In relaxations: an enumeration below the first cost is always taken, and a subtree above the
# second is always relaxed, as that then costs nothing to speak of.
CHEAP_ENUMERATION, LARGE_SUBTREE = 2, 15


@kernel
def choose(work: Work, frame: Frame) -> int:
    control, m, picks = work.control, frame.head.m, frame.head.picks
    can_relax = (control.ordered != 0 or control.single != 0) and m <= MAX_RELAXED
    enumerating = enumeration_cost(m, picks, control.invertible != 0)
    can_enumerate = enumerating < MAX_ENUMERATION_COST
    if control.action != ADAPTIVE:
        possible = can_relax if control.action == RELAX else can_enumerate
        return control.action if possible else BRANCH
    can_relax = can_relax and (picks > FEW_PICKS or m <= MANY_VARIABLES)
    one_relaxation = 2000 + m * m * (10 + m // 2)
    if can_enumerate and (enumerating < CHEAP_ENUMERATION * one_relaxation or not can_relax):
        return ENUMERATE
    if not can_relax:
        return BRANCH

    cell = _size_class(picks) * SIZE_CLASSES + _size_class(m - picks)
    slots = (cell * PRESSURE_CLASSES + _pressure_class(work, frame)) * ACTIONS
    past = work.experience + slots
    branching, relaxing = _mean(past[BRANCH], math.inf), _mean(past[RELAX], 0.0)
    contested = relaxing < LARGE_SUBTREE * one_relaxation
    action, rival = (BRANCH, RELAX) if contested and branching < relaxing else (RELAX, BRANCH)
    expected = branching if action == BRANCH else relaxing
    if can_enumerate and enumerating * _mean(past[ENUMERATE], 1.0) < expected:
        action, rival, contested = ENUMERATE, action, True
    if contested and past[rival].cost + expected < SHARE_FOR_RIVAL * past[action].cost:
        action = rival

    trial = work.trials[control.trials]
    trial.slot, trial.top, trial.started = slots + action, control.top, control.work
    trial.weight = enumerating if action == ENUMERATE else 1.0
    control.trials += 1
    return action


@inlined
def _mean(past: Record, unknown: float) -> float:
    return past.cost / past.weight if past.weight > 0 else unknown


@inlined
def learn(work: Work) -> None:
    """The top frame is finished: book the cost of the choices that were made in it."""
    control = work.control
    while control.trials > 0 and work.trials[control.trials - 1].top >= control.top:
        control.trials -= 1
        trial = work.trials[control.trials]
        past = work.experience[trial.slot]
        past.cost += control.work - trial.started
        past.weight += trial.weight


@inlined
def _size_class(count: int) -> int:
    return count if count < 8 else min(SIZE_CLASSES - 1, 8 + int(3 * math.log2(count / 8)))


@inlined
def _pressure_class(work: Work, frame: Frame) -> int:
    if work.control.single or work.control.has_linear:
        return 0
    loss, mass = splat(0.0), splat(1e-9)
    for j in range(0, frame.head.m, LANES):
        one, two = load(vector(frame, FIRST_DIAGONAL), j), load(vector(frame, SECOND_DIAGONAL), j)
        weight = load(vector(frame, POINT), j) + 0.05
        loss += where(within(j, frame.head.m), weight * (two - one) / (two + one), 0.0)
        mass += where(within(j, frame.head.m), weight, 0.0)
    slack = frame.head.base - work.control.threshold
    pressure = 2 * frame.head.picks * total(loss) / (total(mass) * slack)
    return int(min(4 * math.log2(pressure), PRESSURE_CLASSES - 1.0)) if pressure > 1 else 0
