import io

import pandas as pd
import pytest
import torch
from torch_geometric.transforms import RemoveIsolatedNodes

from torch_polo import read_graph, split_edges
from torch_polo.datasets import LinkDataset, ToyDrugs, load_dataset, register_dataset, registry


class Chain(LinkDataset):
    target = "next"

    def __init__(self, root):
        super().__init__()
        data = read_graph(pd.DataFrame([(f"n{i}", "next", f"n{i + 1}") for i in range(10)]))
        self.data, self.val, self.test = split_edges(data, self.target, seed=0)
        self.train = self[0]


def test_a_data_set_of_ones_own_is_loaded_by_name(monkeypatch):
    monkeypatch.setattr(registry, "DATASETS", dict(registry.DATASETS))
    with pytest.raises(ValueError, match="unknown data set 'my-chain'.*hetionet"):
        load_dataset("my-chain")
    register_dataset("my-chain", Chain)
    triples = load_dataset("My_Chain").to_triples()
    assert [len(part) for part in (triples.train, triples.val, triples.test)] == [8, 1, 1]
    with pytest.raises(ValueError, match="already a data set called 'toy'"):
        register_dataset("Toy", Chain)


@pytest.mark.parametrize("source", ["data set", "frame"])
def test_names_follow_their_nodes_through_pyg_and_stay_lists(source):
    rows = [(f"Compound::{i}", "binds", f"Gene::{i}") for i in range(4)]
    data = ToyDrugs()[0] if source == "data set" else read_graph(pd.DataFrame(rows))
    ids = list(data["Compound"].node_id)
    assert data["Compound"].node_id == ids and data["Compound"].node_id.index(ids[2]) == 2
    for subset in (torch.tensor([1, 3]), torch.isin(torch.arange(len(ids)), torch.tensor([1, 3]))):
        assert data.subgraph({"Compound": subset})["Compound"].node_id == [ids[1], ids[3]]
    one = data.edge_type_subgraph([("Compound", "binds", "Gene")]).clone()
    one["binds"].edge_index = torch.tensor([[2], [0]])
    assert RemoveIsolatedNodes()(one)["Compound"].node_id == [ids[2]]
    torch.save(data["Compound"].node_id, file := io.BytesIO())
    assert torch.load(io.BytesIO(file.getvalue()), weights_only=True) == ids
