"""What in a study's graph and data decides its recommendation, in words."""

from collections.abc import Iterator

from causalmed.core.arrays import Floats
from causalmed.display.words import counted
from causalmed.engine.fits.formulas import node_formula
from causalmed.engine.fits.specification import with_gaps
from causalmed.options.as_typed import typed
from causalmed.recommend.concerns import has_poor_overlap
from causalmed.recommend.family_choice import better_families, piles_up
from causalmed.recommend.situation import Situation, sample_of
from causalmed_graphs.timeline import Timeline
from causalmed_graphs.verdict import in_words


def grounds(situation: Situation) -> str:
    """The facts that put the first choice first."""
    return " ".join([*_from_graph(situation), *_from_data(situation)])


def _from_graph(situation: Situation) -> Iterator[str]:
    graph, exposure = situation.graph, situation.graph.exposure.name
    mediators = in_words((node.name for node in graph.mediators), 4)
    if isinstance(graph, Timeline):
        visits, measurements = len(graph.visits), len(graph.order)
        yield f"Its {visits} visits make {measurements} measurements, each of which may affect the later ones."
    elif not graph.mediators:
        yield "The graph has no mediator, so only the total effect is estimated."
    elif post := in_words((node.name for node in graph.post_confounders), 4):
        yield f"{exposure} affects {post}, so the effect of {mediators} has a post-exposure confounder."
    else:
        yield f"The graph has no post-exposure confounder of the effect of {mediators} on {graph.outcome.name}."
    if situation.kind(exposure) in ("continuous", "count"):
        yield f"{exposure} is a number, which rules out weighting by the chance of exposure."


def _from_data(situation: Situation) -> Iterator[str]:
    if situation.rows is None:
        return
    graph = situation.graph
    events = "" if situation.events is None else f" and {counted(situation.events, 'event')}"
    variables = counted(len(graph.regressors(graph.outcome.name)), "variable")
    yield f"The data have {counted(situation.rows, 'row')}{events} for the {variables} of the outcome's model."
    if situation.overlap is None or not graph.confounders:
        return
    kept = f"weighting by the chance of {graph.exposure.name} gives an effective sample size of {situation.overlap:.0%}"
    if has_poor_overlap(situation):
        yield f"The groups differ so much that {kept}, so approaches with weights rank lower."
    else:
        yield f"The groups are comparable: {kept}."


def family_advice(situation: Situation) -> Iterator[str]:
    """A better family for each node whose values call for one."""
    graph, sample = situation.graph, sample_of(situation)
    if sample is None:
        return
    for node in (*graph.post_confounders, *graph.mediators, graph.outcome):
        is_repeated = graph.declared[graph.declared_name(node.name)] in graph.declared.repeated
        if is_repeated or with_gaps(sample.table, [node.name]):
            continue
        better = better_families(node, sample.table, node_formula(graph, node.name), sample.offsets.get(node.name))
        if better:
            fields, family, _ = better[0]
            name = f"a two-part {family.name} model" if fields.get("zero") else f"the family {family.name}"
            yield (
                f"The values of {node.name!r} {_shape(sample.table.columns[node.name])}, and {name} fits them clearly "
                f"better than {situation.family(node.name)}. Consider {typed(node.replace(**fields))}."
            )


def _shape(values: Floats) -> str:
    """What stands out in a column, to follow "Its values"."""
    if values.min() >= 0 and not (values % 1).any():
        zeros = f", {(values == 0).mean():.0%} of them zero" if values.min() == 0 else ""
        return f"are counts with a mean of {values.mean():.3g} and a variance of {values.var():.3g}{zeros}"
    if values.min() >= 0 and values.max() <= 1:
        return "are shares between 0 and 1"
    if piles_up(values):
        return f"are zero in {(values == 0).mean():.0%} of the rows and otherwise positive"
    skewness = (((values - values.mean()) / values.std()) ** 3).mean()
    return f"are positive, with a skewness of {skewness:.1f}"
