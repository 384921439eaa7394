import copy
import json
import pickle

import numpy as np
import pytest

from causalmed_graphs.errors import GraphError
from causalmed_graphs.graph import Graph
from causalmed_graphs.nodes import (
    CompetingEvent,
    Confounder,
    Exposure,
    Mediator,
    Outcome,
    PostConfounder,
    Unmeasured,
    confounders,
    node_from_dict,
)

C, A, L, M, Y = Confounder("C"), Exposure("A"), PostConfounder("L"), Mediator("M"), Outcome("Y")
CORE = "A -> M -> Y; A -> Y; "

BAD_GRAPHS = {
    "cycle": ([A, M, Y], CORE + "Y -> M", "cycle: M -> Y -> M"),
    "loop": ([A, M, Y], CORE + "M -> M", "cycle: M -> M"),
    "cycle of parents": ([Confounder("B", parents="C"), C, A, M, Y], None, "cycle: B -> C -> B"),
    "repeated name": ([Confounder("M"), A, M, Y], None, "'M' is declared twice"),
    "no exposure": ([M, Y], None, "no exposure"),
    "no outcome": ([A, M], None, "no outcome"),
    "two competing": ([A, M, Y, CompetingEvent("D"), CompetingEvent("E")], None, "2 competing events"),
    "affected confounder": (
        [C, A, M, Y],
        CORE + "A -> C",
        'affects it (A -> C). Declare it as PostConfounder("C")',
    ),
    "affected by parents": (
        [Confounder("C", parents="A"), A, M, Y],
        None,
        "the exposure affects it (A -> C)",
    ),
    "affected through hidden": ([C, A, M, Y, Unmeasured("U")], CORE + "A -> U -> C", "(A -> U -> C)"),
    "mediator affects C": ([C, A, M, Y], CORE + "M -> C", "the mediator 'M' affects it (M -> C)"),
    "mediator affects L": ([A, L, M, Y], CORE + "M -> L", "the mediator 'M' affects it (M -> L)"),
    "outcome affects C": ([C, A, M, Y], CORE + "Y -> C", "Leave 'C' out"),
    "mediator unaffected": ([A, M, Y], "A -> Y; M -> Y", "'M' is on no path from 'A' to 'Y': 'A' does not"),
    "mediator idle": ([A, M, Y], "A -> Y; A -> M", "'M' does not affect 'Y'"),
    "mediators out of order": ([A, M, Mediator("N"), Y], CORE + "A -> N -> M", "in time order"),
    "idle hidden node": ([A, M, Y, Unmeasured("U")], None, "'U' has no arrows"),
    "unknown name": ([Confounder("age"), A, M, Y], CORE + "agee -> Y", "Did you mean 'age'?"),
    "unquoted name": ([Confounder("my age"), A, M, Y], CORE + "my age -> Y", 'quotes round "my age"'),
    "unknown parent": ([A, M, Outcome("Y", parents=["m"])], None, "Did you mean 'M'?"),
    "parents against edges": ([A, M, Outcome("Y", parents=["M"])], CORE, "disagree about 'A'"),
    "mark against role": ([A, M, Y], CORE + "M [exposure]", "mark 'M' as exposure"),
    "shares with itself": ([A, M, Y], CORE + "M <-> M", "joins 'M' to itself"),
    "undirected edge": ([A, M, Y], "A -> M -- Y", "found '--'"),
    "open brace": ([A, M, Y], "dag { A -> M -> Y", "in place of '}'"),
    "dangling arrow": ([A, M, Y], "A -> M ->", "the end of the text"),
    "not pairs": ([A, M, Y], ["A -> M", "M -> Y"], "not a pair of names"),
    "mapping of edges": ([A, M, Y], {"A": "M"}, "dagitty text or a list of pairs"),
    "list not unpacked": ([confounders("C"), A, M, Y], None, "Unpack"),
    "bare name": (["C", A, M, Y], None, "Give it a role"),
    "unknown role": ([{"name": "C", "role": "confunder"}, A, M, Y], None, "Did you mean 'confounder'?"),
    "no role": ([{"name": "C"}, A, M, Y], None, "'C' has no 'role'"),
    "no name": ([{"role": "confounder"}, A, M, Y], None, "needs a 'name'"),
}

BAD_NODES = [
    (Mediator, {"famly": "linear"}, "Did you mean 'family'?"),
    (Mediator, {"self": 1}, "has no key 'self'"),
    (Mediator, {"active": 1}, "has no key 'active'"),
    (Mediator, {"family": 3}, "a family's name"),
    (Mediator, {"label": " "}, "not empty"),
    (Mediator, {"control": float("nan")}, "finite"),
    (Mediator, {"control": "c", "levels": ["a", "b"]}, "its levels are 'a' and 'b'"),
    (Mediator, {"levels": {"a", "b"}}, "in order"),
    (Mediator, {"visits": [0, 1]}, "either 'columns'"),
    (Mediator, {"visits": [1, 0], "columns": ["a", "b"]}, "increase"),
    (Mediator, {"visits": [0, 1], "columns": ["a"]}, "1 names for 2 visits"),
    (Mediator, {"visits": [0], "event": "e"}, "cannot go with 'visits'"),
    (Mediator, {"time": "t"}, "repeated node"),
    (Exposure, {"active": 1, "reference": 1.0}, "are both"),
    (Outcome, {"interaction": "no"}, "true or false"),
    (Outcome, {"parents": ["A", "A"]}, "repeats 'A'"),
]


@pytest.mark.parametrize(("nodes", "edges", "message"), BAD_GRAPHS.values(), ids=BAD_GRAPHS)
def test_a_faulty_graph_is_refused(nodes, edges, message):
    with pytest.raises(GraphError) as refusal:
        Graph(nodes, edges)
    assert message in str(refusal.value)


@pytest.mark.parametrize(("kind", "fields", "message"), BAD_NODES)
def test_a_faulty_node_is_refused(kind, fields, message):
    with pytest.raises(GraphError) as refusal:
        kind("X", **fields)
    assert message in str(refusal.value) and "'X'" in str(refusal.value)


def test_a_refusal_knows_its_place_in_the_declaration():
    with pytest.raises(GraphError) as refusal:
        Graph([A, {"name": "M", "role": "mediator", "famly": "linear"}, Y])
    assert refusal.value.location == ("nodes", 1, "famly")


def test_by_default_each_node_points_at_every_later_one():
    graph = Graph([Y, M, L, A, C])
    assert graph.order == tuple("CALMY")
    assert [graph.parents(name) for name in "CALMY"] == [tuple("CALMY"[:end]) for end in range(5)]


def test_parents_replace_one_nodes_arrows():
    graph = Graph([C, A.replace(parents=[]), M, Y, Unmeasured("U", affects=["M", "Y"])])
    assert graph.parents("A") == ()
    assert graph.parents("M") == ("C", "A", "U")


@pytest.mark.parametrize(
    "edges",
    [
        "dag { Y <- M <- A \n A -> Y  Y <-> M }",
        "A -> {M Y}, M -> Y # the mediator acts\n M <-> Y",
        'dag g { bb="0,0,1,1" A [exposure,pos="-1.2,0.5"] A->M [pos="0,1"] "M"->Y A->Y M<->Y }',
        [("A", "M"), ["M", "Y"], ("Y", "<-", "A"), ("M", "<->", "Y")],
    ],
)
def test_edges_can_be_written_in_several_ways(edges):
    assert Graph([A, M, Y], edges) == Graph([A, M, Y], CORE + "M <-> Y")
    assert Graph([A, M, Y], edges) != Graph([A, M, Y], CORE)


def test_nodes_are_frozen_plain_values():
    node = Exposure("A", active=np.int64(2), reference=0, levels=np.arange(3), parents=[])
    assert node_from_dict(json.loads(json.dumps(node.to_dict()))) == node
    assert repr(Mediator("M", control=0)) == "Mediator('M', control=0)"
    with pytest.raises(GraphError, match="replace"):
        node.active = 1


def test_a_graph_survives_pickling_and_copying():
    graph = Graph([C, A, M.replace(control=4), Y], CORE + "C -> A; C <-> Y")
    assert pickle.loads(pickle.dumps(graph)) == copy.deepcopy(graph) == graph


@pytest.mark.parametrize("field", [{"items": ["a", "b", "c"]}, {"reliability": 0.8}, {"detection_limit": 1}])
def test_a_competing_event_is_no_measurement(field):
    with pytest.raises(GraphError, match="is for a measurement"):
        CompetingEvent("died", **field)
