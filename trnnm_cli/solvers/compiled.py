"""Compiles and caches the Numba kernels, and limits BLAS to one thread."""

import contextlib
import hashlib
import itertools
import logging
import os
import pickle
import re
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import filelock
import numba
import numpy as np
from numba.core import serialize
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys
from threadpoolctl import OpenBLASController, threadpool_limits

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordering lets sums vectorise; the flags that assume finite values stay off.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
_ROOT = Path(__file__).parents[2]
_LONGEST_WAIT = 30  # seconds for another process that is compiling the same kernel
_numbers = itertools.count(1)
_before_compiling: list[Callable[[], None]] = []


def kernel(function: Function) -> Function:
    """Compiles `function` on its first call, to run without the GIL, and caches the machine code."""
    compiled = numba.njit(
        nogil=True, fastmath=_FAST_MATH, error_model="numpy", no_cfunc_wrapper=True, no_rewrites=True
    )(function)
    try:
        compiled._cache = _KernelCache(function)  # beside the package, or else in the user's cache folder
    except RuntimeError:
        import platformdirs

        # The runtime folder is private, as a cache of code must be, and needs no home.
        with contextlib.suppress(OSError, RuntimeError), warnings.catch_warnings(action="ignore"):
            numba.config.CACHE_DIR = platformdirs.user_runtime_dir("trnnm", ensure_exists=True)
            compiled._cache = _KernelCache(function)
    return cast(Function, compiled)


@contextlib.contextmanager
def before_compiling(action: Callable[[], None]) -> Iterator[None]:
    """Calls `action` once if a kernel has to be compiled within the block."""
    _before_compiling.append(action)
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):
            _before_compiling.remove(action)


class _KernelCache(FunctionCache):  # type: ignore[misc]
    """Caches each kernel's machine code under a checksum of that code and of its sources.

    Numba's own cache goes stale when only a kernel's imports change, and stops the run if a file is damaged.
    """

    def load_overload(self, signature: Any, context: Any) -> Any:
        # Numba would first load all that it can compile, which takes as long as importing it.
        rtsys.initialize(context)
        path = self._path(signature, context.codegen())
        if compiled := self._loaded(path, context):
            return compiled
        log = logging.getLogger(__name__)
        log.info("Compiling for this processor, the first time only. This can take a quarter of a minute.")
        log.debug(f"compiling, step {next(_numbers)}")
        while _before_compiling:
            _before_compiling.pop()()
        context.refresh()
        # Of several processes, one compiles each kernel, and the others wait for it to be saved.
        self._lock = filelock.FileLock(path.with_suffix(".lock"), _LONGEST_WAIT)
        with contextlib.suppress(OSError):
            self._lock.acquire()
        if compiled := self._loaded(path, context):
            self._lock.release()
        return compiled

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if self._impl.check_cachable(compiled):
            code = serialize.dumps(self._impl.reduce(compiled))
            with contextlib.suppress(OSError):
                self._impl.locator.ensure_cache_path()
                self._path(signature, compiled.codegen).write_bytes(self._checksum(code) + b"\n" + code)
        self._lock.release()

    def _loaded(self, path: Path, context: Any) -> Any:
        with contextlib.suppress(OSError):
            checksum, _, code = path.read_bytes().partition(b"\n")
            if checksum == self._checksum(code):
                return self._impl.rebuild(context, pickle.loads(code))
        return None

    def _path(self, signature: Any, codegen: Any) -> Path:
        variant = repr((signature, codegen.magic_tuple(), sys.version, numba.config.BOUNDSCHECK))
        name = f"{self._py_func.__module__}.{self._py_func.__qualname__}"
        return Path(self.cache_path, f"{name}.{hashlib.sha256(variant.encode()).hexdigest()[:16]}.nbc")

    def _checksum(self, code: bytes) -> bytes:
        return hashlib.sha256(_fingerprint(self._py_func.__module__) + code).hexdigest().encode()


@cache
def _fingerprint(module: str) -> bytes:
    """Hashes the libraries' versions, a module's source, and all that it imports from this package."""
    path = Path(_ROOT, *module.split(".")).with_suffix(".py")
    source = path.read_bytes() if path.is_file() else b""
    imported = re.findall(rb"^from (trnnm_cli\S*) import", source, re.MULTILINE)
    parts = [f"{numba.__version__} {np.__version__}".encode(), source]
    return hashlib.sha256(b"".join([*parts, *(_fingerprint(name.decode()) for name in imported)])).digest()


class _SingleThreadedBlas:
    """Limits BLAS to one thread, since its threads compete with ours and other programs' and change sums.

    The limit applies to the whole process, so only the last of several overlapping calls lifts it.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        if os.environ.get("OPENBLAS_NUM_THREADS") != "1":
            import scipy.linalg  # noqa: F401  (it brings a second BLAS, which has to be loaded to be limited)
        with self._lock:
            if not self._users:
                with _in_control():
                    self._limits = threadpool_limits(1, "blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                with _in_control():
                    self._limits.restore_original_limits()


@contextlib.contextmanager
def _in_control() -> Iterator[None]:
    """Lets this thread set OpenBLAS's limit. threadpoolctl otherwise heeds only the last one to set it."""
    OpenBLASController.clear_controlling_thread(force=True)
    yield
    OpenBLASController.clear_controlling_thread()


single_threaded_blas = _SingleThreadedBlas()
