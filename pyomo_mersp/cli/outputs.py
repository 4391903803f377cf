"""The files that a command writes: checked before the search, and written after it."""

import io
import os
import tempfile
import warnings
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pyomo_mersp import trees
from pyomo_mersp.data import DataWarning
from pyomo_mersp.errors import InputError
from pyomo_mersp.extras import require
from pyomo_mersp.files import write_atomically
from pyomo_mersp.network.commentary import Commentary
from pyomo_mersp.network.rules import NAME_LISTS, Rules, flag

PICTURE_FORMATS = (".png", ".svg", ".pdf")
_PICTURES = ("plot", "plot_tree", "plot_progress")


def check_outputs(arguments: Namespace, rules: Rules) -> None:
    taken = {path: "an input" for path in [*(arguments.file or ()), rules.stations] if path}
    for texts in rules.given(*NAME_LISTS).values():
        taken.update({text[1:]: "an input" for text in texts if text.startswith("@")})
    outputs = {name: vars(arguments).get(name) for name in (*_PICTURES, "tree", "checkpoint")}
    for name, path in ((name, path) for name, path in outputs.items() if path is not None):
        for other, use in taken.items():
            if _is_same_file(path, other):
                raise InputError(f"{flag(name)} {path} would overwrite {use}. Choose another path.")
            if name not in _PICTURES and _is_same_file(str(Path(path).parent), other):
                raise InputError(
                    f"{flag(name)} {path} lies among the input. Choose another folder."
                )
        taken[path] = f"the file of {flag(name)}"
        formats = PICTURE_FORMATS if name in _PICTURES else trees.FORMATS
        if name != "checkpoint" and Path(path).suffix.lower() not in formats:
            raise InputError(f"{flag(name)} {path}: end the name in one of {', '.join(formats)}.")
        _check_writable(Path(path), flag(name))
        if name in _PICTURES:
            require("matplotlib", "plot", flag(name))
    if rules.tree_limit == 0 and arguments.plot_tree:
        raise InputError("--plot-tree does not apply with --tree-limit 0. Leave it out.")


def save_picture(
    log: Commentary, path: str, size: tuple[float, float], draw: Callable[[Any], Any]
) -> None:
    """`draw` gets the axes of a figure that needs no display."""
    figure = require("matplotlib.figure", "plot", "Plotting").Figure(size, layout="constrained")
    picture = io.BytesIO()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", DataWarning)
        draw(figure.subplots())
        figure.savefig(picture, format=Path(path).suffix[1:].lower(), dpi=150, bbox_inches="tight")
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        if message not in log.warnings:
            log.warn(message)
    try:
        write_atomically(path, picture.getvalue())
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
    log.progress(f"Wrote {path}.")


def _is_same_file(first: str, second: str) -> bool:
    try:
        return os.path.samefile(first, second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)


def _check_writable(path: Path, name: str) -> None:
    try:
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise InputError(f"{name} {path} is not a writable file. Choose another path.")
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise InputError(
            f"{name} {path} cannot be written ({error.strerror}). Check the folder."
        ) from None
