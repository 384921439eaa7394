"""What the user is told about the split of the indirect effect."""

from collections.abc import Sequence

from causalmed.core.notices import note
from causalmed.core.settings import refusal
from causalmed.estimands.effects import Effect
from causalmed.options.analysis import Options
from causalmed_graphs.graph import Graph, check_has_mediator
from causalmed_graphs.identification import identify
from causalmed_graphs.verdict import in_words


def check_split(graph: Graph, options: Options) -> None:
    """Refuse a split that no approach could give."""
    if options.split is not None or options.draw is not None or options.estimand == "disparity":
        check_has_mediator(graph)
    if options.split is not None and options.estimand == "disparity":
        raise refusal(
            "A disparity sets all the mediators together, so it takes no `split`. For the part that one mediator "
            "could remove, declare a study with that mediator alone.",
            "split",
        )
    if options.split == "via" and graph.post_confounders:
        raise refusal(
            f"{identify(graph).reason('via')} Give split='through', or for linear models split='paths'.", "split"
        )


def note_split(graph: Graph, options: Options, effects: Sequence[Effect], approach: str) -> None:
    """Say that an order was taken as causal, or why there is no effect for each mediator."""
    if len(graph.mediators) < 2 or (split := options.split_for(graph)) is None:
        return
    if split != "through" and len(graph.groups) > 1:
        names = ", ".join(repr(node.name) for node in graph.mediators)
        note(
            f"The order of the mediators is taken as causal: {', then '.join(graph.groups)}. If they have no order, "
            f"declare them parallel, with *parallel({names}) or Mediator(..., group=...). split='through' needs no "
            "order either."
        )
    elif split == "through" and not any(effect.part_of for effect in effects):
        note(
            f"The {approach} approach gives only the joint effect of {in_words(node.name for node in graph.mediators)} "
            "here. For the effect through each, use 'regression', or 'gformula' with its conditional draw."
        )
