"""Which search takes a program that holds a design."""

from collections.abc import Callable

from pyomo_mersp.errors import UnsupportedModelError
from pyomo_mersp.problem.program import Program
from pyomo_mersp.search.design.explorer import DesignExplorer
from pyomo_mersp.search.design.model import as_single_design
from pyomo_mersp.search.explorer import Explorer
from pyomo_mersp.search.settings import Settings


def design_explorer(
    program: Program, settings: Settings, make_explorer: Callable[[Program, Settings], Explorer]
) -> Explorer:
    if (design := as_single_design(program)) is None:
        raise UnsupportedModelError("An OptimalDesign takes no variables but bounded integers.")
    return DesignExplorer(design)
