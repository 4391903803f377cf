"""Which search takes a program that holds a design."""

from collections.abc import Callable

from pyomo_mersp.problem.program import Program
from pyomo_mersp.search.design.explorer import DesignExplorer
from pyomo_mersp.search.design.few_picks import RevaluingExplorer, in_covariance_form
from pyomo_mersp.search.design.model import as_count_model
from pyomo_mersp.search.explorer import Explorer
from pyomo_mersp.search.settings import Settings


def design_explorer(
    program: Program, settings: Settings, make_explorer: Callable[[Program, Settings], Explorer]
) -> Explorer:
    if (changed := in_covariance_form(program)) is not program:
        return RevaluingExplorer(make_explorer(changed, settings), program)
    if (model := as_count_model(program)) is not None:
        return DesignExplorer(model)
    from pyomo_mersp.search.design.mixed import MixedExplorer

    return MixedExplorer(program, settings, make_explorer)
