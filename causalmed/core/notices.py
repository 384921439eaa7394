"""What an analysis has to tell its user besides numbers.

A result keeps its warnings and notes, and they reach reports and saved files. So their text holds only counts. The
labels of rows, which may identify participants, are added to a warning as it is raised, and go no further.
"""

import inspect
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path

import numpy as np

from causalmed_graphs.errors import CausalMedWarning, listing

_MOST_NAMED = 5


@dataclass
class Notices:
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    #: The class that each warning is given as, and the sentence that names its rows, which is raised and never kept.
    _as_raised: dict[str, tuple[type[CausalMedWarning], str]] = field(default_factory=dict)

    def warn_again(self, text: str, addition: str = "") -> None:
        """Give one of these warnings to the enclosing collector, or to the user."""
        _give(text + addition, *self._as_raised.get(text, (CausalMedWarning, "")))

    def pass_on(self) -> None:
        """Give all of these to the enclosing collector."""
        for text in self.warnings:
            self.warn_again(text)
        for text in self.notes:
            note(text)


_collector: ContextVar[Notices | None] = ContextVar("notices", default=None)


def warn(
    text: str,
    category: type[CausalMedWarning] = CausalMedWarning,
    *,
    naming: Collection[object] = (),
    noun: str = "row",
) -> None:
    """Tell the user that a number may be wrong. `naming` has the labels of the rows that `text` counts."""
    _give(text, category, _identities(naming, noun))


def _identities(labels: Collection[object], noun: str) -> str:
    if not len(labels):
        return ""
    first = [label.item() if isinstance(label, np.generic) else label for label in islice(labels, _MOST_NAMED)]
    shown = listing([*first, *[None] * (len(labels) - len(first))], most=_MOST_NAMED)
    return f" The {noun} is {shown}." if len(labels) == 1 else f" The {noun}s are {shown}."


def _give(text: str, category: type[CausalMedWarning], identities: str) -> None:
    if (notices := _collector.get()) is None:
        warnings.warn(text + identities, category, stacklevel=_user_stack_level())
    elif text not in notices.warnings:
        notices.warnings.append(text)
        notices._as_raised[text] = category, identities


def note(text: str) -> None:
    """Record a choice that was made for the user, or something that is merely worth knowing."""
    if (notices := _collector.get()) is not None and text not in notices.notes:
        notices.notes.append(text)


@contextmanager
def collecting(*, repeat: bool = True) -> Iterator[Notices]:
    """Gather notices, each once. With `repeat`, pass the warnings on when the block succeeds."""
    notices = Notices()
    token = _collector.set(notices)
    try:
        yield notices
    finally:
        _collector.reset(token)
    if repeat:
        for text in notices.warnings:
            notices.warn_again(text)


def _user_stack_level() -> int:
    package, level = str(Path(__file__).parents[1]), 1
    frame = inspect.currentframe()
    while frame and (frame := frame.f_back):
        file = frame.f_code.co_filename
        if not (file.startswith(package) or file.endswith("contextlib.py")):
            break
        level += 1
    return level
