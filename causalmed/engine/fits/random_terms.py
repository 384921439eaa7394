"""What the nodes' `random` terms imply: which models are fitted together, and what is left out."""

import re
from collections.abc import Callable, Mapping, Sequence

from causalmed.core.notices import warn
from causalmed.data.clusters import Clusters
from causalmed.engine.fits.formulas import node_formula, random_formula, random_terms
from causalmed.engine.fits.specification import Specification
from causalmed.models.families.base import Family
from causalmed.models.formulas.terms import Formula
from causalmed_graphs.errors import GraphError, listing
from causalmed_graphs.graph import Graph

FamilyOf = Callable[[str], Family | None]


def check_random_terms(graph: Graph, name: str, columns: Sequence[str]) -> None:
    """Refuse terms that name a grouping, as other software would have it, and any that cannot be read."""
    declared = getattr(graph[name], "random", ())
    by_column = declared if isinstance(declared, Mapping) else {}
    groups = [group for term in random_terms(graph, name) for group in _groups_in(term, graph, columns)]
    if groups:
        raise GraphError(
            f"`random` of {name!r} names the grouping {listing(dict.fromkeys(groups))}, but it lists only the terms "
            f"that vary. What they vary by goes in the design. {_how_to_declare([*columns, *groups])}"
        )
    if columns and (unknown := [column for column in by_column if column not in columns]):
        raise GraphError(
            f"`random` of {name!r} has terms for {listing(unknown)}, but the design's cluster is {listing(columns)}. "
            f"{_how_to_declare([*columns, *unknown])}"
        )
    if len(columns) > 1 and not by_column:
        raise GraphError(f"`random` of {name!r} must say which cluster column it is for. {_how_to_declare(columns)}")
    try:
        random_formula(graph, name)
    except GraphError as error:
        if len(columns) != 1 or "not a measured node" not in str(error):
            raise
        raise GraphError(f"{error} Is it a second grouping? {_how_to_declare([*columns, '...'])}") from None


def _groups_in(term: str, graph: Graph, columns: Sequence[str]) -> list[str]:
    """The groupings in a term such as "(1 | school/class)"."""
    if term in graph.order or "`" in term:
        return []
    after_bars = re.findall(r"\|+([^|()]+)", term)
    return [term] if term in columns else [group.strip() for each in after_bars for group in each.split("/")]


def _how_to_declare(columns: Sequence[str]) -> str:
    columns = list(dict.fromkeys(columns))
    if len(columns) == 1:
        return f"Give design={{'cluster': {columns[0]!r}}} and random=['1']."
    if len(columns) > 2:
        return "Random effects can vary by two cluster columns at most. Declare a third as a categorical Confounder."
    terms = {column: ["1"] for column in columns}
    return f"For crossed or nested random effects, give design={{'cluster': {columns}}} and random={terms}."


def varying_terms(
    spec: Specification, graph: Graph, clusters: Sequence[Clusters], together: Sequence[str]
) -> dict[Clusters, Formula]:
    """A model's random terms for each cluster column that it uses, or that a model fitted `together` with it does."""
    assert spec.random is not None
    if len(clusters) == 1:
        return {clusters[0]: spec.random}
    used = [each for each in clusters if any(random_terms(graph, name, each.column) for name in together)]
    own = {each: random_formula(graph, spec.variable.name, each.column) or Formula(()) for each in used}
    # A subgroup's model lacks the variables that are constant in it.
    return {each: terms.without(terms.variables - spec.random.variables) for each, terms in own.items()}


def fitted_jointly(graph: Graph, family: FamilyOf) -> list[str]:
    """The linear mixed models that are fitted as one, in causal order; none if no random slope calls for it.

    A linear outcome's random slope on a linear mediator may covary with whatever varies by cluster in that mediator.
    """
    outcome = graph.outcome.name
    if not _is_linear(family(outcome)):
        return []
    sources = _behind(graph, _sloped(graph, outcome), through=lambda name: _is_linear(family(name)))
    joined = [name for name in graph.order if name in sources and random_terms(graph, name)]
    return [*joined, outcome] if joined else []


def warn_of_omitted_covariance(graph: Graph, name: str, family: FamilyOf) -> None:
    for sloped in sorted(_sloped(graph, name)):
        omitted = _behind(graph, {sloped})
        if name == graph.outcome.name and _is_linear(family(name)):
            omitted = _behind(graph, {each for each in omitted if not _is_linear(family(each))})
        if sources := [each for each in graph.order if each in omitted and random_terms(graph, each)]:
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
    return family is not None and family.linear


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
