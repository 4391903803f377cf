"""Solving a program: presolve it, choose its explorer, and let the driver run that."""

import time
from collections.abc import Sequence
from dataclasses import replace

from pyomo_mersp.errors import UnsupportedModelError
from pyomo_mersp.problem.arrays import Floats
from pyomo_mersp.problem.field import FieldInstance
from pyomo_mersp.problem.program import Program
from pyomo_mersp.search.driver.result import SearchResult
from pyomo_mersp.search.driver.run import run_search
from pyomo_mersp.search.explorer import Explorer
from pyomo_mersp.search.presolve.elimination import presolve
from pyomo_mersp.search.presolve.monotone import MonotoneObjective
from pyomo_mersp.search.presolve.restoring import Presolved, RestoringExplorer
from pyomo_mersp.search.settings import HnlpSettings, Settings
from pyomo_mersp.search.single_block.model import as_single_block

_GENERAL = "other variables or blocks, nonlinear terms, and any use of its value but to improve it"


def solve(program: Program, settings: Settings, warm_starts: Sequence[Floats] = ()) -> SearchResult:
    if as_single_block(program) is None:
        if settings.hnlp != HnlpSettings():
            raise UnsupportedModelError(
                "The hnlp_ options apply to one block with constraints and costs on its x alone. "
                "This model has more (other variables or blocks, or another use of entropy). "
                "Remove the hnlp_ options."
            )
        settings = replace(settings, method="auto")
    started = time.perf_counter()
    presolved = presolve(program) if settings.presolve else Presolved(program, program, ())
    settings = settings.since(started)
    monotone = MonotoneObjective.of(presolved.program, program)
    explorer = make_explorer((monotone or presolved).program, settings)
    removed = presolved.summary() if settings.presolve else "presolve is off"
    notes = [removed, f"the {explorer.name} search runs"]
    if monotone or presolved.definitions:
        explorer = RestoringExplorer(explorer, presolved, monotone)
    return run_search(program, settings, explorer, warm_starts, notes)


def make_explorer(program: Program, settings: Settings) -> Explorer:
    # Each import is slow, and some need an extra.
    block = as_single_block(program)
    if block and isinstance(block.instance, FieldInstance) and settings.method != "hnlp":
        from pyomo_mersp.search.field.explorer import FieldExplorer

        return FieldExplorer(block, block.instance, settings)
    for selection in program.selections:
        if isinstance(selection.instance, FieldInstance):
            selection.instance.refuse_if_huge("method='hnlp'" if block else _GENERAL)
    if not all(selection.instance.criterion.paired for selection in program.selections):
        from pyomo_mersp.search.design.choice import design_explorer

        return design_explorer(program, settings, make_explorer)
    if block is None:
        from pyomo_mersp.search.general.explorer import GeneralExplorer

        return GeneralExplorer(program, settings, make_explorer)
    if settings.method == "hnlp":
        from pyomo_mersp.search.published.explorer import PublishedExplorer

        return PublishedExplorer(program, settings)
    from pyomo_mersp.search.single_block.explorer import SingleBlockExplorer

    return SingleBlockExplorer(block, settings)
