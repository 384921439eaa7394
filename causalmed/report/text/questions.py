"""A result's table, taken apart into the questions that it answers."""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from math import isinf, isnan

from causalmed.display.numbers import decimals_for, fixed, level
from causalmed.estimands.comparisons import PER_UNIT
from causalmed.estimands.effects import Effect, is_additive
from causalmed.report.text import names
from causalmed.results.findings import Findings
from causalmed.results.rows import compares_questions, main_effects
from causalmed_graphs.errors import OptionError, listing, suggest
from causalmed_graphs.fields import Level

#: The levels that a table's index can have before the effect's name.
QUESTION_KEYS = ("subgroup", "moderator", "active", "control", "level", "horizon")


@dataclass(frozen=True)
class Estimate:
    effect: Effect
    #: With the variables' labels, and without the words that mark a randomised analogue.
    label: str
    identified: bool
    value: float
    std_error: float
    low: float
    high: float
    p_value: float
    #: Those that the result's rows of this form share.
    decimals: int = 2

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
    def unbounded(self) -> bool:
        return isinf(self.low) and isinf(self.high)

    def shown(self, value: float) -> str:
        return fixed(value, self.decimals, self.effect.null)

    @property
    def interval(self) -> str:
        if self.unbounded or isnan(self.low):
            return "unbounded" if self.unbounded else ""
        return f"{self.shown(self.low)} to {self.shown(self.high)}"

    def __str__(self) -> str:
        value = self.shown(self.value) or "undefined"
        return f"{value} ({self.interval})" if self.interval else value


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

    def leading(self) -> list[Estimate]:
        """What a paper reports: the total first, then each route with its parts, then any others."""
        main = self.on_routes()
        kept = [e for e in self.estimates.values() if e.effect.main or not _is_secondary(e.effect)]
        # A remainder that the models fix at nothing is no finding.
        kept = [e for e in kept if not (e.effect.part_of and not e.effect.through and e.std_error == 0)]
        kept += [e for e in main.values() if e not in kept]
        routes = ("total", "direct", "indirect", "competing", None)
        return sorted(kept, key=lambda e: (e.effect.kind == "proportion", routes.index(e.effect.route)))

    def size_of(self, estimate: Estimate) -> Hashable:
        """Equal for rows of about one size. Comparisons of questions can be far smaller, and more so for each unit."""
        return estimate.effect.form, self.between, self.between and self.labels.get("moderator") == PER_UNIT

    def mediated_share(self) -> Estimate | None:
        return next((e for e in self.estimates.values() if e.effect.kind == "proportion" and e.effect.main), None)

    def components(self) -> list[tuple[Estimate, Estimate]]:
        """The parts that add up to the total effect, each with its share of it. Empty without such a split."""
        shares = {e.effect.shares: e for e in self.estimates.values()}
        parts = {e.name: e for e in self.estimates.values() if e.effect.component}
        found = [(parts[key[0]], share) for key, share in shares.items() if len(key) == 1 and key[0] in parts]
        return found if len(found) > 1 and "total" in self.on_routes() else []


def _is_secondary(effect: Effect) -> bool:
    return bool(effect.natural or effect.controlled or effect.heading)


def answers_of(result: Findings) -> list[Answer]:
    table, graph = result.table, result.study.graph
    keys, effects = list(table.index.names[:-1]), result.details.effects
    labels = {name: names.effect_label(graph, effect) for name, effect in effects.items()}
    groups: dict[tuple[tuple[Level, ...], bool], list[Estimate]] = {}
    for row, between in zip(table.itertuples(), compares_questions(result), strict=True):
        *values, name = row.Index if keys else [row.Index]
        numbers = (row.estimate, row.std_error, row.conf_low, row.conf_high, row.p_value)
        estimate = Estimate(effects[name], labels[name], bool(getattr(row, "identified", True)), *numbers)
        groups.setdefault((tuple(values), bool(between)), []).append(estimate)
    answers = [
        Answer(dict(zip(keys, values, strict=True)), {e.name: e for e in estimates}, between)
        for (values, between), estimates in groups.items()
    ]
    decimals = decimals_by_size((answer, e) for answer in answers for e in answer.estimates.values())
    return [
        replace(
            answer,
            estimates={name: replace(e, decimals=decimals[answer.size_of(e)]) for name, e in answer.estimates.items()},
        )
        for answer in answers
    ]


def decimals_by_size(rows: Iterable[tuple[Answer, Estimate]]) -> dict[Hashable, int]:
    """The decimals that rows of one size share, by `Answer.size_of`."""
    by_size: dict[Hashable, list[Estimate]] = {}
    for answer, estimate in rows:
        by_size.setdefault(answer.size_of(estimate), []).append(estimate)
    return {size: shared_decimals(estimates) for size, estimates in by_size.items()}


def shared_decimals(estimates: Sequence[Estimate]) -> int:
    """For estimates of one form."""
    if estimates[0].effect.kind == "proportion":
        return 2
    contrasts = [e for e in estimates if e.effect.kind == "contrast"] or estimates
    return decimals_for(((e.value, e.low, e.high) for e in contrasts), digits=2)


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


def varying(answers: Sequence[Answer]) -> list[str]:
    """The labels by which these answers differ."""
    return [key for key in answers[0].labels if len({answer.labels[key] for answer in answers}) > 1]


def describe(result: Findings, answer: Answer, without: Collection[str] = (), estimate: Estimate | None = None) -> str:
    """What sets a question apart, such as "Sex = female; horizon 24 months". Empty if there is only one."""
    shown = {key: value for key, value in answer.labels.items() if key not in without}
    words = "; ".join(_label_in_words(result, key, value) for key, value in shown.items())
    if not answer.between or not any(_is_comparison(result, key, value) for key, value in shown.items()):
        return words
    ratios = estimate.is_ratio if estimate else not is_additive(result.scale)
    return f"{words} ({'ratio of ratios' if ratios else 'difference'})"


def _is_comparison(result: Findings, key: str, value: Level) -> bool:
    return key in result.means.index.names and value not in result.means.index.get_level_values(key)


def _label_in_words(result: Findings, key: str, value: Level) -> str:
    graph, details = result.study.graph, result.details
    if key in ("subgroup", "moderator"):
        node = graph[result.options["by"] if key == "subgroup" else str(details.moderator)]
        if key == "moderator" and value == PER_UNIT and _is_comparison(result, key, value):
            return f"an increase of {names.with_unit('1', node.unit)} in {node.title}"
        return f"{node.title} = {names.value_of(node, value)}"
    if key == "active":
        return f"{graph.exposure.title} {level(value)} vs {names.value_of(graph.exposure, details.reference)}"
    if key == "control" and len(graph.mediators) == 1:
        return f"{graph.mediators[0].title} held at {names.value_of(graph.mediators[0], value)}"
    if key == "control":
        return f"the mediators held at {value}"
    if key == "level":
        return f"{graph.outcome.title} {'=' if graph.outcome.at_least is None else '≥'} {level(value)}"
    return f"{key} {names.with_unit(level(value), names.time_unit(result) if key == 'horizon' else None)}"
