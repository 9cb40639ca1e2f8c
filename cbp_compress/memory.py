"""What this process does with the memory that it has freed."""

import ctypes
import gc
import platform

_WORTH_A_COLLECTION = 50e6  # bytes of a model: a collection takes half a second once torch is loaded


def keep_freed_memory() -> None:
    """glibc hands freed activations back to the system, and every step would fault them in again. Blocks above its
    highest threshold still go back, or the heap would grow by the holes that they leave."""
    if platform.libc_ver()[0] == "glibc":
        m_trim_threshold, m_mmap_threshold = -1, -3
        ctypes.CDLL(None).mallopt(m_trim_threshold, 2**31 - 1)
        ctypes.CDLL(None).mallopt(m_mmap_threshold, 32 << 20)


def release_memory(model_bytes: int) -> None:
    """Traces and hooks leave copies of a model in reference cycles, which Python seldom looks for by itself."""
    if model_bytes > _WORTH_A_COLLECTION:
        gc.collect()
        if platform.libc_ver()[0] == "glibc":
            ctypes.CDLL(None).malloc_trim(0)
