"""Solving a program: choose its explorer, and let the driver run that."""

from collections.abc import Sequence

from pyomo_mersp.errors import UnsupportedModelError
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.program import Program
from pyomo_mersp.search.driver.result import SearchResult
from pyomo_mersp.search.driver.run import run_search
from pyomo_mersp.search.explorer import Explorer
from pyomo_mersp.search.settings import HnlpSettings, Settings
from pyomo_mersp.search.single_block.model import as_single_block


def solve(program: Program, settings: Settings, warm_starts: Sequence[Floats] = ()) -> SearchResult:
    return run_search(program, settings, make_explorer(program, settings), warm_starts)


def make_explorer(program: Program, settings: Settings) -> Explorer:
    # Each import is slow, and some need an extra.
    block = as_single_block(program)
    if block is None:
        if settings.hnlp != HnlpSettings():
            raise UnsupportedModelError(
                "The hnlp_ options apply to one block with constraints and costs on its x alone. "
                "This model has more (other variables or blocks, or another use of entropy), and "
                "needs the general search. Remove the hnlp_ options."
            )
        from pyomo_mersp.search.general.explorer import GeneralExplorer

        return GeneralExplorer(program, settings)
    if settings.method == "hnlp":
        from pyomo_mersp.search.published.explorer import PublishedExplorer

        return PublishedExplorer(program, settings)
    from pyomo_mersp.search.single_block.explorer import CompiledExplorer

    return CompiledExplorer(block, settings)
