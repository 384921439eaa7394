"""Refuses work that would take hours or need more memory than there is."""

import os
from contextlib import suppress
from functools import cache
from math import ceil, inf
from pathlib import Path

from causalmed_graphs.errors import OptionError

_HOURS_VARIABLE, _DEFAULT_HOURS = "CAUSALMED_MAX_HOURS", 2.0
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def most_hours() -> float:
    """How long a call may be expected to take."""
    text = os.environ.get(_HOURS_VARIABLE, "").strip()
    with suppress(ValueError):
        if (hours := float(text or _DEFAULT_HOURS)) > 0:
            return hours
    raise OptionError(f"{_HOURS_VARIABLE}={text!r} is not valid. Set it to a positive number of hours, or to inf.")


def check_time(seconds: float, cause: str, remedy: str) -> None:
    """Refuse work that is expected to take this long, if that is over the limit."""
    hours, limit = seconds / 3600, most_hours()
    if hours > limit:
        raise OptionError(
            f"This would take about {hours:,.{0 if hours >= 10 else 1}f} hours, as {cause}. To finish within "
            f"{limit:g}, it must be {ceil(hours / limit):,} times smaller or quicker. {remedy} To run it as it is, "
            f"set the environment variable {_HOURS_VARIABLE} to {ceil(2 * hours)}."
        )


@cache
def memory_size() -> float:
    """The bytes of memory that this machine or container has; infinite if the system does not say."""
    sizes = [inf]
    with suppress(ImportError, OSError):  # A browser's Python has no psutil.
        import psutil

        sizes.append(psutil.virtual_memory().total)
    for path in _CONTAINER_LIMITS:
        with suppress(ValueError, OSError):
            sizes.append(int(Path(path).read_text(encoding="ascii")))
    return min(size for size in sizes if size > 0)


def check_memory(numbers: float, what: str, remedy: str) -> None:
    """Refuse work that must hold this many numbers at once, if they cannot fit."""
    if 8 * numbers > memory_size():
        raise OptionError(
            f"{what} would need at least {8 * numbers / 2**30:,.1f} GiB of memory, and there are "
            f"{memory_size() / 2**30:,.1f} GiB. {remedy}"
        )
