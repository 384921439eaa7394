"""Runs blocks of replicates, and imputed tables: here, on threads, or wherever `joblib.parallel_config` points.

A block's numbers depend only on its size and its seed, so who runs it never changes the result.
"""

import sys
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from time import perf_counter
from typing import Any, TypeVar

import numpy as np

from causalmed.core.arrays import Floats
from causalmed.core.notices import Notices, collecting
from causalmed.core.processors import has_threads, reuse_freed_memory, single_threaded_blas
from causalmed.core.progress import progress_bar
from causalmed.core.tasks import Block, Job, Parcel, delivered, run_task

# In seconds. A shorter run is over before threads repay their start, and a longer task would delay Ctrl-C.
_LONG_RUN, _TASK = 0.02, 0.2
_TASKS_FOR_EACH_WORKER = 8
# How many rows the tables that are worked on at once may have between them.
_MOST_ROWS = 2**22

T = TypeVar("T")


def run_blocks(
    job: Job, blocks: Sequence[Block], *, workers: int | None = None, progress: bool | None = None
) -> list[Floats]:
    """Each block's values, in order."""
    finished = partial(_blocks_in_order, job, blocks, workers)
    return _gathered(finished, [size for size, _ in blocks], progress, "Replicates")


def side_by_side(work: Callable[[int], T], count: int, rows: int, title: str, *, threads: bool = True) -> list[T]:
    """`work(k)` for each of `count` tables of so many rows, in order. Notices and errors come in that order too."""
    most = _MOST_ROWS // rows if threads else 1
    return _gathered(partial(_tables_in_order, work, count, most), [1] * count, None, title)


def _gathered(
    finished: Callable[[ExitStack], Iterator[T]], sizes: Sequence[int], progress: bool | None, title: str
) -> list[T]:
    """The results as they come. Any workers are left on the stack, which stops them however the run ends."""
    reuse_freed_memory()
    results = []
    with single_threaded_blas(), progress_bar(sum(sizes), progress, title) as advance, ExitStack() as stack:
        for size, result in zip(sizes, finished(stack), strict=True):
            results.append(result)
            advance(size)
    return results


def _blocks_in_order(job: Job, blocks: Sequence[Block], workers: int | None, stack: ExitStack) -> Iterator[Floats]:
    # The first block fills the caches that the others share, and shows how long they will take.
    start = perf_counter()
    yield from (job(*block) for block in blocks[:1])
    seconds, rest = perf_counter() - start, blocks[1:]

    backend, count = _backend(workers, long=seconds * len(rest) > _LONG_RUN) if rest else (None, 1)
    if backend is None:
        yield from (job(*block) for block in rest)
        return

    length = max(1, min(int(_TASK / max(seconds, 1e-6)), len(rest) // (_TASKS_FOR_EACH_WORKER * count)))
    tasks = [rest[k : k + length] for k in range(0, len(rest), length)]
    if getattr(backend, "supports_sharedmem", False):
        # The job is withdrawn before the threads are waited for, so that each stops after its current block.
        pool = stack.enter_context(_threads(count, wait=True))
        finished = pool.map(partial(run_task, stack.enter_context(delivered(job, backend))), tasks)
    else:
        finished = _elsewhere(stack.enter_context(delivered(job, backend)), tasks, backend, count, workers, stack)
    for values, notices in finished:
        notices.pass_on()
        yield from values


def _elsewhere(
    parcel: Parcel, tasks: Sequence[Sequence[Block]], backend: object, count: int, workers: int | None, stack: ExitStack
) -> Iterator[tuple[list[Floats], Notices]]:
    from joblib import Parallel, delayed

    streams = getattr(backend, "supports_return_generator", False)
    finished: Generator[tuple[list[Floats], Notices], None, None] = Parallel(
        count,
        backend,
        return_as="generator" if streams else "list",
        # A cluster ignores the count, so `workers` also limits the tasks that are out at once.
        pre_dispatch=workers or "2 * n_jobs",
        batch_size=1,
        max_nbytes=0,
    )(delayed(run_task)(parcel, blocks) for blocks in tasks)
    if streams:
        stack.callback(_cancel, finished)
    return iter(finished)


@contextmanager
def _threads(count: int, *, wait: bool) -> Iterator[ThreadPoolExecutor]:
    """joblib's own threads are polled every hundredth of a second, which is much of a short run."""
    from joblib import parallel_config

    # These threads have the cores, so whatever runs on one starts no more.
    pool = ThreadPoolExecutor(count, "causalmed", initializer=partial(parallel_config, n_jobs=1))
    try:
        yield pool
    finally:
        pool.shutdown(wait, cancel_futures=True)


def _tables_in_order(work: Callable[[int], T], count: int, most: int, stack: ExitStack) -> Iterator[T]:
    """Always threads, whatever the backend: a table's fits stay in this process for the steps that follow."""
    start = perf_counter()
    yield work(0)
    is_long = (perf_counter() - start) * (count - 1) > _LONG_RUN
    workers = min(_backend(None, long=True)[1], most) if most > 1 and is_long else 1
    if workers == 1:
        yield from map(work, range(1, count))
        return
    # NumPy and scikit-learn keep their settings for each thread.
    handling, sklearn = np.geterr(), sys.modules.get("sklearn")
    configured = nullcontext if sklearn is None else partial(sklearn.config_context, **sklearn.get_config())

    def task(number: int) -> tuple[T, Notices]:
        with collecting(repeat=False) as notices, np.errstate(**handling), configured():
            return work(number), notices

    # A table can take long, and Ctrl-C should not wait for it.
    for result, notices in stack.enter_context(_threads(workers, wait=False)).map(task, range(1, count)):
        notices.pass_on()
        yield result


def _backend(workers: int | None, *, long: bool) -> tuple[Any, int]:
    """The joblib backend and its number of workers, or None to stay in this thread."""
    wanted = long or workers is not None
    # Nobody can have chosen a backend without importing joblib, which a short run need not wait for.
    if workers == 1 or not (wanted or "joblib" in sys.modules):
        return None, 1
    from joblib.parallel import get_active_backend, parallel_config

    # Threads by default: NumPy releases the interpreter's lock, and they need no copy of the data.
    with parallel_config() as config:
        prefer = "processes" if config["prefer"] == "processes" else "threads"
    backend, configured = get_active_backend(prefer=prefer)[0], get_active_backend()[1]
    if backend.nesting_level and workers is None:
        return None, 1  # This is one task of a parallel run, which already has the cores.
    if not wanted and getattr(backend, "supports_sharedmem", False):
        return None, 1
    count = backend.effective_n_jobs(workers or configured or -1)
    return (backend, count) if count > 1 and has_threads() else (None, 1)


def _cancel(finished: Generator[object, None, None]) -> None:
    """Drop the tasks that an error or Ctrl-C has left. joblib would warn of them."""
    with warnings.catch_warnings(action="ignore"):
        finished.close()
