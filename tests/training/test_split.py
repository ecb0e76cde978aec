import pytest
import torch
from torch_geometric.data import Data

from torch_polo import PoLo
from torch_polo.training.run import Run
from torch_polo.training.split import MIN_HELD_OUT_FROM, make_split


def typical_heads(val_heads):
    """Node i has a target edge to i + 1000; a second relation joins the even pairs too."""
    train, even = torch.arange(600), torch.arange(0, 1000, 2)
    head = torch.cat([train, even])
    edge_type = torch.cat([torch.zeros_like(train), torch.ones_like(even)])
    data = Data(edge_index=torch.stack([head, head + 1000]), edge_type=edge_type, num_nodes=2000)
    data.x = torch.ones(2000, 1)  # so that something is known of an end whose only edge is hidden
    model = PoLo(data, 0, head_queries=False)
    val = model.graph.triples(torch.stack([val_heads, val_heads + 1000]), [0])
    split = make_split(model.agent, model.graph.edges([0]), val, Run(0))
    assert sorted(split.train.source.tolist()) == train.tolist()
    return sorted(split.typical.source.tolist())


def test_joined_pairs_are_not_learned_from_when_validation_has_none():
    assert typical_heads(torch.arange(601, 1000, 2)) == list(range(1, 600, 2))


def test_joined_pairs_are_kept_when_validation_has_them_too():
    assert typical_heads(torch.arange(600, 1000)) == list(range(600))


def ring_with_leaves(ring, leaves, featured=False):
    """A model and its edges. Each node from `ring` on hangs from the ring by one edge."""
    node, leaf = torch.arange(ring), ring + torch.arange(leaves)
    hanging = torch.stack([leaf % ring, leaf])
    hanging[:, ::2] = hanging[:, ::2].flip(0)
    index = torch.cat([torch.stack([node, node.roll(1)]), hanging], dim=1)
    data = Data(edge_index=index, edge_type=0 * index[0], num_nodes=ring + leaves)
    if featured:
        data.x = torch.ones(ring + leaves, 1)
    model = PoLo(data, 0, head_queries=False)
    return model, model.graph.edges([0])


def pairs(queries):
    return set(zip(queries.source.tolist(), queries.answer.tolist()))


def test_a_nodes_only_edge_is_neither_held_out_nor_learned_from_by_paths():
    model, edges = ring_with_leaves(300, 300)
    split = make_split(model.agent, edges, None, Run(0))
    ring = {(node, (node - 1) % 300) for node in range(300)}
    assert split.val.size and pairs(split.val) == ring - pairs(split.train)
    assert pairs(split.typical) == ring & pairs(split.train) != pairs(split.train)


@pytest.mark.parametrize(("ring", "featured"), [(300, True), (MIN_HELD_OUT_FROM - 1, False)])
def test_such_edges_stay_if_their_ends_have_features_or_too_few_would_be_left(ring, featured):
    model, edges = ring_with_leaves(ring, 300, featured)
    split = make_split(model.agent, edges, None, Run(0))
    assert pairs(split.typical) == pairs(split.train)
    assert split.train.size + split.val.size == ring + 300


def test_edges_outside_the_graph_stay_since_they_are_not_hidden():
    model, edges = ring_with_leaves(300, 300)
    outside = model.graph.triples(torch.tensor([[300], [301]]), [0])
    train = type(edges)(*map(torch.cat, zip(edges, outside)))
    val = model.graph.triples(torch.tensor([[302], [303]]), [0])
    split = make_split(model.agent, train, val, Run(0))
    assert {pair for pair in pairs(split.typical) if max(pair) >= 300} == {(300, 301)}
    assert pairs(split.val) == {(302, 303)}


def test_no_edge_of_a_tree_that_hangs_from_the_graph_is_learned_from():
    node = torch.arange(400)
    parent = torch.cat([node[:100].roll(1), node[:300]])  # a ring, with chains of three
    data = Data(edge_index=torch.stack([node, parent]), edge_type=0 * node, num_nodes=400)
    model = PoLo(data, 0, head_queries=False)
    val = model.graph.triples(torch.tensor([[0], [50]]), [0])
    split = make_split(model.agent, model.graph.edges([0]), val, Run(0))
    assert sorted(split.typical.source.tolist()) == list(range(100))


@pytest.mark.parametrize(("asked", "kept"), [(250, [400, 400]), (100, [400, 1200])])
def test_relations_that_ample_validation_asks_about_get_half_of_the_queries(
    asked, kept, monkeypatch
):
    monkeypatch.setattr("torch_polo.training.split._MIN_UNASKED", 10)
    node, relation = torch.arange(400).repeat(4), torch.arange(4).repeat_interleave(400)
    index = torch.stack([node, (node + 1 + relation) % 400])
    model = PoLo(Data(edge_index=index, edge_type=relation, num_nodes=400), head_queries=False)
    val = model.graph.triples(torch.stack([node[:asked], (node[:asked] + 9) % 400]), [0])
    split = make_split(model.agent, model.graph.edges([0, 1, 2, 3]), val, Run(0))
    is_asked = split.typical.relation == 0
    assert [int(is_asked.sum()), int((~is_asked).sum())] == kept
    assert split.train.size == 1600
