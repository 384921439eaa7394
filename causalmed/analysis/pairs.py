"""A study with several exposures or outcomes, as the single study of each pair with its own options."""

from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from typing import TypeVar

import pandas as pd

from causalmed.core.notices import Notices, note
from causalmed.core.settings import refusal
from causalmed.options.analysis import Options
from causalmed.options.declaration import Declaration
from causalmed.options.inference import Replicated, seed_or_new
from causalmed.results.findings import PAIR_LEVELS
from causalmed.results.rows import index_of, keys_of
from causalmed_graphs.errors import CausalMedError
from causalmed_graphs.graph import Graph
from causalmed_graphs.pairs import has_several, single_graphs

Declared = TypeVar("Declared", bound=Declaration)
Pair = tuple[str, str]
T = TypeVar("T")
_FOR_EVENTS = {"horizon": None, "measure": None, "landmark": None}


def single_studies(study: Declared, options: Options) -> dict[Pair, tuple[Declared, Options]]:
    graph = study.graph
    if not has_several(graph):
        return {(graph.exposure.name, graph.outcome.name): (study, options)}
    if study.design.by_outcome and len(graph.outcomes) > 1:
        raise refusal("A case-control study samples by one outcome. Declare a study for each.", "design")
    if isinstance(options.inference, Replicated):
        options = options.replace(inference=options.inference.replace(seed=seed_or_new(options.inference.seed)))
    found = {}
    for pair, single in single_graphs(graph).items():
        alone = copy(study)
        alone.graph, alone.analysis = single, {}
        found[pair] = alone, _options_for(single, graph, options)
    return found


def _options_for(single: Graph, whole: Graph, options: Options) -> Options:
    """Without what is meant for another pair: its formulas, and a horizon if only its outcome is an event."""

    def is_theirs(model: str) -> bool:
        """A model's name begins with its node's, and one node's name may begin with another's."""
        node = max((name for name in whole.order if f"{model} ".startswith(f"{name} ")), key=len, default=None)
        if node is None or whole[node].role == "confounder":
            return False
        return node not in single or single[node].role == "confounder"

    own = options.replace(formulas={model: text for model, text in options.formulas.items() if not is_theirs(model)})
    is_for_another = single.outcome.event is None and any(node.event for node in whole.outcomes)
    return Options.of(own.to_dict() | _FOR_EVENTS) if is_for_another else own


@contextmanager
def naming(pair: Pair) -> Iterator[None]:
    """A refusal says which pair it is about."""
    try:
        yield
    except CausalMedError as error:
        error.args = (f"{error} (For {' and '.join(pair)}. A study of their own can have other options.)",)
        raise


def labels_of(pairs: Mapping[Pair, object]) -> dict[Pair, dict[str, str]]:
    """What tells each pair from the others."""
    varying = [place for place in (0, 1) if len({pair[place] for pair in pairs}) > 1]
    return {pair: {PAIR_LEVELS[place]: pair[place] for place in varying} for pair in pairs}


def stacked(tables: Mapping[Pair, pd.DataFrame | None], order: Iterable[Hashable]) -> pd.DataFrame | None:
    """One table from those that have rows. The levels in `order` come first; one that a pair lacks is blank there."""
    labels = labels_of(tables)
    if not (given := {pair: table for pair, table in tables.items() if table is not None and len(table)}):
        return None
    keys = [labels[pair] | key for pair, table in given.items() for key in keys_of(table)]
    levels = dict.fromkeys(name for key in keys for name in key)
    names = dict.fromkeys([*(name for name in map(str, order) if name in levels), *levels])
    table = pd.concat(given.values(), ignore_index=True)
    if "identified" in table:  # A result that is wholly identified has no such column.
        table["identified"] = table["identified"].ne(False)
    return table.set_axis(index_of([{name: key.get(name, "") for name in names} for key in keys]))


def merged(by_pair: Mapping[Pair, Mapping[str, T]], described: Mapping[Pair, Mapping[str, str]]) -> dict[str, T]:
    """One mapping from those of the pairs. A name gains its pair only where the pairs describe it differently."""
    labels, found = labels_of(by_pair), dict[str, T]()
    for pair, items in by_pair.items():
        for name, item in items.items():
            alike = [each for each in by_pair if described[each].get(name) == described[pair][name]]
            is_unique = len(alike) == sum(name in each for each in by_pair.values())
            shared = [f"{k}={v}" for k, v in labels[pair].items() if all(labels[each][k] == v for each in alike)]
            found.setdefault(name if is_unique else f"{name} [{', '.join(shared)}]", item)
    return found


def pass_on(notices: Mapping[Pair, Notices]) -> None:
    """Each notice once, with the pairs that it is about unless it is about them all."""

    def which(having: list[Pair]) -> str:
        pairs = ", and ".join(f"{exposure} and {outcome}" for exposure, outcome in having)
        return "" if len(having) == len(notices) else f" (For {pairs}.)"

    for own in notices.values():
        for text in own.warnings:
            own.warn_again(text, which([pair for pair, each in notices.items() if text in each.warnings]))
        for text in own.notes:
            note(text + which([pair for pair, each in notices.items() if text in each.notes]))
