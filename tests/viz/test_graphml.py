import math
from dataclasses import replace

import networkx as nx

from torch_polo.viz import write_graphml


def round_trip(explanation, folder):
    write_graphml(explanation, folder / "paths.graphml")
    return nx.read_graphml(folder / "paths.graphml", force_multigraph=True)


def test_edges_point_as_in_the_graph_and_sum_their_terms(make_explanation, tmp_path):
    evidence = [(2.0, ["a|-r->|b|<-s-|z"]), (0.5, ["a|-r->|b|-t-|z"])]
    explanation = make_explanation("q", evidence, {"gene": ["b"]})
    graph = round_trip(explanation, tmp_path)
    name = nx.get_node_attributes(graph, "name")
    edges = {(name[u], d["interaction"], name[v]): d for u, v, d in graph.edges(data=True)}
    assert {key: (d["role"], d.get("share"), d.get("symmetric")) for key, d in edges.items()} == {
        ("a", "q", "z"): ("predicted", None, None),
        ("a", "r", "b"): ("path", 2.5, False),
        ("z", "s", "b"): ("path", 2.0, False),
        ("z", "t", "b"): ("path", 0.5, True),
    }
    assert edges["a", "q", "z"]["score"] == explanation.score
    assert [tuple(data.values()) for _, data in graph.nodes(data=True)] == [
        ("a", "id0", "entity", 0, "source"),
        ("z", "id2", "entity", 2, "target"),
        ("b", "id1", "gene", 1, "path"),
    ]


def test_names_stay_text_in_graphml(hostile, hostile_names, tmp_path):
    graph = round_trip(hostile, tmp_path)
    expected = {*hostile_names[:-1], r"bell\x07\x1b[2J\x00"}
    assert set(nx.get_node_attributes(graph, "name").values()) == {*expected, "end"}
    assert set(nx.get_edge_attributes(graph, "interaction").values()) == {*expected, "r"}


def test_namesakes_stay_distinct_and_an_infinite_score_is_left_out(drug, tmp_path):
    name = "two\r\nlines\t"
    source, target = replace(drug.source, name=name), replace(drug.target, name=name)
    lonely = replace(drug, source=source, target=target, terms=(), score=-math.inf)
    graph = round_trip(lonely, tmp_path)
    assert list(nx.get_node_attributes(graph, "name").values()) == [name, name]
    assert nx.get_edge_attributes(graph, "score") == {}
