"""The rows of an analysis, how they were sampled, and where its intervals came from."""

from collections.abc import Iterator

from causalmed.display.blocks import Grid, Row
from causalmed.display.words import capital, counted, joined
from causalmed.options.sampling import Design
from causalmed.report.text import variables
from causalmed.results.details import Details
from causalmed.results.findings import Findings
from causalmed_graphs.verdict import in_words

_ERRORS = {"sandwich": "sandwich errors", "delta": "delta-method errors", "none": "no standard errors or intervals"}


def lacking(result: Findings) -> list[str]:
    """Each incomplete column, with its count of missing values."""
    return [
        f"{variables.title(result.study.graph, name)} ({count:,})" for name, count in result.details.missing.items()
    ]


def rows(result: Findings) -> str:
    details, columns = result.details, in_words(lacking(result))
    dropped, read = details.rows_given - details.rows, details.rows_read or details.rows_given
    parts = [f"{details.rows:,} used of {read:,}" if read > details.rows else f"{details.rows:,} used"]
    if details.rows_in_subset is not None:
        parts.append(f"{details.rows_in_subset:,} in the subset {details.subset}")
    if dropped:
        parts.append(joined(" for missing values in ", f"{dropped:,} dropped", columns))
    elif read == details.rows and not details.imputations:
        parts[0] += ", none dropped"
    if details.imputations and columns and not dropped:
        parts.append(f"missing values of {columns} imputed")
    if details.imputations:
        parts.append(f"{details.imputations:,} imputations pooled by Rubin's rules")
    if details.events is not None:
        parts.append(counted(details.events, "event"))
    return "; ".join(parts)


def flow_grid(result: Findings) -> Grid:
    """How the rows of the user's table narrowed to those that were analysed."""
    lines = [Row([words, f"{count:,}"], indented=indented) for words, count, indented in _flow(result)]
    return Grid(["Rows", "Number"], lines, [False, True])


def _flow(result: Findings) -> Iterator[tuple[str, int, bool]]:
    details, graph = result.details, result.study.graph
    read = details.rows_read or details.rows_given
    eligible = read if details.rows_in_subset is None else details.rows_in_subset
    yield "Subjects in the table" if any(node.subject for node in graph.mediators) else "In the table", read, False
    if details.rows_in_subset is not None:
        yield f"Left out: not in the subset {details.subset}", read - eligible, True
    if eligible > details.rows_given:
        weighted, visited = result.study.design.weights, any(node.visits for node in graph.mediators)
        why = joined(", or ", "a weight of 0" if weighted else "", "not followed to the first visit" if visited else "")
        yield f"Left out: {why}", eligible - details.rows_given, True
    if not details.imputations:
        yield "Left out: one or more missing values", details.rows_given - details.rows, True
    yield "Analysed", details.rows, False
    if details.events is not None:
        yield "With the event", details.events, True
    for name, count in details.missing.items() if details.imputations else ():
        yield f"With {variables.title(graph, name)} imputed", count, True


def design(sampling: Design, details: Details | None = None) -> str:
    """With the counts of its parts, if an analysis has found them."""

    def several(count: int | None, noun: str, plural: str | None = None) -> str:
        return counted(count, noun, plural) if count else plural or f"{noun}s"

    clusters, strata = (details.clusters, details.strata) if details else (None, None)
    parts = []
    if sampling.matched:
        parts.append(f"case-control sample in {several(clusters, 'matched set')} by {sampling.matched}")
    elif sampling.case_control:
        how = f"weights for a prevalence of {sampling.prevalence:g}" if sampling.prevalence else "a rare outcome"
        parts.append(f"case-control sample, with {how}")
    if sampling.weights:
        parts.append(f"sampling weights in {sampling.weights}")
    if sampling.strata:
        parts.append(f"{several(strata, 'stratum', 'strata')} by {sampling.strata}")
    if sampling.cluster:
        units = several(clusters, "primary sampling unit" if sampling.strata else "cluster")
        parts.append(f"{units} by {sampling.cluster}")
    if sampling.fpc:
        parts.append(f"finite population correction in {sampling.fpc}")
    if sampling.replicates:
        count = several(details.replicate_weights if details else None, "replicate weight")
        parts.append(f"{count} for {sampling.replicates.title}")
    return "; ".join(parts) or "independent rows, unweighted"


def interval_kind(details: Details) -> str:
    return "BCa" if details.interval == "bca" else str(details.interval)


def inference(details: Details) -> str:
    if details.inference == "replicates":
        return "errors from the replicate weights"
    if details.replicates is None:
        errors = _ERRORS.get(details.inference, f"{details.inference} errors")
        if details.inference == "sandwich" and details.strata is not None:
            return f"design-based {errors}"
        return f"cluster-robust {errors}" if details.inference == "sandwich" and details.clusters else errors
    runs = joined(
        ", ",
        counted(details.replicates, "replicate"),
        f"{details.failed_replicates:,} failed" if details.failed_replicates else "",
        "" if details.seed is None else f"seed {details.seed}",
    )
    return f"{interval_kind(details)} {details.inference} intervals ({runs})"


def sample_facts(result: Findings) -> list[tuple[str, str]]:
    return [("Rows", rows(result)), ("Design", capital(design(result.study.design, result.details)))]
