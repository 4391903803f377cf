"""The entry point of `pyomo-mersp`.

Importing pyomo_mersp imports Pyomo, to register the solver. This package stands outside it, so
that --help and mistakes in the arguments are answered without that wait.
"""

import gc
import re
import sys
from collections.abc import Sequence

from pyomo_mersp_cli.exit_codes import ExitCode
from pyomo_mersp_cli.parser import build_parser


def console() -> int:
    """`main` in a process of its own, which spends much of a short run importing."""
    gc.set_threshold(100_000)
    status = main()
    gc.freeze()  # spares the exit a last search for cycles
    return status


def main(argv: Sequence[str] | None = None) -> int:
    parser = build_parser()
    arguments, extra = parser.parse_known_args(_joined(sys.argv[1:] if argv is None else argv))
    if extra:
        is_option = extra[0].startswith("-")
        hint = "See --help" if is_option else "Join names with commas, and quote any with spaces"
        parser.error(f"unrecognized arguments: {' '.join(extra)}. {hint}.")
    try:
        from pyomo_mersp.cli.commands import run

        return run(arguments)
    except KeyboardInterrupt:
        print("pyomo-mersp: interrupted outside the search.", file=sys.stderr)
        return ExitCode.INTERRUPTED


def _joined(words: Sequence[str]) -> list[str]:
    """argparse would take a value such as the cell -5.0-170.0 for an option."""
    joined: list[str] = []
    for word in words:
        is_value = re.match(r"-\d", word) and joined and re.fullmatch(r"--[a-z-]+", joined[-1])
        joined.append(f"{joined.pop()}={word}" if is_value else word)
    return joined
