"""Pickles name classes by module, so the module paths of earlier releases still resolve."""

import importlib
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

PACKAGE = "pyomo_mersp."
MOVED = {
    "bounds.ipopt": "numerics.ipopt",
    "bounds.capped_simplex": "numerics.capped_simplex",
    "bounds.linear_algebra": "numerics.linear_algebra",
    "bounds.stopping": "numerics.stopping",
    "bounds.named": "bounds.registry",
    "bounds.hnlp_form": "bounds.hnlp.form",
    "bounds.hnlp_function": "bounds.hnlp.function",
    "bounds.hnlp_options": "bounds.hnlp.options",
    "bounds.hnlp_parameters": "bounds.hnlp.parameters",
    "bounds.scaling": "bounds.hnlp.scaling",
    "bounds.barrier_sdp": "bounds.hnlp.barrier_sdp",
    "bounds.conic_sdp": "bounds.hnlp.conic_sdp",
    "search.result": "search.driver.result",
    "search.progress": "search.driver.progress",
    "modeling.block_arguments": "modeling.blocks.arguments",
    "modeling.columns": "modeling.reading.columns",
    "modeling.curvature": "modeling.reading.curvature",
    "modeling.expressions": "modeling.reading.expressions",
    "modeling.nlp_reader": "modeling.reading.nlp_reader",
    "modeling.nonlinear_remainder": "modeling.reading.nonlinear_remainder",
    "modeling.reader": "modeling.reading.reader",
    "modeling.smooth_expressions": "modeling.reading.smooth_expressions",
    "modeling.supported": "modeling.reading.supported",
    "modeling.bb_solver": "modeling.solvers.bb_solver",
    "modeling.ipopt_results": "modeling.solvers.ipopt_results",
    "modeling.ipopt_solver": "modeling.solvers.ipopt_solver",
    "modeling.legacy_results": "modeling.solvers.legacy_results",
    "modeling.options": "modeling.solvers.options",
    "modeling.pool": "modeling.solvers.pool",
    "modeling.results": "modeling.solvers.results",
    "modeling.run": "modeling.solvers.run",
    "modeling.sweep": "modeling.solvers.sweep",
    "modeling.hnlp_algebraic": "modeling.relaxation.algebraic",
    "modeling.hnlp_callback": "modeling.relaxation.callback",
    "modeling.hnlp_transformation": "modeling.relaxation.transformation",
    "data.readers.cells": "data.readers.notation",
    "data.reading": "data.readers.reading",
    "data.stations": "data.readers.stations",
    "data.header": "data.readers.header",
    "data.symmetry": "data.readers.symmetry",
    "data.table": "data.readers.table",
    "data.vocabulary": "data.readers.headings",
    "data.readers.vocabulary": "data.readers.headings",
}
_READERS = {
    "open": "array_files decoding files grid text_files workbooks",
    "wide": "covariance_table observation_table",
    "stations": "station_columns",
}
MOVED |= {
    f"{former}.{name}": f"data.readers.{folder}.{name}"
    for folder, names in _READERS.items()
    for name in names.split()
    for former in ("data", "data.readers")
}


def names_from(module: str) -> Callable[[str], Any]:
    """A `__getattr__` for a path whose names now live in `module`, which is imported on demand."""

    def find(name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(importlib.import_module(PACKAGE + module), name)

    return find


class _FormerPaths:
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        moved = name.startswith(PACKAGE) and name.removeprefix(PACKAGE) in MOVED
        return ModuleSpec(name, self) if moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = names_from(MOVED[module.__name__.removeprefix(PACKAGE)])


sys.meta_path.append(_FormerPaths())
