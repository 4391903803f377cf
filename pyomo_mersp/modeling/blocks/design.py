"""The block that chooses experiments."""

from typing import Any

from pyomo.core.base.block import IndexedBlock
from pyomo.core.base.component import ModelComponentFactory

from pyomo_mersp.modeling.blocks.selection import (
    _VARIANTS,
    SelectionBlock,
    SelectionData,
    _ScalarSelection,
)
from pyomo_mersp.problem.design_input import design_instance


class DesignData(SelectionData):
    _read_once = (
        *SelectionData._read_once,
        *("regressors", "information", "noise", "prior", "groups", "repeats", "criterion"),
    )


@ModelComponentFactory.register("Exact D-, A- and I-optimal experimental design.")
class OptimalDesign(SelectionBlock):
    """Choose how often to run each candidate experiment: the integer `x`.

    The information is M = inv(prior) + the sum of x[j] F[j]. The block has one Expression:

        entropy  = ldet M, plus ldet prior if there is one       (criterion="entropy")
        variance = the mean of g' inv(M) g over the targets g    (criterion="variance")

    regressors: an array or DataFrame, with a row a for each reading and a column for each
        parameter, in any units. A row has F = a a' / noise.
    information: instead of regressors, the matrices F, in a dict by label or a list.
    noise: the variance of a reading: one, or one for each row.
    prior: the parameters' covariance: one variance, one each, or a matrix. With None, a design
        whose M is singular is infeasible.
    groups: a label for each row. Rows with the same label are one candidate.
    repeats: the upper bound of x: one, or one for each candidate, in a list or by label.
    criterion: "entropy" (D-optimality) or "variance".
    targets: a matrix with the rows g. The default, the identity, is A-optimality, and
        targets=regressors is I-optimality.
    weights: of the targets, in a list or by label.
    size: the sum of x: an integer, a pair (low, high) or None (free). It may use mutable Params.
    labels: of the candidates. The default is the frame's index, or 0-based positions.
    """

    _ComponentDataClass, _read_once = DesignData, DesignData._read_once

    def __init__(
        self,
        *indexes: Any,
        regressors: Any = None,
        information: Any = None,
        noise: Any = 1.0,
        prior: Any = None,
        groups: Any = None,
        repeats: Any = 1,
        criterion: Any = "entropy",
        targets: Any = None,
        weights: Any = None,
        size: Any = None,
        labels: Any = None,
        **keywords: Any,
    ) -> None:
        data = dict(regressors=regressors, information=information, noise=noise, prior=prior)
        data |= dict(groups=groups, repeats=repeats, criterion=criterion, targets=targets)
        data |= dict(weights=weights, labels=labels)
        self._declare(indexes, design_instance, data, size, keywords)


class ScalarOptimalDesign(_ScalarSelection, OptimalDesign):
    _declared_as = OptimalDesign


class IndexedOptimalDesign(OptimalDesign, IndexedBlock):
    pass


_VARIANTS[OptimalDesign] = ScalarOptimalDesign, IndexedOptimalDesign
