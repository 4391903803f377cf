"""The working set of a field: relax its members, price all candidates, and let the best join."""

import math

import numpy as np
from scipy.sparse import csr_array, vstack

from pyomo_mersp.bounds.field import FieldFunction, Tangent
from pyomo_mersp.bounds.plane import Plane
from pyomo_mersp.numerics.penalised_box import climb
from pyomo_mersp.numerics.stopping import Stop
from pyomo_mersp.problem.arrays import Floats, Ints, chunks
from pyomo_mersp.problem.modes import Modes
from pyomo_mersp.search.field.rules import Rules

MOST_MEMBERS, FEWEST_ADDED, CONTENDERS, MOST_ROWS = 500, 40, 3000, 200
NEGLIGIBLE = 2e-3  # a member with a smaller x leaves


class Pricing:
    """`members` are free candidates, by falling x. The fixed ones are at 1 beside them."""

    def __init__(self, rules: Rules, modes: Modes, start: Ints, should_stop: Stop) -> None:
        self._rules, self._function, self._should_stop = rules, FieldFunction(modes), should_stop
        self._rows, self._room = rules.block.rows, rules.room(rules.fixed)
        self.members, self._x, self._joining = start, np.ones(len(start)), start[:0]
        self._multipliers = np.zeros(len(self._room))
        self._has_left = np.zeros(len(rules.free), bool)
        self.slack = math.inf  # about how much more rounds may take off the bound

    def next_plane(self, alive: Ints, tolerance: float) -> Plane | None:
        """A plane above the goal on the free candidates `alive`. None if stopped."""
        rules, function, fixed = self._rules, self._function, self._rules.fixed
        self._climb(alive, max(tolerance, min(0.01 * self.slack, 100 * tolerance)))
        members, x = self.members, self._x
        point = np.append(x, np.ones(len(fixed)))
        tangent = function.tangent(point)
        slopes = rules.block.slopes[alive] - (self._multipliers @ self._rows)[alive]
        for chunk in chunks(len(alive), len(point)):
            if self._should_stop():
                return None
            slopes[chunk] += function.slopes(tangent, alive[chunk])
        own = function.slopes(tangent, fixed) + rules.block.slopes[fixed]
        terms = np.concatenate([[tangent.constant], own, self._multipliers * self._room])
        rounding = 1e-13 * (abs(terms).sum() + self._multipliers.sum() * rules.sizes[-1])
        plane = Plane(math.fsum(terms) + rounding, slopes)

        there = slopes[np.searchsorted(alive, members)]
        top = np.sort(slopes)[::-1][: rules.picks[1]]
        top = top[(top > 0) | (np.arange(len(top)) < rules.picks[0])]
        self.slack = float(top.sum() - there @ x + self._multipliers @ abs(self._spare(members, x)))
        order = np.argsort(-x)[: max(MOST_MEMBERS, 3 * round(x.sum()))]
        # Members at 0 still pin the multipliers, so to leave only once rules out cycles.
        stays = (x >= min(NEGLIGIBLE, x.max())) | self._has_left[members]
        order, self._has_left[members[~stays]] = order[stays[order]], True
        self.members, self._x = members[order], x[order]
        excess = slopes - np.average(there, weights=x * (1 - x) + 1e-300)
        excess[np.searchsorted(alive, self.members)] = -np.inf
        self._joining = self._varied(tangent, alive, excess)
        crowds = rules.crowds(self.members, self._x)
        self._rows = csr_array(vstack([self._rows, crowds]))
        self._room = np.append(self._room, np.ones(crowds.shape[0]))
        self.slack += math.inf if crowds.shape[0] else 0.0
        return plane

    def _spare(self, members: Ints, x: Floats) -> Floats:
        return self._room - self._rows[:, members] @ x

    def _climb(self, alive: Ints, tolerance: float) -> None:
        rules, fixed, ones = self._rules, self._rules.fixed, np.ones(len(self._rules.fixed))
        members = np.append(self.members, self._joining)
        x = np.append(self._x, np.zeros(len(self._joining)))
        spare = self._spare(members, x)
        kept = np.isin(members, alive)
        members, x = members[kept], x[kept]
        wanted = max(rules.picks[0] + FEWEST_ADDED - len(members), 0)
        more = np.random.default_rng(0).permutation(np.setdiff1d(alive, members))[:wanted]
        members, x = np.append(members, more), np.append(x, np.zeros(len(more))).clip(0.05, 0.9)
        m, slopes = len(members), rules.block.slopes[members]
        self._function.restrict(np.append(members, fixed), np.append(x, ones))

        def derivatives(x: Floats) -> tuple[Floats, Floats]:
            gradient, curvature = self._function.derivatives(np.append(x, ones))
            return gradient[:m] + slopes, np.ascontiguousarray(curvature[:m, :m])

        # Of the rows that the members can break, those that were tightest are priced.
        rows = self._rows[:, members]
        priced = np.flatnonzero(rows.maximum(0).sum(axis=1) > self._room)
        priced = priced[np.argsort(spare[priced], kind="stable")[:MOST_ROWS]]
        rows = np.vstack([rows[priced].toarray(), np.ones(m), -np.ones(m)])
        limits = np.append(self._room[priced], [rules.picks[1], -rules.picks[0]])
        self._x, multipliers = climb(derivatives, x, rows, limits, tolerance, self._should_stop)
        self.members, self._multipliers = members, np.zeros(len(self._room))
        self._multipliers[priced] = multipliers[:-2]

    def _varied(self, tangent: Tangent, alive: Ints, excess: Floats) -> Ints:
        """The steepest candidates all stand together, so each that joins flattens those like it."""
        steep = np.argsort(-excess)[: max(np.count_nonzero(excess > 0), FEWEST_ADDED)]
        steep = steep[np.isfinite(excess[steep])]
        if len(steep) > CONTENDERS:
            spread = np.geomspace(CONTENDERS / 2, len(steep) - 1, CONTENDERS // 2).astype(int)
            steep = steep[np.union1d(np.arange(CONTENDERS // 2), spread)]
        rows, left, joining = self._function.directions(tangent, alive[steep]), excess[steep], []
        rows /= np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300
        for _ in range(min(max(FEWEST_ADDED, len(self.members) // 2), len(steep))):
            joining.append(j := int(left.argmax()))
            left -= abs(excess[steep[j]]) * (rows @ rows[j]) ** 2
            left[j] = -np.inf
        return alive[steep[joining]]
