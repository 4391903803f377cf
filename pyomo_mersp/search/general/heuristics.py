"""Good subsets, early: rounding and swaps."""

import numpy as np

from pyomo_mersp.numerics.highs import Stopped
from pyomo_mersp.problem.arrays import Bools, Floats, Ints
from pyomo_mersp.search.explorer import FREE, IN, OUT, Link
from pyomo_mersp.search.general.completion import Completer
from pyomo_mersp.search.general.cuts import Cut, CutPool
from pyomo_mersp.search.general.entropy_bounds import EntropyBound
from pyomo_mersp.search.general.propagation import Propagator

MAX_NEIGHBOURS = 400
TINY = 1e-14
MAX_MOVES = 40
TRIES_PER_MOVE = 12


def rounded(state: Ints, x: Floats, propagator: Propagator) -> Bools | None:
    """Dive from the largest x down, choosing about sum(x) sites that the rows allow together."""
    state, wanted = state.copy(), round(float(x.sum()))
    for site in np.argsort(-x, kind="stable"):
        if state[site] != FREE:
            continue
        for value in (IN, OUT) if (state == IN).sum() < wanted else (OUT, IN):
            trial = state.copy()
            trial[site] = value
            if propagator.tighten(trial):
                state = trial
                break
        else:
            return None
    return state == IN


def greedy(state: Ints, sides: list[EntropyBound], prices: Cut | None, count: int) -> Floats:
    """Scores for `rounded`: `count` free sites, each the best addition to those before it."""
    x, slopes = (state == IN) * 1.0, np.zeros(len(state)) if prices is None else prices.slopes
    factors = [np.zeros((2, 0, len(side.sites))) for side in sides]
    variances = [np.stack([np.diag(side.larger), np.diag(side.smaller)]) for side in sides]
    for pick in range(min(count, int((state == FREE).sum()))):
        worth = np.where((state == FREE) & (x == 0), slopes, -np.inf)
        for side, (first, second) in zip(sides, variances, strict=True):
            gains = side.linear + np.log(first.clip(min=TINY) / second.clip(min=TINY))
            worth[side.sites] += side.side.price(prices) * gains
        site = int(worth.argmax())
        x[site] = 1 - 1e-6 * pick
        for index, side in enumerate(sides):
            for j in np.flatnonzero(side.sites == site):
                rows = np.stack([side.larger[j], side.smaller[j]])
                rows -= np.einsum("mk,mkn->mn", factors[index][:, :, j], factors[index])
                rows /= np.sqrt(variances[index][:, [j]].clip(min=TINY))
                factors[index] = np.concatenate([factors[index], rows[:, None]], axis=1)
                variances[index] -= rows**2
    return x


def climb(subset: Bools, state: Ints, completer: Completer, pool: CutPool, link: Link) -> None:
    """Swap, add or drop free sites while that helps. The cuts say which moves to try first."""
    value = completer.complete(subset, link, cutoff=-np.inf, quick=True)
    generator = np.random.default_rng(0)
    for _ in range(MAX_MOVES):
        neighbours = _neighbours(subset, state, generator)
        entropies = np.zeros((len(neighbours), len(completer.entropies(subset))))
        for index, neighbour in enumerate(neighbours):
            if link.should_stop():
                raise Stopped
            entropies[index] = completer.entropies(neighbour)
        usable = (entropies > -np.inf).all(axis=1)
        neighbours, entropies = neighbours[usable], entropies[usable].clip(max=1e6)
        untried = np.ones(len(neighbours), dtype=bool)
        for _ in range(TRIES_PER_MOVE):
            promise = np.where(untried, pool.ceilings(neighbours, entropies), -np.inf)
            if not (promise > value + 1e-7).any():
                return
            if link.should_stop():
                raise Stopped
            best = int(promise.argmax())
            untried[best] = False
            found = completer.complete(neighbours[best], link, cutoff=value, quick=True)
            if found > value + 1e-7:
                subset, value = neighbours[best], found
                break
        else:
            return


def _neighbours(subset: Bools, state: Ints, generator: np.random.Generator) -> Bools:
    nothing = len(subset)
    leaving = np.append(np.flatnonzero(subset & (state == FREE)), nothing)
    entering = np.append(np.flatnonzero(~subset & (state == FREE)), nothing)
    total = len(leaving) * len(entering) - 1
    moves = generator.choice(total, min(total, MAX_NEIGHBOURS), replace=False)
    neighbours = np.tile(np.append(subset, False), (len(moves), 1))
    neighbours[np.arange(len(moves)), leaving[moves // len(entering)]] = False
    neighbours[np.arange(len(moves)), entering[moves % len(entering)]] = True
    return neighbours[:, :nothing]
