"""solve, sweep, bounds and demo."""

import contextlib
import io
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TextIO

from pyomo_mersp import plots, size_sweep, trees
from pyomo_mersp.cli import text
from pyomo_mersp.cli.bound_table import bounds_answer
from pyomo_mersp.cli.options import Options, flag
from pyomo_mersp.cli.outputs import check_outputs, save_picture
from pyomo_mersp.cli.sample_files import write_sample_files
from pyomo_mersp.data import DataWarning
from pyomo_mersp.errors import InputError, MerspError
from pyomo_mersp.network import answers
from pyomo_mersp.network.infeasibility import dependent_sites, explain
from pyomo_mersp.network.model import SEARCH, build_model, solver
from pyomo_mersp.network.network_map import check_mappable, draw_map, map_size
from pyomo_mersp.network.sources import load_study
from pyomo_mersp.network.study import Study
from pyomo_mersp.network.validation import check_validation, validation_answer
from pyomo_mersp.problem.conditioning import REGULARISATION_ADVICE
from pyomo_mersp_cli.exit_codes import ExitCode

DEMO_SIZE = 6
DEFAULT_LARGEST_SWEPT_SIZE = 10
# A whole field is seldom proven, and its best network is found early.
FIELD_TARGETS = 50
DEFAULT_FIELD_SECONDS = 30.0

_RECORD = ("solutions", "checkpoint", "tree_limit")
_EXIT_CODES = {
    "optimal": ExitCode.OPTIMAL,
    "complete": ExitCode.OPTIMAL,
    "infeasible": ExitCode.INFEASIBLE,
    "unbounded": ExitCode.UNBOUNDED,
}
# A sweep has the first of these that any of its sizes has.
_SWEEP_STATUSES = (
    "interrupted",
    "error",
    "unproven",
    "time_limit",
    "node_limit",
    "unbounded",
    "optimal",
)
_ADVICE = "Add a nugget (measurement noise), such as --nugget 0.001, or use --shrinkage."

Show = Callable[[answers.Answer, Callable[[answers.Answer], str]], None]


def run(arguments: Namespace) -> int:
    options, output = Options(arguments), sys.stdout
    try:
        # Whatever a library prints goes to standard error. Data warnings are relayed as text.
        with contextlib.redirect_stdout(sys.stderr), warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)
            return _dispatch(options, output)
    except MerspError as error:
        message = str(error).replace(REGULARISATION_ADVICE, _ADVICE)
    except MemoryError:
        message = "The problem does not fit in this machine's memory. Use fewer --candidates."
    print(f"pyomo-mersp: error: {message}", file=sys.stderr)
    return ExitCode.BAD_INPUT


def _dispatch(options: Options, output: TextIO) -> int:
    if options.save is not None:
        options.progress(f"Wrote {' and '.join(map(str, write_sample_files(options.save)))}.")
        return ExitCode.OPTIMAL
    if options.command == "demo" and not options.given("size", "budget", "max_error"):
        options = options.changed(size=(DEMO_SIZE, DEMO_SIZE))
    _check_question(options)
    check_outputs(options)
    study = load_study(options)

    def show(answer: answers.Answer, as_text: Callable[[answers.Answer], str]) -> None:
        whole = answers.with_context(answer, study, options)
        _print(answers.as_json(whole) if options.json else as_text(whole), output)

    command = {"solve": _solve, "demo": _solve, "sweep": _sweep, "bounds": _bounds}[options.command]
    return _EXIT_CODES.get(command(study, options, show), ExitCode.STOPPED_EARLY)


def _check_question(options: Options) -> None:
    if options.criterion == "variance":
        options.refuse("mesp", because="with --criterion variance")
    else:
        options.refuse("max_error", because="without --criterion variance")
        if options.command != "demo" and not options.given("targets", "mesp", "grid"):
            raise InputError(
                "Name the --targets. To predict every station, use --criterion variance; for the "
                "sites' own entropy, --mesp."
            )
    if options.grid:
        options.refuse("targets", "mesp", because="with --grid, whose points are the targets")
    for names, needed in (
        (["region"], "grid"),
        (["space_new_only"], "min_distance"),
        (["folds", "resamples"], "validate"),
    ):
        if not options.given(needed):
            options.refuse(*names, because=f"without {flag(needed)}")
    limits = "size", "budget", "min_distance", "max_per_group", "max_error"
    if options.command == "solve" and not options.given(*limits):
        raise InputError("Say how many sites to choose with --size, or set a --budget.")


def _solve(study: Study, options: Options, show: Show) -> str:
    if options.plot:
        check_mappable(study, options)
    if options.validate:
        check_validation(study, options)
    model = build_model(study, options)
    settings = {**_search_settings(study, options), **options.given(*_RECORD)}
    with _reporting_failure(partial(_report, study, options, show, model)):
        results = solver().solve(model, options=settings, tee=_log(options))
    return _report(study, options, show, model, results)


def _report(study: Study, options: Options, show: Show, model: Any, results: Any) -> str:
    options.progress("")
    answer = answers.solve_answer(study, options, model.sites.instance, results)
    if answer["status"] == "infeasible":
        answer["message"] = f"Proven infeasible. {explain(study, options)}"
    answer["validation"] = None
    try:
        if (
            options.validate
            and answer["selected"]
            and answer["status"] not in ("interrupted", "error")
        ):
            answer["validation"] = validation_answer(study, options)
    finally:  # a validation that fails or is interrupted does not cost the answer
        show(answer, text.solve_text)
        _write_files(study, options, answer, results.tree)
    return answer["status"]


def _sweep(study: Study, options: Options, show: Show) -> str:
    fewest, most = len(study.roles.included), len(study.roles.allowed)
    sizes = options.sizes or range(
        max(fewest, 1), min(fewest + DEFAULT_LARGEST_SWEPT_SIZE, most) + 1
    )
    model = build_model(study, options)
    with _reporting_failure(partial(_report_sweep, study, options, show)):
        entries = size_sweep(model, sizes, tee=_log(options), **_search_settings(study, options))
    return _report_sweep(study, options, show, entries)


def _report_sweep(study: Study, options: Options, show: Show, entries: list[Any]) -> str:
    options.progress("")
    statuses = {entry.status for entry in entries}
    status = next((status for status in _SWEEP_STATUSES if status in statuses), "infeasible")
    answer = {**answers.sweep_answer(study, options, entries, status), "message": None}
    if status == "infeasible" and entries:
        answer["message"] = explain(study, options.changed(size=(entries[-1].size,) * 2))
    show(answer, text.sweep_text)
    if options.plot:
        name = options.criterion or "entropy"
        save_picture(
            options,
            options.plot,
            (7, 4.5),
            lambda ax: plots.plot_sweep(entries, ax).set_ylabel(name),
        )
    return status


def _bounds(study: Study, options: Options, show: Show) -> str:
    answer = bounds_answer(study, options)
    answer["message"] = dependent_sites(study) if answer["status"] == "infeasible" else None
    show(answer, text.bounds_text)
    return answer["status"]


@contextlib.contextmanager
def _reporting_failure(report: Callable[[Any], str]) -> Iterator[None]:
    """An error that ends a search carries what was found before it."""
    try:
        yield
    except Exception as error:
        results = getattr(error, "results", None)
        if any(part.pool for part in (results if isinstance(results, list) else [results]) if part):
            report(results)
        raise


def _search_settings(study: Study, options: Options) -> dict[str, Any]:
    is_field = options.criterion == "variance" and len(study.roles.targets) > FIELD_TARGETS
    if not is_field or options.given("time_limit", "node_limit", "checkpoint"):
        return options.given(*SEARCH)
    options.note(
        f"With so many targets a proof can take very long, so a search stops after "
        f"{DEFAULT_FIELD_SECONDS:g} s. --time-limit changes that."
    )
    return {**options.given(*SEARCH), "time_limit": DEFAULT_FIELD_SECONDS}


def _log(options: Options) -> Any:
    return False if options.quiet else sys.stderr


def _write_files(study: Study, options: Options, answer: answers.Answer, tree: Any) -> None:
    if options.tree:
        trees.write_tree(tree, options.tree)
        options.progress(f"Wrote {options.tree}.")
    if options.plot:
        save_picture(options, options.plot, map_size(study), lambda ax: draw_map(ax, study, answer))
    for path, size, plot in (
        (options.plot_tree, (11, 6), plots.plot_tree),
        (options.plot_progress, (7, 4.5), plots.plot_progress),
    ):
        if path and len(tree) == 0 and answer["status"] == "infeasible":
            options.warn(f"No search was needed, so {path} was not written.")
        elif path:
            save_picture(options, path, size, partial(plot, tree))


def _print(answer: str, output: TextIO) -> None:
    if isinstance(output, io.TextIOWrapper):
        output.reconfigure(errors="backslashreplace")
    try:
        print(answer, file=output, flush=True)
    except BrokenPipeError:  # as with `| head`: the files are still to be written
        os.dup2(os.open(os.devnull, os.O_WRONLY), output.fileno())
