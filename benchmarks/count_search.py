"""Yardsticks for designs.py: a plain D-optimal exchange search, bound, and search on counts.

They take no care over rounding.
"""

import time

import numba
import numpy as np


def logdet(matrix):
    sign, value = np.linalg.slogdet(matrix)
    return float(value) if sign > 0 else -np.inf


def exchange(rows, size, upper=1, starts=20):
    """The value of the best design that swaps reach from random ones."""
    rng, (n, p), best = np.random.default_rng(0), rows.shape, -np.inf
    upper = np.broadcast_to(upper, n)
    for _ in range(starts):
        chosen = rng.choice(np.repeat(np.arange(n), upper), size, replace=False)
        for _ in range(20 * size):
            solved = rows @ np.linalg.inv(rows[chosen].T @ rows[chosen] + 1e-9 * np.eye(p))
            d, cross = (solved * rows).sum(1), solved[chosen] @ rows.T
            gain = np.outer(1 - d[chosen], 1 + d) + cross**2 - 1
            gain[:, np.bincount(chosen, minlength=n) >= upper] = -1
            out, new = np.unravel_index(gain.argmax(), gain.shape)
            if gain[out, new] < 1e-10:
                break
            chosen[out] = new
        best = max(best, logdet(rows[chosen].T @ rows[chosen]))
    return best


def relaxation(rows, size, steps=3000):
    """A bound from the continuous design, by the multiplicative algorithm."""
    w = np.full(len(rows), 1 / len(rows))
    for _ in range(steps):
        information = size * (rows.T * w) @ rows
        d = size * (rows @ np.linalg.inv(information) * rows).sum(1)
        w = np.maximum(w * d / (w @ d), 1e-30)
    return logdet(information) + rows.shape[1] * np.log(d.max() / rows.shape[1])


@numba.njit
def relax(rows, size, low, high, x, cutoff):
    """Improves x in place by moving weight between pairs of rows. Returns a bound and the value."""
    n, p = rows.shape
    x[:] = np.minimum(np.maximum(x, low), high)
    room = high - x if x.sum() < size else x - low
    if room.sum() > 0:
        x += (size - x.sum()) * room / room.sum()
    x[:] = 0.99 * x + 0.01 * (low + (high - low) * (size - low.sum()) / max((high - low).sum(), 1))
    bound, value = np.inf, -np.inf
    for _ in range(50):
        info = (rows.T * x) @ rows + 1e-10 * np.eye(p)
        value, solved = np.linalg.slogdet(info)[1], rows @ np.linalg.inv(info)
        d = (solved * rows).sum(1)
        left, total = size - low.sum(), d @ low
        for i in np.argsort(-d):
            take = min(left, high[i] - low[i])
            total, left = total + take * d[i], left - take
        bound = min(bound, value + total - d @ x)
        if bound <= cutoff or (value > cutoff and bound - value < 0.02):
            break
        for _ in range(2 * p):
            up, down = (
                np.where(x < high - 1e-12, d, -1).argmax(),
                np.where(x > low + 1e-12, d, 1e99).argmin(),
            )
            if d[up] - d[down] < 1e-10:
                break
            curve = max(d[up] * d[down] - (solved[up] @ rows[down]) ** 2, 1e-300)
            step = min((d[up] - d[down]) / (2 * curve), high[up] - x[up], x[down] - low[down])
            for i, change in ((up, step), (down, -step)):
                x[i] += change
                v, factor = solved[i].copy(), change / (1 + change * d[i])
                w = rows @ v
                for a in range(n):
                    d[a] -= factor * w[a] ** 2
                    for b in range(p):
                        solved[a, b] -= factor * w[a] * v[b]
    return bound, value


def search(rows, size, upper, seconds):
    """The best value, and the CPU seconds of the proof: infinite if it is not complete."""
    start = time.process_time()
    best = exchange(rows, size, upper)
    stack = [(np.zeros(len(rows)), np.ones(len(rows)) * upper, np.zeros(len(rows)))]
    while stack and time.process_time() - start < seconds:
        low, high, x = stack.pop()
        if low.sum() > size or high.sum() < size:
            continue
        if low.sum() == size or high.sum() == size:
            counts = low if low.sum() == size else high
            best = max(best, logdet((rows.T * counts) @ rows))
        elif relax(rows, size, low, high, x, best + 1e-6)[0] > best + 1e-6:
            i = np.where(low < high, np.minimum(x - low, 0.999), -1).argmax()
            cut = min(np.floor(x[i]), high[i] - 1)
            below, above = high.copy(), low.copy()
            below[i], above[i] = cut, cut + 1
            stack += [(low, below, x.copy()), (above, high, x)]
    return best, np.inf if stack else time.process_time() - start
