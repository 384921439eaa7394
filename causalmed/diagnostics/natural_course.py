"""The natural course: what the models give when nothing is set, beside what was observed (Young and others 2011).

Each subject's visits are simulated from their baseline. The observed means and risks are weighted for those who were
lost. The course also rests on models of the later exposures, which the effects may not need, so a gap only gets a note.
"""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from causalmed.core.arrays import Floats, Mask
from causalmed.diagnostics.evidence import Evidence, Points
from causalmed.diagnostics.refit import Refit
from causalmed.diagnostics.residuals import martingale
from causalmed.diagnostics.score_tests import by_unit
from causalmed.engine.compile.dropout import staying_weights
from causalmed.engine.compile.event_over_visits import RiskOverVisits
from causalmed.engine.compile.plan import Plan, asked_of, context_of
from causalmed.engine.expressions.quantities import row_values
from causalmed.engine.fits.hazards import HazardFit
from causalmed.engine.fits.predictions import fit_of
from causalmed.engine.fits.specification import rows_with
from causalmed.estimands.questions import Question
from causalmed.models.families.catalogue import family_named
from causalmed.models.table import Table
from causalmed_graphs.timeline import Timeline

CHECK = "natural course"
_SIMULATED_ROWS, _CENSORED_FOR_EACH_TERM = 20_000, 5


class _Mean(NamedTuple):
    value: float
    std_error: float


def natural_course(refit: Refit) -> list[Evidence]:
    graph = refit.graph
    if not isinstance(graph, Timeline):
        return []
    if refit.options.by is not None or refit.options.variation is not None:
        raise NotImplementedError("it is not simulated under `by` or `variation`.")
    if any(model.why_unchecked or model.fits[0].spec.random for model in refit.models.values()):
        raise NotImplementedError("it is not simulated from learners, latent nodes or random terms.")
    by_node: dict[str, list[list[float]]] = {}
    for node, time, observed, simulated in _Course(refit, graph).comparisons():
        by_node.setdefault(node, []).append([time, *observed, *simulated])
    return [_evidence(node, np.array(rows), is_risk=node in graph.events) for node, rows in by_node.items()]


def _evidence(node: str, by_time: Floats, *, is_risk: bool) -> Evidence:
    times, observed, error, simulated, noise = by_time.T
    # The models were fitted to these very rows, so this error is too large, and the test is on the safe side.
    gaps = np.nan_to_num(np.abs(simulated - observed) / np.hypot(error, noise))
    worst, measure = int(np.argmax(gaps)), "risk" if is_risk else "mean"
    fault = (
        f"At {times[worst]:g}, the natural course that the models give puts the {measure} of {node!r} at "
        f"{simulated[worst]:.3g}, but {observed[worst]:.3g} was observed. "
        "One of the models up to then misses something."
    )
    points = partial(Points, "Time", f"{measure.capitalize()} of {node}", times, observed, error, simulated)
    p_value = min(2 * special.ndtr(-gaps[worst]) * len(gaps), 1.0)
    return Evidence(node, CHECK, p_value, fault, points=points if len(times) > 1 else None)


class _Course:
    def __init__(self, refit: Refit, graph: Timeline) -> None:
        self._refit, self._graph, self._subjects = refit, graph, refit.sample.table
        # It has the analysis's fits, but the further models that it needs must not join them.
        context = copy(refit.program.context)
        vars(context).update(
            {name: copy(each) for name, each in vars(context).items() if isinstance(each, dict | list)}
        )
        question = max((answer.question for answer in refit.program.answers), key=self._reach)
        self._plan = Plan(context, question, {}, refit.compilation.draw)
        outcome = self._plan.fit(refit.outcome)
        self._hazard = outcome if isinstance(outcome, RiskOverVisits) else None
        self._censoring = None if self._hazard is None else _censoring_model(self._hazard, refit)

    def _reach(self, question: Question) -> tuple[int, float]:
        return self._graph.order.index(question.outcome), question.horizon or 0

    def comparisons(self) -> Iterator[tuple[str, float, _Mean, _Mean]]:
        """Each declared node at each time, with its observed mean and its simulated one."""
        graph, (table, means) = self._graph, self._simulate()
        survivors, risk, free = dict[float, Floats](), np.zeros(table.size), np.ones(table.size)
        for end, first, neither in self._hazard.intervals() if self._hazard else ():
            risk, free = risk + free * row_values(first, table), free * row_values(neither, table)
            survivors[end] = free
            yield self._refit.outcome, end, self._observed_risk(end), _simulated(risk, table.weights)
        for name, values in means.items():
            time = graph.when[name].time
            if self._hazard is None or time in survivors or time <= max(graph.visits[0], 0):
                simulated = _simulated(values, table.weights * survivors.get(time, 1))
                yield graph.declared_name(name), time, self._observed_mean(name), simulated

    def _simulate(self) -> tuple[Table, dict[str, Floats]]:
        """Copies of the subjects with simulated visits, and each one's mean of each node given what came before it."""
        graph, rng, size = self._graph, np.random.default_rng(0), self._subjects.size
        table, means = self._subjects.take(np.tile(np.arange(size), -(-_SIMULATED_ROWS // size))), {}
        for name in graph.order[graph.order.index(self._refit.exposure) + 1 :]:
            if name in graph.events or graph[name].role == "competing_event":
                continue
            fit = fit_of(self._plan.fit(name))
            theta = fit.fitted_distribution(table)
            if fit.levels <= 2:
                mean = fit.family.probabilities(theta)[1] if fit.levels else fit.family.mean(theta)
                means[name] = np.broadcast_to(mean, (1, table.size))[0]
            table = table.with_columns({name: fit.family.quantile(rng.random((1, table.size)), theta)[0] * 1.0})
        return table, means

    def _observed_mean(self, name: str) -> _Mean:
        table = rows_with(self._subjects, [name])
        if self._hazard is not None:
            weights = self._uncensored(self._graph.when[name].time)[table.owners]
        else:
            staying = staying_weights(context_of(self._plan), asked_of(self._plan), [name])
            weights = np.ones(table.size) if staying is None else row_values(staying, table)
        return self._observed(table.columns[name], table.weights * weights, table)

    def _observed_risk(self, end: float) -> _Mean:
        assert self._hazard is not None
        fit, subjects = fit_of(self._hazard), self._subjects
        y, rows = fit.follow_up, fit.table
        had = rows.collect(((y.event > 0) & (y.time <= end))[:, None])[:, 0]
        lost = rows.collect((_censored(self._hazard, self._refit) & (y.time < end))[:, None])[:, 0]
        weights = subjects.weights * (1 - lost) * self._uncensored(np.nextafter(end, 0))
        return self._observed(had, weights, subjects)

    def _uncensored(self, time: float) -> Floats:
        """The inverse of each subject's chance of not being censored by then, or by the end of their follow-up."""
        if self._censoring is None:
            return np.ones(self._subjects.size)
        return np.exp(self._censoring.table.collect(martingale(self._censoring, time)[1][:, None])[:, 0])

    def _observed(self, values: Floats, weights: Floats, table: Table) -> _Mean:
        mean = float(np.average(values, weights=weights))
        units = by_unit((weights * (values - mean) / weights.sum())[None], table, self._refit)
        return _Mean(mean, float(np.linalg.norm(units)))


def _simulated(values: Floats, weights: Floats) -> _Mean:
    mean = float(np.average(values, weights=weights))
    return _Mean(mean, float(np.linalg.norm(weights * (values - mean)) / weights.sum()))


def _censored(hazard: RiskOverVisits, refit: Refit) -> Mask:
    """Which of the hazard's rows are a subject's last, and end with no event of either kind."""
    rows, time = fit_of(hazard).table, fit_of(hazard).follow_up.time
    last = np.zeros(rows.sample_size)
    np.maximum.at(last, rows.owners, time)
    statuses = (model.fits[0].spec.event for model in refit.models.values())
    return (time == last[rows.owners]) & ~np.any([rows.columns[name] > 0 for name in statuses if name], axis=0)


def _censoring_model(hazard: RiskOverVisits, refit: Refit) -> HazardFit | None:
    """A Cox model with the outcome's terms; None if too few are censored before the horizon to matter."""
    spec, y = fit_of(hazard).spec, fit_of(hazard).follow_up
    censored = _censored(hazard, refit) & (y.time < max(refit.horizons))
    if censored.sum() < _CENSORED_FOR_EACH_TERM * len(spec.formula.terms):
        return None
    assert spec.event is not None
    table = spec.table.with_columns({spec.event: censored * 1.0})
    return HazardFit(replace(spec, family=family_named("coxph"), table=table, offset=None, efron=False, changes=()))
