"""The parsed arguments, and the messages to standard error that they govern."""

import sys
import time
from argparse import Namespace
from typing import Any

from pyomo_mersp.errors import InputError

_SECONDS_BETWEEN_TICKS = 2.0


class Options:
    """An argument that was not given, or that the command does not have, is None."""

    def __init__(self, arguments: Namespace) -> None:
        self._values = vars(arguments)
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self._last_tick = time.monotonic()

    def __getattr__(self, name: str) -> Any:
        return self._values.get(name)

    def given(self, *names: str) -> dict[str, Any]:
        return {name: self._values[name] for name in names if self._values.get(name) is not None}

    def changed(self, **values: Any) -> "Options":
        return Options(Namespace(**{**self._values, **values}))

    def refuse(self, *names: str, because: str) -> None:
        for name in self.given(*names):
            raise InputError(f"{flag(name)} does not apply {because}. Leave it out.")

    def note(self, message: str) -> None:
        self.notes.append(message)
        self.progress(message)

    def warn(self, message: str) -> None:
        self.warnings.append(message)
        print(f"Warning: {message}", file=sys.stderr, flush=True)

    def progress(self, message: str) -> None:
        if not self.quiet:
            print(message, file=sys.stderr, flush=True)

    def tick(self, message: str) -> None:
        """The progress of a long step, which a short one never shows."""
        if time.monotonic() - self._last_tick > _SECONDS_BETWEEN_TICKS:
            self._last_tick = time.monotonic()
            self.progress(message)

    def relay(self, result: Any) -> None:
        """Pass on what a reader or the estimator has to say."""
        for message in result.notes:
            self.note(message)
        for message in result.warnings:
            self.warn(message)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")
