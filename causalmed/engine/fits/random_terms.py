"""What the nodes' `random` terms imply: which models are fitted together, and what is left out."""

import re
from collections.abc import Callable

from causalmed.core.notices import warn
from causalmed.engine.fits.formulas import node_formula, random_formula
from causalmed.models.families.base import Family
from causalmed_graphs.errors import GraphError, listing
from causalmed_graphs.graph import Graph

FamilyOf = Callable[[str], Family | None]


def check_random_terms(graph: Graph, name: str, cluster: str | None) -> None:
    """Refuse a term that names a grouping, as other software would have it, and any that cannot be read."""
    # A second grouping is the graver fault, so it is found first.
    for term in sorted(getattr(graph[name], "random", ()), key=lambda each: cluster is not None and cluster in each):
        if term in graph.order:
            continue
        group = cluster if term == cluster else None
        if bar := re.fullmatch(r"\s*\(?([^|`]*)\|+([^|`]+?)\)?\s*", term):
            group = bar[2].strip()
        elif "|" in term and "`" not in term:
            group = " and ".join(dict.fromkeys(each.strip() for each in re.findall(r"\|+([^|()]+)", term)))
        if group is None:
            continue
        has = f"`random` of {name!r} has {term!r}, but it lists only the terms that vary, as in random=['1']"
        if cluster is None or group == cluster:
            raise GraphError(f"{has}. What they vary by goes in the design: design={{'cluster': {group!r}}}.")
        raise GraphError(f"{has}. {_one_grouping(cluster)}")
    try:
        random_formula(graph, name)
    except GraphError as error:
        if cluster is None or "not a measured node" not in str(error):
            raise
        raise GraphError(f"{error} If it is a second grouping: {_one_grouping(cluster)}") from None


def _one_grouping(cluster: str) -> str:
    return (
        f"Random effects vary by the design's one cluster, {cluster!r}; crossed and nested random effects are not "
        "available. Declare a second grouping as a categorical Confounder, which gives each group a fixed effect. "
        "If one grouping is nested in the other, make the outer one the cluster."
    )


def fitted_jointly(graph: Graph, family: FamilyOf) -> list[str]:
    """The linear mixed models that are fitted as one, in causal order; none if no random slope calls for it.

    A linear outcome's random slope on a linear mediator may covary with whatever varies by cluster in that mediator.
    """
    outcome = graph.outcome.name
    if not _is_linear(family(outcome)):
        return []
    sources = _behind(graph, _sloped(graph, outcome), through=lambda name: _is_linear(family(name)))
    joined = [name for name in graph.order if name in sources and _is_mixed(graph, name)]
    return [*joined, outcome] if joined else []


def warn_of_omitted_covariance(graph: Graph, name: str, family: FamilyOf) -> None:
    for sloped in sorted(_sloped(graph, name)):
        omitted = _behind(graph, {sloped})
        if name == graph.outcome.name and _is_linear(family(name)):
            omitted = _behind(graph, {each for each in omitted if not _is_linear(family(each))})
        if sources := [each for each in graph.order if each in omitted and _is_mixed(graph, each)]:
            warn(
                f"{name!r} has a random slope on {sloped!r}. Its covariance with the random effects of "
                f"{listing(sources)} is taken as zero, since it is estimated only between linear mediators and a "
                f"linear outcome. If the exposure moves {sloped!r} most in the clusters where {sloped!r} matters "
                "most (or least), the indirect effect is biased."
            )


def covariance_name(term: str, other_model: str, other_term: str) -> str:
    """The name of the covariance between a model's random term and one of an earlier model."""
    return f"(covariance of {term} and {other_model}'s {other_term})"


def _is_linear(family: Family | None) -> bool:
    return family is not None and family.name == "linear"


def _is_mixed(graph: Graph, name: str) -> bool:
    return bool(getattr(graph[name], "random", ()))


def _after_exposure(graph: Graph) -> set[str]:
    return {node.name for node in (*graph.post_confounders, *graph.mediators)}


def _sloped(graph: Graph, name: str) -> set[str]:
    """The mediators and post-exposure confounders on which a node has a random slope."""
    random = random_formula(graph, name)
    return _after_exposure(graph) & set(random.variables if random else ())


def _behind(graph: Graph, names: set[str], through: Callable[[str], bool] = lambda _: True) -> set[str]:
    """These nodes and the earlier ones after the exposure that their models use, as far as `through` holds."""
    found, wanted = set(), set(names)
    for name in reversed(graph.order):
        if name in wanted and through(name):
            found.add(name)
            wanted |= (_after_exposure(graph) & node_formula(graph, name).variables) | _sloped(graph, name)
    return found
