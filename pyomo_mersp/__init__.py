"""Maximum-entropy remote sampling in Pyomo."""

from typing import TYPE_CHECKING, Any

# Importing a plugin registers it with Pyomo, and importing `moved` registers the former paths.
from pyomo_mersp import moved
from pyomo_mersp.bounds import upper_bound
from pyomo_mersp.modeling.blocks.design import OptimalDesign
from pyomo_mersp.modeling.blocks.selection import MEDP, MERSP, MESP, TargetVariance
from pyomo_mersp.modeling.lean_scipy import import_scipy_alone
from pyomo_mersp.modeling.relaxation import transformation  # noqa: F401
from pyomo_mersp.modeling.solvers import bb_solver, ipopt_solver  # noqa: F401
from pyomo_mersp.modeling.solvers.sweep import size_sweep
from pyomo_mersp.version import __version__

__all__ = [
    "MEDP",
    "MERSP",
    "MESP",
    "OptimalDesign",
    "TargetVariance",
    "__version__",
    "choose_network",
    "size_sweep",
    "upper_bound",
]

import_scipy_alone()

if TYPE_CHECKING:
    from pyomo_mersp.network.choice import choose_network
else:

    def __getattr__(name: str) -> Any:
        """The workflow brings the readers and the plots, which a model alone does not wait for."""
        if name != "choose_network":
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return moved.names_from("network.choice")(name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
