"""Set up a process that is ours alone for many small transforms on large, short-lived arrays."""

import ctypes
import os
import sys

_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8


def tune_process() -> None:
    """Hold BLAS to one thread, and let malloc keep large buffers.

    The matrices are too small to gain from threads, which would only take the core that reads and writes. By default
    glibc hands each freed buffer back to the system, and every page of the next one then costs a fault. With
    one heap for all threads, each can use what another has freed.
    """
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    if "numpy" in sys.modules:  # Its BLAS has read the environment already.
        from threadpoolctl import threadpool_limits

        threadpool_limits(1)
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 256 << 20)
        mallopt(_M_ARENA_MAX, 1)
