"""Gets a job, with its data, to each worker once. A task then carries only its blocks' sizes and seeds."""

import pickle
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from threading import Lock
from typing import TypeAlias
from uuid import uuid4

import numpy as np
from numpy.typing import NDArray

from causalmed.core.arrays import Floats
from causalmed.core.notices import Notices, collecting
from causalmed.core.processors import reuse_freed_memory, single_threaded_blas
from causalmed.core.settings import refusal

Block: TypeAlias = tuple[int, np.random.SeedSequence]
Job: TypeAlias = Callable[[int, np.random.SeedSequence], Floats]

#: The jobs that this process holds for runs in progress, by name.
_held: dict[str, Job] = {}
#: The last job that came with a task. Nothing tells such a worker that a run is over, so it keeps only one.
_latest: dict[str, Job] = {}
_unpacking = Lock()


@dataclass(frozen=True)
class Parcel:
    name: str
    #: The pickled job, if the workers do not hold it. As an array, joblib writes it once to a file that they share.
    contents: NDArray[np.uint8] | None = None

    def open(self) -> Job:
        if self.name in _held or self.contents is None:
            return _held[self.name]
        with _unpacking:
            if self.name not in _latest:
                _latest.clear()
                _latest[self.name] = pickle.loads(self.contents.data)
            return _latest[self.name]


def run_task(parcel: Parcel, blocks: Sequence[Block]) -> tuple[list[Floats], Notices]:
    reuse_freed_memory()
    job = parcel.open()
    with single_threaded_blas(), collecting(repeat=False) as notices:
        # A thread cannot be interrupted, so it looks between blocks at whether its run is still on.
        return [job(*block) for block in blocks if parcel.contents is not None or parcel.name in _held], notices


@contextmanager
def delivered(job: Job, backend: object) -> Iterator[Parcel]:
    """What a task needs to find the job on this joblib backend's workers."""
    name = f"causalmed-{uuid4().hex}"
    _held[name] = job
    try:
        if getattr(backend, "supports_sharedmem", False):
            yield Parcel(name)
        elif (client := getattr(backend, "client", None)) and hasattr(client, "register_plugin"):
            try:
                client.register_plugin(_dask_plugin(name, _pickled(job)), name=name)
                yield Parcel(name)
            finally:
                # It may never have arrived, or a worker may be gone. Neither should hide the run's own outcome.
                with suppress(KeyError, ValueError, OSError, RuntimeError, CancelledError):
                    client.unregister_worker_plugin(name)
        else:
            yield Parcel(name, np.frombuffer(_pickled(job), dtype=np.uint8))
    finally:
        _release(name)


def _pickled(job: Job) -> bytes:
    """Classes and functions that a notebook defines travel by value."""
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(job))
    except (pickle.PicklingError, TypeError, AttributeError) as error:
        raise refusal(
            f"The analysis cannot be sent to other processes: {error}. Remove that object from the plug-in that "
            "holds it, or leave out joblib.parallel_config to use this machine's cores.",
            "inference",
        ) from error


def _hold(name: str, pickled: bytes) -> None:
    _held[name] = pickle.loads(pickled)


def _release(name: str) -> None:
    _held.pop(name, None)


def _dask_plugin(name: str, pickled: bytes) -> object:
    """Scattered data dies with its worker. The scheduler keeps a plug-in, and gives it to each worker that joins."""
    from distributed import WorkerPlugin

    class Delivery(WorkerPlugin):  # type: ignore[misc]
        def setup(self, worker: object) -> None:
            _hold(name, pickled)

        def teardown(self, worker: object) -> None:
            _release(name)

    return Delivery()
