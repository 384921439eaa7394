"""Sets up a process for many small batches of arithmetic."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, lru_cache
from threading import Lock, Thread
from typing import Any

import numpy as np

_lock, _limit, _users = Lock(), ExitStack(), 0


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Workers then do not compete for cores, and every one of them rounds its sums alike.

    The limit is the whole process's, so the first thread to arrive sets it and the last to leave lifts it.
    """
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_libraries(len(sys.modules)).limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()


@lru_cache(maxsize=1)
def _libraries(modules_loaded: int) -> Any:
    """The search takes milliseconds, and only an import can change what it finds."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def has_threads() -> bool:
    """Whether a thread can be started, which in a browser's Python it cannot."""
    try:
        Thread().start()
    except RuntimeError:
        return False
    return True


@cache
def reuse_freed_memory() -> None:
    """glibc hands freed arrays back to the system, to fault them in again, until it has freed a larger one."""
    np.empty(31 * 2**20, dtype=np.uint8)
