import pytest
import torch
from torch_geometric.data import Data
from torch_geometric.nn import ComplEx

from torch_polo import PoLo
from torch_polo.evidence.embedding import Embedding
from torch_polo.graph import Graph
from torch_polo.nn.complex import multiply
from torch_polo.nn.node_vectors import NodeProfiles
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
