"""Everything that a user can say about a network: the data, the problem, the rules, the search."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from pyomo_mersp.data.demo import Network
from pyomo_mersp.data.estimation import Shrinkage
from pyomo_mersp.errors import InputError

Names = Hashable | Iterable[Hashable]
Quota = int | Mapping[Hashable, int]
NAME_LISTS = ("targets", "candidates", "include", "exclude", "ignore_columns")
_AMOUNTS = ("budget", "min_distance", "max_error", "nugget", "min_coverage", "variance")


@dataclass(frozen=True, eq=False)
class Rules:
    """The arguments of `choose_network`, which describes them. None leaves one to its default."""

    data: Any
    _: KW_ONLY
    stations: Any = None
    criterion: str | None = None
    targets: Names = None
    grid: int | tuple[int, int] | None = None
    region: tuple[float, float, float, float] | None = None
    mesp: bool = False
    candidates: Names = None
    size: int | tuple[int, int] | range | None = None
    max_error: float | None = None
    include: Names = None
    exclude: Names = None
    budget: float | None = None
    min_distance: float | None = None
    space_new_only: bool = False
    min_per_group: Quota | None = None
    max_per_group: Quota | None = None
    rules: Callable[[Any], Any] | None = None
    time_limit: float | None = None
    node_limit: int | None = None
    abs_gap: float | None = None
    rel_gap: float | None = None
    threads: int | None = None
    method: str | None = None
    solutions: int | None = None
    checkpoint: Any = None
    tree_limit: int | None = None
    tee: bool = False
    validate: bool = False
    folds: int | None = None
    resamples: int | None = None
    shrinkage: Shrinkage = None
    nugget: float | None = None
    min_coverage: float | None = None
    anomalies: bool = False
    fit_kernel: bool = False
    anisotropic: bool = False
    matern: float | Sequence[float] | None = None
    smoothness: float | None = None
    variance: float | None = None
    depth: bool = False
    depth_scale: float | None = None
    quantity: str | Iterable[str] | None = None
    average: str | None = None
    layout: str | None = None
    columns: Mapping[str, Any] | None = None
    date_format: str | None = None
    kind: str | None = None
    missing: Any = None
    ignore_columns: Names = None
    header_line: int | None = None
    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    variable: str | None = None
    level: Any = None
    stations_sheet: str | None = None
    stations_columns: Mapping[str, str] | None = None
    stations_decimal: str | None = None

    def __post_init__(self) -> None:
        for name, names in self.given(*NAME_LISTS).items():
            lone = isinstance(names, str) or not isinstance(names, Iterable)
            texts = list(map(str, [names] if lone else names))
            object.__setattr__(self, name, sorted(texts) if isinstance(names, set) else texts)
        if isinstance(self.size, range) and self.size.step == 1:
            object.__setattr__(self, "size", (self.size.start, self.size.stop - 1))
        for name, value in self.given(*_EXPECTED).items():
            is_valid, expected = _EXPECTED[name]
            if not is_valid(value):
                raise InputError(f"{flag(name)} must be {expected}, not {value!r}.")

    @property
    def size_range(self) -> tuple[int, int]:
        """Without a size, (0, 0)."""
        low, high = np.broadcast_to(self.size or 0, 2).tolist()
        return low, high

    def given(self, *names: str) -> dict[str, Any]:
        values = {name: getattr(self, name) for name in names}
        return {name: v for name, v in values.items() if v is not None and v is not False}

    def refuse(self, *names: str, because: str) -> None:
        for name in self.given(*names):
            raise InputError(f"{flag(name)} does not apply {because}. Leave it out.")

    def check_question(self, needs_limit: bool = True) -> None:
        if self.criterion == "variance":
            self.refuse("mesp", because="with --criterion variance")
        else:
            self.refuse("max_error", because="without --criterion variance")
            if not isinstance(self.data, Network) and not self.given("targets", "mesp", "grid"):
                raise InputError(
                    "Name the --targets. To predict every station, use --criterion variance; for "
                    "the sites' own entropy, --mesp."
                )
        if self.grid:
            self.refuse("targets", "mesp", because="with --grid, whose points are the targets")
        if self.mesp:
            self.refuse("targets", because="with --mesp")
        for names, needed in (
            (["region"], "grid"),
            (["space_new_only"], "min_distance"),
            (["folds", "resamples"], "validate"),
        ):
            if not self.given(needed):
                self.refuse(*names, because=f"without {flag(needed)}")
        limits = "size", "budget", "min_distance", "max_per_group", "max_error", "rules"
        if needs_limit and not self.given(*limits):
            raise InputError("Say how many sites to choose with --size, or set a --budget.")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _are(kind: Any, value: Any, shapes: Sequence[Any] = ((),), least: float = 0) -> bool:
    """Whether this is a finite number, or a list of them in one of the shapes."""
    array = np.array(list(value.values()) if isinstance(value, Mapping) else value, dtype=object)
    return (not shapes or array.shape in shapes) and all(
        isinstance(x, kind) and x is not True and least <= x < math.inf for x in array.flat
    )


_EXPECTED: dict[str, tuple[Callable[[Any], bool], str]] = {
    **dict.fromkeys((*_AMOUNTS, "depth_scale"), (lambda v: _are(Real, v), "a number, 0 or more")),
    **dict.fromkeys(("folds", "resamples"), (lambda v: _are(Integral, v), "a whole number")),
    **dict.fromkeys(
        ("min_per_group", "max_per_group"),
        (
            lambda v: _are(Integral, v, () if isinstance(v, Mapping) else [()]),
            "a whole number, or a dict of them by group",
        ),
    ),
    "criterion": (lambda v: v in ("entropy", "variance"), "'entropy' or 'variance'"),
    "rules": (callable, "a function that takes the model"),
    "size": (lambda v: _are(Integral, v, [(), (2,)]), "a whole number, or a pair (low, high)"),
    "grid": (
        lambda v: _are(Integral, v, [(), (2,)], 1) and np.broadcast_to(v, 2).prod() <= 250_000,
        "the points a side, or a pair (columns, rows), of at most 250,000 points",
    ),
    "region": (
        lambda v: _are(Real, v, [(4,)], -1e300) and v[0] < v[2] and v[1] < v[3],
        "(west, south, east, north)",
    ),
}
