"""Good subsets, early: a greedy one, rounding, and neighbourhoods for the kernel to search."""

import numpy as np

from pyomo_mersp.problem.arrays import Bools, Floats, Ints
from pyomo_mersp.search.explorer import FREE, IN, OUT
from pyomo_mersp.search.general.entropy_bounds import EntropyBound
from pyomo_mersp.search.general.propagation import Propagator

TINY = 1e-14
NEIGHBOURHOOD_SITES = 32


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


def greedy(state: Ints, bounds: list[EntropyBound], count: int) -> Floats:
    """Scores for `rounded`: `count` free sites, each the best addition to those before it."""
    x = (state == IN) * 1.0
    factors = [np.zeros((2, 0, len(bound.sites))) for bound in bounds]
    variances = [np.stack([matrix.diagonal() for matrix in bound.pair[:2]]) for bound in bounds]
    for pick in range(min(count, int((state == FREE).sum()))):
        worth = np.where((state == FREE) & (x == 0), 0.0, -np.inf)
        for bound, (first, second) in zip(bounds, variances, strict=True):
            worth[bound.sites] += bound.pair.linear + np.log(first.clip(TINY) / second.clip(TINY))
        site = int(worth.argmax())
        x[site] = 1 - 1e-6 * pick
        for index, bound in enumerate(bounds):
            for j in np.flatnonzero(bound.sites == site):
                rows = np.stack([bound.pair.first[j], bound.pair.second[j]])
                rows -= np.einsum("mk,mkn->mn", factors[index][:, :, j], factors[index])
                rows /= np.sqrt(variances[index][:, [j]].clip(TINY))
                factors[index] = np.concatenate([factors[index], rows[:, None]], axis=1)
                variances[index] -= rows**2
    return x


def neighbourhood(state: Ints, best: Bools, x: Floats, generator: np.random.Generator) -> Ints:
    """A few of the best subset's sites set free, with others that the relaxation likes."""
    sites = np.flatnonzero(state[: len(best)] == FREE)
    members, others = sites[best[sites]], sites[~best[sites]]
    doubt = generator.random(len(members)) * (1.3 - x[members])
    released = members[np.argsort(-doubt)[: generator.integers(3, 8)]]
    promise = generator.random(len(others)) ** 2 * (x[others] + 0.01)
    invited = others[np.argsort(-promise)[: NEIGHBOURHOOD_SITES - len(released)]]
    near = state.copy()
    near[members], near[others] = IN, OUT
    near[released] = near[invited] = FREE
    return near
