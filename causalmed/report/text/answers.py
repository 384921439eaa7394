"""A result's table, taken apart into the questions that it answers."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from math import isfinite, isinf, isnan
from typing import Literal, TypeAlias

import numpy as np

from causalmed.core.arrays import Floats, Mask
from causalmed.display.blocks import NOT_IDENTIFIED
from causalmed.display.conventions import MEDICAL, Conventions
from causalmed.display.numbers import fixed, rounded
from causalmed.display.words import joined
from causalmed.estimands.comparisons import PER_UNIT
from causalmed.estimands.effects import Effect, is_additive
from causalmed.results import variables
from causalmed.results.details import Details
from causalmed.results.findings import Findings
from causalmed.results.rows import (
    compares_questions,
    keys_of,
    main_effects,
    plain_labels,
    repeated_effects,
    shared_decimals,
)
from causalmed_graphs.errors import OptionError, listing, suggest
from causalmed_graphs.fields import Level

#: The levels that a table's index can have before the effect's name, besides those named for two moderators.
QUESTION_KEYS = ("exposure", "outcome", "subgroup", "moderator", "active", "control", "level", "horizon", "visit")
FIGURES = ("estimate", "std_error", "conf_low", "conf_high", "p_value")
Omission: TypeAlias = Literal["", "repeated", "null total", "opposed"]


@dataclass
class Estimate:
    effect: Effect
    value: float
    std_error: float
    low: float
    high: float
    p_value: float
    _: KW_ONLY
    #: With the variables' labels, and without the words that mark a randomised analogue.
    label: str
    #: The same, even where `label` is the plain name of a route, such as "Direct effect".
    own_label: str
    identified: bool
    #: Those that the result's rows of this form share.
    decimals: int = 2
    conventions: Conventions = MEDICAL
    #: Its p-value is the least that its replicates can show.
    p_is_bound: bool = False
    #: Why it is shown only on request: it equals another row, or it is a proportion that means nothing.
    omitted: Omission = ""
    #: It is a difference between two questions, in a table of ratios.
    among_ratios: bool = False

    @property
    def name(self) -> str:
        return self.effect.name

    @property
    def is_ratio(self) -> bool:
        return self.effect.form == "ratio"

    @property
    def may_be_null(self) -> bool:
        return self.low <= self.effect.null <= self.high

    @property
    def is_share(self) -> bool:
        return -1e-9 <= self.value <= 1 + 1e-9

    @property
    def unbounded(self) -> bool:
        return isinf(self.low) and isinf(self.high)

    def shown(self, value: float) -> str:
        # A share just short of the whole must not read as the whole.
        return fixed(value, self.decimals, 1.0 if self.effect.kind == "proportion" else self.effect.null)

    @property
    def interval(self) -> str:
        if self.unbounded or isnan(self.low):
            return "unbounded" if self.unbounded else ""
        return self.conventions.limits(self.shown(self.low), self.shown(self.high))

    @property
    def shown_p_value(self) -> str:
        return self.conventions.p_value(self.p_value, is_bound=self.p_is_bound)

    def with_limits(self, digits: int | None = None) -> str:
        """Such as "1.45 (1.21 to 1.74)". `digits` are the user's own choice of decimals."""
        numbers = (self.value, self.low, self.high)
        value, low, high = (self.shown(each) if digits is None else rounded(each, digits) for each in numbers)
        if not value or not low:
            return value or "undefined"
        return f"{value} (unbounded)" if self.unbounded else self.conventions.with_limits(value, low, high)

    def __str__(self) -> str:
        return self.with_limits()

    @property
    def unidentified_mark(self) -> str:
        return "" if self.identified else f"[{NOT_IDENTIFIED}]"

    @property
    def marks(self) -> str:
        return joined(" ", "*" if self.effect.analogue else "", self.unidentified_mark)

    def marked(self, label: str | None = None) -> str:
        return joined(" ", label or self.label, self.marks)

    def doubt(self, noun: str) -> str:
        """What ends a sentence, if its interval holds the null."""
        return f", which is compatible with no {noun}" if self.may_be_null else ""


@dataclass(frozen=True)
class Answer:
    #: What sets this question apart from the result's others, by the names in the table's index.
    labels: Mapping[str, Level]
    estimates: Mapping[str, Estimate]
    #: It compares two subgroups, or two values of a moderator.
    between: bool

    def on_routes(self) -> dict[str, Estimate]:
        """The direct, indirect, competing and total effects, where it has them."""
        main = main_effects(estimate.effect for estimate in self.estimates.values())
        return {route: self.estimates[effect.name] for route, effect in main.items()}

    def shown(self) -> list[Estimate]:
        """Each effect once, and no proportion that means nothing."""
        return [e for e in self.estimates.values() if not e.omitted]

    def in_brief(self) -> list[Estimate]:
        """The leading effects, with the controlled one if that is what the questions differ in."""
        leading, is_controlled = self.leading(), "control" in self.labels
        return [e for e in self.shown() if e in leading or (is_controlled and e.effect.requires == "controlled")]

    def printed(self) -> list[Estimate]:
        """Without the shares of the four-way decomposition, which follow from its parts. Those come last."""
        if self.labels:
            return self.in_brief()
        return sorted((e for e in self.shown() if not e.effect.shares), key=lambda e: e.effect.part)

    def leading(self) -> list[Estimate]:
        """What a paper reports: the total first, then each route with its parts, then any others."""
        main = self.on_routes()
        kept = [e for e in self.shown() if e.effect.main or not _is_secondary(e.effect)]
        # A remainder that the models fix at nothing is no finding.
        kept = [e for e in kept if not (e.effect.part_of and not e.effect.through and e.std_error == 0)]
        kept += [e for e in main.values() if e not in kept]
        routes = ("total", "direct", "indirect", "competing", None)
        return sorted(kept, key=lambda e: (e.effect.kind == "proportion", routes.index(e.effect.route)))

    def apart_from(self, key: str) -> dict[str, Level]:
        """Its other labels."""
        return {name: value for name, value in self.labels.items() if name != key}

    def mediated_share(self) -> Estimate | None:
        return next((e for e in self.shown() if e.effect.kind == "proportion" and e.effect.main), None)

    def components(self) -> list[tuple[Estimate, Estimate]]:
        """The parts that add up to the total effect, each with its share of it. Empty without such a split."""
        shares = {e.effect.shares: e for e in self.estimates.values()}
        parts = {e.name: e for e in self.estimates.values() if e.effect.component}
        found = [(parts[key[0]], share) for key, share in shares.items() if len(key) == 1 and key[0] in parts]
        return found if len(found) > 1 and "total" in self.on_routes() else []


def _is_secondary(effect: Effect) -> bool:
    return bool(effect.natural or effect.controlled or effect.heading)


def answers_of(result: Findings, conventions: Conventions = MEDICAL) -> list[Answer]:
    """Every view takes its names, its rounding and what it leaves out from these, so that all agree."""
    table, effects, repeated = result.table, result.details.effects, repeated_effects(result)
    labels = {name: variables.effect_label(result.graph, effect) for name, effect in effects.items()}
    plain = plain_labels(result)
    nulls = [effects[name].null for name in table.index.get_level_values("effect")]
    distances = None if result.replicates is None else result.replicates.to_numpy() - nulls
    bounds = at_floor(result.details, table["p_value"].to_numpy(), distances).tolist()
    groups: dict[tuple[tuple[tuple[str, Level], ...], bool], dict[str, Estimate]] = {}
    rows = zip(keys_of(table), table.to_dict("records"), compares_questions(result).tolist(), bounds, strict=True)
    for key, row, between, is_bound in rows:
        name = key.pop("effect")
        groups.setdefault((tuple(key.items()), between), {})[name] = Estimate(
            effects[name],
            *(row[column] for column in FIGURES),
            label=plain.get(name, labels[name]),
            own_label=labels[name],
            identified=bool(row.get("identified", True)),
            conventions=conventions,
            p_is_bound=is_bound,
            omitted="repeated" if name in repeated else "",
            among_ratios=between and effects[name].form != "ratio" and not is_additive(result.scale),
        )
    answers = [Answer(dict(question), own, between) for (question, between), own in groups.items()]
    _omit_empty_proportions(answers)
    _share_decimals(result, answers, conventions)
    return answers


def at_floor(details: Details, p_values: Floats, distances: Floats | None) -> Mask:
    """Which p-values were read from replicates that all lie on one side. `distances` are theirs from the null."""
    if distances is None or details.imputations or details.interval not in ("percentile", "basic", "bca"):
        return np.zeros(len(p_values), dtype=bool)
    floor = 2 / (len(distances) + 1)
    is_one_sided = ((distances > 0).all(axis=0) | (distances < 0).all(axis=0)) & (details.interval != "basic")
    return np.asarray(np.isclose(p_values, floor) | (is_one_sided & (p_values > floor)))


def _omit_empty_proportions(answers: Sequence[Answer]) -> None:
    """A share means nothing if its whole may be nil, or if the parts of that whole pull against each other."""

    def fault(answer: Answer, e: Estimate) -> Omission:
        main = answer.on_routes()
        if e.unbounded or not isfinite(e.value) or ("total" in main and main["total"].may_be_null):
            return "null total"
        return "opposed" if e.effect.main and not e.is_share else ""

    for answer in answers:
        # A difference between two shares means no more than they do.
        own = [each for each in answers if not each.between] if answer.between else [answer]
        for e in (e for e in answer.shown() if e.effect.kind == "proportion"):
            faults = (fault(each, each.estimates[e.name]) for each in own if e.name in each.estimates)
            e.omitted = next(filter(None, faults), "")


def _share_decimals(result: Findings, answers: Sequence[Answer], conventions: Conventions) -> None:
    """Among rows of about one size. Comparisons of questions can be far smaller, and more so for each unit."""
    by_size: dict[Hashable, list[Estimate]] = {}
    for answer in answers:
        per_unit = list(answer.labels.values()).count(PER_UNIT)
        for e in answer.estimates.values():
            by_size.setdefault((e.effect.form, answer.between, per_unit), []).append(e)
    for alike in by_size.values():
        contrasts = [e for e in alike if e.effect.kind == "contrast"] or alike
        decimals = shared_decimals(result, alike[0].effect, [(e.value, e.low, e.high) for e in contrasts], conventions)
        for e in alike:
            e.decimals = decimals


def matching(answers: Sequence[Answer], choice: Mapping[str, object]) -> list[Answer]:
    """The answers that have these labels, such as horizon=24."""
    for key, value in choice.items():
        if key not in answers[0].labels:
            hint = suggest(key, answers[0].labels) or "It answers only one question."
            raise OptionError(f"This result's questions do not differ by {key!r}. {hint}")
        if value not in (values := list(dict.fromkeys(answer.labels[key] for answer in answers))):
            raise OptionError(f"This result has no {key} {value!r}. Choose from {listing(values, 'or')}.")
        answers = [answer for answer in answers if answer.labels[key] == value]
    return list(answers)


def distinct(result: Findings, answers: Sequence[Answer]) -> list[Answer]:
    """With each moderator's comparison once: that of its two values, or that for each unit of it if it has more."""

    def repeats(answer: Answer, key: str) -> bool:
        value, values = answer.labels[key], result.means.index.unique(key)
        if value in values or not any(each.labels[key] == PER_UNIT for each in answers):
            return False
        return (value == PER_UNIT) == (len(values) == 2)

    kept = [each for each in answers if not any(repeats(each, key) for key in variables.moderators_of(result))]
    return kept or list(answers)


def varying(answers: Sequence[Answer]) -> list[str]:
    """The labels by which these answers differ."""
    return [key for key in answers[0].labels if len({answer.labels[key] for answer in answers}) > 1]


def describe(result: Findings, answer: Answer, without: Collection[str] = (), estimate: Estimate | None = None) -> str:
    """What sets a question apart, such as "Sex = female; horizon 24 months". Empty if there is only one."""
    shown = {key: value for key, value in answer.labels.items() if key not in without}
    words = variables.labels_in_words(result, shown)
    if not answer.between or not any(variables.is_comparison(result, key, value) for key, value in shown.items()):
        return words
    ratios = estimate.is_ratio if estimate else not is_additive(result.scale)
    return f"{words} ({'ratio of ratios' if ratios else 'difference'})"


def dose_or_visit(result: Findings, answers: Sequence[Answer]) -> str | None:
    """The key of the index, if all that differs between the questions is the dose or the visit."""
    differing = varying(answers)
    if differing == ["visit"] or (differing == ["active"] and variables.is_numeric_exposure(result)):
        return differing[0]
    return None
