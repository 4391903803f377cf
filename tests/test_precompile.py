import re
import subprocess
import sys
from pathlib import Path

import pytest

import pyomo_mersp

PACKAGE = Path(pyomo_mersp.__file__).parent
CHECK = """
import importlib, sys
from pyomo_mersp import precompile
for job in precompile.JOBS:
    job()
for module, name in (entry.split(":") for entry in sys.argv[1:]):
    assert getattr(importlib.import_module(module), name).signatures, f"{module} is left out"
"""


def test_compiling_ahead_covers_every_entry_point():
    pytest.importorskip("highspy")
    entry_points = [
        f"{'.'.join(path.relative_to(PACKAGE.parent).with_suffix('').parts)}:{name}"
        for path in PACKAGE.rglob("*.py")
        for name in re.findall(r"^@entry_point\ndef (\w+)", path.read_text("utf-8"), re.MULTILINE)
    ]
    assert len(entry_points) >= 3
    command = [sys.executable, "-c", CHECK, *entry_points]  # a process that has loaded none yet
    child = subprocess.run(command, capture_output=True, text=True)
    assert child.returncode == 0, child.stderr
