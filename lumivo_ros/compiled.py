"""The decorators that turn functions into numba kernels, all with the same options."""

import contextlib
import functools
import hashlib
import logging
import pickle
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import numba
from llvmlite import binding as llvm
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

log = logging.getLogger(__name__)

# Every fast-math liberty except assuming that NaN and infinity never occur.
_FAST_MATH = {"reassoc", "contract", "arcp", "nsz", "afn"}
_OPTIONS = {"nogil": True, "fastmath": _FAST_MATH, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable) -> Any:
    """Compile a function that allocates nothing and returns no array; it counts no references."""
    return _cached(function, _nrt=False)


def allocating_kernel(function: Callable) -> Any:
    """Compile a function that creates arrays."""
    return _cached(function, _nrt=True)


def inline(function: Callable) -> Any:
    """Compile a small helper that allocates nothing and is merged into the kernels that call it."""
    return numba.njit(function, forceinline=True, _nrt=False, **_OPTIONS)


def _cached(function: Callable, **options: bool) -> Any:
    # numba only watches a kernel's own file. Naming the cache after everything that the file
    # imports keeps an edited or upgraded helper from leaving stale code behind.
    function.__qualname__ += "_" + _source_digest(function.__module__)
    dispatcher = numba.njit(function, **_OPTIONS, **options)
    try:
        dispatcher._cache = _ForgivingCache(function)
    except RuntimeError:  # numba found no folder to write to
        _warn_uncached("no folder is writable")
    return dispatcher


class _ForgivingCache(FunctionCache):
    """A full disk or a damaged file costs a compilation, and not the flight."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            # numba would first import all that it can compile, which a cached kernel does not need.
            rtsys.initialize(context)
            with self._guard_against_spurious_io_errors():
                return _packed(self._load_overload(signature, context))
        except (OSError, EOFError, pickle.UnpicklingError):
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        try:
            super().save_overload(signature, result)
        except OSError as error:
            _warn_uncached(error.strerror or "it cannot be written")


def _packed(loaded: Any) -> Any:
    """numba keeps a kernel's IR for compiling its callers. As bitcode it takes a tenth as much."""
    module = getattr(getattr(loaded, "library", None), "_shared_module", None)
    if module is not None:
        unpack = functools.partial(llvm.parse_bitcode, module.as_bitcode())
        loaded.library._get_module_for_linking = functools.cache(unpack)
        loaded.library._shared_module = None
        module.close()
    return loaded


@functools.cache
def _warn_uncached(cause: str) -> None:
    log.warning(
        "compiled kernels cannot be cached (%s), so each start compiles them;"
        " set NUMBA_CACHE_DIR to a writable folder",
        cause,
    )


@functools.cache
def _source_digest(name: str) -> str:
    digest = hashlib.sha256()
    for module in sorted(_with_dependencies(name, set()) | {__name__}):
        digest.update(Path(sys.modules[module].__file__ or "").read_bytes())
    return digest.hexdigest()[:10]


def _with_dependencies(name: str, found: set[str]) -> set[str]:
    """Add a module, and those of this package that it takes kernels from, to `found`."""
    found.add(name)
    for value in vars(sys.modules[name]).values():
        source = (
            value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", "")
        )
        if str(source).startswith(f"{__package__}.") and source not in found:
            imports = vars(sys.modules[source]).values()
            if any(v is kernel or v is allocating_kernel or v is inline for v in imports):
                _with_dependencies(source, found)
    return found
