import random
from itertools import combinations

import networkx as nx
import pytest

from causalmed_graphs.errors import GraphError
from causalmed_graphs.exchange import from_dagitty, from_networkx
from causalmed_graphs.graph import Graph
from causalmed_graphs.groups import parallel
from causalmed_graphs.identification import identify
from causalmed_graphs.nodes import CompetingEvent, Confounder, Exposure, Mediator, Outcome, PostConfounder
from causalmed_graphs.timeline import Timeline
from tests.graphs.random_graphs import random_graphs


def roles(graph):
    return {node.name: node.role for node in graph.nodes}


@pytest.mark.parametrize("count", [40, pytest.param(200, marks=pytest.mark.slow)])
def test_random_graphs_survive_both_round_trips(count):
    for graph in random_graphs(count):
        assert from_dagitty(graph.to_dagitty()) == graph
        assert from_networkx(graph.to_networkx()) == graph


@pytest.mark.parametrize(
    "name",
    ["my age", 'say "hi"', "back\\", "a->b", "âge", "x;y", "{z}", "#1", "dag", "2", "a=b", "a\nb", "role"],
)
def test_any_name_survives_dagitty(name):
    graph = Graph([Confounder(name, label=name * 2), Exposure("A"), Mediator("M"), Outcome("Y")])
    assert from_dagitty(graph.to_dagitty()) == graph


def test_networkx_keeps_the_fields_and_is_a_copy():
    repeated = Mediator("M", visits=[0, 1], columns=["m0", "m1"], family="linear")
    graph = Graph([Exposure("A", active=2, reference=0), repeated, CompetingEvent("D"), Outcome("Y", event="e")])
    exported = graph.to_networkx()
    assert from_networkx(exported) == graph
    exported.remove_edge("A", "Y")
    exported.nodes["A"]["joins"] = ("M", "Y")
    assert graph.dag.has_edge("A", "Y") and not graph.dag.nodes["A"]


@pytest.mark.parametrize("edges", [None, "C -> {A L M Y}; A -> {L M Y}; L -> {M Y}; M -> {L Y}"])
def test_networkx_keeps_the_arrows_to_later_visits(edges):
    kinds = {"A": Exposure, "L": PostConfounder, "M": Mediator}
    repeated = [kind(name, visits=[0, 1], columns=[f"{name}0", f"{name}1"]) for name, kind in kinds.items()]
    graph = Graph([Confounder("C"), *repeated, Outcome("Y")], edges)
    again = Timeline(from_networkx(graph.to_networkx()))
    assert "M at 0" in again.regressors("L at 1")
    assert again.dag.edges == Timeline(graph).dag.edges


def test_roles_are_read_from_marks_and_arrows():
    text = """dag {
    bb="0,0,1,1"
    A [exposure,pos="0.1,0.5"]  Y [outcome]  U [latent]  C [adjusted]
    M2 -> Y  M1 -> M2  A -> M1  C -> A  U -> C  U -> Y
    }"""
    graph = from_dagitty(text)
    assert graph.order == ("C", "A", "M1", "M2", "Y") and graph.hidden == ("U",)
    assert [node.name for node in graph.mediators] == ["M1", "M2"]
    assert roles(from_dagitty(text, mediators=["M2"]))["M1"] == "post_confounder"


def test_roles_can_be_given_for_a_bare_graph():
    bare = nx.DiGraph([("C", "A"), ("A", "M"), ("M", "Y"), ("C", "Y")])
    graph = from_networkx(bare, exposure="A", mediators="M", outcome="Y")
    assert roles(graph) == {"C": "confounder", "A": "exposure", "M": "mediator", "Y": "outcome"}
    assert not bare.nodes["A"]


@pytest.mark.parametrize(
    ("text", "given", "message"),
    [
        ("A -> M -> Y", {}, "marked as the exposure"),
        ("A -> M -> Y", {"exposure": "A", "outcome": "y"}, "Did you mean 'Y'"),
        ("A -> M -> Y", {"exposure": ["A"], "outcome": "Y"}, "no node"),
        ("A -> M -> Y", {"exposure": "A", "outcome": "A"}, "both the exposure and the outcome"),
        ("A -> M -> Y", {"exposure": "A", "outcome": "Y", "mediators": ["M", "Y"]}, "both the mediator and"),
        ("A -> M -> Y", {"exposure": "A", "outcome": "Y", "mediators": []}, "'mediators' is empty"),
        ("A -> M -> Y; M [latent]", {"exposure": "A", "outcome": "Y", "mediators": "M"}, "unmeasured"),
        ("A -> M -> Y -> A", {"exposure": "A", "outcome": "Y"}, "cycle"),
        ("A -> M -> Y; M -> S; S [selected]", {"exposure": "A", "outcome": "Y", "mediators": "M"}, "select"),
        ("A -> M -> Y; A [exposure,outcome]", {}, "one role"),
        ("pdag { A -> M -> Y }", {}, "direction"),
        ("", {}, "marked as the exposure"),
        (None, {}, "is a string"),
    ],
)
def test_faulty_dagitty_is_refused(text, given, message):
    with pytest.raises(GraphError, match=message):
        from_dagitty(text, **given)


def test_selection_is_refused_in_edges_too():
    with pytest.raises(GraphError, match="select"):
        Graph([Confounder("S"), Exposure("A"), Mediator("M"), Outcome("Y")], "A -> M -> Y; S [selected]")


def test_an_undirected_or_numbered_graph_is_refused():
    with pytest.raises(GraphError, match="DiGraph"):
        from_networkx(nx.path_graph("AMY"))
    with pytest.raises(GraphError, match="must be text"):
        from_networkx(nx.path_graph(3, nx.DiGraph), exposure=0, outcome=2)


CORE = "A [exposure] Y [outcome] A -> M -> Y; A -> Y; C -> {A M Y}; "


@pytest.mark.parametrize(
    ("extra", "aside"),
    [
        ("Y -> X", ["X"]),
        ("M -> X -> W", ["X", "W"]),
        ("A -> X", ["X"]),
        ("C -> X", ["X"]),
        ("X", ["X"]),
        ("X [latent]", ["X"]),
        ("X -> A", ["X"]),
        ("W -> X -> A; W [latent]", ["X", "W"]),
        ("A -> X <- Y; W -> X", ["X", "W"]),
        ("A <-> X; X <-> Y", ["X"]),
        ("Y -> X; X [adjusted]", ["X"]),
        ("Y -> X -> W -> X", ["X", "W"]),
    ],
)
@pytest.mark.parametrize("given", [{}, {"mediators": ["M"]}])
def test_what_does_not_bear_on_the_question_is_set_aside_with_a_note(extra, aside, given):
    graph = from_dagitty(CORE + extra, **given)
    assert graph == from_dagitty(CORE) and not from_dagitty(CORE).notes
    assert all(repr(name) in " ".join(graph.notes) for name in aside)


@pytest.mark.parametrize(
    ("extra", "role"),
    [
        ("X -> Y", "confounder"),
        ("X -> M", "confounder"),
        ("X -> A; X <-> Y", "confounder"),
        ("X -> A; U [latent]; U -> {X M}", "confounder"),
        ("X -> A; X [adjusted]", "confounder"),
        ("U [latent]; U -> {A X Y}; X [adjusted]", "confounder"),
        ("A -> X -> Y", "post_confounder"),
        ("M -> X -> Y", "unmeasured"),
    ],
)
def test_what_bears_on_it_is_kept(extra, role):
    assert roles(from_dagitty(CORE + extra, mediators=["M"]))["X"] == role


def test_setting_aside_never_loses_an_effect_that_some_adjustment_identifies():
    rng, tried = random.Random(5), 0
    while tried < 150:
        names = [*"CDEF", "A", "G", "M", "H", "Y", "K"]
        arrows = {("A", "M"), ("M", "Y"), *(pair for pair in combinations(names, 2) if rng.random() < 0.2)}
        whole = nx.DiGraph(sorted(arrows))
        for name in whole.nodes.keys() - {"A", "M", "Y"}:
            whole.nodes[name].update({"latent": True} if rng.random() < 0.3 else {})
        graph = from_networkx(whole, exposure="A", mediators=["M"], outcome="Y")
        tried += bool(graph.notes)
        cut = nx.restricted_view(whole, [], list(whole.out_edges("A")))
        measured = [name for name in whole if "latent" not in whole.nodes[name]]
        baseline = set(measured) - nx.descendants(whole, "A") - {"A"}
        sets = (set(some) for size in range(len(baseline) + 1) for some in combinations(baseline, size))
        verdict = identify(graph)
        if "total" in verdict.identified:
            assert nx.is_d_separator(cut, "A", "Y", {node.name for node in graph.confounders})
        elif any(nx.is_d_separator(cut, "A", "Y", each) for each in sets):
            assert verdict.adjustment_set is not None


def test_dagittys_other_spellings_are_read():
    wanted = from_dagitty('"birth weight" [adjusted] A [exposure] Y [outcome] "birth weight" -> {A Y} A -> M -> Y')
    short = (
        '\ufeffdigraph G { "birth weight" [a,label=""] A [e] Y [o] "birth weight" -> {A Y} A -> M [beta=-.2] M -> Y }'
    )
    early = "birth%20weight A @0.1,-2\nA E @1,1\nY O @2,1\nM 1 @1.5,0\n\nbirth%20weight A Y @0.3,0.2\nA M\nM Y\n"
    assert from_dagitty(short) == from_dagitty(early) == wanted


def test_one_of_several_marked_exposures_is_chosen_by_name():
    text = CORE + "C [exposure]"
    with pytest.raises(GraphError, match="exposure='A'"):
        from_dagitty(text)
    assert roles(from_dagitty(text, exposure="A"))["C"] == "confounder"


def test_groups_survive_both_round_trips_and_are_gathered():
    graph = Graph([Exposure("A"), *parallel("Z", "B"), Mediator("K"), Outcome("Y")])
    assert from_dagitty(graph.to_dagitty()) == from_networkx(graph.to_networkx()) == graph
    apart = "A [exposure] Y [outcome] Z [group=g] K B [group=g] A -> {Z K B} -> Y"
    assert from_dagitty(apart).groups == {"g": ("B", "Z"), "K": ("K",)}
