"""The columns of a Program: the variables of a model, and one column for each entropy."""

import math
from typing import Any

from pyomo.core.base import Binary, Var
from pyomo.core.base.component_namer import index_repr
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import is_potentially_variable, value

from pyomo_mersp.errors import InputError, UnsupportedModelError
from pyomo_mersp.modeling.blocks import parts
from pyomo_mersp.modeling.blocks.selection import INTEGRALITY_TOLERANCE
from pyomo_mersp.problem.feasibility import ROUNDING, TOLERANCE

# Fixed values often come from another solver, and carry its feasibility tolerance.
FIXED_VALUE_TOLERANCE = 1e-7


class Columns:
    """Numbers variables in the order in which they are met, and notes their ranges."""

    def __init__(self) -> None:
        self.variables: list[Any] = []
        self.names: list[str] = []
        self.lower: list[float] = []
        self.upper: list[float] = []
        self.integer: list[bool] = []
        self.blocks: list[Any] = []
        self.contradictions: list[str] = []
        self._column: dict[int, int] = {}
        self._stand_in: dict[int, Any] = {}
        self._taken_names: set[str] = set()
        self._mentioned: dict[int, Any] = {}

    def of(self, variable: Any) -> int:
        if id(variable) not in self._column:
            self._append(variable, variable.name, *self._range(variable))
        return self._column[id(variable)]

    def mention(self, variable: Any) -> None:
        self._mentioned[id(variable)] = variable

    def pin_idle_variables(self) -> None:
        """A variable whose every coefficient is zero still needs a value, but not a search."""
        for key, variable in self._mentioned.items():
            if key not in self._column:
                lower, upper, integer = self._range(variable)
                level = min(max(0.0, lower), upper)
                self._append(variable, variable.name, level, level, integer)

    def entropy_variable(self, block: Any) -> Any:
        """A variable outside the model that stands for the block's entropy."""
        if id(block) not in self._stand_in:
            self.blocks.append(block)
            repeats, stem = parts.instance_of(block).repeats.tolist(), parts.part(block, "x").name
            for variable, most in zip(parts.choice_variables(block), repeats, strict=True):
                # The usual case has a short way, as there may be 200,000 of them.
                is_plain = variable.domain is Binary and not variable.fixed
                if (
                    most
                    and is_plain
                    and id(variable) not in self._column
                    and _bounds(variable) == (0, 1)
                ):
                    self._append(variable, stem + index_repr(variable.index()), 0.0, 1.0, True)
                else:
                    self._check_count(variable, self.of(variable), most)
            name = parts.measure(block).name
            stand_in = self._stand_in[id(block)] = Var(name=name)
            stand_in.construct()
            self._append(stand_in, name, -math.inf, math.inf, False)
        return self._stand_in[id(block)]

    def fixed_level(self, variable: Any) -> float:
        """The value of a fixed variable. Outside its bounds or domain, it is a contradiction."""
        level = variable.value
        if level is None or not math.isfinite(level):
            raise InputError(
                f"The variable '{variable.name}' is fixed at {level}. "
                "Give it a finite value, or unfix it."
            )
        level, (lower, upper) = _level(variable), _bounds(variable)
        if not holds(lower, level, upper, variable):
            self.contradictions.append(
                f"the variable '{variable.name}' is fixed at {level:g}, outside its bounds "
                f"[{lower:g}, {upper:g}]"
            )
        elif not variable.is_continuous() and level not in variable.domain:
            self.contradictions.append(
                f"the variable '{variable.name}' is fixed at {level:g}, outside its domain "
                f"{variable.domain}"
            )
        return level

    def _append(self, variable: Any, name: str, lower: float, upper: float, integer: bool) -> None:
        while name in self._taken_names:  # variables of two models can share a name
            name += "'"
        self._taken_names.add(name)
        self._column[id(variable)] = len(self.variables)
        self.variables.append(variable)
        self.names.append(name)
        self.lower.append(lower)
        self.upper.append(upper)
        self.integer.append(integer)

    def _range(self, variable: Any) -> tuple[float, float, bool]:
        if variable.fixed:
            level = self.fixed_level(variable)
            return level, level, level.is_integer()
        integer = _is_integer(variable)
        lower, upper = _bounds(variable)
        if integer:
            lower, upper = whole_range(lower, upper)
        if lower > upper:
            self.contradictions.append(f"no value of '{variable.name}' lies within its bounds")
        return lower, upper, integer

    def _check_count(self, variable: Any, column: int, most: int) -> None:
        whole = self.integer[column] and self.lower[column] >= 0 and self.upper[column] <= most
        if whole or self.contradictions:
            return
        if not parts.instance_of(self.blocks[-1]).criterion.paired:
            raise UnsupportedModelError(
                f"'{variable.name}' must be a whole number from 0 to its repeats, {most}. Restore "
                "its domain and bounds, or declare the block with more repeats."
            )
        raise UnsupportedModelError(
            f"'{variable.name}' must be binary, but its domain is {variable.domain}. Entropy "
            "is defined for subsets only. For a continuous relaxation, apply "
            "TransformationFactory('mersp.hnlp') and solve with mersp_ipopt."
        )


def holds(lower: float, level: float, upper: float, body: Any = None) -> bool:
    """Whether a number that the model fixes lies in a range. `body` is the expression for it."""
    if lower <= level <= upper:
        return True
    slack = 1e-12 * abs(level) if body is None else _level_and_leeway(body)[1]
    return lower - slack <= level <= upper + slack


def _level_and_leeway(node: Any) -> tuple[float, float]:
    """The value of a constant expression, and how far rounding and fixed values may move it."""
    if is_potentially_variable(node) and node.is_variable_type():
        if not node.fixed:  # its terms cancel
            return 0.0, 0.0
        level = _level(node)
        if not node.is_continuous():
            return level, ROUNDING * abs(level)
        size = max((abs(bound) for bound in _bounds(node) if math.isfinite(bound)), default=0)
        return level, FIXED_VALUE_TOLERANCE * max(abs(level), min(size, 1) or 1)
    if isinstance(node, nodes.ProductExpression):
        (first, one), (second, other) = map(_level_and_leeway, node.args)
        return first * second, abs(first) * other + abs(second) * one
    if isinstance(node, nodes.NegationExpression):
        level, leeway = _level_and_leeway(node.args[0])
        return -level, leeway
    if isinstance(node, nodes.SumExpression):
        levels, leeways = zip(*map(_level_and_leeway, node.args), strict=True)
        return sum(levels), sum(leeways)
    if is_potentially_variable(node) and node.is_named_expression_type():
        return _level_and_leeway(node.expr)
    level = float(value(node, exception=False) or 0.0)
    return level, abs(level) * (
        FIXED_VALUE_TOLERANCE if is_potentially_variable(node) else ROUNDING
    )


def whole_range(lower: float, upper: float) -> tuple[float, float]:
    """The range narrowed to whole numbers."""
    return (
        float(math.ceil(lower - TOLERANCE)) if math.isfinite(lower) else lower,
        float(math.floor(upper + TOLERANCE)) if math.isfinite(upper) else upper,
    )


def _level(variable: Any) -> float:
    level = float(variable.value)  # which may be a NumPy boolean
    # Another solver may have left 0.9999999.
    if not variable.is_continuous() and abs(level - round(level)) <= INTEGRALITY_TOLERANCE:
        return float(round(level))
    return level


def _bounds(variable: Any) -> tuple[float, float]:
    try:
        lower, upper = variable.bounds
    except (ValueError, TypeError) as error:
        raise InputError(f"The bounds of '{variable.name}' cannot be used: {error}") from error
    lower = -math.inf if lower is None else float(lower)
    upper = math.inf if upper is None else float(upper)
    if math.isnan(lower) or math.isnan(upper):
        raise InputError(f"A bound of '{variable.name}' is NaN. Use None for no bound.")
    return lower, upper


def _is_integer(variable: Any) -> bool:
    start, end, step = variable.domain.get_interval() or (None, None, None)
    if step == 0:
        return start is not None and start == end == round(start)
    if step == 1 and all(limit is None or limit == round(limit) for limit in (start, end)):
        return True
    raise UnsupportedModelError(
        f"The domain of '{variable.name}', {variable.domain}, is neither an interval nor a range "
        "of integers. Model the choice among its values with binary variables."
    )
