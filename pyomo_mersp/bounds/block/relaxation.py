"""The block bound for any pair: its start, its clusters, and the way into the compiled ascent."""

import math
from contextlib import suppress
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from pyomo_mersp.bounds.block import memory
from pyomo_mersp.bounds.block.ascent import ascend
from pyomo_mersp.bounds.block.clusters import clustered, improve
from pyomo_mersp.bounds.block.memory import FACTOR_RANK, SAMPLES, WIDTH, Work
from pyomo_mersp.bounds.bound import Bound
from pyomo_mersp.bounds.descent import (
    Descent,
    Start,
    linear_term,
    start_entry,
    start_multipliers,
    start_number,
    start_psi,
)
from pyomo_mersp.bounds.rank import ascent
from pyomo_mersp.bounds.rank import memory as rank
from pyomo_mersp.bounds.rank.dense import Iterate, Problem, Run, random_factor
from pyomo_mersp.bounds.rank.relaxation import checked_rows, rank_bound
from pyomo_mersp.errors import IllConditionedError, OptionError
from pyomo_mersp.numerics.jit.compilation import make_ready
from pyomo_mersp.numerics.stopping import Stop
from pyomo_mersp.problem.arrays import Floats, submatrix
from pyomo_mersp.problem.pair import inverse_and_log_determinant

LEAST_DOUBT = 0.1  # added to x (1 - x), which says how much a variable's ties matter
CACHED_WIDTH = 14  # in a search with over three clusters, whose patterns should fit the cache
COLD_SWEEPS, WARM_SWEEPS = 8, 1
COLD_IMPATIENCE, WARM_IMPATIENCE = 0.1, 1.0
MANY = 110  # among more variables a branching gains little, so more steps are the better buy
LOW_RANK = 0.34  # of the order: up to this, and up to the size, first - second is factorised once


class _Mixture(NamedTuple):
    """What a block bound's `parameters` hold beyond the rank bound's."""

    cluster: Floats
    samples: Floats  # eight to a number
    factor: Floats


def prepare() -> float:
    return make_ready(ascend, improve, ascent.ascend)


def block_bound(
    c1: Floats,
    c2: Floats,
    size: int,
    *,
    cluster_size: int | None = None,
    linear: Floats | None = None,
    rows: tuple[Floats, Floats] | None = None,
    start: Start | None = None,
    target: float | None = None,
    should_stop: Stop | None = None,
    tolerance: float = 1e-3,
    max_iterations: int = 50,
) -> Bound:
    """Bound ldet c1[S,S] - ldet c2[S,S] + sum(linear[S]), trying every pattern of each cluster of
    at most `cluster_size` variables. The other arguments are those of `rank_bound`.

    Unless `start` is from a block bound, it starts from a rough rank bound, and only lowers that.
    """
    if cluster_size is None:
        cluster_size = WIDTH if target is None or len(c1) <= 3 * WIDTH else CACHED_WIDTH
    if not (isinstance(cluster_size, Integral) and 1 <= int(cluster_size) <= WIDTH):
        raise OptionError(f"cluster_size must be an int from 1 to {WIDTH}, not {cluster_size!r}.")
    n, start = len(c1), start or {}
    descent = Descent(size, tolerance, max_iterations, target, should_stop)
    problem = Problem(c1, c2, linear_term(linear, n), size, *checked_rows(rows, n), False)
    has_ties = np.count_nonzero(c2) > n and 0 < size < n
    mixture = _earlier_mixture(start, n) if has_ties else None
    if mixture is None:
        options: dict[str, Any] = {"linear": linear, "rows": rows, "should_stop": should_stop}
        options |= {"start": None if "samples" in start else start, "tolerance": tolerance}
        if has_ties:
            options |= {"complement": False, "tolerance": 10 * tolerance}
        descent.best = rough = rank_bound(c1, c2, size, **options)
        if not has_ties or "log_psi" not in rough.parameters or descent.reached_target():
            return rough
        assert rough.slopes is not None
        descent.iterations = rough.parameters["iterations"]
        start = rough.parameters | {"price": np.sort(rough.slopes)[-size]}
    with descent.stoppable(), suppress(IllConditionedError):
        _relax(problem, start, mixture, cluster_size, descent)
    if descent.best.value == math.inf and mixture and not descent.is_stopped():
        return rank_bound(c1, c2, size, linear=linear, rows=rows, should_stop=should_stop)
    return descent.result()


def _earlier_mixture(start: Start, n: int) -> _Mixture | None:
    shapes = {"x": (n,), "cluster": (n,), "samples": (n, SAMPLES // 8), "factor": (n, FACTOR_RANK)}
    parts = [part for item in shapes.items() if (part := start_entry(start, *item)) is not None]
    is_whole = [part.shape for part in parts] == list(shapes.values())
    has_numbers = math.isfinite(start_psi(start) + start_number(start, "price"))
    return _Mixture(*parts[1:]) if is_whole and has_numbers else None


def _relax(
    problem: Problem, start: Start, mixture: _Mixture | None, most: int, descent: Descent
) -> None:
    n = len(problem.first)
    if (x := start_entry(start, "x", (n,))) is None:
        return
    descent.before_factorising()
    prepare()
    units = np.sqrt(problem.second.diagonal())
    precision = inverse_and_log_determinant(problem.second)[0] * np.multiply.outer(units, units)
    doubt = (LEAST_DOUBT + x * (1 - x)) / precision.diagonal()
    ties = abs(precision) * np.sqrt(np.multiply.outer(doubt, doubt))
    labels = clustered(ties, mixture.cluster if mixture else None, most)
    order, sizes = np.argsort(labels, kind="stable"), np.bincount(labels)
    back, sizes = np.argsort(order), sizes[sizes > 0]
    first, second = (submatrix(matrix, order) for matrix in problem[:2])
    linear, rows, count = problem.linear[order], problem.rows[:, order], len(problem.limits)
    problem = problem._replace(first=first, second=second, linear=linear, rows=rows)

    work, deviations = memory.allocate(sizes, problem.size, count), units[order]
    iterate = Iterate(x[order], math.exp(start["log_psi"]), start_multipliers(start, count))
    run = Run(ascend, work, problem, iterate)
    control, work.matrices[rank.INVERSE] = run.control, submatrix(precision, order)
    work.rows[-1], work.limits[-1], work.multipliers[-1] = 1, problem.size, start["price"]
    work.vectors[memory.IF_IN :], control["clusters"] = math.inf, len(sizes)
    _find_signal(work)
    if mixture:
        work.samples[:] = np.unpackbits(mixture.samples[order].astype(np.uint8), axis=1)
        work.factor[:] = mixture.factor[order] / deviations[:, None]
        control["sweeps"], control["shrinkage"] = WARM_SWEEPS, 0.02
    else:  # systematic sampling, so that each variable is in its share x of the samples
        marks = np.cumsum(np.append(0, iterate.x))[:, None] + (np.arange(SAMPLES) + 0.5) / SAMPLES
        work.samples[:] = np.diff(np.floor(marks), axis=0) > 0
        work.factor[:] = 4 * np.sqrt(doubt[order, None]) * random_factor(n, FACTOR_RANK)
        control["sweeps"] = COLD_SWEEPS
    impatience = min(WARM_IMPATIENCE if mixture else COLD_IMPATIENCE, (MANY / n) ** 3)
    target = math.nan if descent.target is None else descent.target
    run.run(descent, descent.tolerance, descent.max_iterations, target, impatience)

    if_in, if_out = work.vectors[memory.IF_IN :, back]
    if descent.best.plane is not None:
        if_in, if_out = np.minimum((if_in, if_out), descent.best.branches(problem.size))
    value, x = float(np.maximum(if_in, if_out).min()), work.vectors[rank.POINT, back]
    if control["evaluations"]:
        with np.errstate(over="ignore"):  # in huge units, the next bound then starts afresh
            factor = (work.factor * deviations[:, None])[back].astype(np.float32)
        parameters = {
            "x": x,
            "log_psi": math.log(control["psi"]),
            "multipliers": {row: m for row, m in enumerate(work.multipliers[:-1].tolist()) if m},
            "price": float(work.multipliers[-1]),  # of a pick
            "cluster": labels,
            "samples": np.packbits(work.samples, axis=1)[back],
            "factor": factor,
            "looseness": _looseness(work)[back],
        }
        descent.best = Bound(value, x, value, np.zeros(n), parameters, (if_in, if_out))


def _looseness(work: Work) -> Floats:
    """High where a variable is half chosen, tied to other clusters, and costly to delete."""
    x, first = work.vectors[rank.POINT], work.matrices[rank.FIRST]
    tie_costs = (work.blocks[memory.EXCESS] * work.blocks[memory.IMPORTANCE]).sum(axis=1)
    looseness = x * x * (1.1 - x) * np.sqrt(abs(tie_costs))
    with suppress(IllConditionedError):
        precisions = inverse_and_log_determinant(first)[0].diagonal()
        looseness *= np.log(work.matrices[rank.INVERSE].diagonal() / precisions) ** 2
    return looseness


def _find_signal(work: Work) -> None:
    """With few targets, first - second = A A' for a narrow A, and psi stays at 1."""
    control, first = work.control[0], work.matrices[rank.FIRST]
    n, signal = len(first), first - work.matrices[rank.SECOND]
    noise = control["error"] * first.diagonal()
    control["signals"] = n
    control["excess"] = 8 * noise @ work.matrices[rank.INVERSE].diagonal() / n
    root, pivots, t, _ = lapack.dpstrf(signal, tol=1e3 * noise.max())
    if 0 < t <= max(control["size"], LOW_RANK * n):
        given = work.matrices[memory.GIVEN_SIGNAL, :t]
        given[:, pivots - 1] = np.triu(root[:t])
        if abs(signal - given.T @ given).max() < 1e4 * noise.max():
            control["is_fixed"], control["signals"], control["psi"] = True, t, 1.0
