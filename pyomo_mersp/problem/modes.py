"""What the candidates of a field say about a few independent modes of variance 1.

With A their covariances with the modes and D their noise, the candidates' covariance is
A A' + R + D for some R >= 0. For MERSP the modes are the whitened targets. Otherwise they are the
factors, or those of a pivoted Cholesky factorisation of the covariance without its noise.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from pyomo_mersp.errors import IllConditionedError
from pyomo_mersp.problem.arrays import Floats, Ints, chunks, correlation, deviations
from pyomo_mersp.problem.conditioning import MAX_CONDITION, REGULARISATION_ADVICE
from pyomo_mersp.problem.field import FieldInstance
from pyomo_mersp.problem.variance import STRENGTH

MOST_PIVOTS, PIVOT_SAMPLE, LEAST_PIVOT = 200, 1000, 1e-9


class Modes:
    """For a variance, explaining all of mode i adds `worth[i]` to the value, and `missed` is the
    worth of everything that the modes leave out."""

    def __init__(self, instance: FieldInstance) -> None:
        self.instance, self.condition = instance, 1.0
        self._anchors, self._map = instance.aims.positions, np.zeros((0, 0))
        if instance.kind == "MERSP":
            self._map = self._whitening()
            if instance.factors is not None:
                self._map = np.linalg.qr(self._map.T @ instance.factors[self._anchors])[1].T
        elif instance.factors is not None:
            self._map = np.eye(instance.factors.shape[1])
        else:
            self._choose_pivots()
        if instance.is_variance:
            self._turn_to_the_targets()

    def of(self, positions: Ints) -> Floats:
        """Rows of A."""
        if "all" in vars(self):
            return self.all[positions]
        return self._loadings(self.instance.offered[positions])

    @cached_property
    def all(self) -> Floats:
        loadings = np.empty((self.instance.n, self._map.shape[1]))
        for chunk in chunks(len(loadings), len(self._map)):
            loadings[chunk] = self._loadings(self.instance.offered[chunk])
        return loadings

    def noiseless(self, rows: Ints, columns: Ints) -> Floats:
        """Entries of the covariance without its noise, by the variables' own positions."""
        entries = self.instance.source.block(rows, columns)
        shared = np.flatnonzero(np.isin(rows, columns))
        entries[shared] -= (rows[shared, None] == columns) * self.instance.noise[columns]
        return entries

    def _loadings(self, variables: Ints) -> Floats:
        factors = self.instance.factors
        basis = self.noiseless(variables, self._anchors) if factors is None else factors[variables]
        return basis @ self._map

    def _whitening(self) -> Floats:
        among = self.instance.source.block(self._anchors, self._anchors)
        values, vectors = np.linalg.eigh(correlation(among))
        if not values[0] * MAX_CONDITION > values[-1]:
            raise IllConditionedError(f"The targets are nearly dependent. {REGULARISATION_ADVICE}")
        self.condition = float(values[-1] / values[0])
        return vectors / np.sqrt(values) / deviations(among)[:, None]

    def _choose_pivots(self) -> None:
        instance = self.instance
        pool = np.flatnonzero(instance.weights) if instance.is_variance else instance.offered
        odds = instance.weights[pool] if instance.is_variance else np.ones(len(pool))
        clocks = np.random.default_rng(0).exponential(size=len(pool)) / odds
        sample = pool[np.argsort(clocks)[:PIVOT_SAMPLE]]
        among = self.noiseless(sample, sample)
        factor, order, rank, _ = lapack.dpstrf(correlation(among), tol=LEAST_PIVOT, lower=True)
        rank = min(rank, MOST_PIVOTS)
        pivots = order[:rank] - 1
        inverse = np.linalg.inv(np.tril(factor[:rank, :rank]))
        self._anchors, self._map = sample[pivots], inverse.T / deviations(among)[pivots, None]
        self.condition = float(np.abs(inverse).sum(axis=1).max(initial=1))

    def _turn_to_the_targets(self) -> None:
        instance, targets = self.instance, self.instance.aims.positions
        moments = np.zeros((len(self._map),) * 2)
        if instance.factors is not None:
            moments = instance.factor_moments
        for chunk in chunks(len(targets), len(moments)) if instance.factors is None else ():
            rows = self._loadings(targets[chunk]) * np.sqrt(instance.weights[targets[chunk], None])
            moments += rows.T @ rows
        values, vectors = np.linalg.eigh(moments)
        self.worth, self._map = STRENGTH * values[::-1].clip(0), self._map @ vectors[:, ::-1]
        noise = STRENGTH * float(instance.weights @ instance.noise)
        self.missed = max(STRENGTH - noise - float(self.worth.sum()), 0.0)
