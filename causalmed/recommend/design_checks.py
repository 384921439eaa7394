"""Refuses a sampling design that does not suit the study's nodes."""

from causalmed.core.settings import refusal
from causalmed.models.families.base import Family
from causalmed.options.sampling import Design
from causalmed_graphs.graph import Graph


def check_design(graph: Graph, design: Design, family: Family | None) -> None:
    """Refuse a design column that is a modelled node, and nodes that the design cannot go with.

    Args:
        graph: The study's graph.
        design: The study's design.
        family: The outcome's family, if it is known.
    """
    for key in ("weights", "cluster", "strata", "fpc", "matched"):
        name = getattr(design, key)
        if name in graph.order and graph[name].role != "confounder":
            raise refusal(f"{name!r} is the {graph[name].role}, so it cannot be the design's {key}.", "design", key)
    for index, node in enumerate(graph.nodes):
        if getattr(node, "random", ()) and (design.stratified or design.replicates or design.matched):
            raise refusal(
                f"{node.name!r} has `random` terms, which cannot go with strata, `fpc`, replicate weights or matched "
                "sets. Remove `random`: the design alone gives errors that allow for its units.",
                *("nodes", index, "random"),
            )
    outcome = graph.outcome
    if design.matched is not None and (outcome.event or (family and not family.odds_ratios)):
        raise refusal(
            f"A matched case-control study needs a logistic outcome, which {outcome.name!r} is not. Declare who is a "
            "case with family='logistic'. For sets that were matched on the exposure, name them as the `cluster`.",
            *("design", "matched"),
        )
