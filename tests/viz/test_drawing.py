import math
from dataclasses import replace
from itertools import combinations
from xml.etree import ElementTree

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_polo.results import Explanation, Node, Path, Step, Term
from torch_polo.results.drawing import lay_out
from torch_polo.results.drawing.scene import type_colours
from torch_polo.results.drawing.wrap import text_width, wrap
from torch_polo.viz import draw_paths

SVG = "{http://www.w3.org/2000/svg}"
NODES = [Node(f"type {i % 3}", i, str(i), f"n{i} " + "long " * i) for i in range(7)]


def titles(explanation, kind):
    root = ElementTree.fromstring(draw_paths(explanation).svg)
    return [group.find(f"{SVG}title").text for group in root.findall(f"{SVG}g[@class='{kind}']")]


def extent(text):
    half = text_width(text.text, text.size) / 2
    return text.x - half, text.y - 0.8 * text.size, text.x + half, text.y + 0.2 * text.size


def touches(box, point):
    return point[0] in (box.x, pytest.approx(box.x + box.width)) and (
        box.y < point[1] < box.y + box.height
    )


def check_geometry(explanation):
    scene = lay_out(explanation)
    areas = [(box.x, box.y, box.x + box.width, box.y + box.height) for box in scene.nodes]
    areas += [extent(text) for link in scene.links for text in link.texts]
    for left, top, right, bottom in areas:
        assert 0 <= left < right <= scene.width
        assert 0 <= top < bottom <= scene.height
    for a, b in combinations(areas, 2):
        assert a[2] <= b[0] or b[2] <= a[0] or a[3] <= b[1] or b[3] <= a[1]

    def box_of(node):
        (box,) = [box for box in scene.nodes if box.title.startswith(f"{node.name} (")]
        return box

    for link, edge in zip(scene.links[1:], explanation.edges(), strict=True):
        start, end = link.curve[0], link.curve[-1]
        if edge.symmetric:
            assert not link.arrow
            start, end = (start, end) if touches(box_of(edge.head), start) else (end, start)
        elif link.arrow[0][0] < link.arrow[1][0]:
            start, end = end, start
        assert touches(box_of(edge.head), start)
        assert touches(box_of(edge.tail), end)


@pytest.mark.parametrize("name", ["drug", "film", "hostile"])
def test_nothing_overlaps_and_arrows_run_from_head_to_tail(request, name):
    check_geometry(request.getfixturevalue(name))


@st.composite
def explanations(draw):
    """Paths with cycles and self-loops, from either end, that need not reach the other."""
    source, target = NODES[0], draw(st.sampled_from(NODES[:3]))
    terms = []
    for _ in range(draw(st.integers(0, 6))):
        start, end = draw(st.permutations([source, target]))
        nodes = [start, *draw(st.lists(st.sampled_from(NODES), max_size=5))]
        nodes += [end] * draw(st.booleans())
        ways = st.sampled_from([("r", False, False), ("r", True, False), ("s", False, True)])
        steps = [Step(("t", way[0], "t"), *way[1:]) for way in (draw(ways) for _ in nodes[1:])]
        share = draw(st.sampled_from([-math.inf, -1.0, 0.0, 0.5, 2.0]))
        terms.append(Term("metapath", "m", share, paths=(Path(tuple(nodes), tuple(steps)),)))
    return Explanation(source, target, "r", 0.0, tuple(terms))


@settings(derandomize=True, deadline=None, max_examples=100, database=None)
@given(explanations())
def test_any_paths_give_a_sound_drawing(explanation):
    check_geometry(explanation)
    assert not {"nan", "inf"} & set(draw_paths(explanation).svg.split('"'))


def test_shared_nodes_and_edges_are_drawn_once(make_explanation):
    paths = ["a|-r->|b|-s-|c|-t->|z", "a|-r->|c|-s-|b|<-t-|z", "a|-r->|b|<-r-|a|-r->|z"]
    explanation = make_explanation("q", [(1.0, paths)])
    assert len(titles(explanation, "node")) == 4
    assert sorted(titles(explanation, "edge")) == sorted(
        ["a -q-> z", "a -r-> b", "b -s- c", "c -t-> z", "a -r-> c", "z -t-> b", "a -r-> z"]
    )


def test_a_constant_lies_beside_the_end_that_its_path_starts_from(make_explanation):
    explanation = make_explanation("q", [(1.0, ["a|-r->|b|-r->|c|-r->|z"])])
    terms = [
        Term("constant", name, 1.0, paths=(Path((end, Node("t", 9, name, name)), (step,)),))
        for name, end in (("left", explanation.source), ("right", explanation.target))
        for step in [Step(("t", "in", "t"))]
    ]
    scene = lay_out(replace(explanation, terms=(*explanation.terms, *terms)))
    x = {box.texts[0].text: box.x for box in scene.nodes}
    assert x["a"] < x["left"] == x["b"] < x["c"] == x["right"] < x["z"]


def test_each_type_has_one_colour_and_an_entry_in_the_legend(drug):
    scene = lay_out(drug, ["Anatomy", "Gene"])
    legend = {swatch.title: swatch.fill for swatch in scene.legend}
    assert list(legend) == ["Gene", "Compound", "Disease", "Side Effect"]
    assert legend["Gene"] == type_colours(1)[0]
    for box in scene.nodes:
        assert box.fill == legend[box.title.split("(")[1].split(",")[0]]
    assert len({type_colours(place)[0] for place in range(40)}) == 40


def test_a_larger_share_gets_a_thicker_line(make_explanation):
    evidence = [(2.0, ["a|-r->|z"]), (1.0, ["a|-s->|z"]), (-5.0, ["a|-t->|z"])]
    first, second, third = lay_out(make_explanation("q", evidence)).links[1:]
    assert first.stroke > second.stroke > third.stroke > 0


def test_a_long_name_keeps_both_ends_and_is_whole_in_the_tooltip(film):
    lines = wrap("start " + "x" * 100_000 + " end", 12, 100, 3)
    assert (len(lines), lines[0][:5], lines[0][-1], lines[-1][-3:]) == (3, "start", "…", "end")
    assert all(text_width(line, 12) <= 100 for line in lines)
    assert str(film.paths[0].steps[0]) in titles(film, "edge")[1]


def test_a_word_that_is_a_little_too_long_stays_whole(make_explanation):
    scene = lay_out(make_explanation("q", [(1.0, ["a|-r->|Leukoencephalopathy|-s->|z"])]))
    assert ["Leukoencephalopathy"] in [[text.text for text in box.texts] for box in scene.nodes]


def test_a_branch_that_stops_short_gets_a_note():
    start, constant, end = NODES[:3]
    branch = Path((start, constant), (Step((start.type, "r", constant.type)),))
    scene = lay_out(
        Explanation(start, end, "q", 1.0, (Term("constant", "c", 1.0, paths=(branch,)),))
    )
    assert "stops short" in scene.notes[-1].text


def test_names_stay_text_in_svg(hostile, hostile_names):
    root = ElementTree.fromstring(draw_paths(hostile).svg)
    shapes = {"svg", "g", "title", "rect", "path", "polygon", "text"}
    assert {element.tag.removeprefix(SVG) for element in root.iter()} == shapes
    names = {title.rsplit(" (", 1)[0] for title in titles(hostile, "node")}
    assert names == {*hostile_names[:-1], r"bell\x07\x1b[2J\x00", "end"}


def test_a_pair_with_no_path_is_drawn_with_a_note():
    assert "No path was found." in draw_paths(Explanation(*NODES[:2], "r", -math.inf, ())).svg


def test_a_drawing_saves_as_svg_only(film, tmp_path):
    drawing = draw_paths(film)
    drawing.save(tmp_path / "paths.svg")
    assert (tmp_path / "paths.svg").read_text(encoding="utf-8").strip() == drawing._repr_svg_()
    with pytest.raises(ValueError, match="plot_paths"):
        drawing.save(tmp_path / "paths.png")


def test_a_small_drawing_keeps_the_strongest_paths_and_says_so(drug, make_explanation):
    scene = lay_out(drug, max_nodes=12)
    assert 10 <= len(scene.nodes) <= 12 < len(lay_out(drug).nodes)
    assert "of the 15 listed paths" in scene.notes[-1].text
    strokes = [link.stroke for link in scene.links[1:]]
    assert max(strokes) > 3 * min(strokes)

    evidence = [(-1.0, ["a|-r->|z"]), (1.0, ["a|-r->|b|-r->|z"]), (2.0, ["a|-r->|c|-r->|z"])]
    for most in 1, 3:
        scene = lay_out(make_explanation("q", evidence), max_nodes=most)
        drawn = [(link.title, link.terms) for link in scene.links[1:]]
        assert drawn == [("a -r-> c", (2,)), ("c -r-> z", (2,))]
