"""The options of both solvers: their checks, their precedence, and their use."""

import math
import os
import shlex
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, TextIO

from pyomo.common.config import Bool, ConfigDict, ConfigValue
from pyomo.contrib.solver.common.config import BranchAndBoundConfig, SolverConfig

from pyomo_mersp.errors import OptionError
from pyomo_mersp.problem.labels import nearest_names
from pyomo_mersp.search.settings import HnlpSettings, Settings

_DEFAULTS = Settings()


def _amount(value: Any) -> float:
    """Text is accepted, because `pyomo solve` passes options as text."""
    if isinstance(value, bool) or not isinstance(value, Real | str) or not float(value) >= 0:
        raise ValueError(value)
    return float(value)


def _finite_amount(value: Any) -> float:
    if math.isinf(_amount(value)):
        raise ValueError(value)
    return float(value)


def _limit(value: Any) -> float | None:
    return None if _says_none(value) or math.isinf(_amount(value)) else float(value)


def _count(least: int, value: Any) -> int:
    number = _finite_amount(value)
    if number < least or number != int(number):
        raise ValueError(value)
    return int(number)


def _optional_count(least: int, value: Any) -> int | None:
    return None if _limit(value) is None else _count(least, value)


def _says_none(value: Any) -> bool:
    return isinstance(value, str) and value.lower() == "none"


def _choice(choices: tuple[str | None, ...], value: Any) -> str | None:
    if None in choices and _says_none(value):
        return None
    if not isinstance(value, str) or value not in choices:
        raise ValueError(value)
    return value


def _path(value: Any) -> str:
    path = os.fsdecode(value)
    if not path:
        raise ValueError(value)
    return os.path.expanduser(path)


def _executor(value: Any) -> Any:
    if isinstance(value, type) or not callable(getattr(value, "submit", None)):
        raise ValueError(value)
    return value


def _function(value: Any) -> Any:
    if not callable(value):
        raise ValueError(value)
    return value


class _Option(NamedTuple):
    convert: Callable[[Any], Any]
    expected: str
    description: str


def _one_of(*choices: str | None, description: str) -> _Option:
    return _Option(partial(_choice, choices), " or ".join(map(repr, choices)), description)


def _switch(description: str) -> _Option:
    return _Option(Bool, "True or False", description)


_GAP = "a finite number, at least 0"
_LIMIT = "a whole number, at least 0, or None"
_SEARCH_OPTIONS = {
    "time_limit": _Option(_limit, "seconds, at least 0, or None", "Stop after this long."),
    "node_limit": _Option(partial(_optional_count, 0), _LIMIT, "Stop after this many nodes."),
    "abs_gap": _Option(_finite_amount, _GAP, "The absolute gap that counts as optimal."),
    "rel_gap": _Option(_finite_amount, _GAP, "The relative gap that counts as optimal."),
    "threads": _Option(
        partial(_optional_count, 1),
        "a whole number, at least 1, or None",
        "The most threads to use.",
    ),
    "solutions": _Option(
        partial(_count, 1), "a whole number, at least 1", "How many best subsets to prove."
    ),
    "tree_limit": _Option(partial(_optional_count, 0), _LIMIT, "Nodes to record in results.tree."),
    "checkpoint": _Option(_path, "a file path", "Save the search here, and resume from here."),
    "checkpoint_interval": _Option(_amount, "seconds, at least 0", "Time between checkpoints."),
    "executor": _Option(
        _executor, "a Dask client or a concurrent.futures executor", "Search subtrees there."
    ),
    "method": _one_of("auto", "hnlp", description="'hnlp' is the published algorithm."),
    "assume_convex": _switch("Declares that the nonlinear part of the model is convex."),
    "presolve": _switch("Remove the variables that only spell the model."),
    "callback": _Option(_function, "a function", "Sees the progress, and can stop the search."),
}
_HNLP_OPTIONS = {
    "hnlp_strategy": _one_of("identity", "diagonal", "trace", description="The hNLP strategy."),
    "hnlp_psi": _switch("Scale by psi* at each node."),
    "hnlp_phi": _one_of("sdp", "bfgs", None, description="How to choose Phi at each node."),
    "hnlp_fixing": _switch("Fix variables from the dual solution."),
    "hnlp_subproblems": _one_of("R", "C", description="How to form subproblems."),
}
_OPTIONS = {
    **_SEARCH_OPTIONS,
    **_HNLP_OPTIONS,
    "logfile": _Option(_path, "a file path", "Write the log here."),
    "warmstart": _switch("Start from the present values of x."),
}
_NONE_IS_A_VALUE = ("tree_limit", "hnlp_phi")
_LAYERS = ("solver_options", "options", "options_string")


def _default(name: str) -> Any:
    if name in _HNLP_OPTIONS:
        return getattr(_DEFAULTS.hnlp, name.removeprefix("hnlp_"))
    return True if name == "warmstart" else getattr(_DEFAULTS, name, None)


class MerspConfig(BranchAndBoundConfig):
    """Pyomo's branch-and-bound options, and those of mersp_bb."""

    def __init__(
        self,
        description: str | None = None,
        doc: str | None = None,
        implicit: bool = False,
        implicit_domain: Any = None,
        visibility: int = 0,
    ) -> None:
        super().__init__(description, doc, implicit, implicit_domain, visibility)
        _declare(self, _OPTIONS)


def _declare(config: SolverConfig, names: Iterable[str]) -> SolverConfig:
    for name in names:
        if name in config:
            del config[name]  # Pyomo's own checks admit NaN, True and 1.5 threads
        option = _OPTIONS[name]
        config.declare(name, ConfigValue(_default(name), option.convert, option.description))
    return config


class Vocabulary(NamedTuple):
    """What one solver takes."""

    solver: str
    defaults: SolverConfig
    hint: str  # for an unknown name
    passes_on: bool = False  # the entries of an options dict are those of another program

    def configured(self, keywords: Mapping[str, Any], base: SolverConfig | None = None) -> Any:
        """A copy of `base` for one solve.

        From weakest to strongest: `base`, its `solver_options`, an options dict among the
        keywords, and the other keywords.
        """
        base, direct = self.defaults if base is None else base, dict(keywords)
        layers = [base.solver_options, *(direct.pop(name, None) for name in _LAYERS)]
        config = base(preserve_implicit=True)
        config.solver_options.reset()
        for layer in layers:
            for name, value in as_options(layer).items():
                if self.passes_on and name != "timelimit":  # `pyomo solve` always puts that there
                    config.solver_options[name] = value
                else:
                    self._set(config, name, value)
        for name, value in direct.items():
            self._set(config, name, value)
        if not self.passes_on:
            _check_combinations(config)
        return config

    def _set(self, config: SolverConfig, name: str, value: Any) -> None:
        if name == "timelimit":  # the legacy spelling, for which None means "not given"
            if value is None:
                return
            name = "time_limit"
        if name not in config or name == "solver_options":
            nearest = nearest_names(name, config.keys(), count=1)
            guess = f"Did you mean '{nearest[0]}'? " if nearest else ""
            raise OptionError(f"{self.solver} has no option {name!r}. {guess}{self.hint}")
        if value is None and name not in _NONE_IS_A_VALUE:
            config.get(name).set_value(self.defaults.get(name).value())
            return
        try:
            config[name] = value
        except ValueError as error:
            if name not in _OPTIONS:
                raise OptionError(f"The option '{name}' cannot be {value!r}: {error}") from None
            expected = _OPTIONS[name].expected
            raise OptionError(f"The option '{name}' must be {expected}, not {value!r}.") from None


SEARCH = Vocabulary(
    "mersp_bb", MerspConfig(), f"Its options are {', '.join(sorted([*_OPTIONS, 'tee']))}."
)
IPOPT = Vocabulary(
    "mersp_ipopt",
    _declare(SolverConfig(), ["time_limit", "logfile"]),
    "IPOPT's own options go in options={...}.",
    passes_on=True,
)


def as_options(options: Any) -> dict[str, Any]:
    """A dict from any of the forms in which Pyomo passes options around."""
    if options is None:
        return {}
    if isinstance(options, str):
        return dict(_assignment(word) for word in shlex.split(options))
    if isinstance(options, ConfigDict):
        return options.value()
    if not isinstance(options, Mapping):
        raise OptionError(f"options must be a dict, such as {{'threads': 2}}, not {options!r}.")
    return dict(options)


def _assignment(word: str) -> tuple[str, str]:
    name, equals, value = word.partition("=")
    if not equals:
        raise OptionError(f"The option '{word}' has no value. Write it as {word}=VALUE.")
    return name, value


def _check_combinations(config: MerspConfig) -> None:
    for name in _HNLP_OPTIONS:
        if config.method != "hnlp" and config[name] != _default(name):
            raise OptionError(f"The option '{name}' applies only with method='hnlp'. Set that too.")
    paths = [os.path.realpath(path) for path in (config.logfile, config.checkpoint) if path]
    if len(set(paths)) < len(paths):
        raise OptionError("logfile and checkpoint are the same file. Give each its own path.")


def _value(config: MerspConfig, name: str) -> Any:
    if config[name] is None and name not in _NONE_IS_A_VALUE:
        return _default(name)
    return config[name]


@contextmanager
def search_settings(config: MerspConfig, *more_logs: TextIO) -> Iterator[Settings]:
    hnlp = {name.removeprefix("hnlp_"): _value(config, name) for name in _HNLP_OPTIONS}
    search = {name: _value(config, name) for name in _SEARCH_OPTIONS}
    with log_streams(config) as streams:
        yield Settings(**search, hnlp=HnlpSettings(**hnlp), log_streams=(*streams, *more_logs))


@contextmanager
def log_streams(config: SolverConfig) -> Iterator[list[TextIO]]:
    """Those of `tee`, and the log file, which is open for as long as they are in use."""
    streams = list(config.tee or ())
    with ExitStack() as files:
        try:
            if config.logfile:
                streams.append(files.enter_context(open(config.logfile, "w", encoding="utf-8")))
        except OSError as error:
            raise OptionError(
                f"The logfile '{config.logfile}' cannot be written ({error.strerror}). "
                "Choose another path."
            ) from error
        yield streams
