import pytest
import torch
from torch_geometric.data import Data, HeteroData
from torch_geometric.explain import Explanation as PyGExplanation
from torch_geometric.explain import HeteroExplanation
from torch_geometric.transforms import ToUndirected

from torch_polo.results import Explanation, Node, Path, Step, Term

BINDS, ASSOCIATES = ("drug", "binds", "gene"), ("disease", "associates", "gene")
INTERACTS = ("gene", "interacts", "gene")


def explain(nodes, steps):
    nodes = tuple(Node(kind, index, str(index), f"{kind}{index}") for kind, index in nodes)
    term = Term("metapath", "m", 1.0, paths=(Path(nodes, tuple(steps)),))
    return Explanation(nodes[0], nodes[-1], "treats", 1.0, (term,))


def walk(indices, *steps):
    """An explanation over a Data; a step is (name, inverse, symmetric)."""
    steps = [Step(("node", name, "node"), *flags) for name, *flags in steps]
    return explain([("node", index) for index in indices], steps)


@pytest.fixture
def hetero():
    data = HeteroData()
    data["drug"].num_nodes, data["gene"].num_nodes = 2, 3
    data["disease"].x = torch.ones(2, 4)
    data[BINDS].edge_index = torch.tensor([[0, 1, 0, 0], [1, 0, 2, 1]])
    data[INTERACTS].edge_index = torch.tensor([[2, 0], [1, 1]])
    data[ASSOCIATES].edge_index = torch.tensor([[0, 1], [2, 2]])
    data["drug", "upregulates", "gene"].edge_index = torch.tensor([[0], [1]])
    return data


@pytest.fixture
def explanation():
    nodes = [("drug", 0), ("gene", 1), ("gene", 2), ("disease", 1)]
    steps = [Step(BINDS), Step(INTERACTS, symmetric=True), Step(ASSOCIATES, inverse=True)]
    return explain(nodes, steps)


def test_masks_cover_duplicates_inverse_steps_and_a_symmetric_edge_stored_backwards(
    hetero, explanation
):
    result = explanation.to_pyg(hetero)
    assert isinstance(result, HeteroExplanation)
    assert result.validate()
    assert {key[1]: mask.tolist() for key, mask in result.edge_mask_dict.items()} == {
        "binds": [1, 0, 0, 1],
        "interacts": [1, 0],
        "associates": [0, 1],
        "upregulates": [0],
    }
    assert result["gene"].node_mask.tolist() == [[0], [1], [1]]
    assert result.get_explanation_subgraph().num_edges == 4
    assert not {"edge_mask", "node_mask"} & set(hetero.keys())


def test_masks_cover_the_copies_that_to_undirected_adds(hetero, explanation):
    result = explanation.to_pyg(ToUndirected()(hetero))
    assert result.validate()
    masked = {
        key[1]: store.edge_index[:, store.edge_mask > 0].t().tolist()
        for key, store in result.edge_items()
    }
    assert masked["rev_binds"] == [[1, 0], [1, 0]]
    assert masked["rev_associates"] == [[2, 1]]
    assert masked["rev_upregulates"] == []
    assert masked["interacts"] == [[1, 2], [2, 1]]


def test_a_data_is_masked_by_relation_and_direction():
    data = Data(
        edge_index=torch.tensor([[0, 1, 0, 2, 3, 1, 2], [1, 0, 1, 1, 2, 0, 3]]),
        edge_type=torch.tensor([0, 0, 1, 0, 1, 2, 1]),
        relation_names=["a", "b", "rev_a"],
    )
    steps = ("a", False, False), ("a", True, False), ("b", False, True)
    result = walk([0, 1, 2, 3], *steps).to_pyg(data)
    assert isinstance(result, PyGExplanation)
    assert result.validate()
    assert result.edge_mask.tolist() == [1, 0, 0, 1, 1, 1, 1]
    assert "edge_mask" not in data


@pytest.mark.parametrize("has_train_edges", [False, True])
def test_inverses_numbered_as_extra_types_are_masked_too(has_train_edges):
    index, rel = torch.tensor([[0, 1, 0], [1, 2, 2]]), torch.tensor([0, 1, 1])
    data = Data(torch.ones(3, 1), torch.cat([index, index.flip(0)], dim=1))
    data.edge_type = torch.cat([rel, rel + 2])
    if has_train_edges:
        data.train_edge_index, data.train_edge_type = index, rel
    result = walk([2, 1], ("1", True, False)).to_pyg(data)
    assert result.edge_mask.tolist() == [0, 1, 0, 0, 1, 0]


def test_a_data_without_edge_types_has_one_relation():
    data = Data(edge_index=torch.tensor([[0, 1], [1, 2]]), num_nodes=3)
    assert walk([1, 2], ("to", False, False)).to_pyg(data).edge_mask.tolist() == [0, 1]


def test_no_paths_give_empty_edge_masks(hetero, explanation):
    result = Explanation(explanation.source, explanation.target, "treats", 0.0, ()).to_pyg(hetero)
    assert result.validate()
    assert sum(mask.sum() for mask in result.edge_mask_dict.values()) == 0
    assert sum(mask.sum() for mask in result.node_mask_dict.values()) == 2


def test_another_graph_is_refused(hetero, explanation):
    del hetero[INTERACTS]
    with pytest.raises(ValueError, match="lacks the edge gene1 -interacts-> gene2"):
        explanation.to_pyg(hetero)
    with pytest.raises(TypeError, match="got dict"):
        explanation.to_pyg({})
