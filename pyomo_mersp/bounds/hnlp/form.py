"""The original and complementary forms of a matrix pair, and their best psi."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_mersp.errors import InputError
from pyomo_mersp.problem.arrays import Floats, Ints, deviations, zero_eigenvalue
from pyomo_mersp.problem.pair import SMOOTHING_RIDGE, Pair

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
    def _pair(self) -> Pair:
        return Pair.of(self.c1, self.c2, self.constant)

    @cached_property
    def _pencil(self) -> tuple[Floats, Floats]:
        return self._pair.diagonalised(self.singular)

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
        pair = self._smoothed(psi).scaled(psi)
        return OrderedPair(self, psi, pair.first, pair.second, excess)

    def definite(self) -> "Form":
        """A form whose values are no lower, and whose Schur complements all exist."""
        pair = self._smoothed(self.psi_star)
        pair = pair.widened(up=zero_eigenvalue(len(self.c1)) * pair.first.diagonal())
        return replace(self, c1=pair.first, c2=pair.second, singular=False)

    def _smoothed(self, psi: float) -> Pair:
        """Where c2 is singular, both determinants would vanish on the boundary of the box."""
        if not self.singular:
            return self._pair
        return self._pair.ridged(psi, SMOOTHING_RIDGE * deviations(self.c2) ** 2)

    def reduced(self, free: Ints, taken: Ints) -> "Form":
        """The paper's strategy R: Z holds all of `taken`, some of `free`, and nothing else."""
        pair = self._pair.given(taken, free)
        return replace(self, c1=pair.first, c2=pair.second, constant=pair.constant)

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
    pair = Pair.of(c1, c2).complemented()
    return Form(pair.first, pair.second, True, pair.constant, rounding=rounding)
