import json
from collections import Counter
from itertools import combinations, pairwise
from pathlib import Path

import networkx as nx
import pytest

from causalmed_graphs.errors import GraphError, OptionError
from causalmed_graphs.graph import Graph
from causalmed_graphs.identification import identify
from causalmed_graphs.nodes import Confounder, Exposure, Mediator, Outcome, PostConfounder, Unmeasured
from tests.graphs.random_graphs import random_graphs

CASES = json.loads((Path(__file__).parents[1] / "reference" / "identification.json").read_text())
GRAPHS = {case["id"]: Graph(**case["study"]) for case in CASES}


@pytest.fixture(params=[120, pytest.param(600, marks=pytest.mark.slow)])
def graphs(request):
    return random_graphs(request.param)


def names(nodes):
    return {node.name for node in nodes}


def worlds(dag, **interventions):
    """The twin network: a copy of each node in every world whose intervention reaches it, sharing its noise.

    An intervened node keeps its natural value, and its children see the constant instead.
    """
    network = nx.DiGraph()
    copies = {}
    for world, held in interventions.items():
        changed = set().union(*(nx.descendants(dag, name) for name in held))
        copy = copies[world] = {name: (name, world if name in changed else "real") for name in dag}
        network.add_edges_from(((name, "noise"), copy[name]) for name in dag)
        network.add_edges_from((copy[cause], copy[effect]) for cause, effect in dag.edges if cause not in held)
    return network, copies


def plain_verdict(graph, baseline, post):
    """Each assumption as its own independence of counterfactuals, by networkx's d-separation."""
    mediators = names(graph.mediators)

    def independent(left, right, given):
        (one, first), (other, second) = left, right
        network, copies = worlds(graph.dag, left=first, right=second)
        return nx.is_d_separator(
            network,
            {copies["left"][name] for name in one},
            {copies["right"][name] for name in other},
            {(name, "real") for name in given},
        )

    both = {"A", *mediators}
    # Given A = a, the real L and M are L(a) and M(a), so A2 is read in a single world.
    single = nx.restricted_view(graph.dag, [], [edge for edge in graph.dag.edges if edge[0] in both])
    holds = {
        "A1": independent(({"Y"}, both), ({"A"}, set()), baseline),
        "A2": nx.is_d_separator(single, {"Y"}, mediators, {"A", *baseline, *post}),
        "A3": independent((mediators, {"A"}), ({"A"}, set()), baseline),
        "A4": independent(({"Y"}, both), (mediators, {"A"}), baseline),
    }
    kinds = {
        "total": independent(({"Y"}, {"A"}), ({"A"}, set()), baseline),
        "controlled": holds["A1"] and holds["A2"],
        "interventional": holds["A1"] and holds["A2"] and holds["A3"],
        "natural": all(holds.values()),
    }
    return holds, {kind for kind, found in kinds.items() if found}


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["id"])
def test_reference_cases(case):
    verdict = identify(GRAPHS[case["id"]])
    assert list(verdict.identified) == case["identified"]
    for kind in ("total", "controlled", "interventional", "natural"):
        assert bool(verdict.reason(kind)) == (kind not in case["identified"])


def test_verdicts_agree_with_the_twin_network(graphs):
    seen = Counter()
    for graph in graphs:
        holds, kinds = plain_verdict(graph, names(graph.confounders), names(graph.post_confounders))
        verdict = identify(graph)
        assert {one.name: one.holds for one in verdict.assumptions} == holds, graph
        assert set(verdict.identified) == kinds, graph
        seen.update(holds.items())
    assert len(seen) == 8 and min(seen.values()) > len(graphs) / 30  # Each assumption both holds and fails, often.


def test_a_reported_path_is_open(graphs):
    for graph in graphs:
        held = {"A", *names(graph.mediators)}
        cut = nx.restricted_view(graph.dag, [], [edge for edge in graph.dag.edges if edge[0] in held])
        for assumption in identify(graph).assumptions:
            if (path := assumption.path) is None:
                continue
            given = names(graph.confounders)
            given |= {"A", *names(graph.post_confounders)} if assumption.name == "A2" else set()
            assert len(set(path)) == len(path), graph
            assert all(cut.has_edge(*step) or cut.has_edge(*step[::-1]) for step in pairwise(path))
            for before, node, after in zip(path, path[1:], path[2:], strict=False):
                if cut.has_edge(before, node) and cut.has_edge(after, node):
                    assert given & {node, *nx.descendants(cut, node)}, graph
                else:
                    assert node not in given, graph


def test_a_better_adjustment_set_is_named_whenever_there_is_one(graphs):
    named = 0
    for graph in graphs:
        verdict = identify(graph)
        if len(verdict.identified) == 4:
            assert verdict.adjustment_set is None
            continue
        post = names(graph.post_confounders) & nx.descendants(graph.dag, "A")
        eligible = sorted(names([*graph.confounders, *graph.post_confounders]) - post)
        if verdict.adjustment_set is not None:
            named += 1
            assert plain_verdict(graph, verdict.adjustment_set, post)[1] > set(verdict.identified), graph
        elif len(eligible) <= 2:
            for some in (some for size in range(3) for some in combinations(eligible, size)):
                assert not plain_verdict(graph, some, post)[1] > set(verdict.identified), graph
    assert named > len(graphs) / 60


def test_regressors_are_what_the_other_earlier_variables_do_not_separate(graphs):
    beyond_parents = 0
    for graph in graphs:
        for index, name in enumerate(graph.order):
            earlier = set(graph.order[:index])
            needed = {x for x in earlier if not nx.is_d_separator(graph.dag, x, name, earlier - {x})}
            assert set(graph.regressors(name)) == needed, (graph, name)
            beyond_parents += bool(needed - set(graph.parents(name)))
        for one, other, given in graph.implied_independences():
            assert nx.is_d_separator(graph.dag, one, other, set(given)), graph
    assert beyond_parents > len(graphs) / 6


def test_the_order_follows_the_roles_and_the_arrows(graphs):
    for graph in graphs:
        stages = ["CALMY".index(name[0]) for name in graph.order]
        assert stages == sorted(stages), graph
        assert not any(nx.has_path(graph.dag, later, earlier) for earlier, later in pairwise(graph.order))
        assert [name for name in graph.order if name[0] == "M"] == [node.name for node in graph.mediators]


def test_a_proxy_of_a_hidden_cause_enters_the_outcome_model():
    graph = GRAPHS["hidden-but-blocked"]
    assert graph.regressors("Y") == ("C", "A", "M")
    with pytest.raises(GraphError, match="unmeasured"):
        graph.regressors("U")


def test_a_collider_is_named_as_the_trouble():
    verdict = identify(GRAPHS["m-bias"])
    assert verdict.assumptions[0].path_text == "A <- U1 -> C <- U2 -> Y"
    assert verdict.adjustment_set == ()
    assert "Adjusting for nothing would identify" in str(verdict)


def test_post_exposure_confounding_is_found_from_the_arrows():
    nodes = [Exposure("A"), PostConfounder("L"), Mediator("M"), Outcome("Y")]
    assert identify(Graph(nodes)).post_exposure_confounders == ("L",)
    assert identify(GRAPHS["post-exposure-hidden"]).post_exposure_confounders
    harmless = identify(Graph(nodes, "A -> M -> Y; A -> L -> Y"))
    assert "natural" in harmless.identified and not harmless.post_exposure_confounders


def test_the_split_by_mediator_needs_no_shared_cause():
    assert identify(GRAPHS["two-mediators"]).via
    for case in ("two-mediators-share-a-cause", "post-exposure", "second-mediator-confounded"):
        verdict = identify(GRAPHS[case])
        assert not verdict.via and verdict.reason("via")
    with pytest.raises(OptionError, match="Did you mean 'natural'"):
        verdict.reason("natrual")


def test_the_verdict_uses_the_users_names_and_keeps_them_text():
    hidden = Unmeasured("<i>drive</i>", affects=["job seek", "mood"])
    verdict = identify(Graph([Confounder("age"), Exposure("treat"), Mediator("job seek"), Outcome("mood"), hidden]))
    assert "Open path: job seek <- <i>drive</i> -> mood" in str(verdict)
    assert "effect of treat on job seek after adjusting for age" in str(verdict)
    assert "<i>" not in verdict._repr_html_() and "&lt;i&gt;drive" in verdict._repr_html_()
