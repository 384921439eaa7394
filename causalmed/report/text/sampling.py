"""The rows of an analysis, how they were sampled, and where its intervals came from."""

from functools import partial

from causalmed.display.blocks import Grid, Row, numbers_grid
from causalmed.display.numbers import level
from causalmed.display.words import all_of, capital, counted, joined
from causalmed.options.sampling import Design
from causalmed.results import variables
from causalmed.results.details import Details
from causalmed.results.findings import Findings
from causalmed_graphs.timeline import Measurement
from causalmed_graphs.verdict import in_words

_ERRORS = {
    "sandwich": "sandwich errors",
    "small_sample": "sandwich errors, corrected for small samples",
    "delta": "delta-method errors",
    "none": "no standard errors or intervals",
}


def lacking(result: Findings) -> list[str]:
    """Each incomplete node, with how many people lack it: at its worst visit, if it has several."""
    graph, counts = variables.measured_graph(result), dict[str, list[int]]()
    for name, count in result.details.missing.items():
        counts.setdefault(variables.title(graph.declared, graph.declared_name(name)), []).append(count)
    return [f"{name} (up to {max(n):,} a visit)" if n[1:] else f"{name} ({n[0]:,})" for name, n in counts.items()]


def individual(result: Findings, otherwise: str = "observation") -> str:
    """What is counted."""
    return "subject" if result.graph.repeated else otherwise


def left_out(result: Findings) -> dict[str, int]:
    """Why rows of the user's table were not analysed, in words that follow their number, in the order applied."""
    details = result.details
    read = details.rows_read or details.rows_given
    eligible = read if details.rows_in_subset is None else details.rows_in_subset
    # A result that was saved without the reasons has only these counts.
    counts = details.left_out or {
        "subset": read - eligible,
        "": eligible - details.rows_given,
        "missing": details.rows_given - details.rows,
    }
    reasons = {
        "subset": "outside the subset",
        "undecided subset": "whose place in the subset was unknown",
        "first visit": "not followed to the first visit",
        "zero weight": "with a sampling weight of 0",
        "landmark": "whose follow-up had ended by the landmark",
        "missing": joined(" in ", "with missing values", all_of(lacking(result))),
    }
    return {reasons.get(why, joined(": ", "that did not count", why)): count for why, count in counts.items() if count}


def rows(result: Findings) -> str:
    details, columns = result.details, in_words(lacking(result))
    if details.from_moments:
        return f"None: a covariance matrix of {counted(details.rows, 'observation')}"
    dropped, read = details.rows_given - details.rows, details.rows_read or details.rows_given
    parts = [f"{details.rows:,} used of {read:,}" if read > details.rows else f"{details.rows:,} used"]
    if details.rows_in_subset is not None:
        parts.append(f"{details.rows_in_subset:,} in the subset {details.subset}")
    if ended := details.left_out.get("landmark"):
        parts.append(f"{ended:,} not followed to the landmark")
    if details.missing_method == "dropout":
        parts.append(f"{_stayed(details):,} stayed to the end, and dropout is allowed for")
    elif dropped:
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


def flow_in_words(result: Findings) -> str:
    details, excluded, noun = result.details, left_out(result), individual(result)
    analysed = joined(" in ", counted(details.rows, noun), _units(result))
    if details.from_moments:
        return f"The analysis was of the covariance matrix of {analysed}."
    if details.missing_method == "dropout":
        analysed += f", of whom {_stayed(details):,} did not drop out"
    if details.events is not None:
        analysed += f", with {counted(details.events, 'event')}"
    if not excluded:
        return f"The analysis included {analysed}."
    each = all_of(f"{count:,} {why}" for why, count in excluded.items())
    return f"Of {counted(details.rows + sum(excluded.values()), noun)}, we excluded {each}. That left {analysed}."


def _stayed(details: Details) -> int:
    return min(details.seen.values(), default=details.rows)


def sampling_unit(design: Design) -> str:
    return "matched set" if design.matched else "primary sampling unit" if design.strata else "cluster"


def _units(result: Findings) -> str:
    details, design = result.details, result.study.design
    if details.cluster_counts:
        first, second = (f"{counted(count, 'cluster')} of {name}" for name, count in details.cluster_counts.items())
        return f"{first} crossed with {second}" if details.outer_cluster is None else f"{first} and {second}, nested"
    kind = sampling_unit(design)
    units = counted(details.clusters, kind) if details.clusters and (design.cluster or design.matched) else ""
    strata = counted(details.strata, "stratum", "strata") if details.strata and design.strata else ""
    return joined(" within ", units, strata)


def flow_grid(result: Findings) -> Grid:
    """How the rows of the user's table narrowed to those that were analysed."""
    details, excluded = result.details, left_out(result)
    title = partial(variables.title, variables.measured_graph(result))
    is_long = any(getattr(node, "subject", None) for node in result.graph.nodes)
    among = {} if details.events is None else {"the event": details.events}
    if details.imputations:
        among |= {f"{title(name)} imputed": count for name, count in details.missing.items()}
    among |= {f"{title(name)} at or under its detection limit": count for name, count in details.below_limit.items()}
    if not details.visits:
        among |= {f"{title(name)} observed": count for name, count in details.seen.items()}
    rows = [Row(["Subjects in the table" if is_long else "In the table", f"{details.rows + sum(excluded.values()):,}"])]
    rows += [Row([f"Left out: {why}", f"{count:,}"], indented=True) for why, count in excluded.items()]
    rows.append(Row(["Analysed", f"{details.rows:,}"]))
    rows += [Row([f"With {what}", f"{count:,}"], indented=True) for what, count in among.items()]
    return numbers_grid(["Rows", "Number"], rows)


def seen_grid(result: Findings) -> Grid:
    """How many were measured at each visit."""
    graph, seen = result.graph, result.details.seen
    rows = []
    for time in result.details.visits:
        counts = (seen.get(Measurement(node, time).name) for node in graph.repeated)
        rows.append(Row([level(time), *("" if count is None else f"{count:,}" for count in counts)]))
    header = ["Time", *(node.title for node in graph.repeated)]
    return numbers_grid(header, rows)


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
    for name in sampling.cluster_columns:
        count = details.cluster_counts.get(name, clusters) if details else None
        parts.append(f"{several(count, 'primary sampling unit' if sampling.strata else 'cluster')} by {name}")
    if sampling.fpc:
        parts.append(f"finite population correction in {sampling.fpc}")
    if sampling.replicates:
        weights = several(details.replicate_weights if details else None, "replicate weight")
        parts.append(f"{weights} for {sampling.replicates.title}")
    return "; ".join(parts) or "independent rows, unweighted"


def interval_kind(details: Details) -> str:
    return "BCa" if details.interval == "bca" else str(details.interval)


def inference(details: Details) -> str:
    if details.inference == "replicates":
        return "errors from the replicate weights"
    if details.replicates is None:
        errors = _ERRORS.get(details.inference, f"{details.inference} errors")
        is_robust = details.inference in ("sandwich", "small_sample")
        if is_robust and details.strata is not None:
            return f"design-based {errors}"
        if is_robust and details.cluster_counts and details.outer_cluster is None:
            return f"two-way cluster-robust {errors}"
        return f"cluster-robust {errors}" if is_robust and details.clusters else errors
    runs = joined(
        ", ",
        counted(details.replicates, "replicate"),
        f"{details.failed_replicates:,} failed" if details.failed_replicates else "",
        "" if details.seed is None else f"seed {details.seed}",
    )
    return f"{interval_kind(details)} {details.inference} intervals ({runs})"


def sample_facts(result: Findings) -> list[tuple[str, str]]:
    return [("Rows", rows(result)), ("Design", capital(design(result.study.design, result.details)))]
