"""The original and complementary forms of a matrix pair, and their best psi."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_mersp.errors import InputError
from pyomo_mersp.numerics.linear_algebra import (
    inverse_and_log_determinant,
    required_cholesky,
    solve_lower,
)
from pyomo_mersp.problem.arrays import Floats, Ints, deviations, scaled, schur_complement, submatrix
from pyomo_mersp.problem.conditioning import MAX_CONDITION_IF_SINGULAR

# Where c2 is singular, both determinants vanish on the boundary of the box. Adding this share of
# c2's diagonal to psi * c1 and to c2 prevents that, and can only raise a subset's value.
RIDGE = 1e-6
PSI_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Form:
    """entropy(S) = constant + ldet c1[Z,Z] - ldet c2[Z,Z], where Z is S or its complement."""

    c1: Floats
    c2: Floats
    complement: bool = False
    constant: float = 0.0
    singular: bool = False  # whether c2 is; c1 must then vanish on its null space
    rounding: float = 0.0  # the relative error to expect in psi_star

    @cached_property
    def _pencil(self) -> tuple[Floats, Floats]:
        """(ratios, G) with c2 = G G' and c1 = G Diag(ratios) G'."""
        if self.singular:
            scale = deviations(self.c2)
            variances, axes = np.linalg.eigh(scaled(self.c2, scale))
            kept = variances > variances[-1] / (100 * MAX_CONDITION_IF_SINGULAR)
            root = scale[:, None] * axes[:, kept] * np.sqrt(variances[kept])
            whitener = axes[:, kept] / np.sqrt(variances[kept])
            whitened = whitener.T @ scaled(self.c1, scale) @ whitener
        else:
            root = required_cholesky(self.c2)
            whitened = solve_lower(root, solve_lower(root, self.c1).T)
        ratios, directions = np.linalg.eigh(whitened)
        return ratios, root @ directions

    @property
    def psi_star(self) -> float:
        """The largest psi with c2 >= psi * c1, which gives the least bound."""
        largest = float(self._pencil[0].max(initial=0.0))
        return 1 / largest if largest > 0 else 1.0

    def admits(self, psi: float) -> bool:
        return psi <= self.psi_star * (1 + PSI_ROUNDING + self.rounding)

    def ordered(self, psi: float) -> "OrderedPair":
        if not self.admits(psi):
            raise InputError(
                f"psi={psi:g} breaks concavity: the {self.name} form needs c2 >= psi * c1, which "
                f"holds up to psi={self.psi_star:.9g}. Lower it, or pass psi='optimal'."
            )
        psi = min(psi, self.psi_star)
        ratios, root = self._pencil
        shortfall = 1 - psi * ratios
        excess = root[:, shortfall > 0] * np.sqrt(shortfall[shortfall > 0])
        ridge = np.diag(deviations(self.c2) ** 2 * (RIDGE if self.singular else 0.0))
        return OrderedPair(self, psi, psi * self.c1 + ridge, self.c2 + ridge, excess)

    def reduced(self, free: Ints, taken: Ints) -> "Form":
        """The paper's strategy R: Z holds all of `taken`, some of `free`, and nothing else."""
        first, second = (np.linalg.slogdet(submatrix(c, taken))[1] for c in (self.c1, self.c2))
        c1, c2 = (schur_complement(c, free, taken) for c in (self.c1, self.c2))
        return replace(self, c1=c1, c2=c2, constant=self.constant + float(first - second))

    @property
    def name(self) -> str:
        return "complementary" if self.complement else "original"


@dataclass(frozen=True, eq=False)
class OrderedPair:
    """lower = psi * c1 and upper = c2, any ridge included, with upper = lower + excess excess'."""

    form: Form
    psi: float
    lower: Floats
    upper: Floats
    excess: Floats


def complementary_form(c1: Floats, c2: Floats, rounding: float = 0.0) -> Form:
    """Both matrices must be positive definite."""
    (inverse1, first), (inverse2, second) = map(inverse_and_log_determinant, (c1, c2))
    return Form(inverse1, inverse2, True, first - second, rounding=rounding)
