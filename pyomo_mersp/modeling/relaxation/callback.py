"""The hNLP function as a Pyomo external function."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core.base import ExternalFunction

from pyomo_mersp.problem.smooth import Smooth


class RelaxedEntropy:
    """A Smooth function in the calling convention of Pyomo's Python callbacks."""

    def __init__(self, function: Smooth) -> None:
        self.function = function
        self.__qualname__ = "hNLP objective"  # pprint shows it

    def __call__(self, *x: float) -> float:
        return self.function(np.array(x, dtype=float), 0).value

    def gradient(self, x: Sequence[float], fixed: Any = None) -> list[float]:
        return self.function(np.array(x, dtype=float), 1).gradient.tolist()

    def hessian(self, x: Sequence[float], fixed: Any = None) -> list[float]:
        return self.function(np.array(x, dtype=float), 2).hessian[np.tril_indices(len(x))].tolist()


def callback_entropy(block: Any, function: Smooth, x: list[Any]) -> Any:
    """Add the external function to `block`, and return its call."""
    relaxed = block._relaxed_entropy = RelaxedEntropy(function)
    block.function = ExternalFunction(relaxed, relaxed.gradient, relaxed.hessian)
    return block.function(*x)


def function_behind(call: Any) -> Smooth | None:
    """The hNLP function that an external call stands for, if it is one."""
    block = call._fcn.parent_block()
    relaxed = getattr(block, "_relaxed_entropy", None)
    return relaxed.function if relaxed is not None and call._fcn is block.function else None
