"""Good subsets of a field: a greedy one, and then the tabu search on shortlists."""

import math
from contextlib import suppress

import numpy as np

from pyomo_mersp.errors import IllConditionedError
from pyomo_mersp.problem.arrays import Floats, Ints, chunks
from pyomo_mersp.problem.modes import Modes
from pyomo_mersp.search.explorer import Link
from pyomo_mersp.search.field.rules import MOST_PICKS, Rules
from pyomo_mersp.search.single_block.goal import offer
from pyomo_mersp.search.single_block.heuristic import Heuristic
from pyomo_mersp.search.single_block.model import SingleBlock

GREEDY_ENTRIES, SWAP_ENTRIES = 30_000, 2_000_000  # candidates times picks, in one step
SHORTLIST, CROSS_ENTRIES = 600, 20_000_000  # fewer, where each must be held against many targets
TABU_EFFORT = 0.15


class Subsets:
    """`chosen` is the best feasible subset, or the last attempt at one. The relaxation uses the
    `favoured`."""

    def __init__(self, rules: Rules, link: Link) -> None:
        self._rules, self._instance, self._link = rules, rules.instance, link
        self._random = np.random.default_rng(0)
        self.chosen = self.favoured = rules.fixed
        self._objective = -math.inf  # of `chosen`; a resumed search may know better
        self._swaps: Ints | None = None

    def offer(self, subset: Ints) -> None:
        subset = np.sort(subset)
        is_allowed = np.array_equal(subset[~self._rules.free[subset]], self._rules.fixed)
        if is_allowed and len(subset) in self._rules.sizes and 0 < len(subset) <= MOST_PICKS:
            # Whether a matrix can be trusted is for the search of the whole to say.
            with suppress(IllConditionedError):
                part = self._rules.restricted(subset, self._instance.among(subset))
                self._pass_on(part, subset, np.arange(len(subset)))

    def build(self, modes: Modes | None) -> None:
        """Each pick is the best of a sample. Without modes or time, it is any that is allowed."""
        rules, chosen = self._rules, self._rules.fixed
        while len(chosen) < min(rules.sizes[-1], MOST_PICKS):
            is_enough = len(chosen) >= max(rules.sizes[0], 1) and (rules.room(chosen) >= 0).all()
            allowed, gains = np.flatnonzero(rules.allowed(chosen)), np.zeros(1)
            count = max(GREEDY_ENTRIES // (len(chosen) + 10), 100)
            sample = self._random.choice(allowed, min(count, len(allowed)), replace=False)
            if len(sample) and modes and not self._link.should_stop():
                gains = _gains(modes, chosen, sample)[:, 0] + rules.block.slopes[sample]
            if not len(sample) or (is_enough and not gains.max() > 0):
                break
            chosen = np.append(chosen, sample[gains.argmax()])
        if len(chosen) >= MOST_PICKS < rules.sizes[-1]:
            self._instance.refuse_if_huge(f"choosing more than {MOST_PICKS:,} of them")
        if self._objective == -math.inf:
            self.chosen = chosen
        self.offer(chosen)

    def improve(self, modes: Modes, ranked: Ints) -> bool:
        """One shortlist: the best swaps, the `favoured`, and some others of the `ranked`, which
        are the candidates that are still free, best first."""
        instance, chosen, before = self._instance, self.chosen, self._link.incumbent()
        reads = len(instance.targets) if instance.is_variance and instance.factors is None else 1
        length = max(min(SHORTLIST, CROSS_ENTRIES // reads), 2 * len(chosen))
        if self._swaps is None:
            most = SWAP_ENTRIES // (len(chosen) + 1)
            others = self._random.permutation(ranked[most // 2 :])[: most // 2]
            self._swaps = self._best_swaps(modes, np.append(ranked[: most // 2], others), length)
        # Random picks lean towards the top, but reach all the way down.
        leaning = ranked[(len(ranked) ** self._random.uniform(size=length) - 1).astype(int)]
        lists = self._swaps, self.favoured, leaning, self._random.permutation(ranked)[:length]
        turns = np.concatenate(
            [np.arange(len(s)) * k for s, k in zip(lists, (1, 1, 3, 3), strict=True)]
        )
        merged = np.append(chosen, np.concatenate(lists)[np.argsort(turns, kind="stable")])
        kept = np.sort(merged[np.sort(np.unique(merged, return_index=True)[1])[:length]])
        with suppress(IllConditionedError):
            part = self._rules.restricted(kept, instance.among(kept))
            heuristic = Heuristic(part, lambda subset, _: self._pass_on(part, kept, subset))
            heuristic.restart_from(np.isin(kept, chosen).astype(float))
            heuristic.run(TABU_EFFORT, self._link)
        return self._link.incumbent() > before

    def _pass_on(self, part: SingleBlock, kept: Ints, subset: Ints) -> None:
        offer(part, subset, self._link)
        if (solution := part.solution(subset)) and solution.objective > self._objective:
            self.chosen, self._objective, self._swaps = kept[subset], solution.objective, None

    def _best_swaps(self, modes: Modes, pool: Ints, count: int) -> Ints:
        """In turn, the best addition, the best replacement for each pick, and the next best."""
        rules, chosen = self._rules, self.chosen
        out = np.flatnonzero(rules.free[chosen])
        gains = np.zeros((1 + len(out), len(pool)))
        for chunk in chunks(len(pool), len(chosen)):
            if not self._link.should_stop():
                gains[:, chunk] = _gains(modes, chosen, pool[chunk], out).T
        best, each = [], min(count // len(gains) + 1, len(pool))
        for row, others in zip(gains, [chosen, *(np.delete(chosen, i) for i in out)], strict=True):
            row = np.where(rules.allowed(others)[pool], -row - rules.block.slopes[pool], np.inf)
            top = np.argpartition(row, each - 1)[:each]
            best.append(pool[top[np.argsort(row[top])]])
        return np.ravel(best, order="F")


def _gains(modes: Modes, chosen: Ints, pool: Ints, out: Ints | None = None) -> Floats:
    """What each of the pool adds to the chosen, and then to them without each of chosen[out]."""
    instance, out = modes.instance, chosen[:0] if out is None else out
    variances, index = instance.variances[pool], instance.offered[chosen]
    among = instance.source.block(index, index)
    among.flat[:: len(index) + 1] += 1e-10 * among.diagonal() + 1e-300
    cross, floor = instance.source.block(instance.offered[pool], index), 1e-9 * variances + 1e-300

    def given(among: Floats, cross: Floats, own: Floats) -> tuple[Floats, Floats, Floats]:
        """The variances left, the weights of the chosen, and what leaving each out frees."""
        inverse = np.linalg.inv(among)
        weights, freed = cross @ inverse, np.zeros((len(index), 1 + len(out)))
        freed[:, 1:] = inverse[:, out] / np.sqrt(abs(inverse.diagonal()[out]))
        left = np.maximum(own - np.einsum("ij,ij->i", weights, cross), floor)
        return left[:, None] + (cross @ freed) ** 2, weights, freed

    left, weights, freed = given(among, cross, variances)
    if instance.kind == "MESP":
        return np.log(left)
    theirs, ours = modes.of(pool), modes.of(chosen)
    if instance.kind == "MERSP":
        rest = variances - np.einsum("ij,ij->i", theirs, theirs)
        return np.log(left / given(among - ours @ ours.T, cross - theirs @ ours.T, rest)[0])
    root = np.sqrt(modes.worth)
    news, lost, shares = (theirs - weights @ ours) * root, freed.T @ ours * root, cross @ freed
    squares = shares * (2 * news @ lost.T + shares * (lost**2).sum(axis=1))
    return (np.einsum("ij,ij->i", news, news)[:, None] + squares) / left
