"""One thread's memory for the design search, and the way into it."""

import math

import numpy as np
from scipy import sparse

from pyomo_mersp.bounds.plane import Plane
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.conditioning import EPSILON
from pyomo_mersp.search.core.allocation import ARENA_DOUBLES, aligned
from pyomo_mersp.search.core.costs import CYCLES_PER_SECOND
from pyomo_mersp.search.design.kernel import memory
from pyomo_mersp.search.design.kernel.depth_first import advance
from pyomo_mersp.search.design.kernel.relaxation import ROOT_STEPS
from pyomo_mersp.search.design.model import CountModel
from pyomo_mersp.search.design.whitening import Whitened

RECORDED_BYTES, MOST_RECORDS, MOST_LEVELS = 4_000_000, 1024, 2000
HEURISTIC_RIDGE = 1e-8  # beside the identity, which is the information of an even design


def allocate(design: Whitened, counted: int, rows: sparse.csr_array, limits: Floats) -> memory.Work:
    n, (width, pitch) = len(design.starts) - 1, design.factors.shape
    columns, (order, targets) = sparse.csc_array(rows), design.aims.shape
    columns.resize((len(limits), n))
    length, level, face = n + 8, memory.PRICES * n + len(limits), min(n, memory.LARGEST_FACE) + 16
    sizes = {
        "levels": min(max(ARENA_DOUBLES // level, 3), MOST_LEVELS),
        "cache_size": length * min(length, max(ARENA_DOUBLES // length, 2)),
        "record_room": min(max(RECORDED_BYTES // n, 1), MOST_RECORDS),
    }
    control = np.zeros(1, memory.CONTROL)
    sizes |= {"variables": n, "order": order, "pitch": pitch, "targets": targets}
    for name, size in (sizes | {"rows": len(limits), "grouped": width > n}).items():
        control[name] = size
    control["error"] = design.error
    problem = memory.Problem(
        factors=design.factors,
        starts=design.starts,
        norms=np.add.reduceat((design.factors**2).sum(axis=1), design.starts[:-1]),
        targets=np.pad(design.aims, [(0, pitch - order), (0, pitch - targets)]).copy(),
        factor_shares=np.zeros(width),
        parameter_shares=np.zeros(order + 1),
        profits=np.zeros(n),
        counted=1.0 * (np.arange(n) < counted),
        column_starts=columns.indptr.astype(np.int64),
        entry_rows=columns.indices.astype(np.int64),
        entries=columns.data.astype(float),
        limits=limits,
    )
    listed = memory.Listed(
        *(np.zeros(length, np.int64) for _ in range(3)),
        *(aligned(length) for _ in memory.Listed._fields[3:]),
    )
    listed.place[:] = np.arange(length)
    matrices = memory.Matrices(
        system=aligned(pitch * (2 * pitch + 4)),
        aimed=aligned(pitch * pitch),
        curvatures=aligned(sizes["cache_size"]),
        **{name: aligned(width + 8) for name in ("shares", "by_factor")},
        **{
            name: aligned(pitch * (width + 8))
            for name in ("weighted", "used", "factors", "whitened", "projected")
        },
    )
    by_row = np.zeros((3, len(limits)))
    return memory.Work(
        control,
        problem,
        listed,
        matrices,
        memory.Face(np.zeros(face, np.int64), aligned(face**2), aligned(face), *by_row),
        heads=np.zeros(sizes["levels"], memory.HEAD),
        stack=np.zeros((sizes["levels"], level)),
        design=np.zeros(n),
        records=np.zeros(sizes["record_room"], memory.RECORD),
        record_states=np.zeros((sizes["record_room"], n), np.int8),
    )


class Workspace:
    """Its arguments speak of the model's variables. The prior's follow them, and stay hidden."""

    def __init__(self, design: Whitened, model: CountModel) -> None:
        self.design, self.count = design, len(model.lower)
        (fewest, most), counted = model.sizes, np.arange(self.count) < model.counted
        plain = (
            counted.all() and not len(model.limits) and (fewest == most or not model.slopes.any())
        )
        # Steps under rows see the size as rows too.
        binds = np.array([most < counted @ model.upper, fewest > counted @ model.lower]) & (
            not plain
        )
        rows = sparse.vstack([sparse.csr_array(np.outer([1.0, -1.0], counted)[binds]), model.rows])
        limits = np.append(np.array([most, -fewest])[binds], model.limits)
        self.work = allocate(design, model.counted, rows, limits)
        control = self.control = self.work.control[0]
        control["plain"], control["fewest"], control["most"] = plain, fewest, most
        control["goal_row"] = len(limits) - 1 if model.has_goal_row else -1
        control["by_gains"] = model.has_few_picks and not control["targets"]
        control["grouped"] |= len(model.parts) > 1
        self.aim(model)

    def aim(self, model: CountModel) -> None:
        """Take the objective of this model, which is otherwise the same."""
        self.model, problem, design = model, self.work.problem, self.design
        problem.profits[: self.count] = model.slopes
        problem.factor_shares[:] = model.shares[design.part_of_factor]
        problem.parameter_shares[:-1] = model.shares[design.part_of_parameter]
        self.control["homogeneous"] = not model.slopes.any()
        self.control["total_share"] = problem.parameter_shares.sum()
        self._offset = float(model.shares @ design.offsets)
        self.shift = 0.0 if model.has_goal_row else self._offset  # from a bound to a level

    def set_cutoff(self, cutoff: float) -> None:
        model, control = self.model, self.control
        level, floor = model.level_to_beat(cutoff) - self.shift, model.floor - self._offset
        control["cutoff"], control["threshold"] = level, max(level, floor)
        if model.has_goal_row:
            loosest, control["threshold"] = model.goal_row_reach, floor
            self.work.problem.limits[-1] = min(1e-14 * loosest - level, loosest)

    def part(self, level: int, which: int) -> Floats:
        start, row = which * int(self.control["variables"]), self.work.stack[level]
        return row[start:] if which == memory.PRICES else row[start : start + self.count]

    def load(
        self, lower: Floats, upper: Floats, x: Floats, prices: Floats | float = 0.0, steps: int = 0
    ) -> None:
        """Make this the only node, with no bound yet. Earlier slices took `steps` on it."""
        self.work.stack[0] = 1
        for which, numbers in enumerate((lower, upper, x, prices)):
            self.part(0, which)[:] = numbers
        self.work.heads[0] = 0, steps, -1, -1, 0, 0.0, math.inf, 1.0
        for counter in "top", "nodes", "work", "records", "steps", "fixed", "pruned", "inherited":
            self.control[counter] = 0

    def run(self, task: int, cycles: float) -> bool:
        """Whether the search can go on."""
        self.control["task"] = task
        self.control["ridge"] = HEURISTIC_RIDGE if task == memory.EXCHANGE else 0.0
        return bool(advance(self.work, int(self.control["work"] + max(cycles, 1))))

    def proves(self, x: Floats, cutoff: float) -> bool:
        """Whether the plane at x, with no Newton step, leaves nothing above the cutoff."""
        self.load(self.model.lower, self.model.upper, x, steps=ROOT_STEPS)
        self.set_cutoff(cutoff)
        self.control["node_limit"] = 1
        self.run(memory.SEARCH, 0)
        return bool(self.control["top"] < 0)

    def tangent(self, x: Floats) -> Plane:
        """A plane that touches the criterion at x, and is nowhere below it."""
        self.load(self.model.lower, self.model.upper, x)
        self.run(memory.PLANE, 0)
        own, slopes = self.work.listed, np.zeros(self.control["variables"])
        slopes[own.variable[: self.control["listed"]]] = own.reduced[: self.control["listed"]]
        terms = np.append(slopes[self.count :], [self.control["intercept"], self._offset])
        return Plane(terms.sum() + 16 * EPSILON * abs(terms).sum(), slopes[: self.count])

    @property
    def effort(self) -> float:
        """Nominal seconds since the last load, which is included."""
        return (int(self.control["work"]) + 100 * self.count + 3e5) / CYCLES_PER_SECOND
