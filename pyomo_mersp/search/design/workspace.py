"""One thread's memory for the design search, and the way into and out of it."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_mersp.bounds.plane import Plane
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.conditioning import EPSILON
from pyomo_mersp.problem.design import DesignInstance
from pyomo_mersp.search.core.allocation import ARENA_DOUBLES, aligned, padded
from pyomo_mersp.search.core.costs import CYCLES_PER_SECOND
from pyomo_mersp.search.design.kernel import memory
from pyomo_mersp.search.design.kernel.depth_first import advance

RECORDED_BYTES, MOST_RECORDS, MOST_LEVELS = 4_000_000, 1024, 2000
HEURISTIC_RIDGE = 1e-8  # beside the identity, which is the information of an even design


class Whitened(NamedTuple):
    """A design in parameters for which an even design has the information I. Threads share it."""

    factors: Floats
    starts: np.ndarray
    aims: Floats
    offset: float  # the instance's value, less the kernel's
    error: float  # of a factor, as a share of its length
    anchor: Floats  # a few counts that make M definite, at which a relaxation can start


def whitened(instance: DesignInstance, upper: Floats, size: float, others: int) -> Whitened | None:
    """Each of the `others` gets a factor of zeros. None if every design is singular."""
    from scipy.linalg import lapack

    root, order = instance.root(upper * min(max(size, 1) / max(upper.sum(), 1), 1)), instance.order
    if root is None:
        return None
    prior = np.eye(order * instance.has_prior, order)
    factors = root.whitened(np.vstack([instance.factors, np.zeros((others, order)), prior]))
    starts = instance.owners.searchsorted(np.arange(instance.n))
    starts = np.append(starts, len(instance.owners) + np.arange(others + len(prior) + 1))
    aims = np.zeros((order, 0)) if instance.aims is None else root.whitened(instance.aims.T).T
    usable, anchor = np.flatnonzero(upper[instance.owners]), np.zeros(instance.n + others)
    if len(usable):
        anchor[instance.owners[usable[lapack.dgeqp3(factors[usable].T)[1][:order] - 1]]] = 1
    offset = root.log_determinant() if instance.aims is None else 0.0
    error = 2 * EPSILON * (root.condition() + order)
    return Whitened(_widened(factors), starts, aims, offset, error, anchor)


def _widened(matrix: Floats) -> Floats:
    rows, pitch = len(matrix), padded(matrix.shape[1])
    result = aligned(rows * pitch).reshape(rows, pitch)
    result[:, : matrix.shape[1]] = matrix
    return result


class Workspace:
    """Its arguments speak of the model's variables. The prior's follow them, and stay hidden."""

    def __init__(
        self, design: Whitened, counted: int, rows: sparse.csr_array, limits: Floats, plain: bool
    ) -> None:
        """The first `counted` variables make up the size. Unless `plain`, so do some `rows`."""
        self.design, self.count = design, len(design.anchor)
        n, (width, pitch), (order, targets) = (
            len(design.starts) - 1,
            design.factors.shape,
            design.aims.shape,
        )
        columns = sparse.csc_array(rows)
        columns.resize((len(limits), n))
        aims = np.zeros((pitch, pitch))
        aims[:order, :targets] = design.aims
        problem = memory.Problem(
            design.factors,
            design.starts,
            np.add.reduceat((design.factors**2).sum(axis=1), design.starts[:-1]),
            aims,
            np.zeros(n),
            1.0 * (np.arange(n) < counted),
            columns.indptr.astype(np.int64),
            columns.indices.astype(np.int64),
            columns.data,
            limits.copy(),
        )
        length, width, level = n + 8, width + 8, memory.PRICES * n + len(limits)
        levels = min(max(ARENA_DOUBLES // level, 3), MOST_LEVELS)
        cache = length * min(length, max(ARENA_DOUBLES // length, 2))
        face = min(n, memory.LARGEST_FACE) + 16
        records = min(max(RECORDED_BYTES // n, 1), MOST_RECORDS)
        self.work = work = memory.Work(
            control=np.zeros(1, memory.CONTROL),
            problem=problem,
            listed=memory.Listed(
                *(np.zeros(length, np.int64) for _ in range(3)),
                *(aligned(length) for _ in memory.Listed._fields[3:]),
            ),
            matrices=memory.Matrices(
                weighted=aligned(width * pitch),
                used=aligned(width * pitch),
                system=aligned(pitch * (2 * pitch + 4)),
                aimed=aligned(pitch * pitch),
                factors=aligned(pitch * width),
                whitened=aligned(pitch * width),
                projected=aligned(pitch * width),
                by_factor=aligned(width),
                curvatures=aligned(cache),
            ),
            face=memory.Face(
                np.zeros(face, np.int64),
                aligned(face**2),
                aligned(face),
                *np.zeros((3, len(limits))),
            ),
            heads=np.zeros(levels, memory.HEAD),
            stack=np.zeros((levels, level)),
            design=np.zeros(n),
            records=np.zeros(records, memory.RECORD),
            record_states=np.zeros((records, n), np.int8),
        )
        self.control, work.listed.place[:] = work.control[0], np.arange(length)
        settings = {"variables": n, "order": order, "pitch": pitch, "targets": targets}
        settings |= {"rows": len(limits), "plain": plain, "grouped": len(design.factors) > n}
        settings |= {"levels": levels, "cache_size": cache, "record_room": records, "goal_row": -1}
        for name, setting in settings.items():
            self.control[name] = setting
        self.control["error"] = design.error

    def aim(self, profits: Floats, sizes: tuple[int, int]) -> None:
        self.work.problem.profits[: self.count] = profits
        self.control["homogeneous"] = not profits.any()
        self.control["fewest"], self.control["most"] = sizes

    def part(self, level: int, which: int) -> Floats:
        start, row = which * int(self.control["variables"]), self.work.stack[level]
        return row[start:] if which == memory.PRICES else row[start : start + self.count]

    def load(self, lower: Floats, upper: Floats, x: Floats, prices: Floats | float = 0.0) -> None:
        """Make this the only node, with no bound yet."""
        self.work.stack[0] = 1
        for which, numbers in enumerate((lower, upper, x, prices)):
            self.part(0, which)[:] = numbers
        self.work.heads[0] = 0, -1, -1, 0, 0, 0.0, math.inf, 1.0
        for counter in "top", "nodes", "work", "records", "steps", "fixed", "pruned", "inherited":
            self.control[counter] = 0

    def run(self, task: int, cycles: float) -> bool:
        """Whether the search can go on."""
        self.control["task"] = task
        self.control["ridge"] = HEURISTIC_RIDGE if task == memory.EXCHANGE else 0.0
        return bool(advance(self.work, int(self.control["work"] + max(cycles, 1))))

    def tangent(self, upper: Floats, x: Floats) -> Plane:
        """A plane that touches the instance's value at x, and is above it from 0 to `upper`."""
        self.load(0 * upper, upper, x)
        self.run(memory.PLANE, 0)
        own, slopes = self.work.listed, np.zeros(self.control["variables"])
        slopes[own.variable[: self.control["listed"]]] = own.reduced[: self.control["listed"]]
        terms = np.append(slopes[self.count :], [self.control["intercept"], self.design.offset])
        return Plane(terms.sum() + 16 * EPSILON * abs(terms).sum(), slopes[: self.count])

    @property
    def effort(self) -> float:
        """Nominal seconds since the last load, which is included."""
        return (int(self.control["work"]) + 100 * self.count + 3e5) / CYCLES_PER_SECOND
