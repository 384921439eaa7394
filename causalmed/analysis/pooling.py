"""The analysis of several completed tables, pooled into one result."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from causalmed.analysis.analysis import Analysis
from causalmed.analysis.assembly import assemble, shown_rows
from causalmed.analysis.completed_tables import NoticesByTable, compile_tables
from causalmed.core.arrays import Floats
from causalmed.core.notices import collecting, note, warn
from causalmed.core.parallel import side_by_side
from causalmed.core.settings import refusal
from causalmed.data.detection_limits import detection_limits
from causalmed.inference.estimates import Estimates
from causalmed.inference.infer import infer, resolve
from causalmed.inference.pooled import pooled_estimates, with_tangents
from causalmed.inference.rubin import rubin
from causalmed.options.analysis import Options
from causalmed.options.declaration import Declaration
from causalmed.options.inference import Bootstrap, Inference, NoInference, Simulation
from causalmed.results.findings import residual_freedom
from causalmed.results.measurement import Measurement
from causalmed.results.models import FittedModel
from causalmed_graphs.errors import DataError

# Beyond this share of an estimate's variance, the luck of the imputations shows in the estimate.
_MOST_SIMULATION_VARIANCE = 0.025


def analyse_and_pool(study: Declaration, frames: Sequence[pd.DataFrame], options: Options) -> Analysis:
    by_table = NoticesByTable(len(frames))
    compilations = compile_tables(study, options, frames, by_table)
    method = _for_pooling(resolve(compilations[0].program, options.inference))
    count, rows = len(frames), len(frames[0])

    def point(index: int) -> Floats:
        with by_table.table(index):
            return infer(compilations[index].program, NoInference(), options.level).estimate

    points = np.array(side_by_side(point, count, rows, "Fitting imputed tables"))
    programs = with_tangents([each.program for each in compilations], points)

    def analysed(index: int) -> tuple[Estimates, Analysis]:
        own = method
        if isinstance(own, Bootstrap | Simulation):
            own = own.replace(seed=int(np.random.SeedSequence(own.seed, spawn_key=(index, 2)).generate_state(1)[0]))
        with by_table.table(index):
            estimates = infer(programs[index], own, options.level)
            return estimates, assemble(study, compilations[index], estimates)

    # Replicates are spread over the cores already.
    threads = not isinstance(method, Bootstrap | Simulation)
    found, results = zip(*side_by_side(analysed, count, rows, "Imputed tables", threads=threads), strict=True)
    by_table.pass_on()

    freedom = min(found[0].design_freedom, residual_freedom(results[0]))
    estimates, missing = pooled_estimates(compilations[0].program, method, found, freedom, options.level)
    with collecting(repeat=False):  # `by_table` has what this would say of the first table.
        result = assemble(study, compilations[0], estimates)
    place = list(result.table).index("p_value") + 1
    result.table.insert(place, "missing_information", missing[shown_rows(compilations[0])])
    events = [each.details.events for each in results if each.details.events is not None]
    errors = [each.details.integration_error for each in results if each.details.integration_error is not None]
    measured = [each.measurement for each in results if each.measurement is not None]
    if result.weights:
        note("Each set of weights is described in the imputed table where its effective sample size is least.")
    _warn_of_few_imputations(result, len(frames), ours=bool(options.impute or detection_limits(study.graph)))
    return replace(
        result,
        models={name: _pooled_model([each.models[name] for each in results]) for name in result.models},
        weights={
            name: min((each.weights[name] for each in results), key=lambda summary: summary.effective_size)
            for name in result.weights
        },
        measurement=_pooled_measurement(measured) if measured else None,
        details=replace(
            result.details,
            imputations=len(frames),
            events=round(sum(events) / len(events)) if events else None,
            integration_error=max(errors, default=None),
        ),
        _compilation=None,
    )


def _for_pooling(method: Inference) -> Inference:
    if not isinstance(method, Bootstrap | Simulation):
        return method
    if method.interval not in ("percentile", "normal"):
        raise refusal(
            f"Rubin's rules pool variances, so they give no {method.interval!r} interval. Use interval='normal'.",
            "inference",
            "interval",
        )
    note(
        f"Each imputed table has its own {method.replicates:,} {method.method} replicates, which give its variances. "
        "The intervals are Student's, from Rubin's rules, and not percentiles."
    )
    return method.replace(interval="normal")


def _pooled_model(models: Sequence[FittedModel]) -> FittedModel:
    first, count = models[0], len(models)
    terms = first.coefficients.index
    if not all(model.coefficients.index.equals(terms) for model in models):
        raise DataError(
            f"The model {first.name!r} has other terms in some imputed tables than in the first, so it cannot be "
            "pooled. Merge the rare categories in its formula."
        )
    estimates, covariances = (np.array([getattr(m, part) for m in models]) for part in ("coefficients", "covariance"))
    own = np.array([np.inf if each.degrees_of_freedom is None else each.degrees_of_freedom for each in models]).mean(0)
    freedom = np.minimum(own, max(first.rows - len(terms), 1))
    pooled = rubin(estimates, covariances.diagonal(axis1=1, axis2=2), freedom)
    centred = estimates - pooled.estimate
    covariance = covariances.mean(axis=0) + (1 + 1 / count) * centred.T @ centred / (count - 1)
    return replace(
        first,
        description=f"{first.description}, pooled over {count:,} imputations",
        coefficients=pd.Series(pooled.estimate, terms),
        covariance=pd.DataFrame(covariance, first.covariance.index, first.covariance.columns),
        degrees_of_freedom=pd.Series(pooled.freedom, terms),
        dispersion={name: float(np.mean([model.dispersion[name] for model in models])) for name in first.dispersion},
        statistics={name: float(np.mean([model.statistics[name] for model in models])) for name in first.statistics},
        _fit_with_library=None,
    )


def _pooled_measurement(each_table: Sequence[Measurement]) -> Measurement:
    """Items that were imputed elsewhere differ between the tables."""

    def averaged(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
        figures = list(frames[0].select_dtypes(float).columns)
        return frames[0].assign(**{name: np.mean([frame[name] for frame in frames], axis=0) for name in figures})

    tables = [each.table for each in each_table]
    table = averaged(tables)
    if not all(each.equals(tables[0]) for each in tables):
        loadings, errors = (np.array([each[name] for each in tables]) for name in ("loading", "std_error"))
        table["std_error"] = np.sqrt(rubin(loadings, errors**2, np.inf).variance)
        note("The loadings are pooled by Rubin's rules. Each scale's reliability and fit are means over the tables.")
    return replace(each_table[0], table=table, scales=averaged([each.scales for each in each_table]))


def _warn_of_few_imputations(result: Analysis, count: int, *, ours: bool) -> None:
    if (most := result.table["missing_information"].max()) / count > _MOST_SIMULATION_VARIANCE:
        enough = 10 * int(np.ceil(10 * most))
        how = f", as in missing=Impute(imputations={enough})" if ours else ""
        warn(
            f"Up to {most:.0%} of the information is missing, so with {count:,} imputations the results will vary "
            f"from one set to another. Use at least {enough}{how}."
        )
