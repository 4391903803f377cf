"""Whether hNLP promises more on a pair or on its complement."""

import math

import numpy as np

from pyomo_mersp.problem.criterion import Criterion
from pyomo_mersp.problem.pair import Pair


def best_form(pair: Pair, picks: float, criterion: Criterion, targets: int) -> tuple[bool, float]:
    """Whether to complement this definite pair, and a psi that then leaves second >= psi first."""
    m = len(pair.first)
    if criterion.conditional and m > targets:
        return True, 1.0
    ratios = pair.ratios()
    low, mean, high = math.log(ratios[0]), float(np.log(ratios).mean()), math.log(ratios[-1])
    error = pair.margin + 1e-15 * m * ratios[-1] / ratios[0]
    promises_more = (m - picks) * (mean - low) <= picks * (high - mean)
    if criterion.conditional or (promises_more and error < 1e-3):
        return True, max(ratios[0] * (1 - error), float(criterion.conditional))
    return False, (1 - pair.margin) / ratios[-1]
