"""Object files on disk: in the package if a wheel brought them, and otherwise in a cache."""

import hashlib
import os
import sys
from contextlib import suppress
from pathlib import Path

from numba import config

from pyomo_mersp.files import write_atomically

SHIPPED = Path(__file__).with_name("objects")
_CHECKSUM_BYTES = 32


def _folders() -> list[Path]:
    chosen = config.CACHE_DIR  # type: ignore[attr-defined]
    home = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
    user = Path(home or os.path.expanduser("~/.cache"), "pyomo_mersp")
    usual = [Path(__file__).with_name("__pycache__"), user]
    return [Path(chosen, "pyomo_mersp"), *usual] if chosen else usual


def _checksum(name: str, code: bytes) -> bytes:
    """Damaged code would crash or be wrong, and so might code under another's name."""
    return hashlib.sha256(name.encode() + code).digest()


def find(name: str) -> bytes | None:
    for folder in (SHIPPED, *_folders()):
        with suppress(OSError):
            content = (folder / name).read_bytes()
            if _checksum(name, code := content[_CHECKSUM_BYTES:]) == content[:_CHECKSUM_BYTES]:
                return code
    return None


def write(folder: Path, name: str, code: bytes) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    write_atomically(folder / name, _checksum(name, code) + code)


def keep(name: str, code: bytes) -> str | None:
    """Write to the first folder that takes it. If none does, return why the first did not."""
    causes = []
    for folder in _folders():
        try:
            write(folder, name, code)
            return None
        except OSError as error:
            causes.append(f"the cache in {folder} cannot be written ({error.strerror or error})")
    return causes[0]
