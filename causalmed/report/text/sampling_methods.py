"""The sentences of a paper's methods on the sample, its missing values and the intervals."""

import re
from collections.abc import Iterator

from causalmed.display import references
from causalmed.display.words import counted
from causalmed.estimands.effects import is_additive
from causalmed.report.text import estimand, sampling, variables
from causalmed.report.text.citations import Citations
from causalmed.report.text.sampling import ALL
from causalmed.results.findings import Findings
from causalmed_graphs.verdict import in_words

_OPERATORS = {">=": "≥", "<=": "≤", "==": "=", "!=": "≠", "&": "and", "|": "or"}


def sample_sentences(result: Findings, cite: Citations) -> Iterator[str]:
    details, design = result.details, result.study.design
    if details.subset is not None:
        kept = ", keeping the whole design for the variance" if design.stratified or design.replicates else ""
        yield f"We restricted the analysis to those with {_condition(result, details.subset)}{kept}."
    yield sampling.flow_in_words(result)
    if design.prevalence is not None:
        yield f"Cases and controls were weighted to an outcome prevalence of {100 * design.prevalence:g}%."
    elif design.matched is not None:
        yield "The outcome model was conditional on the matched sets, and the other models were fitted to the controls."
    elif design.case_control is not None:
        yield "Because of the case-control sampling, the models other than the outcome's were fitted to the controls."
    if design.weights is not None:
        yield "The models and averages of the analysis used the sampling weights."
    lacking = in_words(sampling.lacking(result), ALL)
    if details.imputations:
        if lacking:
            source = cite(references.CHAINED_EQUATIONS)
            yield f"We imputed {lacking} by chained equations{source}, assuming values to be missing at random."
        source = cite(references.RUBINS_RULES)
        yield f"Estimates from {details.imputations:,} imputed data sets were pooled by Rubin's rules{source}."
    # Rows that were left out may have had gaps, and a repeated node may have missed visits.
    elif not sampling.left_out(result) and not any(getattr(node, "visits", None) for node in result.study.nodes):
        yield "No values were missing."


def _condition(result: Findings, subset: str) -> str:
    """A subset's expression, with labels for its names and signs for its operators. Quoted values are kept."""

    def plain(found: re.Match[str]) -> str:
        token = found.group()
        if token[0] in "'\"":
            return token[1:-1]
        return (
            f" {_OPERATORS[token]} " if token in _OPERATORS else variables.title(result.study.graph, token.strip("`"))
        )

    return " ".join(re.sub(r"'[^']*'|\"[^\"]*\"|`[^`]*`|[^\W\d][\w.]*|[<>=!]=|[&|]", plain, subset).split())


def uncertainty_sentences(result: Findings, cite: Citations) -> Iterator[str]:
    details = result.details
    if details.inference == "none":
        yield "No standard errors or confidence intervals were computed."
        return
    logs = (
        ""
        if is_additive(details.scale) or details.interval in ("percentile", "bca")
        else ", on the log scale for ratios"
    )
    yield f"We obtained {estimand.coverage(details)} confidence intervals from {_source(result, cite)}{logs}."
    if details.failed_replicates:
        yield f"The models could not be fitted in {counted(details.failed_replicates, 'replicate')}."
    if details.degrees_of_freedom is not None and not details.imputations:
        yield f"The intervals allowed for {details.degrees_of_freedom:g} degrees of freedom, by Student's t."


def _source(result: Findings, cite: Citations) -> str:
    details, design = result.details, result.study.design
    if details.inference == "replicates":
        return f"{details.replicate_weights:,} replicate weights ({details.replicate_method})"
    if details.inference == "sandwich":
        kind = "cluster-robust (sandwich)" if details.clusters else "robust (sandwich)"
        kind = "design-based (linearised)" if design.stratified else kind
        correction = ", with a finite population correction" if design.fpc else ""
        return f"{kind} standard errors{cite(references.SANDWICH)}{correction}"
    if details.replicates is None:
        return f"the {details.inference} method"
    kind = sampling.interval_kind(details).replace("BCa", "bias-corrected and accelerated")
    each = " in each imputed data set" if details.imputations else f" ({kind} intervals)"
    if details.inference == "simulation":
        return f"{details.replicates:,} simulated draws of the model parameters{each}"
    units = "matched sets" if design.matched else "clusters" if design.cluster else "observations"
    units = f"{units.replace('clusters', 'primary sampling units')} within strata" if design.strata else units
    return f"{details.replicates:,} bootstrap resamples{cite(references.BOOTSTRAP)} of the {units}{each}"
