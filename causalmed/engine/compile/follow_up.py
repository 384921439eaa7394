"""What a time to an event does to the other models: who survived to enter, and who was censored."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise

import numpy as np
from scipy import special

from causalmed.core.arrays import Floats, effective_size
from causalmed.core.notices import collecting, note, warn
from causalmed.engine.compile.competing_events import competing_fit
from causalmed.engine.compile.context import Context
from causalmed.engine.compile.outcome_targets import risk_between
from causalmed.engine.expressions.quantities import Column, Computed, Quantity, Scope, apply, as_quantity, named
from causalmed.engine.expressions.steps import State
from causalmed.engine.fits.hazards import HazardFit
from causalmed.engine.fits.regression import Fit
from causalmed.engine.fits.specification import Specification, rows_with
from causalmed.estimands.questions import Question
from causalmed.models.families.catalogue import family_named
from causalmed.models.formulas.design import variables_in
from causalmed.models.formulas.terms import Formula
from causalmed_graphs.errors import CausalMedError, listing

# The cumulative hazard is taken to be straight between this many quantiles of the entry times.
_ENTRY_KNOTS = 9
_LEAST_EFFECTIVE_SHARE = 0.25
_FEWEST_CENSORED, _CENSORING_LEVEL = 20, 0.001


def entry_weights(context: Context, question: Question, outcome: Fit) -> Quantity:
    """The inverse of each row's chance of surviving from the earliest entry to its own."""
    entry = outcome.follow_up.entry
    assert entry is not None and outcome.spec.entry is not None
    fits = [outcome]
    if context.graph.competing_event is not None:
        fits.append(competing_fit(context, question, outcome))
    knots = np.unique(entry)
    if len(knots) > _ENTRY_KNOTS:
        knots = np.append(knots[0], np.quantile(entry[entry > knots[0]], np.linspace(0, 1, _ENTRY_KNOTS)[1:]))
    hazards = []
    for start, end in pairwise(np.unique(knots).tolist()):
        share = Computed(partial(_share_passed, start, end), (Column(outcome.spec.entry),), "{}")
        hazards += [-share * apply(np.log1p, -risk_between(context, fit, start, end)) for fit in fits]
    weights = named("1 / survival to entry", apply(np.exp, as_quantity(sum(hazards))))
    _describe_entry(context, outcome, weights.value(Scope(State(), outcome.table))[0] * outcome.table.weights)
    context.selection_weights["delayed entry"] = None
    return weights


def _share_passed(start: float, end: float, time: Floats) -> Floats:
    return np.clip((time - start) / (end - start), 0, 1)


def _describe_entry(context: Context, outcome: Fit, weights: Floats) -> None:
    entry, sampling = outcome.spec.entry, outcome.table.weights
    note(
        f"Those who entered late ({entry}) are survivors. So in the other models and in the averages, each row was "
        "weighted by the inverse of its fitted chance of surviving to its entry."
    )
    kept = effective_size(weights) / effective_size(sampling)
    if not kept >= _LEAST_EFFECTIVE_SHARE:
        warn(
            f"Some rows had so little chance of surviving to their entry ({entry}) that the weights leave an effective "
            f"{kept:.0%} of the sample, and the effects may be unstable. Keep those who entered earlier, with a "
            f"`subset` on {entry}, or give a `landmark` to ask about those who were alive at a later time."
        )


def warn_of_censoring(context: Context, spec: Specification, horizon: float | None) -> None:
    """A model of the event that leaves out a node is biased if censoring follows that node."""
    graph = context.graph
    causes = graph.regressors(spec.variable.name)
    if omitted := [name for name in causes if name not in spec.inputs and name not in spec.strata]:
        table = rows_with(context.rows(None, with_cases=True), [spec.variable.name])
        formula, cox = Formula.of(causes).without(context.constants(None)), family_named("coxph")
        censoring = Specification("censoring", spec.variable, cox, formula, table, event=spec.event, entry=spec.entry)
        test = partial(_followed_by_censoring, censoring, omitted, horizon or np.inf)
        if followed := context.once(("censoring", horizon, *omitted), test):
            warn(
                f"The censoring of {spec.variable.name!r} depends on {listing(followed)}, which this approach leaves "
                "out of its model of the event, so the effects are biased. Give approach='regression' or 'gformula', "
                "whose model of the event allows for it."
            )


def _followed_by_censoring(spec: Specification, omitted: Sequence[str], horizon: float) -> list[str]:
    """Those of the omitted nodes that a Cox model of censoring finds, by a robust Wald test."""
    assert spec.event is not None
    time = spec.table.columns[spec.variable.name]
    censored = (spec.table.columns[spec.event] == 0) & (time < min(horizon, time.max()))
    if np.count_nonzero(censored) < _FEWEST_CENSORED:
        return []
    table = spec.table.with_columns({spec.event: censored * 1.0}).thinned(50_000)
    fit = HazardFit(replace(spec, table=table, efron=False))
    try:
        with collecting(repeat=False):
            estimate, influence = (fit.unpack(each)[0][0] for each in (fit.estimate, fit.influence()))
    except CausalMedError:
        return []

    def p_value(name: str) -> float:
        own = [k for k, column in enumerate(fit.design.columns) if name in variables_in(column)]
        statistic = estimate[0, own] @ np.linalg.pinv(influence[:, own].T @ influence[:, own]) @ estimate[0, own]
        return float(special.chdtrc(len(own), statistic)) if own else 1.0

    return [name for name in omitted if p_value(name) < _CENSORING_LEVEL / len(omitted)]
