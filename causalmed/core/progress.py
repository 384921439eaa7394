"""Follows a call's work, to show it to someone who is kept waiting and to stop what would take hours.

A call is `watched`. Within it each long stage is a task, by `doing`, `counted` or `progress_bar`, and tasks nest. One
line shows them all. Where there are threads, one keeps that line moving while a single fit or import holds the call up.
"""

import multiprocessing
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field
from math import inf
from time import perf_counter
from typing import Any, TypeVar

from causalmed.core.limits import check_time
from causalmed.core.processors import has_threads

T = TypeVar("T")

# In seconds: the wait before anything is shown, between redrawings, and before a task's pace is trusted.
_PATIENCE, _REDRAW, _TRIAL = 1.0, 0.2, 2.0
# Work is not thrown away once it has had this share of the time that it still needs.
_LATEST_REFUSAL = 0.05
_SMALLER_STUDY = "Analyse a random sample of the rows, or use fewer mediators, horizons, subgroups or imputations."
_FEWER_REPEATS = "Ask for fewer, give it more `workers`, or use inference='sandwich', which repeats nothing."


@dataclass(eq=False)
class _Task:
    title: str
    total: int
    remedy: str
    #: How many of its units may be done at once. It is infinite if their pace is uneven, so that none predicts another.
    at_once: float
    #: Whether the user asked for its bar (True), or for none (False).
    wanted: bool | None = None
    done: int = 0
    #: The time and the count when its pace began to be measured. The first unit also fills the caches.
    since: tuple[float, int] | None = None

    def __str__(self) -> str:
        return f"{self.title} {self.done:,}/{self.total:,}" if self.total > 1 else self.title


@dataclass
class _Call:
    is_shown: bool
    start: float = field(default_factory=perf_counter)
    tasks: list[_Task] = field(default_factory=list)
    ended: threading.Event = field(default_factory=threading.Event)
    _lock: threading.Lock = field(default_factory=threading.Lock)
    _line: Any = None
    _drawn: float = -1.0

    def advance(self, task: _Task, count: int) -> None:
        task.done += count
        now = perf_counter()
        if task.since is None:
            task.since = now, task.done
        elif now - task.since[0] > _TRIAL and task.at_once < inf and task in self.tasks:
            self._check_pace(task, (now - task.since[0]) / max(task.done - task.since[1], 1), now - self.start)
        if self.is_shown and now - self._drawn > _REDRAW:
            self.draw()

    def _check_pace(self, task: _Task, pace: float, elapsed: float) -> None:
        """The time that this task still needs, and then the same again for each unit of the tasks around it."""
        left, whole, largest = pace * (task.total - task.done), pace * task.total, task
        for outer in reversed(self.tasks[: self.tasks.index(task)]):
            left += whole * (outer.total - outer.done - 1) / outer.at_once
            whole *= max(outer.total / outer.at_once, 1)
            largest = outer if outer.remedy != _SMALLER_STUDY else largest
        if elapsed < _LATEST_REFUSAL * left:
            check_time(left, f"it had reached only {self._place()} after {elapsed:,.0f} seconds", largest.remedy)

    def _place(self) -> str:
        """Each title's outermost task."""
        outermost: dict[str, _Task] = {}
        for task in self.tasks.copy():
            outermost.setdefault(task.title, task)
        return ", ".join(map(str, outermost.values()))

    def keep_drawing(self) -> None:
        wait = min(_PATIENCE, threading.TIMEOUT_MAX)
        while not self.ended.wait(wait):
            self.draw()
            wait = _REDRAW

    def draw(self) -> None:
        now = perf_counter()
        if now - self.start < _PATIENCE or any(task.wanted is not None for task in list(self.tasks)):
            return
        with self._lock:
            if self.ended.is_set():
                return
            if self._line is None:
                from tqdm import tqdm

                self._line = _unmonitored(tqdm)(bar_format="{desc}", leave=False, dynamic_ncols=True)
            minutes, seconds = divmod(int(now - self.start), 60)
            self._line.set_description_str(f"{self._place() or 'Working'} [{minutes}:{seconds:02}]")
            self._drawn = now

    def erase(self) -> None:
        with self._lock:
            if self._line is not None:
                self._line.close()
                self._line = None


_call: ContextVar[_Call | None] = ContextVar("call", default=None)


@contextmanager
def watched() -> Iterator[_Call]:
    """Follow a call, unless one around it is being followed already."""
    if (call := _call.get()) is not None:
        yield call
        return
    call = _Call(_has_audience())
    token = _call.set(call)
    try:
        if call.is_shown and has_threads():
            threading.Thread(target=call.keep_drawing, name="causalmed progress", daemon=True).start()
        yield call
    finally:
        call.ended.set()
        call.erase()
        _call.reset(token)


@contextmanager
def _running(task: _Task) -> Iterator[_Call]:
    with watched() as call:
        call.tasks.append(task)
        try:
            yield call
        finally:
            call.tasks.remove(task)


@contextmanager
def doing(title: str) -> Iterator[None]:
    """A stage of the call in progress that has nothing to count."""
    task = _Task(title, 1, _SMALLER_STUDY, inf)
    with _running(task) as call:
        call.advance(task, 0)
        yield


def counted(items: Iterable[T], title: str, total: int | None = None, *, even_pace: bool = True) -> Iterator[T]:
    """The items, as a task of the call in progress. At an `even_pace`, the first few predict the rest."""
    count = len(items) if isinstance(items, Sized) else total or 0
    if _call.get() is None or count < 2:
        yield from items
        return
    task = _Task(title, count, _SMALLER_STUDY, 1 if even_pace else inf)
    with _running(task) as call:
        for item in items:
            yield item
            call.advance(task, 1)


@contextmanager
def progress_bar(
    total: int, wanted: bool | None, title: str = "Replicates", remedy: str = _FEWER_REPEATS
) -> Iterator[Callable[[int], None]]:
    """A task whose units may run side by side. It gives a function to call with each number done.

    If a bar is `wanted`, it appears at once and stays. If it is refused, nothing is shown while the task runs.
    """
    task = _Task(title, total, remedy, os.cpu_count() or 1, wanted)
    with _running(task) as call:
        if wanted is not None:
            call.erase()
        with _bar(title, total) if wanted else nullcontext() as bar:

            def advance(count: int) -> None:
                if bar is not None:
                    bar.update(count)
                call.advance(task, count)

            yield advance


def _has_audience() -> bool:
    """Whether this is a notebook, a console or a terminal, and not a log file or a worker."""
    is_worker = multiprocessing.current_process().name != "MainProcess"
    if is_worker or threading.current_thread() is not threading.main_thread():
        return False
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or hasattr(sys, "ps1") or bool(getattr(sys.stderr, "isatty", bool)())


def _bar(title: str, total: int) -> Any:
    # In a notebook without widgets, tqdm warns as it falls back to text.
    with warnings.catch_warnings(action="ignore"):
        from tqdm.auto import tqdm

    return _unmonitored(tqdm)(total=total, desc=title, unit="")


def _unmonitored(bar: type) -> type:
    """A kind of tqdm bar that starts no thread of its own."""
    return type(bar.__name__, (bar,), {"monitor_interval": 0})
