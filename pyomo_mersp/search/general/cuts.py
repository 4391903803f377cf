"""Inequalities in x and the entropies alone, which sum up what the rest of the model allows."""

from typing import NamedTuple

import numpy as np

from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.search.general.model import GeneralModel


class Cut(NamedTuple):
    """constant + slopes @ sites + weights @ entropies, a Benders cut.

    At every feasible point it is at least the objective if `on_objective`, and otherwise at
    least zero.
    """

    constant: float
    slopes: Floats
    weights: Floats
    on_objective: bool


def cut_from(
    model: GeneralModel, constant: float, reduced: Floats, on_objective: bool
) -> Cut | None:
    """The cut that follows from constant + reduced @ v with the rest at its best bounds."""
    rest = np.flatnonzero(model.is_rest & (reduced != 0))
    best = np.where(reduced[rest] > 0, model.upper[rest], model.lower[rest])
    constant += float(reduced[rest] @ best)
    if not np.isfinite(constant):
        return None
    return Cut(constant, model.by_site(reduced), reduced[model.entropies], on_objective)
