"""Maximum-entropy remote sampling in Pyomo."""

# Importing a plugin registers it with Pyomo, and importing `moved` registers the former paths.
from pyomo_mersp import moved  # noqa: F401
from pyomo_mersp.bounds import upper_bound
from pyomo_mersp.modeling.blocks.selection import MEDP, MERSP, MESP, TargetVariance
from pyomo_mersp.modeling.lean_scipy import import_scipy_alone
from pyomo_mersp.modeling.relaxation import transformation  # noqa: F401
from pyomo_mersp.modeling.solvers import bb_solver, ipopt_solver  # noqa: F401
from pyomo_mersp.modeling.solvers.sweep import size_sweep
from pyomo_mersp.version import __version__

__all__ = ["MEDP", "MERSP", "MESP", "TargetVariance", "__version__", "size_sweep", "upper_bound"]

import_scipy_alone()
