"""The cache of compiled code, on a package with one tiny function."""

import importlib
import os
import subprocess
import sys

import numba
import pytest

from pyomo_mersp.numerics.jit.compilation import make_ready

IMPORTS = "from pyomo_mersp.numerics.jit.compilation import entry_point, kernel\n"
FILES = {
    "entry.py": IMPORTS + "from tiny.far import helper\nfrom tiny.unused import idle\n"
    "@entry_point\ndef advance(a, b):\n    return later(a) + b\n"
    "@kernel\ndef later(a):\n    return helper.step(a)\n",
    "far/helper.py": IMPORTS + "from tiny.constants import FACTOR\n"
    "@kernel\ndef step(a):\n    return FACTOR * a + 1\n",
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

    def run(self):
        """As in a new process: the result, and whether it had to be compiled."""
        importlib.invalidate_caches()
        try:
            advance = importlib.import_module("tiny.entry").advance
            compiled = make_ready(advance, 0, "a trifle") > 0
            return advance(10, 100), compiled
        finally:
            for name in [name for name in sys.modules if name.partition(".")[0] == "tiny"]:
                del sys.modules[name]


@pytest.fixture
def tiny(tmp_path, monkeypatch):
    package = Tiny(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(package.cache))
    return package


def test_only_what_the_function_reaches_outdates_it(tiny):
    assert tiny.run() == (121, True)
    tiny.edit("unused.py", "1", "2")
    tiny.edit("constants.py", "OTHER = 1", "OTHER = 5")
    os.utime(tiny.source / "entry.py", (0, 0))
    assert tiny.run() == (121, False)
    tiny.edit("far/helper.py", "+ 1", "+ 2")
    assert tiny.run() == (122, True)
    tiny.edit("constants.py", "FACTOR = 2", "FACTOR = 3")
    assert tiny.run() == (132, True)


def _zeroed(content):
    middle = len(content) // 2
    return content[:middle] + bytes(200) + content[middle + 200 :]


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("damage", [lambda content: b"", lambda content: content[:40], _zeroed])
def test_a_damaged_cache_is_replaced(tiny, suffix, damage):
    tiny.run()
    (path,) = tiny.cache.rglob(f"*.{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    assert tiny.run() == (121, True)
    assert tiny.run() == (121, False)


def _deny(monkeypatch, target):
    def refuse(*_, **__):
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr(target, refuse)


def test_without_a_writable_folder_the_notice_names_the_remedy(tiny, monkeypatch, capsys):
    _deny(monkeypatch, "tempfile.TemporaryFile")  # how Numba tries a folder
    monkeypatch.setattr(os, "makedirs", lambda *_, **__: None)
    assert tiny.run() == (121, True)
    notice = capsys.readouterr().err
    assert "a trifle" in notice and "NUMBA_CACHE_DIR" in notice and "then cached" not in notice


def test_a_read_only_cache_is_used(tiny, monkeypatch):
    tiny.run()
    _deny(monkeypatch, "tempfile.TemporaryFile")
    assert tiny.run() == (121, False)


def test_a_failed_save_does_not_fail_the_solve(tiny, monkeypatch, capsys):
    _deny(monkeypatch, "os.replace")
    assert tiny.run() == (121, True)
    assert "cannot be written (Permission denied)" in capsys.readouterr().err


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
