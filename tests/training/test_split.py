import torch
from torch_geometric.data import Data

from torch_polo import PoLo
from torch_polo.training.run import Run
from torch_polo.training.split import make_split


def typical_heads(val_heads):
    """Node i has a target edge to i + 1000; a second relation joins the even pairs too."""
    train, even = torch.arange(600), torch.arange(0, 1000, 2)
    head = torch.cat([train, even])
    edge_type = torch.cat([torch.zeros_like(train), torch.ones_like(even)])
    data = Data(edge_index=torch.stack([head, head + 1000]), edge_type=edge_type, num_nodes=2000)
    model = PoLo(data, 0, head_queries=False)
    val = model.graph.triples(torch.stack([val_heads, val_heads + 1000]), [0])
    split = make_split(model.agent, model.graph.edges([0]), val, Run(0))
    assert sorted(split.train.source.tolist()) == train.tolist()
    return sorted(split.typical.source.tolist())


def test_joined_pairs_are_not_learned_from_when_validation_has_none():
    assert typical_heads(torch.arange(601, 1000, 2)) == list(range(1, 600, 2))


def test_joined_pairs_are_kept_when_validation_has_them_too():
    assert typical_heads(torch.arange(600, 1000)) == list(range(600))
