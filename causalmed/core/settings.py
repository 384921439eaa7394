"""The base of every group of options: frozen, checked, and plain enough for a study file."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self, get_args

from pydantic import ConfigDict, ValidationError

from causalmed.core.arguments import OTHER_NAMES
from causalmed_graphs.errors import CausalMedError, OptionError, suggest
from causalmed_graphs.helpful import Validated


def refusal(message: str, *location: str | int) -> OptionError:
    """An error that knows which key of a study file is at fault."""
    error = OptionError(message)
    vars(error)["location"] = location
    return error


@contextmanager
def located_under(key: str) -> Iterator[None]:
    """Places an error under this key of a study file."""
    try:
        yield
    except CausalMedError as error:
        vars(error)["location"] = (key, *getattr(error, "location", ()))
        raise


class Settings(Validated):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True, allow_inf_nan=False)

    def __init__(self, *unnamed: object, **fields: object) -> None:
        keys = type(self).model_fields
        if unnamed:
            example = f"{type(self).__name__}({next(iter(keys), '')}={unnamed[0]!r})"
            raise refusal(f"Give each option by its name, as in {example}.")
        for key, value in fields.items():
            # Python counts True as 1, which nobody means by a time or a number of replicates.
            if value is True and key in keys and bool not in (keys[key].annotation, *get_args(keys[key].annotation)):
                raise refusal(f"{key}=True is not valid: it needs a value, and is not a switch.", key)
        for key in sorted(fields.keys() - keys.keys()):
            raise refusal(f"There is no option {key!r}. {suggest(OTHER_NAMES.get(key, key), keys)}", key)
        try:
            super().__init__(**fields)
        except ValidationError as error:
            fault = error.errors()[0]
            key, problem = str(fault["loc"][0]), fault["msg"].removeprefix("Value error, ")
            problem = problem.replace("Input should", "it should")
            raise refusal(f"{key}={fault['input']!r} is not valid: {problem}.", key) from None
        self._check()

    def _check(self) -> None:
        """Refuse options that are valid alone but not together."""

    def __repr_args__(self) -> Iterator[tuple[str, Any]]:
        for key, field in type(self).model_fields.items():
            if (value := getattr(self, key)) != field.default:
                yield key, value

    def replace(self, **changes: object) -> Self:
        """A copy with some options changed.

        Args:
            **changes: New values of its options.

        Returns:
            The new options, checked like any others.
        """
        return type(self)(**{**dict(self.__repr_args__()), **changes})

    def to_dict(self) -> dict[str, Any]:
        """The options that differ from their defaults, as a study file holds them.

        Returns:
            Plain values, by name.
        """
        return {key: _plain(value) for key, value in self.__repr_args__()}


def _plain(value: object) -> object:
    if isinstance(value, Settings):
        return value.to_dict()
    return list(value) if isinstance(value, tuple) else value
