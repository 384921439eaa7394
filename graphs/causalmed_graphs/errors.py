"""The errors and warnings of every causalmed package."""

from collections.abc import Iterable
from difflib import get_close_matches


class CausalMedError(Exception):
    """The base of every error that causalmed raises."""


class GraphError(CausalMedError):
    """The study's declaration is not valid."""


class NotIdentifiedError(CausalMedError):
    """The graph identifies none of the effects that were asked for."""


class DataError(CausalMedError):
    """The table does not suit the study."""


class FileError(CausalMedError):
    """A file cannot be read or written."""


class OptionError(CausalMedError):
    """An option is unknown, or cannot be honoured in this analysis."""


class FitError(CausalMedError):
    """A model cannot be fitted, or its fit does not determine the effects."""


class CausalMedWarning(UserWarning):
    """The base of every warning that causalmed gives."""


class ModelWarning(CausalMedWarning):
    """A working model misses something that moves the effects. The message names the declaration that mends it."""


def suggest(word: object, choices: Iterable[object]) -> str:
    """A sentence that offers the nearest of `choices`, or lists them when none is near."""
    names = [str(choice) for choice in choices]
    folded = {name.casefold().strip(): name for name in names}
    near = get_close_matches(str(word).casefold().strip(), folded, n=1)
    if near:
        return f"Did you mean {folded[near[0]]!r}?"
    return f"Choose from {listing(names, 'or')}." if names else ""


def check_choice(given: object, choices: Iterable[object], fault: str) -> None:
    """Refuse an option that is none of its choices: say what is at fault, and offer the nearest."""
    if given not in (choices := list(choices)):
        raise OptionError(f"{fault} {suggest(given, choices)}")


def listing(items: Iterable[object], conjunction: str = "and", most: int = 12) -> str:
    """Quoted items as they are written in a sentence: 'a', 'b' and 'c'."""
    words = [repr(item) for item in items]
    if len(words) > most:
        words = [*words[:most], f"{len(words) - most:,} more"]
    return f" {conjunction} ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
