import pytest
import torch

from torch_polo.datasets import ToyDrugs
from torch_polo.graph import Graph

TREATS = ("Compound", "treats", "Disease")


def matrix(data, key):
    dense = torch.zeros(data[key[0]].num_nodes, data[key[2]].num_nodes)
    dense[tuple(data[key].edge_index)] = 1
    return dense


def test_the_seed_alone_decides_the_graph(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    state = torch.get_rng_state()
    first, again, other = (matrix(ToyDrugs(seed)[0], TREATS) for seed in (0, 0, 1))
    assert first.equal(again) and not first.equal(other)
    assert state.equal(torch.get_rng_state()) and not list(tmp_path.iterdir())


def test_the_graph_holds_only_the_training_edges():
    dataset = ToyDrugs()
    train, val, test = (matrix(e, TREATS) for e in (dataset.train, dataset.val, dataset.test))
    assert matrix(dataset[0], TREATS).equal(train)
    assert (train + val + test).max() == 1 and val.sum() == test.sum() > 30
    graph = Graph.from_data(dataset[0])
    assert graph.num_nodes == len(set(graph.node_names(torch.arange(362)))) == 362
    assert graph.schema.relation(dataset.target) == graph.schema.relation("CtD")


@pytest.mark.parametrize("seed", range(3))
def test_the_planted_rules_single_out_the_test_edges(seed):
    dataset = ToyDrugs(seed)
    m = {key[1]: matrix(dataset[0], key) for key in dataset[0].edge_types}
    paths = [
        m["binds"] @ m["associates"].T,
        m["includes"].T @ m["includes"] @ m["treats"],
        (m["resembles"] + m["resembles"].T) @ m["treats"],
    ]
    implied = sum(paths) > 0
    assert implied[matrix(dataset.test, TREATS) > 0].float().mean() > 0.8
    assert implied.float().mean() < 0.2
    expected = [float((count * m["treats"]).sum() / count.sum()) for count in paths]
    assert [rule.confidence for rule in dataset.rules] == pytest.approx(expected, abs=1e-3)
