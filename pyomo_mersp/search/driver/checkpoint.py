"""Saving a search, and deciding whether a saved one may be continued."""

import warnings
from pathlib import Path
from typing import Any

from pyomo_mersp.errors import CheckpointError
from pyomo_mersp.files import write_atomically
from pyomo_mersp.problem.program import Solution
from pyomo_mersp.search.driver import checkpoint_format as stored
from pyomo_mersp.search.driver.log import plural
from pyomo_mersp.search.driver.pool import OUR_FAULT
from pyomo_mersp.search.driver.state import SearchState

_OTHER_ESTIMATE = (
    "Release 0.1.0, which began it, estimated another matrix from readings with gaps or with fewer "
    "than ten rows a station"
)


def first_version(path: Any) -> int:
    """The format in which this search began: 1 for release 0.1.0, and 2 for 0.2.0. What is wrong
    with the file is for the solver to say."""
    try:
        return stored.decode(Path(path).expanduser().read_bytes())["first_version"]
    except (OSError, TypeError, CheckpointError):
        return stored.VERSION


class Checkpoint:
    def __init__(self, path: str, state: SearchState):
        self._path = Path(path).expanduser().absolute()
        self._state = state
        self._identity: dict[str, Any] = {"problem": stored.fingerprint(state.program)}
        settings = state.settings
        self._terms = {
            "solutions": settings.solutions,
            "abs_gap": settings.abs_gap,
            "rel_gap": settings.rel_gap,
            "assume_convex": settings.assume_convex,
            "proves_global": state.proves_global,
            "presolve": settings.presolve,
        }
        self.is_suspect = False  # release 0.2.0 could prove a false bound with other variables

    def open(self) -> str:
        """Load the file if there is one, and check that it can be written. Say what happened."""
        try:
            note = self._resume() if self._path.exists() else f"Saving to {self._path}."
            self._write()
        except OSError as error:
            raise CheckpointError(
                f"The checkpoint {self._path} cannot be used ({error.strerror or error}). "
                "Name a file that you may read and write, in a folder that exists."
            ) from error
        return note

    def save(self) -> None:
        """A failure only warns: a full disk must not cost the user a search that is running."""
        try:
            self._write()
        except OSError as error:
            message = f"The checkpoint {self._path} was not updated ({error.strerror or error})."
            warnings.warn(message, RuntimeWarning, stacklevel=2)

    def _write(self) -> None:
        snapshot = {**self._identity, "terms": self._terms, **stored.capture(self._state)}
        write_atomically(self._path, stored.encode(snapshot))

    def _resume(self) -> str:
        content = self._path.read_bytes()
        try:
            snapshot = stored.decode(content)
            early = snapshot["first_version"] == 1
            if snapshot["problem"] != self._identity["problem"]:
                if early and (solutions := stored.revalued(snapshot, self._state.program)):
                    return self._start_from(solutions, content)
                raise CheckpointError(
                    "belongs to another problem: the matrices, sizes, constraints, fixed "
                    f"variables or objective differ{f'. {_OTHER_ESTIMATE}' * early}"
                )
        except CheckpointError as error:
            raise CheckpointError(
                f"The checkpoint {self._path} {error}. It was left untouched. "
                "Name another file, or delete this one to start afresh."
            ) from None
        self._identity["first_version"] = snapshot["first_version"]
        demand = _new_demand(snapshot["terms"], self._terms)
        if not stored.restore_solutions(snapshot, self._state):
            demand = "finds a saved solution infeasible or wrongly valued"
        if OUR_FAULT in snapshot.get("unproven", ()):
            demand = "follows one that found its own bound false"
        if demand is None:
            program = self._state.program
            others = len(program.lower) - len(program.choice_columns) - len(program.selections)
            self.is_suspect = others > 0 and "presolve" not in snapshot["terms"]
            stored.restore_search(snapshot, self._state)
            return f"Resuming from {self._path} after {plural(snapshot['nodes'], 'node')}."
        note = f"This run {demand}, so only the feasible solutions in {self._path} are reused."
        if snapshot["open"] and snapshot["nodes"]:
            spare = self._path.with_name(self._path.name + ".previous")
            write_atomically(spare, content)
            note += f" The unfinished search is kept in {spare}."
        return note

    def _start_from(self, solutions: list[Solution], content: bytes) -> str:
        """No bound of the saved search holds for another matrix."""
        spare = self._path.with_name(self._path.name + ".0.1.0")
        write_atomically(spare, content)
        for solution in solutions:
            self._state.offer(solution)
        warnings.warn(
            f"The checkpoint {self._path} is of other numbers than this run's. {_OTHER_ESTIMATE}. "
            f"Its solutions are reused, the search starts afresh, and the old file is kept as "
            f"{spare}. For readings without gaps, shrinkage='none' resumes that file.",
            RuntimeWarning,
            stacklevel=2,
        )
        return f"Searching afresh, from {plural(len(solutions), 'solution')} in {spare}."


def _new_demand(saved: dict[str, Any], now: dict[str, Any]) -> str | None:
    """Why the saved search may have discarded points that this run needs, if it may have."""
    if now["solutions"] > saved["solutions"]:
        return "asks for more solutions"
    if now["abs_gap"] < saved["abs_gap"] or now["rel_gap"] < saved["rel_gap"]:
        return "asks for a tighter gap"
    if now["proves_global"] and not saved["proves_global"]:
        return "asks for a global proof"
    if saved["assume_convex"] and not now["assume_convex"]:
        return "does not assume convexity"
    if saved.get("presolve", True) and not now["presolve"]:
        return "does without presolve"
    return None
