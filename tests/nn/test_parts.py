import pytest
import torch
from torch_geometric.data import Data
from torch_geometric.nn import ComplEx

from torch_polo import PoLo
from torch_polo.evidence.embedding import Embedding
from torch_polo.graph import Graph
from torch_polo.nn.complex import multiply
from torch_polo.nn.node_vectors import _NARROW, NodeProfiles
from torch_polo.nn.queries import Queries


@pytest.fixture
def data():
    edge_index = torch.tensor([[0, 0, 0, 1, 2], [1, 2, 3, 2, 3]])
    return Data(edge_index=edge_index, edge_type=torch.tensor([0, 0, 1, 1, 0]), num_nodes=5)


@pytest.fixture
def embedding(data):
    embedding, generator = Embedding(Graph.from_data(data), 4), torch.Generator().manual_seed(0)
    for parameter in embedding.requires_grad_(False).parameters():
        parameter.normal_(generator=generator)
    return embedding


@pytest.fixture
def pyg(embedding):
    model = ComplEx(5, 4, 4).requires_grad_(False)
    model.load_state_dict(embedding.model.state_dict())
    return model


def test_the_embedding_scores_as_pygs_complex(embedding, pyg):
    head, relation, tail = torch.cartesian_prod(*map(torch.arange, (5, 4, 5))).T
    vector = multiply(embedding.model.nodes(head), embedding.model.relations(relation))
    score = (vector * embedding.model.nodes(tail)).sum(1)
    torch.testing.assert_close(score, pyg(head, relation, tail))


@pytest.mark.parametrize(("own", "new"), [(-1, [0, 3, 4]), (2, [0, 2, 3, 4])])
def test_the_embedding_searches_among_new_answers(data, embedding, pyg, own, new):
    zero, new = torch.tensor([0]), torch.tensor(new)
    query = Queries(zero, zero, torch.tensor([own]))
    _, best, log_total = embedding.search(Graph.from_data(data), query, 5)
    exact = pyg(0 * new, 0 * new, new)
    assert best[0].tolist() == new[exact.argsort(descending=True)].tolist() + [-1] * (5 - len(new))
    torch.testing.assert_close(log_total[0], exact.logsumexp(0))


def test_a_profile_holds_the_log_degrees(data):
    graph = Graph.from_data(data)
    profiles = NodeProfiles(graph, 16)
    profiles.adapt(graph)
    profiles.attach(graph)
    degrees = [[3, 2, 1, 0, 0], [2, 0, 1, 1, 0], [3, 1, 0, 1, 1], [2, 0, 0, 1, 1], [0] * 5]
    torch.testing.assert_close(profiles.table()[:, :5], torch.tensor(degrees).log1p())


def many_relations(features=0, first=0):
    """A graph with more relations than a narrow profile has entries, less its `first` edges."""
    generator = torch.Generator().manual_seed(0)
    index = torch.randint(100, (2, 900), generator=generator)
    kind = torch.arange(900) % _NARROW
    data = Data(edge_index=index[:, first:], edge_type=kind[first:], num_nodes=100)
    if features:
        data.x = torch.randn(100, features, generator=generator)
    return data


def profiles_of(graph, narrow, state=None):
    profiles = NodeProfiles(graph, 2 * _NARROW, narrow)
    profiles.adapt(graph) if state is None else profiles.load_state_dict(state)
    profiles.attach(graph)
    return profiles


@pytest.mark.parametrize("features", [0, 3])
def test_a_narrow_profile_is_the_wide_one_without_its_zeros(features):
    graph = Graph.from_data(many_relations(features))
    narrow = profiles_of(graph, True)
    wide, width = profiles_of(graph, False, narrow.state_dict()).table(), narrow.table().size(1)
    assert width == (2 * _NARROW if features else _NARROW)
    assert wide.any(0).sum() == _NARROW + features and not wide[:, width:].any()
    torch.testing.assert_close(narrow.table(), wide[:, :width])


def test_a_stored_wide_projection_keeps_its_width():
    graph = Graph.from_data(many_relations())
    wide = profiles_of(graph, False)
    assert wide.table().any(0).all()
    torch.testing.assert_close(profiles_of(graph, True, wide.state_dict()).table(), wide.table())


@pytest.mark.parametrize("features", [0, 3])
def test_hiding_an_edge_moves_narrow_profiles_as_removing_it_does(features):
    data = many_relations(features)
    graph, ends = Graph.from_data(data), data.edge_index[:, 0]
    profiles, hidden = profiles_of(graph, True), torch.tensor([[ends[0], 0, ends[1]]])
    without = Graph.from_data(many_relations(features, first=1))
    expected, shift = (
        profiles_of(without, True, profiles.state_dict()),
        profiles.shift(graph.csr, hidden),
    )
    assert shift.any()
    torch.testing.assert_close(profiles.lookup(ends) + shift[0], expected.lookup(ends))
    torch.testing.assert_close(next(profiles.tables(graph.csr, hidden)), expected.table())


def test_the_walker_scores_the_same_with_narrow_vectors_as_with_their_zeros():
    model = PoLo(many_relations(), 0, max_hops=2, hidden_channels=2 * _NARROW, seed=0)
    nodes, results = model.agent.policy.nodes, []
    queries = Queries(*model.graph.edges([0])).select(slice(8))
    for nodes.narrow, width in (True, _NARROW), (False, 2 * _NARROW):
        nodes.attach(model.graph)
        assert nodes.table().size(1) == width
        loss, _ = model.agent.loss(queries, torch.Generator().manual_seed(0))
        weights = list(model.agent.policy.parameters())
        results.append((loss, torch.autograd.grad(loss, weights, materialize_grads=True)))
    torch.testing.assert_close(*results, atol=1e-4, rtol=1e-4)


def test_the_papers_policy_is_an_lstm_and_two_layers(data):
    agent = PoLo(data, preset="paper", hidden_channels=4, lstm_channels=6, seed=0).agent
    policy, path = agent.policy, [(0, 2), (3, 1)]
    frontier = policy.start(agent.graph.csr, Queries(*torch.tensor([[0], [1], [-1]])))
    inputs, memory = [torch.zeros(8)], [None] * len(policy.lstm)
    for relation, node in path:
        frontier = policy.advance(frontier, *torch.tensor([[0], [relation], [node]]))
        inputs.append(torch.cat([policy.rel_emb[relation], policy.nodes.weight[node]]))
    for value in inputs:
        for layer, cell in enumerate(policy.lstm):
            memory[layer] = cell(value, memory[layer])
            value = memory[layer][0]
    layer = policy.from_memory(value) + policy.from_node(policy.nodes.weight[1])
    exact = policy.output((layer + policy.from_query(policy.query_emb[1])).relu())
    torch.testing.assert_close(policy.states(frontier).query[0], exact)
