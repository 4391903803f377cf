"""solve, sweep, bounds and demo."""

import contextlib
import io
import os
import sys
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TextIO

from pyomo_mersp import plots, size_sweep, trees
from pyomo_mersp.cli import text
from pyomo_mersp.cli.bound_table import bounds_answer
from pyomo_mersp.cli.outputs import check_outputs, save_picture
from pyomo_mersp.cli.sample_files import write_sample_files
from pyomo_mersp.data import demo_network
from pyomo_mersp.errors import MerspError
from pyomo_mersp.network.answers import Answer, sweep_answer, with_context
from pyomo_mersp.network.choice import best_network
from pyomo_mersp.network.commentary import Commentary
from pyomo_mersp.network.infeasibility import dependent_sites, explain
from pyomo_mersp.network.model import build_model, search_options
from pyomo_mersp.network.network_map import check_mappable, draw_map, map_size
from pyomo_mersp.network.report import as_text, network_report
from pyomo_mersp.network.rules import Rules
from pyomo_mersp.network.sources import load_study
from pyomo_mersp.network.study import Study
from pyomo_mersp_cli.exit_codes import ExitCode

DEMO_SIZE = 6
DEFAULT_LARGEST_SWEPT_SIZE = 10

_EXIT_CODES = {
    "optimal": ExitCode.OPTIMAL,
    "complete": ExitCode.OPTIMAL,
    "infeasible": ExitCode.INFEASIBLE,
    "unbounded": ExitCode.UNBOUNDED,
}
_LIMITS = ("time_limit", "node_limit")
# A sweep has the first of these that any of its sizes has.
_SWEEP_STATUSES = ("interrupted", "error", "unproven", *_LIMITS, "unbounded", "optimal")


def run(arguments: Namespace) -> int:
    log = Commentary(stream=None if arguments.quiet else sys.stderr, warning_stream=sys.stderr)
    output = sys.stdout
    try:
        # Whatever a library prints goes to standard error.
        with contextlib.redirect_stdout(sys.stderr), log.speaking():
            return _dispatch(arguments, log, output)
    except MerspError as error:
        message = str(error)
    except MemoryError:
        message = "The problem does not fit in this machine's memory. Use fewer --candidates."
    print(f"pyomo-mersp: error: {message}", file=sys.stderr)
    return ExitCode.BAD_INPUT


def _dispatch(arguments: Namespace, log: Commentary, output: TextIO) -> int:
    if arguments.save is not None:
        log.progress(f"Wrote {' and '.join(map(str, write_sample_files(arguments.save)))}.")
        return ExitCode.OPTIMAL
    rules = _rules_of(arguments)
    rules.check_question(needs_limit=arguments.command == "solve")
    check_outputs(arguments, rules)
    job = _Job(arguments, load_study(rules, log), rules, log, output)
    command = {"sweep": job.sweep, "bounds": job.bounds}.get(arguments.command, job.solve)
    return _EXIT_CODES.get(command(), ExitCode.STOPPED_EARLY)


def _rules_of(arguments: Namespace) -> Rules:
    given = {
        k: v for k, v in vars(arguments).items() if k in Rules.__annotations__ and v is not None
    }
    given |= {name: dict(given[name]) for name in given if name.endswith("_per_group")}
    if arguments.command == "demo" and not given.keys() & {"size", "budget", "max_error"}:
        given["size"] = DEMO_SIZE
    return Rules(arguments.file or demo_network(), **given)


@dataclass
class _Job:
    """Each command prints its answer, writes its files and returns its status."""

    arguments: Namespace
    study: Study
    rules: Rules
    log: Commentary
    output: TextIO

    def solve(self) -> str:
        if self.arguments.plot:
            check_mappable(self.study, self.log)
        try:
            network = best_network(self.study, self.rules, self.log)
        except BaseException as error:
            if found := vars(error).get("network"):
                self._report(found.answer, found.results.tree)
            raise
        return self._report(network.answer, network.results.tree)

    def sweep(self) -> str:
        study, rules, log = self.study, self.rules, self.log
        fewest, most = len(study.roles.included), len(study.roles.allowed)
        sizes = self.arguments.sizes or range(
            max(fewest, 1), min(fewest + DEFAULT_LARGEST_SWEPT_SIZE, most) + 1
        )
        model, options = build_model(study, rules), search_options(study, rules, log)
        try:
            entries = size_sweep(model, sizes, tee=log.stream or False, **options)
        except Exception as error:  # which carries what was found before it
            if any(entry.pool for entry in vars(error).get("results", ())):
                self._report_sweep(vars(error)["results"])
            raise
        return self._report_sweep(entries)

    def bounds(self) -> str:
        answer = bounds_answer(self.study, self.arguments, self.log)
        infeasible = answer["status"] == "infeasible"
        answer["message"] = dependent_sites(self.study) if infeasible else None
        return self._show(with_context(answer, self.study, self.rules, self.log), text.bounds_text)

    def _show(self, answer: Answer, in_words: Callable[[Answer], str]) -> str:
        _print(text.as_json(answer) if self.arguments.json else in_words(answer), self.output)
        return answer["status"]

    def _report(self, answer: Answer, tree: Any) -> str:
        arguments, study, log = self.arguments, self.study, self.log
        self._show(answer, lambda answer: as_text(network_report(answer)))
        if arguments.tree:
            trees.write_tree(tree, arguments.tree)
            log.progress(f"Wrote {arguments.tree}.")
        if arguments.plot:
            save_picture(
                log, arguments.plot, map_size(study), lambda ax: draw_map(ax, study, answer)
            )
        for path, size, plot in (
            (arguments.plot_tree, (11, 6), plots.plot_tree),
            (arguments.plot_progress, (7, 4.5), plots.plot_progress),
        ):
            if path and len(tree) == 0 and answer["status"] == "infeasible":
                log.warn(f"No search was needed, so {path} was not written.")
            elif path:
                save_picture(log, path, size, partial(plot, tree))
        return answer["status"]

    def _report_sweep(self, entries: list[Any]) -> str:
        study, rules, log = self.study, self.rules, self.log
        log.progress("")
        statuses = {entry.status for entry in entries}
        status = next((status for status in _SWEEP_STATUSES if status in statuses), "infeasible")
        answer = {**sweep_answer(study, rules, entries, status), "message": None}
        if status == "infeasible" and entries:
            answer["message"] = explain(study, replace(rules, size=entries[-1].size))
        self._show(with_context(answer, study, rules, log), text.sweep_text)
        if path := self.arguments.plot:
            name = rules.criterion or "entropy"
            save_picture(
                log, path, (7, 4.5), lambda ax: plots.plot_sweep(entries, ax).set_ylabel(name)
            )
        return status


def _print(answer: str, output: TextIO) -> None:
    if isinstance(output, io.TextIOWrapper):
        output.reconfigure(errors="backslashreplace")
    try:
        print(answer, file=output, flush=True)
    except BrokenPipeError:  # as with `| head`: the files are still to be written
        os.dup2(os.open(os.devnull, os.O_WRONLY), output.fileno())
