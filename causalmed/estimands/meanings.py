"""What the field's usual effects mean. This is the only place that goes from an effect's name to its meaning."""

from typing import Literal, TypeAlias, TypedDict

Route: TypeAlias = Literal["direct", "indirect", "competing", "total"]


class Meaning(TypedDict, total=False):
    """The keyword fields of an `Effect`, which documents them."""

    reading: str
    titled: str
    route: Route | None
    main: bool
    natural: bool
    controlled: bool
    part: bool
    part_of: str
    through: tuple[str, ...]
    component: str
    shares: tuple[str, ...]
    heading: str


_CHANGING = "Changing {exposure} from {reference} to {active}"
_MOVING = "moving {mediators} from {as_under} {exposure} = {reference} to {as_under} {exposure} = {active} {changes}."
#: The four parts of a total effect: what each is due to, and the end of the sentence that reads it.
FOUR_PARTS = {
    "cde": (
        "neither mediation nor interaction",
        "remains with {held} for everyone, so needs neither mediation nor interaction",
    ),
    "int_ref": (
        "interaction only",
        "comes from the interaction of {exposure} with {mediators}, and needs no effect of {exposure} on {mediators}",
    ),
    "int_med": (
        "mediation and interaction",
        "needs both an effect of {exposure} on {mediators} and their interaction",
    ),
    "pnie": ("mediation only", "comes from the effect of {exposure} on {mediators}, and needs no interaction"),
}


def _share(clause: str) -> str:
    return "Of the {whole}, {amount} " + clause + "."


def _contrasts() -> dict[str, Meaning]:
    keeping = _CHANGING + ", with {mediators} kept at {as_under} {exposure} = "
    return {
        "te": Meaning(reading=_CHANGING + "{with_draws} {changes}.", route="total", main=True),
        "ate": Meaning(reading=_CHANGING + " {changes}.", route="total"),
        "cde": Meaning(reading=_CHANGING + ", with {held} for everyone, {changes}.", route="direct", controlled=True),
        "pnde": Meaning(reading=keeping + "{reference}, {changes}.", route="direct", main=True, natural=True),
        "tnde": Meaning(reading=keeping + "{active}, {changes}.", route="direct", natural=True),
        "pnie": Meaning(reading="With {exposure} kept at {reference}, " + _MOVING, route="indirect", natural=True),
        "tnie": Meaning(
            reading="With {exposure} kept at {active}, " + _MOVING, route="indirect", main=True, natural=True
        ),
    }


def _event_histories() -> dict[str, Meaning]:
    return {
        "rd": Meaning(
            reading=_CHANGING + ", with the hazard of {mediators} kept as it is under {exposure} = {reference}, "
            "{changes}.",
            route="direct",
            main=True,
        ),
        "sd": Meaning(
            reading="With {exposure} kept at {active}, moving the hazard of {mediators} from that under {exposure} = "
            "{reference} to that under {exposure} = {active} {changes}.",
            route="indirect",
            main=True,
        ),
        "de": Meaning(
            reading=_CHANGING + " in the hazard of the outcome alone, with {intermediates} following {exposure} = "
            "{reference}, {changes}.",
            route="direct",
            main=True,
        ),
        "ied": Meaning(
            reading="With {exposure} kept at {active} and {mediators} following {exposure} = {reference}, letting "
            "{competing} follow {exposure} = {active} in place of {reference} {changes}.",
            route="competing",
            main=True,
        ),
        "iem": Meaning(
            reading="With {exposure} kept at {active} in all else, letting {mediators} follow {exposure} = {active} "
            "in place of {reference} at every visit {changes}.",
            route="indirect",
            main=True,
        ),
    }


def _with_four_way(meanings: dict[str, Meaning], *, additive: bool) -> dict[str, Meaning]:
    """Differences are their own parts. Ratios have separate rows for the parts of their excess over 1."""
    rows = {part: part if additive else f"er_{part}" for part in FOUR_PARTS}
    for part, (cause, clause) in FOUR_PARTS.items():
        controlled = part in ("cde", "int_ref")
        heading = "Interactions" if additive else "Excess ratio due to"
        own = Meaning(reading=_share(clause), part=True, controlled=controlled, heading=heading)
        meanings.setdefault(rows[part], own)["component"] = cause
        meanings[f"prop_{part}"] = Meaning(
            reading=_share(clause), shares=(rows[part],), controlled=controlled, heading="Proportion due to"
        )
    overall = "Overall proportions"
    meanings["pm"] = Meaning(reading=_share("runs through {mediators}"), route="indirect", main=True, heading=overall)
    meanings["prop_int"] = Meaning(
        reading=_share("involves the interaction of {exposure} with {mediators}"),
        shares=(rows["int_ref"], rows["int_med"]),
        controlled=True,
        heading=overall,
    )
    meanings["pe"] = Meaning(
        reading=_share("would be removed by having {held} for everyone"),
        shares=(rows["int_ref"], rows["int_med"], rows["pnie"]),
        controlled=True,
        heading=overall,
    )
    return meanings


def usual_meaning(name: str, *, additive: bool) -> Meaning:
    """The meaning of an effect that has one of the field's usual names; empty for any other."""
    if name.startswith("via[") and name.endswith("]"):
        return Meaning(
            reading="With {exposure} kept at {active}, the part of the indirect effect that leaves {exposure} "
            "through {through} {changes}.",
            titled="Indirect effect via {through}",
            route="indirect",
            part_of="tnie",
            through=(name.removeprefix("via[").removesuffix("]"),),
        )
    return _with_four_way(_contrasts() | _event_histories(), additive=additive).get(name, Meaning())
