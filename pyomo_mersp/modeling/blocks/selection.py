"""The blocks: a choice of candidates, and its entropy or the variance that it leaves."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from typing import Any

from pyomo.core.base import (
    Binary,
    Constraint,
    Expression,
    ExternalFunction,
    NonNegativeIntegers,
    Set,
    Var,
)
from pyomo.core.base.block import Block, BlockData, IndexedBlock
from pyomo.core.base.component import Component, ModelComponentFactory
from pyomo.core.base.global_set import UnindexedComponent_index, UnindexedComponent_set
from pyomo.core.base.indexed_component import normalize_index
from pyomo.core.base.initializer import Initializer
from pyomo.core.expr.numeric_expr import LinearExpression

from pyomo_mersp.errors import InputError
from pyomo_mersp.modeling.blocks import arguments, parts
from pyomo_mersp.modeling.blocks.advice import advising
from pyomo_mersp.problem.field import block_instance
from pyomo_mersp.problem.instance import Instance
from pyomo_mersp.problem.labels import nearest_names
from pyomo_mersp.problem.validation import medp_instance

INTEGRALITY_TOLERANCE = 1e-5

_BLOCK_KEYWORDS = ("rule", "concrete", "dense", "doc", "name", "ctype")
_MEMBERS = ("candidates", "x", "cardinality", "entropy", "variance")


class EntropyFunction:
    """The entropy or variance at a binary point: an external function, which no other solver
    can misread."""

    has_wide_prior = False

    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        self.__qualname__ = f"{instance.criterion.name} {instance.criterion.member}"  # for pprint

    def __call__(self, *values: float) -> float:
        instance = self.instance
        return instance.measured(instance.value(_chosen_positions(values, instance)))

    def __deepcopy__(self, memo: dict[int, Any]) -> "EntropyFunction":
        return self  # immutable, so clones share the matrices


class _FixedArguments:
    """Refuses `block.size = 4`, which a Block would store and the solver would never see."""

    name: str
    _read_once: tuple[str, ...] = (
        "size",
        "targets",
        "weights",
        "labels",
        *arguments.MATRIX_ARGUMENTS,
    )

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._read_once and not isinstance(value, Component):
            remedy = "Pass a mutable Param as size, or declare" if name == "size" else "Declare"
            raise InputError(
                f"{name} cannot be assigned after '{self.name}' is declared. {remedy} a new block."
            )
        super().__setattr__(name, value)


class SelectionData(_FixedArguments, BlockData):
    """One member of a MERSP, MEDP, MESP, TargetVariance or OptimalDesign block.

    Its components are the Set `candidates`, the integer Var `x`, the Constraint `cardinality`
    and the Expression `entropy` or `variance`.
    """

    def selected(self) -> list[Hashable]:
        """The labels of the chosen candidates, in candidate order, once for each repeat."""
        labels = self.instance.labels
        values = [variable.value for variable in parts.choice_variables(self)]
        return [labels[position] for position in _chosen_positions(values, self.instance)]

    @property
    def instance(self) -> Instance:
        return parts.instance_of(self)

    def _populate(self, function: EntropyFunction, size: Any) -> None:
        self._entropy_of, instance = function, function.instance
        low, high = self._size_ends = _size_ends(size, instance)
        dimension = _dimension(instance.labels)
        self.candidates = Set(initialize=instance.labels, dimen=dimension)
        self.x = Var(self.candidates, domain=Binary)
        x, repeats = parts.choice_variables(self), instance.repeats
        for j in (repeats != 1).nonzero()[0]:
            x[j].domain, x[j].bounds = NonNegativeIntegers, (0, int(repeats[j]))
        count = LinearExpression(list(x))
        exact = low is high or (isinstance(low, int) and isinstance(high, int) and low == high)
        self.cardinality = Constraint(expr=count == low if exact else (low, count, high))
        self.entropy_function = ExternalFunction(function=self._entropy_of)
        measure = Expression(expr=self.entropy_function(*x), doc=instance.criterion.formula)
        self.add_component(instance.criterion.member, measure)


def _size_ends(size: Any, instance: Instance) -> tuple[Any, Any]:
    low, high = arguments.size_ends(size, instance.largest_size)
    if isinstance(high, int):
        instance.require_size(high)
    return low, high


def _chosen_positions(values: Sequence[float | None], instance: Instance) -> list[int]:
    chosen, repeats = [], instance.repeats.tolist()
    for position, (label, level) in enumerate(zip(instance.labels, values, strict=True)):
        if level is None:
            raise InputError(f"x[{label!r}] has no value. Solve the model, or load a solution.")
        most = repeats[position]
        if not (-0.5 < level < most + 0.5 and abs(level - round(level)) <= INTEGRALITY_TOLERANCE):
            allowed = "0 or 1" if most == 1 else f"a whole number up to its repeats, here {most}"
            raise InputError(f"x[{label!r}] is {level}, but a subset needs each x to be {allowed}.")
        chosen += [position] * round(level)
    return chosen


def _dimension(labels: Sequence[Hashable]) -> int | None:
    indices = {normalize_index(label) for label in labels}
    if len(indices) < len(labels):
        raise InputError(
            "Two labels are duplicates once Pyomo has flattened their nested tuples. Rename one."
        )
    lengths = {len(index) if isinstance(index, tuple) else 1 for index in indices}
    return lengths.pop() if len(lengths) == 1 else None


def _check_keywords(keywords: Iterable[str], own: list[str]) -> None:
    for name in keywords:
        if name not in _BLOCK_KEYWORDS:
            nearest = nearest_names(name, [*own, *_BLOCK_KEYWORDS], count=1)
            hint = f"Did you mean '{nearest[0]}'? " if nearest else ""
            raise InputError(
                f"This block has no argument '{name}'. {hint}It takes {', '.join(own)}."
            )


class _Builder:
    """The rule that fills each member of a block, and then calls the user's own rule."""

    def __init__(
        self, validate: Callable[..., Instance], data: dict[str, Any], size: Any, rule: Any
    ) -> None:
        self.validate = validate
        self.data = {name: arguments.storable(item) for name, item in data.items()}
        self.size = size
        self.rule = Initializer(rule)
        self.shared: EntropyFunction | None = None
        if all(map(arguments.is_plain, self.data.values())):
            self._validate_now()

    def _validate_now(self) -> None:
        # An error raised here leaves no half-built block on the model.
        function = self._function(self.data)
        _dimension(function.instance.labels)
        ends = self.size if isinstance(self.size, tuple | list) else [self.size]
        if all(map(arguments.is_plain, ends)):
            _size_ends(self.size, function.instance)
        self.shared, self.data = function, {}

    def __call__(self, block: SelectionData, *index: Any) -> Any:
        data = {name: arguments.resolved(name, item, block) for name, item in self.data.items()}
        block._populate(
            self.shared or self._function(data), arguments.resolved_size(self.size, block)
        )
        return None if self.rule is None else self.rule(block, block.index())

    def _function(self, data: dict[str, Any]) -> EntropyFunction:
        has_wide_prior = getattr(data.get("covariance"), "_has_wide_prior", False)
        with advising(has_wide_prior):
            function = EntropyFunction(self.validate(**data))
        function.has_wide_prior = has_wide_prior
        return function


class SelectionBlock(_FixedArguments, Block):
    """What the blocks share. Each has a scalar and an indexed class, as Block has."""

    _ComponentDataClass: type = SelectionData

    def __new__(cls, *indexes: Any, **keywords: Any) -> Any:
        scalar, indexed = _VARIANTS.get(cls, (cls, cls))
        is_scalar = not indexes or (len(indexes) == 1 and indexes[0] is UnindexedComponent_set)
        return super().__new__(scalar if is_scalar else indexed)

    def _declare(
        self,
        indexes: tuple[Any, ...],
        validate: Callable[..., Instance],
        data: dict[str, Any],
        size: Any,
        keywords: dict[str, Any],
    ) -> None:
        _check_keywords(keywords, [*data, "size"])
        for name in arguments.MATRIX_ARGUMENTS:
            if name in data and data[name] is None:
                raise InputError(
                    f"The {name} matrix is missing. Pass it by keyword, as {name}=...: "
                    "Pyomo takes a positional argument for an index set."
                )
        builder = _Builder(validate, data, size, keywords.pop("rule", None))
        Block.__init__(self, *indexes, rule=builder, **keywords)


@ModelComponentFactory.register("Maximum-entropy remote sampling.")
class MERSP(SelectionBlock):
    """Choose the candidates S that say most about the targets T.

        entropy = ldet B[S,S] - ldet B_T[S,S]

    B is the covariance of the candidates, and B_T their covariance given the targets. This is
    twice the mutual information between S and T, in nats.

    `covariance` is an array, nested list or DataFrame. Its labels come from the frame or from
    `labels`, else they are 0-based positions. `candidates` defaults to all non-targets. `size`
    is an integer, a pair (low, high) or None (free), and may use mutable Params.

    For up to 200,000 candidates, `covariance` is the result of estimate_covariance,
    inverse_problem_covariance or MaternKernel.covariance with a nugget.
    """

    def __init__(
        self,
        *indexes: Any,
        covariance: Any = None,
        targets: Any = None,
        candidates: Any = None,
        size: Any = None,
        labels: Any = None,
        **keywords: Any,
    ) -> None:
        data = dict(covariance=covariance, targets=targets, candidates=candidates, labels=labels)
        self._declare(indexes, partial(block_instance, "MERSP"), data, size, keywords)


@ModelComponentFactory.register("Maximum-entropy difference.")
class MEDP(SelectionBlock):
    """Choose S for two positive semidefinite matrices, `c1` and `c2`.

        entropy = ldet c1[S,S] - ldet c2[S,S]

    Each is an array, nested list or DataFrame. `size` and `labels` are as for MERSP.
    """

    def __init__(
        self,
        *indexes: Any,
        c1: Any = None,
        c2: Any = None,
        size: Any = None,
        labels: Any = None,
        **keywords: Any,
    ) -> None:
        self._declare(indexes, medp_instance, dict(c1=c1, c2=c2, labels=labels), size, keywords)


@ModelComponentFactory.register("Maximum-entropy sampling.")
class MESP(SelectionBlock):
    """Choose the most informative variables S.

        entropy = ldet covariance[S,S]

    `covariance`, `size` and `labels` are as for MERSP.
    """

    def __init__(
        self,
        *indexes: Any,
        covariance: Any = None,
        size: Any = None,
        labels: Any = None,
        **keywords: Any,
    ) -> None:
        data = dict(covariance=covariance, labels=labels)
        self._declare(indexes, partial(block_instance, "MESP"), data, size, keywords)


@ModelComponentFactory.register("Least mean variance of the targets.")
class TargetVariance(SelectionBlock):
    """Choose the candidates S from which the targets are predicted best.

    `variance` is the weighted mean of the targets' variances given S, in the data's units squared.
    It may be minimised, or given a ceiling.

    `candidates`, `size` and `labels` are as for MERSP. A target may be a candidate too, and without
    `targets` every variable is one. `weights` is a list in the order of the targets, or a dict by
    label. `covariance` may be any object with `labels`, `diagonal()` and `block(rows, columns)`.
    """

    def __init__(
        self,
        *indexes: Any,
        covariance: Any = None,
        targets: Any = None,
        candidates: Any = None,
        size: Any = None,
        weights: Any = None,
        labels: Any = None,
        **keywords: Any,
    ) -> None:
        data = dict(
            covariance=covariance,
            targets=targets,
            candidates=candidates,
            weights=weights,
            labels=labels,
        )
        self._declare(indexes, partial(block_instance, "TargetVariance"), data, size, keywords)


class _ScalarSelection(SelectionData):
    """A block that is its own only member."""

    _declared_as: Any
    display = Block.display

    def __init__(self, *indexes: Any, concrete: bool = False, **keywords: Any) -> None:
        BlockData.__init__(self, component=self)
        self._declared_as.__init__(self, *indexes, **keywords)
        self._data[None] = self
        self._index = UnindexedComponent_index
        if concrete:
            self.construct()

    def __getattr__(self, name: str) -> Any:
        if name in _MEMBERS and not self._constructed:
            raise AttributeError(
                f"'{name}' does not exist until the block is constructed. In an AbstractModel, "
                f"use it inside a rule, such as lambda m: m.{self.local_name}.{name}. "
                "Outside any model, pass concrete=True."
            )
        return super().__getattr__(name)


class ScalarMERSP(_ScalarSelection, MERSP):
    _declared_as = MERSP


class ScalarMEDP(_ScalarSelection, MEDP):
    _declared_as = MEDP


class ScalarMESP(_ScalarSelection, MESP):
    _declared_as = MESP


class ScalarTargetVariance(_ScalarSelection, TargetVariance):
    _declared_as = TargetVariance


class IndexedMERSP(MERSP, IndexedBlock):
    pass


class IndexedMEDP(MEDP, IndexedBlock):
    pass


class IndexedMESP(MESP, IndexedBlock):
    pass


class IndexedTargetVariance(TargetVariance, IndexedBlock):
    pass


_VARIANTS: dict[type, tuple[type, type]] = {
    MERSP: (ScalarMERSP, IndexedMERSP),
    MEDP: (ScalarMEDP, IndexedMEDP),
    MESP: (ScalarMESP, IndexedMESP),
    TargetVariance: (ScalarTargetVariance, IndexedTargetVariance),
}
