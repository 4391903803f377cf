"""The instances of `benchmarks.fields`, and a plain NumPy search and bound to compare with."""

import numpy as np
from scipy.spatial.distance import cdist

NUGGET, LENGTH = 0.05, 0.3
KERNEL_ROWS = [(20_000, 10, 20), (100_000, 10, 20), (100_000, 5, 10)]  # n, t, s
FACTOR_ROWS = [
    (40_000, 25, 25),
    (40_000, 25, 50),
    (100_000, 50, 100),
    (40_000, 50, 20),
]  # n, modes, s


def matern(a, b):
    z = cdist(a, b) * 3**0.5 / LENGTH
    return (1 + z) * np.exp(-z)


def kernel_instance(n, t, seed=0):
    """Candidates and targets in the unit square. Both are measured with the nugget."""
    rng = np.random.default_rng(seed)
    return rng.uniform(size=(n, 2)), rng.uniform(size=(t, 2))


def factor_instance(n, modes, seed=0):
    """Loadings and noise variances of a smooth field: its covariance is U U' + Diag(noise)."""
    rng = np.random.default_rng(seed)
    points, waves = rng.uniform(size=(n, 2)), rng.normal(size=(2, 4 * modes)) * 7
    field = np.cos(points @ waves + rng.uniform(0, 6.3, 4 * modes)) * (0.5 + points[:, :1])
    left, singular, _ = np.linalg.svd(field, full_matrices=False)
    loadings = left[:, :modes] * singular[:modes] / (2 * modes) ** 0.5
    return loadings, 0.05 * rng.uniform(0.5, 1.5, n)


def capped(weights, s):
    """The multiple of the weights that sums to s, with none above 1."""
    x, free = np.ones(len(weights)), np.ones(len(weights), bool)
    while True:
        x[free] = weights[free] * (s - (~free).sum()) / weights[free].sum()
        over = free & (x > 1)
        if not over.any():
            return np.maximum(x, 1e-12)
        x[over], free = 1, free & ~over


def priced(evaluate, start, s, rounds=40):
    """The least tangent plane's maximum. `evaluate` gives a concave value and its slopes."""
    members, x, bound = np.array(start), np.ones(s), np.inf
    for _ in range(rounds):
        value, slopes = evaluate(members, x, True)
        bound = min(bound, value + np.sort(slopes)[-s:].sum() - slopes[members] @ x)
        if bound - value < 1e-4 * abs(value):
            break
        slopes[members] = -np.inf
        kept = x > 1e-4
        new = np.argsort(slopes)[-3 * s :]
        members, x = np.r_[members[kept], new], capped(np.r_[x[kept], np.full(3 * s, 0.02)], s)
        for _ in range(80):
            x = capped(x * np.sqrt(evaluate(members, x, False)[1]), s)
    return bound


def solve_kernel(sites, targets, s):
    """Entropy about the targets: greedy with swaps, and the hNLP bound with D = NUGGET I."""
    own = matern(targets, targets) + NUGGET * np.eye(len(targets))
    signal = matern(sites, targets) @ np.linalg.inv(np.linalg.cholesky(own)).T

    def gains(chosen):
        """What each site adds to those chosen."""
        cross = matern(sites, sites[chosen])
        rest, noise = cross - signal @ signal[chosen].T, NUGGET * np.eye(len(chosen))
        left = [
            prior - ((c @ np.linalg.inv(c[chosen] + noise)) * c).sum(1)
            for prior, c in ((1 + NUGGET, cross), (1 + NUGGET - (signal**2).sum(1), rest))
        ]
        left[0][chosen] = left[1][chosen] * 1e-9
        return np.log(left[0] / left[1])

    def evaluate(members, x, everywhere):
        rows = slice(None) if everywhere else members
        rest = matern(sites[members], sites[members]) - signal[members] @ signal[members].T
        z = np.linalg.solve(rest + np.diag(NUGGET / x), signal[members])
        information = np.eye(len(targets)) + signal[members].T @ z
        residual = signal[rows] @ information - matern(sites[rows], sites[members]) @ z
        residual = residual @ np.linalg.inv(np.linalg.cholesky(information)).T
        return np.linalg.slogdet(information)[1], (residual**2).sum(1) / NUGGET

    chosen = swapped(gains, s, sweeps=2)
    return evaluate(chosen, np.ones(s), False)[0], priced(evaluate, chosen, s, rounds=15)


def solve_factors(loadings, noise, s, criterion):
    """The entropy about the modes, or minus the field's mean variance without its noise."""
    rows = loadings / np.sqrt(noise)[:, None]
    weight = loadings.T @ loadings / len(loadings)

    def posterior(members, x):
        return np.linalg.inv(np.eye(rows.shape[1]) + (rows[members].T * x) @ rows[members])

    def evaluate(members, x, everywhere):
        left, at = posterior(members, x), rows if everywhere else rows[members]
        if criterion == "entropy":
            return -np.linalg.slogdet(left)[1], ((at @ left) * at).sum(1)
        return -(weight * left).sum(), ((at @ (left @ weight @ left)) * at).sum(1)

    def gains(chosen):
        gain = evaluate(chosen, 1.0, True)[1]
        if criterion == "variance":
            gain /= 1 + ((rows @ posterior(chosen, 1.0)) * rows).sum(1)
        gain[chosen] = -np.inf
        return gain

    chosen = swapped(gains, s, sweeps=2)
    return evaluate(chosen, 1.0, False)[0], priced(evaluate, chosen, s)


def swapped(gains, s, sweeps):
    chosen = np.zeros(0, int)
    for step in range(s * (1 + sweeps)):
        chosen = chosen[int(step >= s) :]
        chosen = np.r_[chosen, gains(chosen).argmax()]
    return chosen
