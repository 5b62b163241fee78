"""Tunes glibc's allocator for a stream of images. With another C library it does nothing."""

import ctypes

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
