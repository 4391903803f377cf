"""What is said on the way to a network. Messages name flags, and are reworded for Python."""

import re
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, TextIO

from pyomo_mersp.data.remarks import DataWarning, Remarks
from pyomo_mersp.errors import MerspError
from pyomo_mersp.network.rules import Rules
from pyomo_mersp.problem.conditioning import REGULARISATION_ADVICE

_SECONDS_BETWEEN_TICKS = 2.0
_ADVICE = "Add a nugget (measurement noise), such as --nugget 0.001, or use --shrinkage."
_FLAG = re.compile(
    r"(?<![^\s(])--([a-z-]+)(?:(?: '[^']*'| \S*=\S*)? \(\w+= in Python\)| (variance\b|[\d.]*\d))?"
)
_NOT_KEYWORDS = {"plot": "plot()", "json": ".answer"}


@dataclass
class Commentary(Remarks):
    """Keeps the notes and warnings, and prints them where it has a stream for them."""

    stream: TextIO | None = None
    warning_stream: TextIO | None = None
    _last_tick: float = field(default_factory=time.monotonic)

    def worded(self, message: str) -> str:
        return message

    def note(self, message: str) -> None:
        self.notes.append(self.worded(message))
        self.progress(self.notes[-1])

    def warn(self, message: str) -> None:
        self.warnings.append(self.worded(message))
        if self.warning_stream:
            print(f"Warning: {message}", file=self.warning_stream, flush=True)

    def progress(self, message: str) -> None:
        if self.stream:
            print(message, file=self.stream, flush=True)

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

    @contextmanager
    def speaking(self) -> Iterator[None]:
        """Within this, warnings are relayed in place of their own, and errors are worded."""
        said = len(self.warnings)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", DataWarning)
                yield
        except MerspError as error:
            error.args = (self.worded(str(error).replace(REGULARISATION_ADVICE, _ADVICE)),)
            raise
        finally:
            for message in () if self.warning_stream else self.warnings[said:]:
                warnings.warn(message, DataWarning, stacklevel=4)


class PythonCommentary(Commentary):
    def worded(self, message: str) -> str:
        return in_python(message)


def in_python(message: str) -> str:
    """`--budget 70` becomes `budget=70`. A user's text is in quotes, and so stays as it is."""

    def keyword(match: re.Match[str]) -> str:
        name, value = match[1].replace("-", "_"), match[2] or ""
        if name not in Rules.__annotations__:
            return _NOT_KEYWORDS.get(name, match[0])
        if message.startswith(":", match.end()):
            return name
        if getattr(Rules, name, None) is False:
            return f"{name}=True"
        example = re.search(r" '?(\w+)=(.+?)'? \(", match[0])
        value = str({example[1]: example[2]}) if example else value
        return f"{name}={value!r}" if value.isalpha() else f"{name}={value}"

    return _FLAG.sub(keyword, message)
