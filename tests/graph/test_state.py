import copy
import json

import pytest
import torch

from torch_polo.graph import Graph


def test_a_graph_survives_its_state(data, stored):
    data["gene"].node_name = ["α-🧬", "a\0\n\ud800"]
    data["gene"].x = torch.tensor([[1.0], [2.0]])
    data["drug", "treats", "disease"].edge_weight = torch.tensor([2.0, 3.0])
    graph = Graph.from_data(data)
    meta, tensors = graph.state()
    for again in (Graph.from_state(json.loads(json.dumps(meta)), tensors), copy.deepcopy(graph)):
        assert (again.schema, stored(again)) == (graph.schema, stored(graph))
        assert again.node_names(torch.arange(7)) == graph.node_names(torch.arange(7))
        assert again.nodes(["α-🧬", "7"], 2).tolist() == [5, 6]
        assert again.csr.weight.equal(graph.csr.weight) and again.x[2].equal(graph.x[2])


def test_every_tensor_moves_to_a_device(data):
    data["gene"].x = torch.ones(2, 1)
    graph = Graph.from_data(data).to("meta")
    assert {t.device.type for t in (graph.type_ptr, graph.x[2], *graph.csr[:5])} == {"meta"}
    assert graph.node_name(0) == "Aspirin"


@pytest.mark.parametrize(
    ("key", "position", "value", "message"),
    [
        ("col", 0, 7, "col"),
        ("col", 0, 6, "'treats' links nodes of the wrong types"),
        ("rel", 0, 2, "wrong types"),
        ("rowptr", 1, 99, "rowptr"),
        ("segptr", 1, -1, "segptr"),
        ("type_ptr", 3, 8, "type_ptr"),
        ("ids.0.offsets", 1, 99, "offsets"),
        ("names.0.text", 1, 255, "utf-8"),
    ],
)
def test_a_bad_value_is_refused(graph, key, position, value, message):
    meta, tensors = graph.state()
    tensors[key] = tensors[key].clone()
    tensors[key][position] = value
    with pytest.raises(ValueError, match=f"damaged.*{message}"):
        Graph.from_state(meta, tensors)


@pytest.mark.parametrize("change", [None, lambda t: t[:-1], lambda t: t[:0], torch.Tensor.double])
def test_any_missing_short_or_retyped_tensor_is_refused(graph, change):
    meta, tensors = graph.state()
    for key in tensors:
        others = {name: tensor for name, tensor in tensors.items() if name != key}
        with pytest.raises(ValueError, match="damaged"):
            Graph.from_state(meta, others | ({key: change(tensors[key])} if change else {}))


@pytest.mark.parametrize(
    "change",
    [{"edge_types": 3}, {"edge_types": []}, {"node_types": ["drug"]}, {"symmetric": [1]}, {"z": 1}],
)
def test_a_bad_schema_is_refused(graph, change):
    meta, tensors = graph.state()
    with pytest.raises(ValueError, match="damaged"):
        Graph.from_state({"schema": meta["schema"] | change}, tensors)
