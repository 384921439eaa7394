"""Imputations that are compatible with a Cox outcome (Bartlett and others 2015).

A regression on the event and the cumulative hazard only approximates what follow-up says of a missing value, and
weakens its effect. Here candidates are drawn without the follow-up, and one is chosen by its Cox likelihood.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from causalmed.core.arrays import Array, square_root
from causalmed.data.coding import numbers
from causalmed.engine.compile.moderation import moderated
from causalmed.engine.fits.formulas import joined, node_formula, written
from causalmed.missing.columns import Coded, cumulative_hazard
from causalmed.models.families.base import FollowUp
from causalmed.models.fitting.cox import CoxEquations
from causalmed.models.fitting.newton import Solver
from causalmed.models.formulas.design import Design
from causalmed.models.formulas.terms import Formula
from causalmed.models.table import Table
from causalmed.options.analysis import Options
from causalmed_graphs.errors import FitError
from causalmed_graphs.graph import Graph


def has_plain_cox_outcome(graph: Graph, options: Options, data: Coded) -> bool:
    """Whether one Cox model of independent rows is all that the follow-up has to say of the other columns."""
    outcome = graph.outcome
    is_cox = outcome.event is not None and outcome.family in (None, "coxph") and outcome.offset is None
    has_history = graph.competing_event is not None or any(each.event or each.visits for each in graph.mediators)
    strata_are_known = not any(np.isnan(data.table.columns[name]).any() for name in outcome.strata or ())
    return is_cox and strata_are_known and not has_history and data.clusters is None and options.by is None


class Hazards(NamedTuple):
    """One draw of the Cox model."""

    slopes: Array
    #: The mean linear predictor, at which the baseline is taken.
    centre: float
    #: The baseline hazard that each row accrued.
    accrued: Array


class CoxOutcome:
    """The outcome's own model, with a term for every other column too."""

    def __init__(self, graph: Graph, options: Options, data: Coded, start: Table) -> None:
        outcome, frame = graph.outcome, data.frame
        assert outcome.event is not None
        #: The columns that hold the follow-up.
        self.columns = {outcome.name, outcome.event}
        others, strata = [name for name in start.columns if name not in self.columns], outcome.strata or ()
        formula = node_formula(moderated(graph, options), outcome.name)
        if (text := options.formulas.get(outcome.name)) is not None:
            formula = written(text, f"The formula of {outcome.name!r}", others, graph)
        formula = joined(formula, Formula.of(name for name in others if name not in formula.variables))
        self._design, self._table = Design(formula, start, absorbed=strata), start
        self._entry = np.zeros(start.size) if outcome.entry is None else numbers(frame[outcome.entry])
        self._follow_up = FollowUp(numbers(frame[outcome.name]), start.columns[outcome.event], self._entry)
        keys = np.column_stack([np.zeros(start.size), *(start.columns[name] for name in strata)])
        self._strata = np.unique(keys, axis=0, return_inverse=True)[1].ravel()

    def draw(self, columns: Mapping[str, Array], rng: np.random.Generator) -> Hazards:
        """Fit it to the completed columns, and draw its coefficients from their normal approximation."""
        x = self._design.matrix(replace(self._table, columns=columns))
        varies = np.ptp(x, axis=0) > 0
        spread = x[:, varies].std(axis=0)
        scaled = (x[:, varies] - x[:, varies].mean(axis=0)) / spread
        solver = Solver(CoxEquations(scaled, self._follow_up, None, self._strata), np.ones((1, len(x))))
        if not np.isfinite(solver.full_fit.params).all():
            raise FitError("The Cox model for imputation did not converge. Merge rare categories, or use fewer terms.")
        directions, slopes = square_root(solver.invert(solver.information)), np.zeros(x.shape[1])
        slopes[varies] = (solver.full_fit.params[0] + rng.standard_normal(len(directions)) @ directions) / spread

        eta, accrued = x @ slopes, np.empty(len(x))
        time, event, risk = self._follow_up.time, self._follow_up.event, np.exp(eta - eta.mean())
        for stratum in range(self._strata.max() + 1):
            rows = self._strata == stratum
            accrued[rows] = cumulative_hazard(time[rows], event[rows], self._entry[rows], risk[rows])
        return Hazards(slopes, float(eta.mean()), accrued)

    def log_likelihood(
        self, hazards: Hazards, columns: Mapping[str, Array], rows: Array, changed: Mapping[str, Array]
    ) -> Array:
        """Of these rows' follow-up, when some of their values are changed."""
        table = replace(self._table, columns=columns).take(rows).with_columns(changed)
        eta = self._design.matrix(table) @ hazards.slopes - hazards.centre
        return self._follow_up.event[rows] * eta - hazards.accrued[rows] * np.exp(eta)
