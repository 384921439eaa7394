"""What the first saved results lack: the records of their effects and of their measure."""

from typing import Any

from causalmed.estimands.effects import ANALOGUE, Effect, as_kept, decomposition
from causalmed.estimands.measures import as_measure

_MEANS = ("y1", "y1m")


def with_records(details: dict[str, Any]) -> dict[str, Any]:
    """Saved details, with each record that they lack made from the names and labels that they hold."""
    if "effects" in details:
        return details
    requires = {effect.name: effect.requires for effect in decomposition(_MEANS, details["scale"])}
    effects = {}
    for name, label in dict(details["labels"]).items():
        words, needs = str(label).removesuffix(ANALOGUE), requires.get(name, "mediated")
        effect = Effect(name, words, form=details["forms"][name], requires=needs)
        effects[name] = as_kept(effect, details["scale"], analogue=str(label).endswith(ANALOGUE))
    return details | {"effects": effects, "measured": as_measure(details["measure"])}
