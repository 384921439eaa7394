"""All of an analysis's plans together: from a state to the means, and from the means to the table's rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from causalmed.core.arrays import Floats, Mask
from causalmed.core.caching import cached_property
from causalmed.engine.compile.context import Context
from causalmed.engine.expressions.quantities import Quantity, Scope
from causalmed.engine.expressions.steps import State, Step
from causalmed.estimands.comparisons import Compared, comparisons
from causalmed.estimands.effects import Effect, Form
from causalmed.estimands.questions import Question, moderators_by_level
from causalmed_graphs.fields import Level


@dataclass(frozen=True)
class Answer:
    """One question's plan."""

    question: Question
    means: Mapping[str, Quantity]
    effects: Sequence[Effect]


@dataclass(frozen=True)
class Row:
    labels: Mapping[str, Level]
    name: str
    #: None for a mean.
    form: Form | None
    #: It compares two subgroups, or two values of a moderator.
    comparison: bool = False


class Program:
    def __init__(self, context: Context, answers: Sequence[Answer]) -> None:
        self.context, self.answers, self.sample = context, answers, context.sample
        self._means = [quantity for answer in answers for quantity in answer.means.values()]
        self.steps: list[Step] = list({step: None for quantity in self._means for step in quantity.lineage})
        #: The means, then the effects, then their comparisons between a moderator's values and between subgroups.
        self.rows = [Row(a.question.labels, name, None) for a in answers for name in a.means]
        self.rows += [Row(a.question.labels, e.name, e.form) for a in answers for e in a.effects]
        self._compared = self._add_comparisons()

    @cached_property
    def discontinuous(self) -> bool:
        return any(expectation.discontinuous for expectation in self.context.expectations)

    @property
    def has_influence(self) -> bool:
        """Whether every step gives each row's influence, as a sandwich needs."""
        return not any("sandwich" in step.objections for step in self.steps)

    @cached_property
    def wholes(self) -> dict[int, int]:
        """For the row of each proportion, the row of the effect that it is a share of."""
        wholes: dict[int, int] = {}
        start = len(self._means)
        for answer in self.answers:
            rows = {effect.name: row for row, effect in enumerate(answer.effects, start)}
            shares = [effect for effect in answer.effects if effect.form == "proportion"]
            totals = [effect for effect in answer.effects if effect.route == "total" and effect.kind == "contrast"]
            if totals:
                whole = next((effect for effect in totals if effect.main), totals[0])
                wholes |= {rows[effect.name]: rows[whole.name] for effect in shares}
            start += len(rows)
        return wholes

    @cached_property
    def compared(self) -> dict[int, tuple[int, int]]:
        """For each row that compares two others, those two."""
        return {row: (each.later, each.first) for row, each in self._compared.items()}

    @cached_property
    def widest(self) -> int:
        """The most rows that any step works on."""
        return max(getattr(step, "table", self.sample.table).size for step in self.steps)

    @cached_property
    def estimate(self) -> Floats:
        """The means at the full-data fit, (1, means)."""
        for step in self.steps:
            _ = step.estimate
        return self.means(State())

    def means(self, state: State) -> Floats:
        scope = Scope(state, self.sample.table)
        return np.hstack(np.broadcast_arrays(*(np.atleast_2d(mean.value(scope)) for mean in self._means)))

    def outputs(self, means: Floats) -> Floats:
        """Every row, (batch, rows), from a batch of means."""
        columns, effects = iter((means / (1 - means) if self._converts_to_odds else means).T), []
        for answer in self.answers:
            values = {name: next(columns) for name in answer.means}
            for effect in answer.effects:
                values[effect.name] = effect.formula(values)
                effects.append(values[effect.name])
        table = [*means.T, *effects]
        for row, compared in self._compared.items():
            table.append(compared.value(table, is_ratio=self.rows[row].form == "ratio"))
        return np.column_stack(table)

    @property
    def _converts_to_odds(self) -> bool:
        return self.context.scale == "odds" and not self.context.options.rare

    def _add_comparisons(self) -> dict[int, Compared]:
        variables, found = self.sample.table.variables, {}
        moderators = moderators_by_level(self.context.options)
        is_number = {level: variables[name].levels is None for level, name in moderators.items()}
        for key, per_unit in (*is_number.items(), ("subgroup", False)):
            effects = {k: (row.labels, row.name) for k, row in enumerate(self.rows) if row.form}
            for compared in comparisons(effects, key, per_unit=per_unit):
                found[len(self.rows)], later = compared, self.rows[compared.later]
                self.rows.append(Row(compared.labels, later.name, later.form, comparison=True))
        return found

    @cached_property
    def is_ratio(self) -> Mask:
        """Which rows are ratios, whose errors and limits are formed on the log scale."""
        return np.array([row.form == "ratio" for row in self.rows])

    def follows(self, means: Floats, state: State) -> Mask:
        """Which members' means depend on a part of a fit that their data leave undetermined."""
        moved = self.means(state)
        return ~np.all(np.abs(moved - means) <= 1e-7 * np.abs(means), axis=1)
