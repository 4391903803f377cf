"""How an iteration is told to end early."""

from collections.abc import Callable

Stop = Callable[[], bool]


def never() -> bool:
    return False
