"""The options of a search, already validated."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, TextIO


@dataclass(frozen=True)
class HnlpSettings:
    """Switches of the published algorithm, `method="hnlp"`."""

    strategy: Literal["identity", "diagonal", "trace"] = "identity"
    psi: bool = True
    phi: Literal["sdp", "bfgs"] | None = "sdp"
    fixing: bool = True
    subproblems: Literal["R", "C"] = "R"


@dataclass(frozen=True)
class Settings:
    time_limit: float | None = None
    node_limit: int | None = None
    abs_gap: float = 1e-6
    rel_gap: float = 0.0
    threads: int | None = None  # None: every core that the process may use
    solutions: int = 1
    tree_limit: int | None = 1000
    checkpoint: str | None = None
    checkpoint_interval: float = 30.0
    executor: Any = None
    method: Literal["auto", "hnlp"] = "auto"
    hnlp: HnlpSettings = field(default_factory=HnlpSettings)
    assume_convex: bool = False
    presolve: bool = True
    callback: Callable[[Any], Any] | None = None
    log_streams: tuple[TextIO, ...] = ()

    def since(self, started: float) -> "Settings":
        """With the time since `started`, a time.perf_counter(), taken off the limit."""
        if self.time_limit is None:
            return self
        return replace(self, time_limit=max(0.0, self.time_limit - (time.perf_counter() - started)))

    def __getstate__(self) -> dict[str, Any]:
        """A copy for another process lacks only what is tied to this one."""
        return {**vars(self), "executor": None, "callback": None, "log_streams": ()}
