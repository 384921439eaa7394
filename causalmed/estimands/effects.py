"""Effects as functions of counterfactual means (VanderWeele 2014)."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from string import Formatter
from typing import Literal, NoReturn, TypeAlias, Unpack, get_args

import numpy as np

from causalmed.core.arrays import Floats
from causalmed.estimands.meanings import FOUR_PARTS, Meaning, Route, usual_meaning
from causalmed_graphs.errors import OptionError, listing
from causalmed_graphs.helpful import with_fields_in_help

Values: TypeAlias = Mapping[str, Floats]
Form: TypeAlias = Literal["difference", "ratio", "proportion"]

ANALOGUE = " (randomised analogue)"
# What an effect's words can name in braces. docs/effects.md shows what is put in each.
_VARIABLES = ("exposure", "outcome", "mediators", "competing", "intermediates", "through", "path")
_VALUES = ("active", "reference", "held", "as_under", "with_draws")
_ESTIMATE = ("quantity", "changes", "amount", "whole")


def _no_formula(values: Values) -> NoReturn:
    raise OptionError("This effect has no `formula`. Give it one; the effects that a result keeps have none.")


@with_fields_in_help
@dataclass(frozen=True)
class Effect:
    """One row of a result: how it is computed, what it assumes, and how it is put in words.

    Pooling, intervals, sensitivity analyses and every display ask this record. An effect that has one of the usual
    names, such as "pnde", and none of the keyword fields, gets the usual meaning of that name.

    Example:
        >>> from causalmed.extend import Effect
        >>> gap = Effect(
        ...     "gap",
        ...     "Direct less indirect effect",
        ...     lambda rows: rows["pnde"] - rows["tnie"],
        ...     reading="The direct effect exceeds the one through {mediators} by {amount}.",
        ... )
        >>> gap.kind, gap.null
        ('contrast', 0.0)
    """

    name: str
    """Its name in the table's index."""
    label: str
    """Its name in words."""
    formula: Callable[[Values], Floats] = field(default=_no_formula, repr=False, metadata={"saved": False})
    """Given the means, and the rows before this one, by name. On the odds scale the means are already odds.
    A proportion is a function of earlier rows only."""
    form: Form = "difference"
    """One of "difference", "ratio" or "proportion". A ratio is tested against 1 on the log scale."""
    requires: str = "mediated"
    """What the graph must identify: "total", "controlled", "mediated", "via", or "sum" for direct plus indirect."""
    uses: tuple[str, ...] = ()
    """The means that it compares."""
    _: KW_ONLY
    reading: str = ""
    """The sentence that reads it, such as "Changing {exposure} from {reference} to {active} {changes}."
    Braces name the variables (`exposure`, `outcome`, `mediators`, `competing`, `through`, `path`), the values
    (`active`, `reference`, `held`), what is measured (`quantity`), and the estimate (`amount`, or `changes` with
    its verb)."""
    titled: str = ""
    """Its label with the variables' own labels, such as "Indirect effect via {through}". By default, `label`."""
    route: Route | None = None
    """The route that it belongs to, if it has one: "direct", "indirect", "competing" or "total"."""
    main: bool = False
    """It stands for its route in the opening sentences, the diagram and the summary."""
    natural: bool = False
    """It is a natural direct or indirect effect, or the randomised analogue of one."""
    controlled: bool = False
    """It depends on the values at which the mediators are held."""
    part: bool = False
    """It is a summand of a decomposition, such as an interaction, and not a comparison of two means."""
    part_of: str = ""
    """The row that it splits, where it is one share of the indirect effect."""
    through: tuple[str, ...] = ()
    """The nodes that it runs through, where it is one share of the indirect effect."""
    component: str = ""
    """What it is due to, where it is one of the parts that add up to the total effect, such as "mediation only"."""
    shares: tuple[str, ...] = ()
    """For a proportion, the parts whose share of the total it is."""
    heading: str = ""
    """The heading that it stands under in a long table."""
    analogue: bool = False
    """It is a randomised analogue. The analysis sets this."""

    def __post_init__(self) -> None:
        for name, allowed in (("form", get_args(Form)), ("route", (*get_args(Route), None))):
            if (given := getattr(self, name)) not in allowed:
                raise OptionError(f"The effect {self.name!r} has {name}={given!r}. Use {listing(allowed, 'or')}.")
        check_braces(self.reading, (*_VARIABLES, *_VALUES, *_ESTIMATE), f"the effect {self.name!r}")
        check_braces(self.titled, _VARIABLES, f"the effect {self.name!r}")

    @property
    def kind(self) -> Literal["contrast", "part", "proportion"]:
        """Whether it compares two means, is a summand of a decomposition, or is a share of a whole."""
        if self.form == "proportion":
            return "proportion"
        return "part" if self.part else "contrast"

    @property
    def full_label(self) -> str:
        """Its label, with the words that mark a randomised analogue."""
        return self.label + ANALOGUE if self.analogue else self.label

    @property
    def null(self) -> float:
        """Its value when there is no effect."""
        return 1.0 if self.form == "ratio" else 0.0


def check_braces(sentence: str, terms: Sequence[str], owner: str) -> None:
    """Refuse a sentence whose braces hold anything but one of these terms."""
    try:
        named = [(term, spec, how) for _, term, spec, how in Formatter().parse(sentence) if term is not None]
    except ValueError:
        raise OptionError(f"The words of {owner} have an unmatched brace. Write a literal brace twice.") from None
    for term, spec, how in named:
        if term not in terms or spec or how:
            raise OptionError(f"The words of {owner} name {{{term}}}. Braces can hold {listing(terms, 'or', 20)}.")


def is_additive(scale: str) -> bool:
    """Whether effects on this scale are differences."""
    return scale not in ("ratio", "odds")


def with_usual_meaning(effect: Effect, scale: str) -> Effect:
    """The effect itself if it says what it means, and otherwise with the usual meaning of its name."""
    if any(getattr(effect, each.name) for each in fields(effect) if each.kw_only):
        return effect
    return replace(effect, **usual_meaning(effect.name, additive=is_additive(scale)))


def as_kept(effect: Effect, scale: str, *, analogue: bool) -> Effect:
    """The plain part of an effect, which a result keeps and saves."""
    return replace(with_usual_meaning(effect, scale), formula=_no_formula, analogue=analogue)


def contrast(
    name: str, label: str, first: str, second: str, scale: str, requires: str = "mediated", **meaning: Unpack[Meaning]
) -> Effect:
    """One mean against another: their difference on an additive scale, and otherwise their ratio.

    Args:
        name: The row's name in the table.
        label: Its name in words.
        first: The name of the mean that is compared.
        second: The name of the mean that it is compared with.
        scale: The analysis's scale, `plan.scale`.
        requires: What the graph must identify, as for `Effect`.
        **meaning: Any keyword fields of `Effect`, such as `reading` and `route`.

    Returns:
        The effect.
    """
    if is_additive(scale):
        effect = Effect(name, label, lambda v: v[first] - v[second], "difference", requires, (first, second), **meaning)
    else:
        effect = Effect(name, label, lambda v: v[first] / v[second], "ratio", requires, (first, second), **meaning)
    return with_usual_meaning(effect, scale)


def decomposition(means: Sequence[str], scale: str) -> list[Effect]:
    """The two-way rows, the four-way rows if there are controlled means, and `ate` if there are `y1` and `y0`."""
    if set(means) == {"y0", "y1"}:
        return [contrast("te", "Total effect", "y1", "y0", scale, "total")]
    rows = [
        contrast("pnde", "Pure natural direct effect", "y10", "y00", scale),
        contrast("tnde", "Total natural direct effect", "y11", "y01", scale),
        contrast("pnie", "Pure natural indirect effect", "y01", "y00", scale),
        contrast("tnie", "Total natural indirect effect", "y11", "y10", scale),
        contrast("te", "Total effect", "y11", "y00", scale, "sum"),
    ]
    if "y1" in means:
        rows.append(contrast("ate", "Average total effect", "y1", "y0", scale, "total"))
    if "y1m" not in means:
        return [*rows, proportion_mediated(scale)]
    controlled = contrast("cde", "Controlled direct effect", "y1m", "y0m", scale, "controlled")
    return [controlled, *rows, *_four_way(scale)]


def proportion_mediated(scale: str) -> Effect:
    """The share of the total effect that is not direct.

    Args:
        scale: The analysis's scale, `plan.scale`.

    Returns:
        The row `pm`, which must come after the rows `te` and `pnde`.
    """
    null = 0 if is_additive(scale) else 1
    share = Effect("pm", "Proportion mediated", lambda v: (v["te"] - v["pnde"]) / (v["te"] - null), "proportion")
    return replace(with_usual_meaning(share, scale), heading="")


_PARTS: dict[str, Callable[[Values], Floats]] = {
    "cde": lambda v: v["y1m"] - v["y0m"],
    "int_ref": lambda v: v["y10"] - v["y00"] - (v["y1m"] - v["y0m"]),
    "int_med": lambda v: v["y11"] - v["y10"] - (v["y01"] - v["y00"]),
    "pnie": lambda v: v["y01"] - v["y00"],
}


def _four_way(scale: str) -> list[Effect]:
    prefix = "" if is_additive(scale) else "er_"

    def excess(part: str) -> Effect:
        return Effect(f"er_{part}", f"Excess ratio due to {FOUR_PARTS[part][0]}", lambda v: _PARTS[part](v) / v["y00"])

    def share(name: str, label: str, *parts: str) -> Effect:
        def formula(v: Values) -> Floats:
            return np.divide(sum(v[prefix + part] for part in parts), sum(v[prefix + part] for part in _PARTS))

        return Effect(name, label, formula, "proportion")

    interactions = [
        Effect("int_ref", "Reference interaction", _PARTS["int_ref"]),
        Effect("int_med", "Mediated interaction", _PARTS["int_med"]),
    ]
    rows = [
        *(map(excess, _PARTS) if prefix else interactions),
        *(share(f"prop_{part}", f"Proportion due to {cause}", part) for part, (cause, _) in FOUR_PARTS.items()),
        share("pm", "Proportion mediated", "int_med", "pnie"),
        share("prop_int", "Proportion due to interaction", "int_ref", "int_med"),
        share("pe", "Proportion eliminated", "int_ref", "int_med", "pnie"),
    ]
    return [with_usual_meaning(row, scale) for row in rows]
