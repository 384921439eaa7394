import json
import subprocess
import sys
from xml.etree import ElementTree

import pygraphviz
import pytest

from causalmed.display.diagram import Diagram
from causalmed_graphs.dot import to_dot
from causalmed_graphs.errors import FileError, OptionError
from causalmed_graphs.graph import Graph
from causalmed_graphs.identification import identify
from causalmed_graphs.nodes import (
    CompetingEvent,
    Confounder,
    Exposure,
    Mediator,
    Outcome,
    PostConfounder,
    Unmeasured,
    confounders,
)
from causalmed_graphs.styles import KeyLine, Style
from tests.graphs.random_graphs import random_graphs

A, M, Y = Exposure("A", family="logistic"), Mediator("M", family="linear"), Outcome("Y", label="Mood")
VERMILION = "#d55e00"


def words(dot):
    svg = ElementTree.fromstring(Diagram(dot).svg())
    return [element.text for element in svg.iter("{http://www.w3.org/2000/svg}text")]


def laid_out(dot):
    """The shapes by their first line of text, and the visible arrows by their ends."""

    def lines(part):
        return [step["text"] for step in part.get("_ldraw_", ()) if step["op"] == "T"]

    layout = json.loads(pygraphviz.AGraph(string=dot).draw(format="json", prog="dot"))
    shapes = {part["_gvid"]: part | {"lines": lines(part)} for part in layout["objects"] if "pos" in part}
    for shape in shapes.values():
        shape["x"] = float(shape["pos"].split(",")[0])
    arrows = [
        edge | {"ends": tuple(shapes[edge[end]]["lines"][0] for end in ("tail", "head")), "lines": lines(edge)}
        for edge in layout["edges"]
        if edge.get("style") != "invis"
    ]
    return {shape["lines"][0]: shape for shape in shapes.values()}, arrows


def coloured(arrows):
    """The ends of the arrows that have a route's colour, by that route."""
    routes = {Style().colour(route): route for route in ("direct", "indirect", "competing")}
    found = {}
    for arrow in (arrow for arrow in arrows if arrow["color"] in routes):
        found.setdefault(routes[arrow["color"]], set()).add(arrow["ends"])
    return found


KEY = [KeyLine(f"{route} effect", f"={route}", route) for route in ("direct", "indirect", "competing")]


def test_roles_run_left_to_right_and_differ_by_shape_and_colour():
    nodes = [Confounder("C"), A, PostConfounder("L"), M, CompetingEvent("D"), Y]
    shapes, _ = laid_out(to_dot(Graph([*nodes, Unmeasured("U", affects=["C"])])))
    assert sorted(shapes, key=lambda title: shapes[title]["x"]) == ["U", "C", "A", "L", "M", "D", "Mood"]
    assert len({shape["color"] for shape in shapes.values()}) == 7
    assert len({(shape["shape"], shape.get("peripheries"), shape["style"]) for shape in shapes.values()}) == 7
    assert [title for title, shape in shapes.items() if "dashed" in shape["style"]] == ["U"]


def test_a_node_shows_its_family():
    class Forest:
        def fit(self): ...

    shapes, _ = laid_out(to_dot(Graph([A, M, Y.replace(family=Forest())]), families={"M": "gamma"}))
    assert [shapes[title]["lines"][-1] for title in ("A", "M", "Mood")] == ["logistic", "gamma", "Forest"]


def test_many_confounders_fold_but_one_on_an_open_path_stays_out():
    names = [f"c{index}" for index in range(25)]
    shapes, arrows = laid_out(to_dot(Graph([*confounders(*names), A, M, Y])))
    assert sorted(shapes["25 confounders"]["lines"][1:]) == sorted(names)
    assert len(arrows) == 6

    edges = f"A -> M -> Y; {{{' '.join(names[1:])}}} -> {{A Y}}; A <-> c0; c0 <-> Y"
    graph = Graph([*confounders(*names), A, M, Y], edges)
    shapes, arrows = laid_out(to_dot(graph, highlight=[one.path for one in identify(graph).assumptions]))
    assert {"c0", "24 more confounders"} <= set(shapes)
    open_arrows = {(arrow["ends"], arrow["dir"]) for arrow in arrows if arrow["color"] == VERMILION}
    assert open_arrows == {(("c0", "A"), "both"), (("c0", "Mood"), "both")}


def test_effects_are_listed_under_the_drawing_and_none_is_written_on_an_arrow():
    dot = to_dot(Graph([A, M, Y]), key=KEY[:2], caption="Risk ratios")
    _, arrows = laid_out(dot)
    assert not any(arrow["lines"] for arrow in arrows)
    assert coloured(arrows) == {"direct": {("A", "Mood")}, "indirect": {("A", "M"), ("M", "Mood")}}
    assert {"direct effect", "=direct", "=indirect", "Risk ratios"} <= set(words(dot))


def test_a_multistate_study_shows_its_transitions():
    graph = Graph([A, M.replace(event="seen"), Y.replace(event="died")])
    _, arrows = laid_out(to_dot(graph, key=KEY[:2]))
    assert {arrow["ends"] for arrow in arrows} == {
        ("A", "Start"),
        ("Start", "M"),
        ("Start", "Mood"),
        ("M", "Mood"),
    }
    assert not any(arrow["lines"] for arrow in arrows)


def test_a_longitudinal_study_shows_its_visits_and_its_open_path():
    repeated, death = M.replace(visits=range(9), time="t", subject="id"), Y.replace(family="coxph", event="died")
    graph = Graph([A, repeated, CompetingEvent("D"), death, Unmeasured("U", affects=["M", "Y"])])
    dot = to_dot(graph, key=KEY, highlight=[one.path for one in identify(graph).assumptions])
    assert [word for word in words(dot) if word.isdigit()] == list("012345678")
    assert (
        any(word.startswith("Open path: M ← U") for word in words(dot))
        and dot.count(f'color="{VERMILION}" penwidth') == 2
    )
    assert all(f'color="{Style().colour(route)}" penwidth' in dot for route in ("direct", "indirect", "competing"))


@pytest.mark.sampled
@pytest.mark.parametrize("start", [0, 20, 40])
def test_random_studies_lose_no_effect_or_open_path(capfd, start):
    for graph in random_graphs(600)[start : start + 20]:
        paths = [one.path for one in identify(graph).assumptions if one.path]
        dot = to_dot(graph, key=KEY, highlight=paths)
        assert {line.value for line in KEY} <= set(words(dot)), graph
        assert capfd.readouterr().err == "", graph
        shapes, arrows = laid_out(dot)
        capfd.readouterr()
        marked = {end for arrow in arrows if arrow["color"] == VERMILION for end in arrow["ends"]}
        assert marked == {name for path in paths for name in path if name in graph}, graph
        assert all(shapes["A"]["x"] < shapes[node.name]["x"] < shapes["Y"]["x"] for node in graph.mediators)


@pytest.mark.parametrize("text", ['say "hi"', "<b>x</b>", "<y>", r"a\N\G\n", "end\\", "a:b", "&lt; & β", "{a|b}"])
def test_users_text_stays_text(text):
    graph = Graph([Exposure(text), Mediator("M", label=text, family=text), Y])
    assert words(to_dot(graph, key=[KeyLine("Effect", text)], caption=text)).count(text) == 5


def test_control_characters_do_not_break_the_drawing():
    assert "a b" in words(to_dot(Graph([Exposure("a\x00b"), M.replace(label="\x07"), Y])))


def test_what_has_no_place_is_refused():
    graph = Graph([A, M, Y], "A -> M -> Y")
    with pytest.raises(OptionError, match="No arrow joins 'A' and 'Y'"):
        to_dot(graph, highlight=[("A", "Y")])
    with pytest.raises(OptionError, match="cannot draw"):
        Diagram("digraph {").svg()


def test_the_suffix_chooses_the_format(tmp_path):
    diagram = Diagram(to_dot(Graph([A, M, Y])))
    starts = {"svg": b"<svg", "PNG": b"\x89PNG", "pdf": b"%PDF", "dot": b"digraph", "gv": b"digraph"}
    for suffix, start in starts.items():
        diagram.save(tmp_path / f"study.{suffix}")
        assert (tmp_path / f"study.{suffix}").read_bytes().startswith(start)
    with pytest.raises(FileError, match="End its name with"):
        diagram.save(tmp_path / "study.jpg")
    assert len(list(tmp_path.iterdir())) == 5
    assert '<polygon fill="white"' in diagram._repr_svg_()  # Its own page, whatever the theme.


def test_drawing_is_quiet_and_needs_no_program_on_the_path(monkeypatch):
    monkeypatch.setenv("PATH", "")
    code = "from causalmed.display.diagram import Diagram; print(Diagram('digraph {a}').png()[1:4].decode())"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=False)
    assert (run.stdout.strip(), run.stderr) == ("PNG", "")
