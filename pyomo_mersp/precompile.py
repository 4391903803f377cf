"""`python -m pyomo_mersp.precompile` fills the cache of compiled code, so that no solve waits.

With `--into FOLDER`, it writes the code for every processor level into the copy of the package
there. That is how a wheel gets it.
"""

import argparse
import importlib
import sys
from collections.abc import Sequence
from pathlib import Path

from pyomo_mersp.numerics.jit import cache
from pyomo_mersp.numerics.jit.compilation import EntryPoint, object_files
from pyomo_mersp.numerics.jit.object_code import LEVELS, processor_level

PACKAGE = Path(__file__).parent


def entry_points() -> list[EntryPoint]:
    modules = [
        importlib.import_module(".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts))
        for path in sorted(PACKAGE.rglob("*.py"))
        if b"\n@entry_point(" in path.read_bytes()
    ]
    found = (item for module in modules for item in vars(module).values())
    return list(dict.fromkeys(item for item in found if isinstance(item, EntryPoint)))


def main(arguments: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser("python -m pyomo_mersp.precompile", description=__doc__)
    parser.add_argument("--into", type=Path, metavar="FOLDER")
    folder = parser.parse_args(arguments).into
    files = object_files(entry_points(), list(LEVELS) if folder else [processor_level()])
    for name, code in files.items() if folder else ():
        cache.write(folder / cache.SHIPPED.relative_to(PACKAGE.parent), name, code)
    print("pyomo_mersp is compiled.")


if __name__ == "__main__":
    main(sys.argv[1:])
