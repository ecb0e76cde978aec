"""`fit` names the relations that give a target away, and mirrors give nothing away."""

import pytest
import torch
from torch_geometric.data import Data, HeteroData
from torch_geometric.transforms import RandomLinkSplit

from torch_polo import PoLo, split_edges
from torch_polo.graph import Graph, leaks

TREATS = ("drug", "treats", "disease")
QUICK = {"max_hops": 2, "embedding": False, "constants": False, "seed": 0}


@pytest.fixture
def data():
    torch.manual_seed(0)
    data, pairs = HeteroData(), torch.randperm(2500)[:200]
    data["drug"].num_nodes = data["disease"].num_nodes = 50
    data[TREATS].edge_index = torch.stack([pairs // 50, pairs % 50])
    return data


def test_one_warning_names_each_relation_and_its_share(data):
    index = data[TREATS].edge_index
    data["disease", "eased_by", "drug"].edge_index = index.flip(0)[:, :180]
    data["drug", "cures", "disease"].edge_index = index[:, :60]
    message = "'eased_by' mirrors 90% of the edges of 'treats'; 'cures' copies 30%"
    with pytest.warns(UserWarning, match=message) as caught:
        PoLo(data, "treats", **QUICK).fit(max_steps=0, progress=False)
    assert len(caught) == 1
    for number in range(5):
        data["drug", f"copy{number}", "disease"].edge_index = index
    with pytest.warns(UserWarning, match="copies 100%.*and 4 more") as caught:
        leaks.warn_about_giveaways(Graph.from_data(data), [0])
    assert len(caught) == 1


@pytest.mark.filterwarnings("error::UserWarning")
def test_chance_overlaps_and_dense_relations_are_not_reported(data):
    data["drug", "anything", "disease"].edge_index = (torch.rand(50, 50) < 0.7).nonzero().t()
    data["drug", "other", "disease"].edge_index = torch.randint(50, (2, 300))
    data["disease", "treats", "drug"].edge_index = data[TREATS].edge_index.flip(0)
    graph = Graph.from_data(data)
    leaks.warn_about_giveaways(graph, [0])
    assert leaks.find_giveaways(graph, [0]) == []


def test_a_large_target_that_mostly_mirrors_itself_is_sampled():
    torch.manual_seed(0)
    index = torch.triu_indices(300, 300, 1)[:, torch.randperm(44850)[:6000]]
    graph = Graph.from_data(Data(edge_index=torch.cat([index, index.flip(0)[:, :4000]], 1)))
    assert leaks.find_giveaways(graph, [0]) == [(0, 1, pytest.approx(0.8, abs=0.04))]


@pytest.mark.parametrize("name", ["treats", "eased_by"])
def test_random_edges_that_are_stored_both_ways_score_near_chance(data, name, recwarn):
    data["disease", name, "drug"].edge_index = data[TREATS].edge_index.flip(0)
    train, val, test = split_edges(data, "treats", test=0.3, seed=0)
    model = PoLo(train, "treats", **QUICK).fit(val=val, max_steps=5, progress=False)
    assert model.evaluate(test, progress=False).mrr < 0.2  # chance is 0.09
    notes = [str(warning.message) for warning in recwarn if "mirrors" in str(warning.message)]
    assert ["taken as the inverse" in note for note in notes] == [True] * (name != "treats")
    heads = model.predict(0, direction="head", progress=False)
    for spelling in ("treats^-1", f"disease__{name}__drug"):
        assert model.predict(0, spelling, progress=False).index.equal(heads.index)


def test_disjoint_supervision_edges_are_known_to_the_model(data):
    train = RandomLinkSplit(disjoint_train_ratio=0.5, edge_types=TREATS)(data)[0]
    model = PoLo(train, **QUICK | {"max_hops": 3}).fit(max_steps=1, progress=False)
    head, tail = train[TREATS].edge_label_index[:, 0].tolist()
    assert model.graph.num_edges == 140
    assert tail not in model.predict(head, k=None, progress=False).index[0].tolist()
    # Its paths may take edges that `edge_index` lacks.
    best = model.predict(head, k=1, progress=False).index[0, 0]
    assert model.explain(head, best).to_pyg(train)["drug"].node_mask[head] == 1
