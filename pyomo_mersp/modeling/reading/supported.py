"""Which parts of a Pyomo model the solver reads. Every other active part is refused by name."""

from typing import Any

from pyomo.core.base import (
    Block,
    BooleanVar,
    BuildAction,
    BuildCheck,
    Constraint,
    Expression,
    ExternalFunction,
    Objective,
    Param,
    RangeSet,
    Set,
    SetOf,
    Suffix,
    Var,
)
from pyomo.core.base.block import BlockData

from pyomo_mersp.errors import UnsupportedModelError
from pyomo_mersp.modeling.blocks import parts
from pyomo_mersp.modeling.blocks.selection import SelectionData

_READ = {Block, Constraint, Objective, Var}
# These mean nothing until a constraint or an objective refers to them.
_PASSIVE = {BooleanVar, BuildAction, BuildCheck, Expression, ExternalFunction, Param, Suffix}
_SETS = (Set, SetOf, RangeSet)

_GDP_REMEDY = "Apply TransformationFactory('gdp.bigm') first."
_REMEDIES = {
    "Disjunct": _GDP_REMEDY,
    "Disjunction": _GDP_REMEDY,
    "LogicalConstraint": "Apply TransformationFactory('core.logical_to_linear') first.",
    "SOSConstraint": "Write it with binary variables and linear constraints.",
    "Arc": "Apply TransformationFactory('network.expand_arcs') first.",
}
_GENERAL_REMEDY = "Transform it into ordinary constraints, or deactivate it."


def active_blocks(model: Any) -> list[Any]:
    """The model and its active sub-blocks, once it is certain that all they hold can be read."""
    if not isinstance(model, BlockData):
        raise UnsupportedModelError(
            f"The solver takes a Pyomo ConcreteModel or Block, not a {type(model).__name__}."
        )
    if not parts.is_constructed(model):
        raise UnsupportedModelError(
            f"'{model.name}' is not constructed. For an AbstractModel, call create_instance() "
            "and solve the instance."
        )
    blocks = list(model.block_data_objects(active=True, descend_into=True))
    for block in blocks:
        if isinstance(block, SelectionData) or parts.is_selection(block):
            _check_parts(block)
        for component in block.component_objects(active=True, descend_into=False):
            _check_component(component)
    return blocks


def active_members(blocks: list[Any], ctype: type) -> list[Any]:
    """Each active member of this type once, even where a Reference repeats it."""
    members = {
        id(member): member
        for block in blocks
        for member in block.component_data_objects(ctype, active=True, descend_into=False)
    }
    return list(members.values())


def _check_parts(block: Any) -> None:
    built = parts.is_selection(block)
    member = parts.instance_of(block).criterion.member if built else "entropy"
    for name in member, "x":
        if parts.part(block, name) is None:
            raise UnsupportedModelError(
                f"The block '{block.name}' has no {name}: its construction failed, or a part "
                "was deleted or renamed. Delete the block and declare it again."
            )


def _check_component(component: Any) -> None:
    ctype = component.ctype
    if ctype in _READ and not component.is_constructed():
        raise UnsupportedModelError(
            f"'{component.name}' is not constructed, as happens on the clone of one member of an "
            "indexed block. Call its construct(), or first return the clone from a Block's rule."
        )
    if ctype is Suffix and component.local_name == "sosno" and len(component):
        raise UnsupportedModelError(
            f"The solver cannot honour the special ordered sets in the Suffix '{component.name}'. "
            f"{_REMEDIES['SOSConstraint']}"
        )
    if ctype in _READ or ctype in _PASSIVE or issubclass(ctype, _SETS) or ctype.__name__ == "Port":
        return
    members = component.values() if component.is_indexed() else [component]
    for member in members:
        if getattr(member, "active", True):
            raise UnsupportedModelError(
                f"The solver cannot honour the {ctype.__name__} '{member.name}'. "
                f"{_REMEDIES.get(ctype.__name__, _GENERAL_REMEDY)}"
            )
