"""A study with visits: whether it is unrolled into a timeline, and how much history its rows can bear."""

from dataclasses import replace

import numpy as np

from causalmed.core.notices import note
from causalmed.data.sample import Sample
from causalmed.engine.compile.lags import bearable_lags
from causalmed.options.analysis import Options
from causalmed.options.sampling import Design
from causalmed.recommend.approach import APPROACHES, approach_named
from causalmed.recommend.recommendation import recommend
from causalmed.recommend.situation import Situation
from causalmed_graphs.graph import Graph
from causalmed_graphs.timeline import Timeline, follows_one_mediator


def as_analysed(graph: Graph, design: Design, options: Options) -> Graph:
    """The timeline of a study with visits, unless its approach takes a repeated mediator as one node."""
    if not graph.repeated:
        return graph
    if options.approach != "auto":
        approach = approach_named(options.approach)
    elif (best := recommend(Situation(graph, design, options)).best) is not None:
        approach = APPROACHES.plugins[best]
    else:
        return graph if follows_one_mediator(graph) else Timeline(graph)
    if "visits" not in approach.supports and all(node.role == "mediator" for node in graph.repeated):
        return graph
    lags = options.settings.get("lags")
    return Timeline(graph, int(lags) if isinstance(lags, int | np.integer) else None)


def with_bearable_history(situation: Situation, sample: Sample) -> Situation:
    """With fewer lags, if the user gave none and some model of the whole history would have too few rows."""
    graph, options = situation.graph, situation.options
    if not isinstance(graph, Timeline) or (lags := bearable_lags(graph, sample.table, options.formulas)) is None:
        return situation
    note(
        f"The rows are too few for models of the whole history, so each sees only the latest {lags} of the earlier "
        "visits. To choose, give `lags`."
    )
    settings = {**options.settings, "lags": lags}
    return replace(situation, graph=graph.with_lags(lags), options=options.replace(settings=settings))
