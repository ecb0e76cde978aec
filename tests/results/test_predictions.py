import csv
import json
import math

import pytest
import torch
from torch_geometric.data import HeteroData

from torch_polo.graph import Graph
from torch_polo.results import Predictions

GENES = ["=1+1", 'a"b', "<script>alert(1)</script>"]


@pytest.fixture(scope="module")
def graph():
    data = HeteroData()
    for kind, names in ("drug", ["A", "B"]), ("disease", ["flu", "痛風"]), ("gene", GENES):
        data[kind].node_id = [f"{kind[:2]}{i}" for i in range(len(names))]
        data[kind].node_name = names
        data[kind].num_nodes = len(names)
    data["drug", "treats", "disease"].edge_index = torch.tensor([[0], [0]])
    data["drug", "binds", "gene"].edge_index = torch.tensor([[1], [2]])
    return Graph.from_data(data)


def predict(graph, index, source, relations, direction="tail"):
    index = torch.tensor(index, dtype=torch.long)
    score = (2.0 - torch.arange(index.size(1))).expand_as(index).masked_fill(index < 0, -math.inf)
    relation = torch.tensor([graph.schema.relation(name) for name in relations])
    return Predictions(index, score, index == 0, torch.tensor(source), relation, direction, graph)


def test_the_frame_names_each_answer_by_its_own_type_and_leaves_out_padding(graph):
    index = [[1, 0], [-1, -1], [1, -1]]
    frame = predict(graph, index, [0, 1, 1], ["treats", "treats", "binds"]).to_frame()
    assert frame.values.tolist() == [
        ["A", "treats", "痛風", 1, 2.0, False, "dr0", "di1", 0, 1],
        ["A", "treats", "flu", 2, 1.0, True, "dr0", "di0", 0, 0],
        ["B", "binds", 'a"b', 1, 2.0, False, "dr1", "ge1", 1, 1],
    ]


def test_the_answers_to_a_head_query_are_heads(graph):
    frame = predict(graph, [[1, 0]], [2], ["binds"], "head").to_frame()
    assert frame[["head_id", "tail_id"]].values.tolist() == [["dr1", "ge2"], ["dr0", "ge2"]]


def test_printing_aligns_wide_characters_and_counts_unanswered_queries(graph):
    assert str(predict(graph, [[1, 0], [-1, -1]], [0, 1], ["treats"] * 2)).splitlines() == [
        "2 tail predictions for 2 queries",
        "rank  head  relation  tail  score  tail id  known",
        "   1  A     treats    痛風  2.000  di1",
        "   2  A     treats    flu   1.000  di0      yes",
        "No answer was found for 1 query.",
    ]


@pytest.mark.parametrize("index", [[[-1]], [[]]])
def test_no_answers_give_an_empty_frame_with_its_columns(graph, index):
    predictions = predict(graph, index, [0], ["treats"])
    assert predictions.to_frame().shape == (0, 10)
    assert predictions.to_dict()["predictions"] == []
    assert "No answer was found for 1 query." in str(predictions)


def test_a_large_batch_decodes_each_name_once_and_prints_briefly(graph, monkeypatch):
    predictions = predict(graph, [[0, 1]] * 100_000, [0] * 100_000, ["treats"] * 100_000)
    decoded, node_names = [], Graph.node_names

    def counting(self, nodes):
        decoded.append(len(nodes))
        return node_names(self, nodes)

    monkeypatch.setattr(Graph, "node_names", counting)
    assert len(predictions.to_frame()) == 200_000
    assert sum(decoded) == 3
    assert str(predictions).endswith("... and 199,950 more; to_frame() has them all.")


def test_names_stay_text_in_csv_html_and_json(graph, tmp_path):
    predictions = predict(graph, [[0, 1, 2]], [0], ["binds"])
    predictions.to_csv(tmp_path / "out.csv")
    with open(tmp_path / "out.csv", encoding="utf-8", newline="") as file:
        assert [row["tail"] for row in csv.DictReader(file)] == ["'=1+1", *GENES[1:]]
    assert "&lt;script&gt;alert(1)" in predictions._repr_html_()
    rows = json.loads(json.dumps(predictions.to_dict(), allow_nan=False))["predictions"]
    assert [row["tail"] for row in rows] == GENES
