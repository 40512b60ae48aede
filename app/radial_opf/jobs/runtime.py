"""How the service's processes are tuned. Nothing here imports NumPy, which reads its thread count on import."""

import gc
import os
from collections.abc import Iterator
from contextlib import contextmanager

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "RAYON_NUM_THREADS")
ALLOCATIONS_BETWEEN_COLLECTIONS = 20_000


def limit_native_threads() -> None:
    """Workers run side by side, so thread pools within them only compete. Nor do such pools survive a fork."""
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))


def settle() -> None:
    """Keep what has been imported out of later garbage collections, which would walk it again and again."""
    gc.freeze()
    gc.set_threshold(ALLOCATIONS_BETWEEN_COLLECTIONS)


@contextmanager
def collection_paused() -> Iterator[None]:
    """Parsing makes many objects and no cycles, so collecting meanwhile is wasted time."""
    gc.disable()
    try:
        yield
    finally:
        gc.enable()
