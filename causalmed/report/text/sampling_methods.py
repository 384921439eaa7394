"""The sentences of a paper's methods on the sample, its missing values and the intervals."""

from collections.abc import Iterator, Mapping

from causalmed.display import references
from causalmed.display.numbers import level, percent
from causalmed.display.references import Citations
from causalmed.display.words import all_of, counted
from causalmed.estimands.effects import is_additive
from causalmed.report.text import estimand, sampling
from causalmed.report.text.answers import answers_of
from causalmed.results import variables
from causalmed.results.findings import Findings


def sample_sentences(result: Findings, cite: Citations) -> Iterator[str]:
    details, design = result.details, result.study.design
    if details.subset is not None:
        kept = ", keeping the whole design for the variance" if design.stratified or design.replicates else ""
        yield f"We restricted the analysis to those with {variables.condition(result, details.subset)}{kept}."
    yield sampling.flow_in_words(result)
    if design.prevalence is not None:
        yield f"Cases and controls were weighted to an outcome prevalence of {100 * design.prevalence:g}%."
    elif design.matched is not None:
        yield "The outcome model was conditional on the matched sets, and the other models were fitted to the controls."
    elif design.case_control is not None:
        yield "Because of the case-control sampling, the models other than the outcome's were fitted to the controls."
    if design.weights is not None:
        yield "The models and averages of the analysis used the sampling weights."
    if details.landmark is not None:
        reached = all_of(f"{percent(share)} for {group}" for group, share in details.landmark_survival.items())
        yield (
            f"We used a landmark at {variables.time(result, details.landmark)}{cite(references.LANDMARK)}, so the "
            "estimates are among those still free of the event then."
        )
        if reached:
            yield f"The estimated share who were free of it at the landmark was {reached}."
    if "delayed entry" in details.selection_weights:
        yield "To allow for delayed entry, we weighted by the inverse of the chance of surviving to entry."
    yield from _gaps(result, cite)


def _gaps(result: Findings, cite: Citations) -> Iterator[str]:
    details, graph = result.details, variables.measured_graph(result)
    lacking, how = all_of(sampling.lacking(result)), result.options.get("missing")
    if details.missing_method == "dropout":
        yield (
            "We assumed that dropout depended only on earlier measurements. Each model was fitted to those who had its "
            "variables, and the means were averaged over everyone."
        )
    if "dropout" in details.selection_weights:
        yield "Those who stayed were weighted by the inverse of their fitted chance of staying."
    if details.imputations and lacking:
        shifts = how.get("shift") or {} if isinstance(how, Mapping) else {}
        source = cite(references.COMPATIBLE_IMPUTATION)
        assuming = "" if any(shifts.values()) else ", assuming values to be missing at random"
        yield f"We imputed missing values of {lacking} from models compatible with the analysis{source}{assuming}."
        for name, amount in shifts.items():
            yield (
                f"The imputed values of {variables.title(graph, name)} were shifted by {level(amount)} from what "
                "missingness at random implies, on the scale of the link of its model."
            )
    for name, count in details.below_limit.items():
        node = graph[name]
        limit = variables.value_of(node, getattr(node, "detection_limit", None))
        values = f"{counted(count, 'value')} of {node.title}"
        yield f"We imputed {values} that lay at or under the detection limit, {limit}, as being under it."
    if details.imputations:
        source = cite(references.RUBINS_RULES)
        yield f"Estimates from {details.imputations:,} imputed data sets were pooled by Rubin's rules{source}."
    elif _is_known_complete(result):
        yield "No values were missing."


def _is_known_complete(result: Findings) -> bool:
    """Rows that were left out may have had gaps, and a visit or an item may have been skipped without being counted."""
    details, skippable = result.details, any(node.visits or node.items for node in result.graph.measured)
    has_gaps = details.missing or details.missing_method
    return not (sampling.left_out(result) or has_gaps or details.from_moments or skippable)


def uncertainty_sentences(result: Findings, cite: Citations) -> Iterator[str]:
    details = result.details
    if details.inference == "none":
        yield "No standard errors or confidence intervals were computed."
        return
    yield f"We obtained {estimand.coverage(details)} confidence intervals from {_source(result, cite)}."
    if not is_additive(details.scale) and details.interval not in ("percentile", "bca"):
        yield "Intervals for ratios were formed on the log scale."
    if any(node.items for node in result.graph.measured):  # A reliability that was given is taken as exact.
        yield "The intervals allowed for the estimation of the loadings."
    if details.failed_replicates:
        yield f"The models could not be fitted in {counted(details.failed_replicates, 'replicate')}."
    if details.inference == "small_sample":
        skew = ", and intervals allowed for the skew of a product" if result.graph.mediators else ""
        yield f"Each estimate had Satterthwaite's degrees of freedom{skew}."
    elif details.degrees_of_freedom is not None and not details.imputations:
        yield f"The intervals allowed for {details.degrees_of_freedom:g} degrees of freedom, by Student's t."
    if details.fieller and any(answer.mediated_share() for answer in answers_of(result)):
        yield f"Intervals for proportions used Fieller's method{cite(references.FIELLER)}."


def _source(result: Findings, cite: Citations) -> str:
    details, design = result.details, result.study.design
    if details.inference == "replicates":
        return f"{details.replicate_weights:,} replicate weights ({details.replicate_method})"
    if details.inference in ("sandwich", "small_sample"):
        kind = "cluster-robust (sandwich)" if details.clusters else "robust (sandwich)"
        kind = "design-based (linearised)" if design.stratified else kind
        if details.cluster_counts and details.outer_cluster is None:
            kind = f"two-way cluster-robust{cite(references.TWO_WAY_CLUSTERS)}"
        elif details.outer_cluster is not None:
            kind = f"cluster-robust (by {details.outer_cluster})"
        if details.inference == "small_sample":
            source = f" corrected for small samples{cite(references.SMALL_SAMPLES)}"
        else:
            source = cite(references.SANDWICH)
        correction = ", with a finite population correction" if design.fpc else ""
        return f"{kind} standard errors{source}{correction}"
    if details.replicates is None:
        return f"the {details.inference} method"
    kind = sampling.interval_kind(details).replace("BCa", "bias-corrected and accelerated")
    each = " in each imputed data set" if details.imputations else f" ({kind} intervals)"
    if details.inference == "simulation":
        return f"{details.replicates:,} simulated draws of the model parameters{each}"
    unit = sampling.sampling_unit(design) if design.matched or design.cluster else sampling.individual(result)
    units = f"{unit}s within strata" if design.strata else f"{unit}s"
    return f"{details.replicates:,} bootstrap resamples{cite(references.BOOTSTRAP)} of the {units}{each}"
