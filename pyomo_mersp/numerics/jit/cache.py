"""Compiled code on disk. Numba's own cache fails on a damaged file or a full disk, and ignores a
folder that is read-only, as in a container image."""

import hashlib
import pickle
import sys
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core import caching, serialize

from pyomo_mersp.numerics.jit.fingerprint import fingerprint

REMEDY = "Set NUMBA_CACHE_DIR to a folder that you may write to."


class DiskCache(caching.NullCache):
    """Takes the place of a dispatcher's cache. Whatever cannot be loaded is compiled afresh."""

    def __init__(self, function: Any, options_file: Path) -> None:
        self.what = function.__name__
        self._function = function
        self._options_file = options_file
        self._writable: Any = None

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Only now are all the functions defined that the entry point calls.
        function = self._function
        name = f"{function.__name__}_{fingerprint(function, signature, self._options_file)[:12]}"
        places = caching.CompileResultCacheImpl._locator_classes  # type: ignore[attr-defined]
        for place in places:
            with suppress(Exception):
                cache = _cache(function, name, place, writing=False)
                if (compiled := cache.load_overload(signature, context)) is not None:
                    return compiled
        for place in places:
            with suppress(RuntimeError, OSError):
                self._writable = _cache(function, name, place, writing=True)
                _say(f"compiling {self.what} once; it is then cached")
                return None
        _say(f"compiling {self.what} in every process, as no cache folder is writable. {REMEDY}")
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if self._writable is None:
            return
        try:
            try:
                self._writable.save_overload(signature, compiled)
            except Exception:  # a damaged index
                self._writable.flush()
                self._writable.save_overload(signature, compiled)
        except OSError as error:
            cause = error.strerror or error
            _say(f"the cache in {self._writable.cache_path} cannot be written ({cause}). {REMEDY}")


def _cache(function: Any, name: str, place: Any, writing: bool) -> Any:
    """Numba's cache in one of its places. Raises RuntimeError where that place is unusable."""

    class Locator(place):
        def ensure_cache_path(self) -> None:
            if writing:
                super().ensure_cache_path()

        def get_source_stamp(self) -> str:
            return name  # not the time of the file, which copying an image changes

    class Checked(caching.CompileResultCacheImpl):
        _locator_classes = [Locator]  # noqa: RUF012

        def get_filename_base(self, _: str, flags: str) -> Any:
            return super().get_filename_base(name, flags)

        def reduce(self, compiled: Any) -> tuple[bytes, bytes]:
            content = serialize.dumps(super().reduce(compiled))
            return hashlib.sha256(content).digest(), content

        def rebuild(self, context: Any, stored: tuple[bytes, bytes]) -> Any:
            checksum, content = stored  # damaged machine code would crash, or be wrong
            if hashlib.sha256(content).digest() != checksum:
                return None
            return super().rebuild(context, pickle.loads(content))

    class Cache(caching.FunctionCache):
        _impl_class = Checked

    return Cache(function)


def _say(news: str) -> None:
    print(f"pyomo_mersp: {news}", file=sys.stderr)
