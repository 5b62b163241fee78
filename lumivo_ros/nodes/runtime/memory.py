"""What a node does about its memory. The allocator is tuned only where it is glibc's."""

import ctypes
import importlib.util
import sys

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8  # as malloc.h has them
_LARGEST_IMAGE_BYTES = 16 << 20


def keep_freed_memory() -> None:
    """Or each copy of an image gets new pages from the kernel, and faults on every one."""
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_MMAP_THRESHOLD, _LARGEST_IMAGE_BYTES)
        mallopt(_TRIM_THRESHOLD, 2 * _LARGEST_IMAGE_BYTES)
        mallopt(_ARENA_MAX, 1)  # so that one thread can use what another has freed


def release_freed_memory() -> None:
    """Seldom, since pages that are needed again cost their faults again."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)


def skip_unused_modules() -> None:
    """Before numba and SciPy import tools that no node uses: some 8 MB a process."""
    import numpy as np

    # numba imports coverage wherever that is installed, as it is beside colcon.
    sys.modules.setdefault("coverage", None)  # type: ignore[arg-type]
    # SciPy copies NumPy's whole namespace, which would import these. They still work when used.
    for name in ("f2py", "testing"):
        spec = None if name in vars(np) else importlib.util.find_spec(f"numpy.{name}")
        if spec and spec.loader:
            spec.loader = importlib.util.LazyLoader(spec.loader)
            module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            setattr(np, name, module)
