"""Object files and their cache, on a package with one tiny entry point."""

import importlib
import io
import os
import subprocess
import sys
import time

import numba
import numpy as np
import pytest

from pyomo_mersp import precompile
from pyomo_mersp.numerics import clock
from pyomo_mersp.numerics.jit import cache, compilers, object_code
from pyomo_mersp.numerics.jit.compilation import make_ready

IMPORTS = "from pyomo_mersp.numerics.jit.compilation import entry_point, kernel\n"
FILES = {
    "entry.py": IMPORTS + "from tiny.far import helper\nfrom tiny.unused import idle\n"
    "from tiny.memory import Work\n"
    "@entry_point('a trifle')\ndef advance(work: Work, b):\n    return later(work.a[0]) + b\n"
    "@kernel\ndef later(a):\n    return helper.step(a)\n",
    "far/helper.py": IMPORTS + "from tiny.constants import FACTOR\n"
    "@kernel\ndef step(a):\n    if a < 0:\n        raise ValueError\n    return FACTOR * a + 1\n",
    "memory.py": "from typing import NamedTuple\n"
    "from pyomo_mersp.numerics.jit.pointers import Integers\n"
    "class Work(NamedTuple):\n    a: Integers\n    b: Integers\n",
    "constants.py": "FACTOR = 2\nOTHER = 1\n",
    "unused.py": "def idle():\n    return 1\n",
}


class Tiny:
    def __init__(self, folder):
        self.source, self.cache = folder / "tiny", folder / "cache"
        (self.source / "far").mkdir(parents=True)
        for name, text in FILES.items():
            (self.source / name).write_text(text)

    def edit(self, name, old, new):
        (self.source / name).write_text(FILES[name].replace(old, new))

    def entry(self):
        """As in a new process."""
        self.forget()
        return importlib.import_module("tiny.entry").advance

    def forget(self):
        importlib.invalidate_caches()
        for name in [name for name in sys.modules if name.partition(".")[0] == "tiny"]:
            del sys.modules[name]

    def run(self):
        """The result, and whether it had to be compiled."""
        advance = self.entry()
        compiled = make_ready(advance) > 0
        return advance((np.array([10]), np.array([20])), 100), compiled


@pytest.fixture
def tiny(tmp_path, monkeypatch):
    package = Tiny(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(package.cache))
    monkeypatch.setattr(cache, "SHIPPED", tmp_path / "shipped")
    yield package
    package.forget()


@pytest.fixture
def embedded(monkeypatch):
    """A program that embeds Python compiles in its own process, which is also quicker here."""
    monkeypatch.setattr(sys, "executable", "/opt/gis/bin/desktop")


def test_only_what_the_function_reaches_outdates_it(tiny, embedded):
    assert tiny.run() == (121, True)
    tiny.edit("unused.py", "1", "2")
    tiny.edit("constants.py", "OTHER = 1", "OTHER = 5")
    os.utime(tiny.source / "entry.py", (0, 0))
    assert tiny.run() == (121, False)
    tiny.edit("far/helper.py", "+ 1", "+ 2")
    assert tiny.run() == (122, True)
    tiny.edit("constants.py", "FACTOR = 2", "FACTOR = 3")
    assert tiny.run() == (132, True)
    tiny.edit("memory.py", "a: Integers\n    b:", "b: Integers\n    a:")
    assert tiny.run() == (162, True)


def test_another_process_compiles_while_a_terminal_shows_progress(tiny, monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setattr(object_code, "compile_objects", None)
    started, by_the_wall = clock.now(), time.monotonic()
    assert tiny.run() == (121, True)
    assert clock.now() - started < (time.monotonic() - by_the_wall) / 2
    assert "cache: a trifle" in terminal.getvalue() and "\ra trifle 0%" in terminal.getvalue()


def test_a_failing_child_process_is_made_up_for(tiny, monkeypatch):
    monkeypatch.setattr(compilers, "_CHILD", "raise SystemExit(1)")
    assert tiny.run() == (121, True)


def test_wrong_memory_and_errors_inside_are_raised(tiny, embedded):
    advance, good = tiny.entry(), np.array([1, 2])
    for bad in np.ones(2), np.arange(4)[::2]:
        with pytest.raises(TypeError, match="contiguous array of int64 as its b"):
            advance((good, bad), 0)
    with pytest.raises(RuntimeError, match="a trifle"):
        advance((-good, good), 0)


def _zeroed(content):
    middle = len(content) // 2
    return content[:middle] + b"\1" * 20 + content[middle + 20 :]


@pytest.mark.parametrize("damage", [lambda content: b"", lambda content: content[:40], _zeroed])
def test_a_damaged_file_is_replaced(tiny, embedded, damage):
    tiny.run()
    (path,) = tiny.cache.rglob("*.o")
    path.write_bytes(damage(path.read_bytes()))
    assert tiny.run() == (121, True)
    assert tiny.run() == (121, False)


@pytest.mark.skipif(object_code.processor_level() != "avx2", reason="needs a processor with AVX2")
@pytest.mark.parametrize("setting", [("CPU_FEATURES", ""), ("ENABLE_AVX", False), None])
def test_code_is_never_loaded_on_a_lesser_processor(tiny, embedded, monkeypatch, setting):
    tiny.run()
    (path,) = tiny.cache.rglob("*.o")
    path.with_name(path.name.replace("avx2", "baseline")).write_bytes(path.read_bytes())
    if setting:
        monkeypatch.setattr(numba.config, *setting)
    else:
        features = {**object_code.binding.get_host_cpu_features(), "fma": False}
        monkeypatch.setattr(object_code.binding, "get_host_cpu_features", lambda: features)
    assert tiny.run() == (121, True)
    assert tiny.run() == (121, False)


def test_a_wheel_brings_every_level(tiny, embedded, monkeypatch, tmp_path):
    monkeypatch.setattr(precompile, "entry_points", lambda: [tiny.entry()])
    monkeypatch.setattr(precompile, "PACKAGE", tmp_path / "package")
    precompile.main(["--into", str(tmp_path)])
    assert len(list(cache.SHIPPED.iterdir())) == len(object_code.LEVELS)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "empty"))
    assert tiny.run() == (121, False)
    monkeypatch.setattr(numba.config, "CPU_FEATURES", "")
    assert tiny.run() == (121, False)


def test_compiling_ahead_finds_the_entry_points():
    names = {entry.what for entry in precompile.entry_points()}
    assert names >= {"the search", "the heuristic", "the general search", "the linx bound"}


def _deny_writing(monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(cache, "write_atomically", refuse)


def test_without_a_writable_folder_the_notice_names_the_remedy(tiny, embedded, monkeypatch, capsys):
    _deny_writing(monkeypatch)
    assert tiny.run() == (121, True)
    notice = capsys.readouterr().err
    assert "cannot be written (Permission denied)" in notice and "NUMBA_CACHE_DIR" in notice


def test_a_read_only_cache_is_used(tiny, embedded, monkeypatch):
    tiny.run()
    _deny_writing(monkeypatch)
    assert tiny.run() == (121, False)


def test_a_disabled_compiler_is_named():
    script = (
        "import numpy as np, pyomo.environ as pyo, pyomo_mersp\n"
        "m = pyo.ConcreteModel()\n"
        "C = np.cov(np.random.default_rng(0).normal(size=(34, 60)))\n"
        "m.s = pyomo_mersp.MERSP(covariance=C, targets=[0, 1], size=12)\n"
        "pyo.SolverFactory('mersp_bb').solve(m)\n"
    )
    environment = {**os.environ, "NUMBA_DISABLE_JIT": "1"}
    child = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True)
    assert b"OptionError: NUMBA_DISABLE_JIT is set" in child.stderr.splitlines()[-1]
