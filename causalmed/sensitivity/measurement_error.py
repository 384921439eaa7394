"""The effects over a range of errors in one variable, by regression calibration, SIMEX or MC-SIMEX."""

from collections.abc import Mapping, Sequence
from numbers import Integral

import numpy as np
import pandas as pd

from causalmed.analysis.analysis import Analysis
from causalmed.analysis.reanalysis import compilations
from causalmed.core.notices import note
from causalmed.data.items import latent_nodes
from causalmed.display import references
from causalmed.display.numbers import number
from causalmed.engine.fits.specification import with_gaps
from causalmed.options.inference import seed_or_new
from causalmed.recommend.compilation import Compilation
from causalmed.results.rows import keys_of
from causalmed.results.sensitivity import Sensitivity
from causalmed.sensitivity import calibration, plots
from causalmed.sensitivity.corrections import Corrected, corrected_tables, solved, wants_intervals
from causalmed.sensitivity.rows import (
    Names,
    by_scenario,
    chosen_effects,
    contrasts,
    effect_names,
    from_and_to,
    headline_row,
    in_a_sentence,
    scenarios,
)
from causalmed.sensitivity.simex import Noise, misclassification_noise, normal_noise, simex
from causalmed_graphs.errors import OptionError, check_choice, listing

_SIMULATIONS = 50
_CITATIONS = {
    "regression calibration": references.REGRESSION_CALIBRATION,
    "SIMEX": references.SIMEX,
    "MC-SIMEX": references.MC_SIMEX,
}


def measurement_error(
    result: Analysis,
    variable: str,
    error_sd: object,
    misclassification: object,
    method: str,
    simulations: int | None,
    seed: int | None,
    asked: Names,
    data: object,
) -> Sensitivity:
    _check_arguments(result, variable, error_sd, misclassification, method)
    names = effect_names(result)
    shares = [name for name in names if result.details.effects[name].main and name not in contrasts(result)]
    effects = chosen_effects(asked, names, [*contrasts(result), *shares])
    analyses = compilations(result, data, "Correcting for measurement error")
    if with_gaps(recorded := analyses[0].program.sample.table, [variable]):
        raise OptionError(
            f"Error in {variable!r} cannot be corrected, as dropout left gaps in it. Impute them instead."
        )
    errors, title = wants_intervals(result, analyses[0].program), result.graph[variable].title

    if misclassification is not None:
        noises = [misclassification_noise(each, recorded, variable) for each in _matrices(misclassification)]
        used, level, sizes = "MC-SIMEX", "matrix", list[float](range(1, len(noises) + 1))
        axis = f"Misclassification of {title}"
        cause = f"misclassification of {title}" + (f" by matrix {len(sizes)}" if len(sizes) > 1 else "")
    else:
        sizes = [size for size in scenarios(error_sd, "error_sd", lambda value: value >= 0, "at least 0") if size > 0]
        _check_measurement(analyses[0], variable, sizes)
        noises, simulated = list(map(normal_noise, sizes)), simulations is not None or seed is not None
        used, level = _method_for(analyses[0], variable, method, simulated=simulated), "error_sd"
        axis, cause = f"Error SD of {title}", f"an error SD of {sizes[-1]:g} in {title}"

    observed = [solved(each.program, errors=errors) for each in analyses]
    if used == "regression calibration":
        found = [[calibration.calibrate(each, variable, size, errors=errors) for each in analyses] for size in sizes]
        note("Regression calibration is exact for linear models with normal variables, and otherwise approximate.")
    else:
        found = _simulated(analyses, observed, variable, noises, simulations, seed)
    tables = corrected_tables(result, [observed, *found], effects)
    note(f"The error in {variable} is taken to be of known size, and unrelated to the other variables given its truth.")
    note(f"The rows where {level} is 0 take {variable} as it was recorded.")

    table = by_scenario(tables, [{level: size} for size in (0, *sizes)])
    keys, details = keys_of(tables[0]), result.details
    first = headline_row(result, keys, effects)
    before, after = from_and_to(
        details, keys[first]["effect"], tables[0]["estimate"].iloc[first], tables[-1].iloc[first]
    )
    return Sensitivity(
        title=f"Effects corrected for error in {title}, by {used}",
        table=table,
        interpretation=f"Correcting for {cause} moves {in_a_sentence(result, keys[first])} from {before} to {after}.",
        citations=(_CITATIONS[used],),
        _draw=plots.curves(result, table, axis, every_effect=asked is not None),
    )


def _matrices(given: object) -> Sequence[object]:
    if isinstance(given, list | tuple) and any(isinstance(each, Mapping | pd.DataFrame) for each in given):
        return given
    return [given]


def _check_arguments(result: Analysis, variable: str, error_sd: object, misclassification: object, method: str) -> None:
    graph = result.graph
    roles = ("confounder", "exposure", "post_confounder", "mediator")
    allowed = [name for name in graph.order if graph[name].role in roles]
    if variable not in allowed:
        raise OptionError(
            f"Error can be corrected in the exposure, a mediator or a confounder: {listing(allowed, 'or')}. "
            f"{variable!r} is none of these."
        )
    if graph[variable] in latent_nodes(graph):
        raise OptionError(f"{variable!r} is latent, so the result already allows for its error. Name another node.")
    if any(getattr(graph[variable], key, None) for key in ("event", "visits")):
        others = [name for name in allowed if name not in graph.events and graph[name] not in graph.repeated]
        raise OptionError(
            f"Error in an event time or a repeated node, such as {variable!r}, cannot be corrected."
            + (f" It can in {listing(others, 'or')}." if others else "")
        )
    if (error_sd is None) == (misclassification is None):
        raise OptionError("Give either `error_sd`, for a measurement, or `misclassification`, for a category.")
    check_choice(method, ("auto", "calibration", "simex"), f"There is no method {method!r}.")
    if method == "calibration" and misclassification is not None:
        raise OptionError("Regression calibration is for a measurement. For a category, use method='simex'.")


def _check_measurement(compilation: Compilation, name: str, sizes: Sequence[float]) -> None:
    context = compilation.program.context
    table, graph = context.sample.table, context.graph
    variable, column = table.variables[name], table.columns[name]
    if not sizes:
        raise OptionError("An `error_sd` of 0 leaves nothing to correct. Give a positive one.")
    if variable.levels is not None or len(np.unique(column)) == 2:
        raise OptionError(f"{name!r} is a category. Give `misclassification` instead of `error_sd`.")
    if name in (context.options.by, *(graph.outcome.strata or ())):
        raise OptionError(f"{name!r} forms the subgroups or strata. Give `misclassification` instead of `error_sd`.")
    is_modelled = any(fit.spec.variable.name == name for fit in context.fits.values())
    if is_modelled and variable.family and not variable.family.normal:
        raise OptionError(
            f"Normal error can take {name!r} outside what its family {variable.family} allows. Error can be corrected "
            "in a node whose family is 'linear', or in a category."
        )
    if sizes[-1] >= (spread := float(np.sqrt(np.cov(column, aweights=table.weights)))):
        raise OptionError(
            f"An error SD of {sizes[-1]:g} is more than the data allow: {name} itself has an SD of only "
            f"{number(spread)}. Give a smaller `error_sd`, in the column's own units."
        )


def _method_for(compilation: Compilation, variable: str, method: str, *, simulated: bool) -> str:
    if method == "simex":
        return "SIMEX"
    if (reason := calibration.objection(compilation, variable)) is None:
        if simulated:
            raise OptionError(
                "Regression calibration takes no `seed` or `simulations`. Remove them, or give method='simex'."
            )
        return "regression calibration"
    if method == "calibration":
        raise OptionError(f"Regression calibration is not valid here: {reason}. Use method='simex'.")
    note(f"SIMEX was used, since regression calibration is not valid here: {reason}.")
    return "SIMEX"


def _simulated(
    analyses: Sequence[Compilation],
    observed: Sequence[Corrected],
    variable: str,
    noises: Sequence[Noise],
    simulations: int | None,
    seed: int | None,
) -> list[list[Corrected]]:
    count, seed = _SIMULATIONS if simulations is None else simulations, seed_or_new(seed)
    for name, value, least in (("simulations", count, 2), ("seed", seed, 0)):
        if not isinstance(value, Integral) or value < least:
            raise OptionError(f"{name}={value!r} is not valid. Give a whole number of at least {least}.")
    note(
        f"SIMEX used {count:,} simulated tables at each step, with seed {seed}. Its quadratic extrapolation removes "
        "most of the bias from a small error, but only part of that from a large one."
    )
    # Streams of their own: with the seed's plain one, the added error could repeat a column simulated from that seed.
    streams = [np.random.SeedSequence(seed, spawn_key=(k, *b"simex")) for k in range(len(analyses))]
    return [
        [simex(each, observed[k], variable, noise, count, streams[k]) for k, each in enumerate(analyses)]
        for noise in noises
    ]
