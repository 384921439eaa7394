"""Each effect in plain words."""

from collections.abc import Mapping
from math import isfinite

from causalmed.display.blocks import NOT_IDENTIFIED
from causalmed.display.numbers import fixed, percent
from causalmed.display.words import joined, small
from causalmed.estimands.effects import is_additive
from causalmed.report.text import estimand
from causalmed.report.text.answers import Answer, Estimate
from causalmed.results import variables
from causalmed.results.findings import Findings
from causalmed.results.rows import in_points
from causalmed_graphs.fields import Level


class Reader:
    """Puts the estimates of one question into the user's labels and units."""

    def __init__(self, result: Findings, answer: Answer) -> None:
        self.result, self.details, self.answer, self.graph = result, result.details, answer, result.graph
        self.exposure, self.outcome = result.exposure, result.outcome
        self.active = answer.labels.get("active", self.details.active[0])

    def read(self, e: Estimate) -> str:
        if not e.identified:
            return f"{NOT_IDENTIFIED}. The number, {e}, has no causal reading under this graph."
        if not isfinite(e.value):
            return "It is undefined in these data."
        if e.std_error == 0:
            return f"The models fix it at {e.shown(e.value)}, so it says nothing about the data."
        if self.answer.between:
            return self.comparison(e, self.answer.labels)
        if e.effect.kind == "proportion" and e.effect.reading and not e.is_share:
            return (
                f"It is {self.amount(e)} of the {self.whole()}. That is outside 0 to 100% because the parts pull "
                "in opposite directions, so it cannot be read as a share."
            )
        sentence = e.effect.reading.format(**self.terms(e)) or f"The {small(e.label)} is {self.amount(e)}."
        doubt = f"The data are compatible with no {estimand.noun(self.result)}."
        return joined(" ", sentence, doubt if e.effect.kind == "contrast" and e.may_be_null else "")

    def comparison(self, e: Estimate, labels: Mapping[str, Level]) -> str:
        which = variables.labels_in_words(self.result, labels)
        amount = self.amount(e, signed=True).removeprefix("a factor of ")
        if e.effect.kind == "proportion":
            amount = amount.replace("%", " percentage points", 1)
        how = "ratio" if e.is_ratio else "difference"
        return f"For {which}, the {how} in the {small(e.label)} is {amount}{e.doubt('difference')}."

    def terms(self, e: Estimate) -> dict[str, str]:
        graph, mediators = self.graph, variables.mediators(self.graph)
        natural = "the values they would take under" if len(graph.mediators) > 1 else "the value it would take under"
        held = estimand.held(self.result)
        if (control := self.answer.labels.get("control")) is not None:
            held = f"{mediators} at {variables.setting(self.result, graph.mediators[0], control)}"
            held = held if len(graph.mediators) == 1 else str(control)
        drawn = f", with {mediators} drawn at random from the distribution under each,"
        return variables.variable_terms(graph, e.effect) | {
            "active": variables.setting(self.result, self.exposure, self.active),
            "reference": variables.setting(self.result, self.exposure, self.details.reference),
            "held": held,
            "as_under": natural if self.details.kind == "natural" else "a random draw from the distribution under",
            "with_draws": drawn if e.effect.analogue else "",
            "quantity": self.quantity(),
            "changes": self.changes(e),
            "amount": self.amount(e),
            "whole": self.whole(),
        }

    def quantity(self) -> str:
        """What is measured, such as "the 2-year risk of relapse"."""
        measured, labels, outcome = self.details.measured, self.answer.labels, self.outcome
        levels = [labels["level"]] if "level" in labels else None
        subject = variables.event(outcome) if outcome.event else variables.outcome(self.result, levels)
        if self.details.scale == "odds":
            quantity = f"the odds of {subject}"
        else:
            quantity = measured.quantity.format(outcome=subject) or f"the {measured.name} of {subject}"
        if "visit" in labels:
            quantity += f" at {variables.time(self.result, labels['visit'])}"
        horizon = labels.get("horizon", self.result.options.get("horizon"))
        if horizon is None:
            return quantity
        unit = variables.time_unit(self.result)
        runs_from_0 = self.details.landmark is None and outcome.entry is None
        if measured.probability and unit and runs_from_0 and quantity.startswith("the "):
            return f"the {variables.values(horizon)}-{unit.removesuffix('s')} {quantity.removeprefix('the ')}"
        # "By time 24 by 3 points" would be hard to read.
        return f"{quantity} {variables.period(self.result, horizon).replace('by ', 'up to ', 1)}"

    def whole(self) -> str:
        """What a part or a proportion is of."""
        total = f"total {estimand.noun(self.result)}"
        whole = total if is_additive(self.details.scale) else f"total excess {self.details.contrast} (the ratio less 1)"
        is_analogue = any(e.effect.analogue for e in self.answer.estimates.values())
        return f"randomised analogue of the {whole}" if is_analogue else whole

    def changes(self, e: Estimate) -> str:
        """The estimate with its verb. A direction is named only where the interval supports it."""
        if e.is_ratio:
            return f"multiplies {self.quantity()} by {self.amount(e).removeprefix('a factor of ')}"
        if e.may_be_null or e.value == 0:
            return f"changes {self.quantity()} by {self.amount(e, signed=True)}"
        verb = "raises" if e.value > 0 else "lowers"
        return f"{verb} {self.quantity()} by {self.amount(e, reverse=e.value < 0)}"

    def amount(self, e: Estimate, *, signed: bool = False, reverse: bool = False, again: bool = False) -> str:
        """The estimate with its unit and interval.

        If `signed`, a positive difference has a plus. `reverse` changes its sign, for a sentence that says "lowers".
        It is given `again` where an earlier sentence has said what the interval and the points are.
        """
        is_plain = e.effect.form == "difference" and is_additive(self.details.scale)
        as_points = in_points(self.result, e.effect)
        factor = (100 if as_points else 1) * (-1 if reverse else 1)

        def shown(value: float) -> str:
            if e.effect.kind == "proportion":
                return percent(value)
            return fixed(factor * value, e.decimals - 2 if as_points else e.decimals, e.effect.null)

        value = f"+{shown(e.value)}" if signed and not e.is_ratio and e.value > 0 else shown(e.value)
        if as_points:
            value += " points" if again else " percentage points"
        elif is_plain:
            unit = estimand.difference_unit(self.result)
            value = joined(" ", value, "SD" if again and self.details.scale == "standardised" else unit)
        elif e.is_ratio:
            value = f"a factor of {value}"
        if not e.interval:
            return value
        low, high = (e.high, e.low) if reverse else (e.low, e.high)
        called = "" if again else f"{estimand.coverage(self.details)} CI"
        return e.conventions.with_limits(value, shown(low), shown(high), called)

    def signed(self, e: Estimate) -> str:
        """Its amount, in a later sentence."""
        return self.amount(e, signed=True, again=True)

    def subject(self) -> str:
        """The exposure as the subject of a sentence. Its values go unsaid if it is labelled, and is yes or no."""
        node = self.exposure
        is_no = str(self.details.reference).casefold() in ("0", "false", "no")
        is_binary = variables.exposure_kind(self.result) == "binary"
        if node.label and is_binary and is_no and variables.is_yes([self.active]):
            return f"{node.label} at every visit" if node.visits else node.label
        return f"{node.title} ({variables.contrast(self.result, [self.active])})"
