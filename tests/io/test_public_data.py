"""Real files, against counts made with the standard library or by their publishers."""

import csv

import pytest

from torch_polo.graph import Graph
from torch_polo.io import read_dataset, read_graph


def rows(path, reader=csv.DictReader, **options):
    with open(path, encoding="utf-8", newline="") as file:
        return list(reader(file, **options))


def test_drkg(data_dir, edges_of):
    path = data_dir / "samples" / "drkg_sample.tsv"
    expected = set(map(tuple, rows(path, csv.reader, delimiter="\t")))
    assert edges_of(path) == expected
    types = {id.split("::")[0] for head, _, tail in expected for id in (head, tail)}
    assert set(read_graph(path).node_types) == types


def test_primekg(data_dir):
    path = data_dir / "samples" / "primekg_sample.csv"
    table, data = rows(path), read_graph(path)
    assert data.num_edges == len({(r["x_index"], r["relation"], r["y_index"]) for r in table})
    assert data.num_nodes == len({r[f"{end}_index"] for r in table for end in "xy"})
    assert {
        (kind, id, name)
        for kind, store in data.node_items()
        for id, name in zip(store.node_id, store.node_name)
    } == {(r[f"{e}_type"], r[f"{e}_id"], r[f"{e}_name"].strip()) for r in table for e in "xy"}


def test_kgx(data_dir, edges_of):
    edges, nodes = (data_dir / "samples" / f"kgx_graph_{part}.tsv" for part in ("edges", "nodes"))
    expected = {(r["subject"], r["predicate"], r["object"]) for r in rows(edges, delimiter="\t")}
    assert edges_of(edges) == edges_of(edges, nodes) == expected
    found = {(k, id) for k, store in read_graph(edges, nodes).node_items() for id in store.node_id}
    assert found == {(r["category"], r["id"]) for r in rows(nodes, delimiter="\t")}


def test_neo4j(data_dir, edges_of):
    path = data_dir / "samples" / "neo4j_toy_relationships.csv"
    assert edges_of(path) == {(r[":START_ID"], r[":TYPE"], r[":END_ID"]) for r in rows(path)}


def test_ntriples(data_dir, edges_of):
    pytest.importorskip("rdflib")
    path = data_dir / "samples" / "oban.nt"
    lines = path.read_text().strip().splitlines()
    assert edges_of(path) == {tuple(term[1:-1] for term in line.split()[:3]) for line in lines}


def test_hetionet_has_its_published_counts_and_no_held_out_edge(data_dir):
    dataset = read_dataset(data_dir / "hetionet")
    published = rows(data_dir / "hetionet" / "metaedges.tsv", delimiter="\t")
    expected = {row["abbreviation"]: int(row["edges"]) for row in published} | {"CtD": 483}
    assert {store.alias: store.num_edges for store in dataset.data.edge_stores} == expected

    graph = Graph.from_data(dataset.data)
    assert (graph.num_nodes, dataset.target) == (47_031, "treats")
    assert graph.node_id(graph.find("sorafenib")) == "Compound::DB00398"
    in_graph, train, held_out = (
        set(zip(*(column.tolist() for column in triples)))
        for triples in (
            graph.edges([graph.schema.relation("CtD")]),
            graph.triples(dataset.train),
            graph.triples(dataset.val + dataset.test),
        )
    )
    assert in_graph == train
    assert len(held_out - in_graph) == 121 + 151


def test_wn18rr_keeps_its_underscores_and_leading_zeros(data_dir, edges_of):
    train = rows(data_dir / "wn18rr_v1" / "train.txt", csv.reader, delimiter="\t")
    assert edges_of(data_dir / "wn18rr_v1") == set(map(tuple, train))
