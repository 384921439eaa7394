"""The ways to get standard errors and intervals, as a user names them."""

import secrets
from collections.abc import Mapping
from typing import Any, ClassVar, Literal

from pydantic import Field

from causalmed.core.settings import Settings, refusal
from causalmed_graphs.errors import suggest
from causalmed_graphs.helpful import with_fields_in_help

MOST_REPLICATES = 1_000_000


def seed_or_new(seed: int | None) -> int:
    """A run always has a seed, so that its result can say how to repeat it."""
    return secrets.randbits(32) if seed is None else seed


class Inference(Settings):
    method: ClassVar[str]
    """Its name, as `inference` takes it."""

    def to_dict(self) -> dict[str, Any]:
        """The method and its options, as a study file holds them.

        Returns:
            Plain values, by name.
        """
        return {"method": self.method, **super().to_dict()}


class Automatic(Inference):
    method = "auto"


class NoInference(Inference):
    method = "none"


class Sandwich(Inference):
    method = "sandwich"


class SmallSample(Inference):
    method = "small_sample"


class Delta(Inference):
    method = "delta"


class Replicated(Inference):
    replicates: int = Field(default=1000, ge=2, le=MOST_REPLICATES)
    """How many resamples or draws to make."""
    seed: int | None = Field(default=None, ge=0)
    """Gives the same replicates in every run. By default one is chosen, and kept in the result's `options`."""
    workers: int | None = Field(default=None, ge=1)
    """How many cores to use. By default a long run uses them all. It never changes the result."""
    progress: bool | None = None
    """Whether to show a progress bar. By default a long run shows one."""


@with_fields_in_help
class Simulation(Replicated):
    """Draw the models' parameters from their normal approximation, with no refit."""

    method = "simulation"
    interval: Literal["percentile", "normal", "basic"] = "percentile"
    """How the limits are read from the draws: "percentile", "normal" or "basic"."""


@with_fields_in_help
class Bootstrap(Replicated):
    """Refit every model on each resample: of clusters if there are any, and within cases and controls.

    Example:
        >>> study.estimate(data, inference=cm.Bootstrap(replicates=500, seed=1)).details.replicates
        500
    """

    method = "bootstrap"
    interval: Literal["percentile", "normal", "basic", "bca"] = "percentile"
    """How the limits are read from the resamples: "percentile", "normal", "basic" or "bca"."""


class Replication(Inference):
    """Refit every model under each of the design's replicate weights."""

    method = "replicates"
    workers: int | None = Field(default=None, ge=1)
    """How many cores to use. By default a long run uses them all. It never changes the result."""
    progress: bool | None = None
    """Whether to show a progress bar. By default a long run shows one."""


_METHODS = {
    kind.method: kind
    for kind in (Automatic, SmallSample, Sandwich, Delta, Bootstrap, Simulation, Replication, NoInference)
}


def as_inference(value: object) -> Inference:
    """From a name, a mapping with `method`, or an object."""
    if isinstance(value, Inference):
        return value
    fields = {str(key): each for key, each in value.items()} if isinstance(value, Mapping) else {"method": value}
    if "method" not in fields:
        raise refusal(f"`inference` needs a 'method'. {suggest('', _METHODS)}", "inference")
    method = str(fields.pop("method")).strip().casefold()
    if method not in _METHODS:
        raise refusal(f"There is no inference method {method!r}. {suggest(method, _METHODS)}", "inference", "method")
    kind = _METHODS[method]
    if fields and not kind.model_fields:
        raise refusal(
            f"The {method} method takes no {next(iter(fields))!r}. That is for 'bootstrap' or 'simulation'.",
            "inference",
            next(iter(fields)),
        )
    return kind(**fields)
