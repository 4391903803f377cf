"""TransformationFactory("mersp.hnlp"): the hNLP relaxation of a model's selection blocks."""

from typing import TYPE_CHECKING, Any

import numpy as np
from pyomo.core.base import (
    Block,
    Objective,
    Param,
    Transformation,
    TransformationFactory,
    UnitInterval,
    maximize,
)
from pyomo.core.base.block import BlockData

from pyomo_mersp.bounds.hnlp.options import (
    OPTION_NAMES,
    HnlpOptions,
    hnlp_options,
    one_of,
    refuse_unknown,
)
from pyomo_mersp.errors import InputError, OptionError, UnsupportedModelError
from pyomo_mersp.modeling.blocks import parts
from pyomo_mersp.modeling.reading.reader import selection_blocks
from pyomo_mersp.modeling.relaxation.algebraic import algebraic_entropy
from pyomo_mersp.modeling.relaxation.callback import callback_entropy
from pyomo_mersp.problem.conditioning import assess

if TYPE_CHECKING:
    from pyomo_mersp.bounds.hnlp.relaxation import Relaxation

# The lifted form has about n^3 / 3 products.
MAX_ALGEBRAIC_CANDIDATES = 200


@TransformationFactory.register("mersp.hnlp", doc="The hNLP relaxation of entropy selection.")
class HnlpTransformation(Transformation):
    """Relax each block's `x` to [0, 1], and replace its `entropy` by the concave hNLP function.

    The keywords are those of the hNLP bound, `form` ("callback" or "algebraic") and `targets`
    (the blocks to relax). The chosen parameters become Params of the sub-block `hnlp`.
    """

    def _apply_to(self, model: Any, **keywords: Any) -> None:
        refuse_unknown(keywords, (*OPTION_NAMES, "form", "targets"), "mersp.hnlp")
        form = one_of("form", keywords.pop("form", "callback"), ("callback", "algebraic"))
        blocks = _blocks_to_relax(model, keywords.pop("targets", None))
        options = [hnlp_options(keywords, parts.instance_of(block).labels) for block in blocks]
        for block in blocks:
            _check_block(block, form)
        relaxations = list(map(_relaxation, blocks, options))
        # Nothing can be refused from here on.
        for block, relaxation in zip(blocks, relaxations, strict=True):
            _relax(block, relaxation, form)
        if len(_selection_blocks(model)) == 1 and not _has_objective(parts.top(blocks[0])):
            blocks[0].hnlp.objective = Objective(expr=blocks[0].entropy, sense=maximize)


def _selection_blocks(root: Any) -> list[Any]:
    members = root.values() if root.is_indexed() else [root]
    inside = [block for member in members for block in member.block_data_objects(active=True)]
    return selection_blocks(inside)


def _blocks_to_relax(model: Any, targets: Any) -> list[Any]:
    if not isinstance(model, Block | BlockData) or not parts.is_constructed(model):
        raise UnsupportedModelError(
            "mersp.hnlp needs a ConcreteModel or Block. For an AbstractModel, transform the "
            "result of create_instance()."
        )
    blocks = _selection_blocks(model)
    if targets is not None:
        roots = targets if isinstance(targets, list | tuple) else [targets]
        if not all(isinstance(root, Block | BlockData) for root in roots):
            raise OptionError(f"targets must be a block or a list of blocks, not {targets!r}.")
        wanted = {id(block) for root in roots for block in _selection_blocks(root)}
        if not wanted <= set(map(id, blocks)):
            raise OptionError(f"targets must be active blocks of the model '{model.name}'.")
        blocks = [block for block in blocks if id(block) in wanted]
    if not blocks:
        raise UnsupportedModelError("There is no active MERSP, MEDP or MESP block to relax.")
    return blocks


def _has_objective(model: Any) -> bool:
    return next(model.component_data_objects(Objective, active=True), None) is not None


def _check_block(block: Any, form: str) -> None:
    parts.require_entropy(block, "mersp.hnlp")
    if hasattr(block, "hnlp"):
        raise UnsupportedModelError(
            f"'{block.name}' already has a part named hnlp. To try several relaxations, make "
            "each from the original model with create_using."
        )
    if form == "algebraic" and parts.instance_of(block).n > MAX_ALGEBRAIC_CANDIDATES:
        raise OptionError(
            f"form='algebraic' takes up to {MAX_ALGEBRAIC_CANDIDATES} candidates, and "
            f"'{block.name}' has {parts.instance_of(block).n}. Use form='callback'."
        )
    for variable in parts.choice_variables(block):
        if variable.fixed and (variable.value is None or not 0 <= variable.value <= 1):
            raise InputError(f"'{variable.name}' is fixed at {variable.value}. Fix it at 0 or 1.")


def _relaxation(block: Any, options: HnlpOptions) -> "Relaxation":
    """The function is valid for every size. Its parameters are tuned for the middle one."""
    from pyomo_mersp.bounds.hnlp.relaxation import relax_instance

    low, high = parts.size_range(block)
    conditioning = assess(parts.instance_of(block))
    if low > conditioning.rank:
        raise InputError(
            f"'{block.name}' is infeasible: its size {low} is above the rank of its matrix, "
            f"{conditioning.rank}. Choose a smaller size."
        )
    size = (low + min(high, conditioning.rank) + 1) // 2
    return relax_instance(parts.instance_of(block), conditioning, size, options)


def _relax(block: Any, relaxation: "Relaxation", form: str) -> None:
    x = parts.choice_variables(block)
    for variable in x:
        variable.domain = UnitInterval
    _start_at_centre(x, relaxation.size)
    block.hnlp = Block(concrete=True)
    for name, chosen in relaxation.chosen().items():
        if isinstance(chosen, np.ndarray):
            entries = dict(zip(block.candidates, chosen.tolist(), strict=True))
            block.hnlp.add_component(name, Param(block.candidates, initialize=entries))
        else:
            block.hnlp.add_component(name, Param(initialize=chosen))
    build = callback_entropy if form == "callback" else algebraic_entropy
    block.entropy.set_value(build(block.hnlp, relaxation.function, x))


def _start_at_centre(x: list[Any], size: int) -> None:
    free = [variable for variable in x if not variable.fixed]
    remaining = size - sum(variable.value for variable in x if variable.fixed)
    for variable in free:
        variable.value = float(np.clip(remaining / len(free), variable.lb, variable.ub))
