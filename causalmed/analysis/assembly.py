"""Puts a program's estimates into a result."""

from collections.abc import Iterable, Sequence
from functools import cache
from importlib.metadata import version
from platform import python_version
from typing import cast

import numpy as np
import pandas as pd

from causalmed.analysis.analysis import Analysis
from causalmed.analysis.measuring import measurement_of
from causalmed.engine.compile.program import Row
from causalmed.engine.fits.specification import rows_with
from causalmed.estimands.effects import as_kept
from causalmed.inference.estimates import Estimates, compact
from causalmed.inference.units import Units
from causalmed.options.declaration import Declaration
from causalmed.recommend.compilation import Compilation
from causalmed.results.details import Details
from causalmed.results.findings import Uncertainty
from causalmed.results.models import fitted_model
from causalmed.results.rows import index_of
from causalmed.results.weights import summarise_weights
from causalmed_graphs.fields import Level, Rule
from causalmed_graphs.nodes import rules_of
from causalmed_graphs.timeline import Timeline

_LIBRARIES = ("causalmed", "numpy", "scipy", "pandas", "formulaic", "statsmodels")
_version = cache(version)


def shown_rows(compilation: Compilation) -> list[int]:
    """The positions, among a program's rows, of those in the result's table."""
    absent = {} if compilation.situation.options.allow_unidentified else compilation.unidentified
    return [k for k, row in enumerate(compilation.program.rows) if row.form and row.name not in absent]


def assemble(study: Declaration, compilation: Compilation, found: Estimates) -> Analysis:
    program, options = compilation.program, compilation.situation.options
    context, rows = program.context, program.rows
    absent = {} if options.allow_unidentified else compilation.unidentified
    effects = shown_rows(compilation)
    compared = {name for effect in program.answers[0].effects if effect.name not in absent for name in effect.uses}
    means = [k for k, row in enumerate(rows) if row.form is None and (not absent or row.name in compared)]

    numbers = np.column_stack([found.estimate, found.std_error, *found.limits])
    columns = ["estimate", "std_error", "conf_low", "conf_high", "p_value"]
    table = pd.DataFrame(numbers[effects], row_index([rows[k] for k in effects], "effect"), columns)
    means_table = pd.DataFrame(numbers[means, :4], row_index([rows[k] for k in means], "mean"), columns[:4])
    if compilation.unidentified and not absent:
        sound = {n for e in program.answers[0].effects if e.name not in compilation.unidentified for n in e.uses}
        table["identified"] = [rows[k].name not in compilation.unidentified for k in effects]
        means_table["identified"] = [rows[k].name in sound for k in means]

    sample, units = context.sample, Units(context.sample)
    replicates = None if found.replicates is None else pd.DataFrame(found.replicates[:, effects], columns=table.index)
    has_learners = any(fit.family.estimator is not None for fit in context.fits.values())
    libraries = [*_LIBRARIES, "scikit-learn"] if has_learners else _LIBRARIES
    resolved = options.replace(approach=compilation.approach.name, scale=context.scale, inference=found.method)
    return Analysis(
        study=study,
        options=resolved.to_dict(),
        table=table,
        means=means_table,
        models={name: fitted_model(fit, units, found.method) for name, fit in context.fits.items()},
        weights={name: summarise_weights(name, each, sample.frame.index) for name, each in context.weights.items()},
        measurement=measurement_of(context, units),
        plan=compilation.describe(),
        details=_details(compilation, found, units, effects),
        replicates=replicates,
        versions={"python": python_version(), **{name: _version(name) for name in libraries}},
        _compilation=compilation,
        _between_tables=None if found.between_root is None else found.between_root[:, effects],
        _uncertainty=_uncertainty(found, effects),
    )


def _uncertainty(found: Estimates, rows: Sequence[int]) -> Uncertainty | None:
    if found.root is None:
        return None
    within = pd.DataFrame(compact(found.root[:, rows]))
    between = None if found.between_root is None else pd.DataFrame(compact(found.between_root[:, rows]))
    freedom = float(found.design_freedom) if np.isfinite(found.design_freedom) else None
    by_row = found.freedom[rows].tolist() if isinstance(found.freedom, np.ndarray) else None
    skew = None if found.skew is None else pd.DataFrame(np.array(found.skew)[:, rows])
    return Uncertainty(within, between, freedom, by_row, skew)


def _least_freedom(found: Estimates, rows: Sequence[int]) -> float | None:
    freedom = np.broadcast_to(found.freedom, found.estimate.shape)[rows]
    least = float(np.min(freedom, where=found.std_error[rows] > 0, initial=freedom.max(initial=0) or np.inf))
    return least if np.isfinite(least) else None


def row_index(rows: Sequence[Row], name: str) -> pd.Index:
    return index_of([{**row.labels, name: row.name} for row in rows]) if rows else pd.Index([], name=name)


def _details(compilation: Compilation, found: Estimates, units: Units, rows: Sequence[int]) -> Details:
    program, approach, method = compilation.program, compilation.approach, found.method
    context, questions = program.context, [answer.question for answer in program.answers]
    graph, options, table, first = context.graph, context.options, context.sample.table, questions[0]

    def shown(name: str, codes: Iterable[float | Rule | None]) -> list[Level]:
        variable = table.variables[graph.measurements(graph.declared_name(name))[-1]]
        given = (code for code in dict.fromkeys(codes) if code is not None)
        return [str(code) if isinstance(code, Rule) else variable.show(code) for code in given]

    # A draw on the person's own history adds up to the total effect itself.
    analogues = ["mediated"] if compilation.draw == "history" else ["mediated", "sum"]
    analogues = analogues if compilation.kind == "interventional" else []
    effects = [
        as_kept(effect, context.scale, analogue=effect.requires in analogues and effect.kind != "proportion")
        for effect in program.answers[0].effects
    ]
    errors = [each.error for each in context.expectations if each.error is not None]
    families = {graph.declared_name(name): compilation.situation.family(name) for name in graph.order}
    has_gaps = isinstance(graph, Timeline) or options.missing == "dropout"
    counts = {each.column: each.count for each in context.sample.groupings}
    per = population = population_rows = None
    if graph.exposure.per is not None:
        per = float(f"{cast(float, first.active) - cast(float, first.reference):.12g}")
    if options.population is not None:
        population = options.population if isinstance(options.population, str) else "table"
        population_rows = sum(context.population(each).size for each in {q.subgroup for q in questions})
    return Details(
        approach=approach.name,
        approach_title=approach.title or f"the {approach.name} approach",
        approach_reason=compilation.reason,
        citations=list(approach.citations),
        kind=compilation.kind,
        draw=compilation.draw,
        estimand=options.estimand,
        moderator=options.moderator_name,
        measure=compilation.measure.name,
        measured=compilation.measure,
        scale=context.scale,
        contrast=compilation.measure.contrasts[context.scale],
        unit=approach.unit(compilation.situation),
        active=shown(first.exposure, (q.active for q in questions)),
        reference=shown(first.exposure, [first.reference])[0],
        control={name: shown(name, (q.control[name] for q in questions)) for name in first.control},
        outcome_levels=shown(first.outcome, (q.level for q in questions)),
        families={name: family.name for name, family in families.items() if family},
        effects={effect.name: effect for effect in effects},
        labels={effect.name: effect.full_label for effect in effects},
        forms={effect.name: effect.form for effect in effects},
        unidentified=dict(compilation.unidentified),
        rows=table.size,
        rows_given=table.size,
        events=compilation.situation.events,
        subset=options.subset,
        clusters=units.clusters,
        cluster_counts=counts if len(counts) > 1 else {},
        outer_cluster=units.column if len(counts) > 1 and not units.crossed else None,
        strata=units.strata,
        replicate_weights=None if units.replicates is None else len(units.replicates.names),
        replicate_method=None if context.design.replicates is None else context.design.replicates.title,
        inference=method.method,
        level=options.level,
        interval=getattr(method, "interval", None),
        replicates=getattr(method, "replicates", None),
        failed_replicates=found.failed,
        seed=getattr(method, "seed", None),
        degrees_of_freedom=_least_freedom(found, rows),
        fieller=found.fieller,
        integration_error=max(errors, default=None),
        variation=options.variation,
        rules=list(dict.fromkeys(rule.text for node in graph.declared.nodes for rule in rules_of(node))),
        moderators={name: [" -> ".join(arrow) for arrow in graph.moderation[name]] for name in options.moderators},
        selection_weights=list(context.selection_weights),
        per=per,
        population=population,
        population_rows=population_rows,
        visits=list(graph.visits) if isinstance(graph, Timeline) else (),
        lags=graph.lags if isinstance(graph, Timeline) else None,
        seen={name: rows_with(table, [name]).size for name in graph.order if has_gaps and name in table.columns},
    )
