"""The parts of a selection block, wherever Pyomo has put them.

The clone of one member of an indexed block belongs to no component, a rule that returns it moves
its parts into a plain Block, and core.scale_model renames them.
"""

import copy
from typing import Any

import numpy as np

from pyomo_mersp.errors import UnsupportedModelError
from pyomo_mersp.modeling.blocks.arguments import checked_size_range
from pyomo_mersp.problem.arrays import Floats, Ints
from pyomo_mersp.problem.field import FieldInstance
from pyomo_mersp.problem.instance import Instance

_SCALED = "scaled_"


def is_selection(block: Any) -> bool:
    return hasattr(block, "_entropy_of")


def is_constructed(block: Any) -> bool:
    return block.parent_component() is None or block.parent_component().is_constructed()


def top(block: Any) -> Any:
    """Like Block.model(), which fails below the clone of a member."""
    while block.parent_block() is not None:
        block = block.parent_block()
    return block


def instance_of(block: Any) -> Instance:
    return block._entropy_of.instance


def part(block: Any, name: str) -> Any:
    """The component that was declared under this name, or None."""
    for times in range(4):
        if (component := block.component(times * _SCALED + name)) is not None:
            return component
    return None


def measure(block: Any) -> Any:
    """The Expression `entropy` or `variance`."""
    return part(block, instance_of(block).criterion.member)


def choice_variables(block: Any) -> list[Any]:
    """The members of `x`, in candidate order."""
    x = part(block, "x")
    return [x[label] for label in instance_of(block).labels]


def size_range(block: Any) -> tuple[int, int]:
    """The smallest and largest size that the block allows at present."""
    cardinality, n = part(block, "cardinality"), instance_of(block).largest_size
    if cardinality is None or not cardinality.active:
        return 0, n
    low, high = block._size_ends
    low, high = checked_size_range(low, high, n)
    instance_of(block).require_size(high)
    return low, high


def keep_apart(block: Any, points: Floats, distance: float, may_crowd: Ints | None = None) -> None:
    """No two chosen sites are nearer than this, unless both are fixed and, if it is given, in
    `may_crowd`. `points` are Euclidean, in candidate order. For a block too large for the rows."""
    instance = copy.copy(instance_of(block))
    if not isinstance(instance, FieldInstance) or instance.fits_a_matrix:
        raise UnsupportedModelError(f"Write the spacing of '{block.name}' as constraints.")
    instance.spacing = np.array(points, dtype=float), distance * (1 - 1e-14)
    instance.may_crowd = may_crowd
    block._entropy_of = type(block._entropy_of)(instance)


def require_entropy(block: Any, user: str) -> None:
    """`user` names something that rests on hNLP being exact at every subset."""
    criterion = instance_of(block).criterion
    if not (criterion.exact and criterion.paired):
        raise UnsupportedModelError(
            f"{user} is for entropies of covariances, and '{block.name}' is "
            f"{'an' if criterion.name[0] == 'O' else 'a'} {criterion.name} block. "
            "Solve the model with mersp_bb and its default method."
        )


def block_called_by(call: Any) -> Any:
    """The block whose entropy or variance an external call computes, or None."""
    block = call._fcn.parent_block()
    own = is_selection(block) and call._fcn is block.component("entropy_function")
    return block if own else None
