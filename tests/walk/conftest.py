"""A small random graph, and an enumeration of its paths that uses no search operator."""

import random
from collections import defaultdict

import pytest
import torch
from torch_geometric.data import Data

from torch_polo import PoLo
from torch_polo.nn.queries import Queries

NODES, STAY = 7, 6
INVERSE = [3, 4, 2, 0, 1]  # relation 2 is symmetric


class World:
    """An untrained agent on a weighted graph with self-loops, whose last node is isolated."""

    def __init__(self, preset, rules=None, **options):
        draw = random.Random(0)
        every = [(h, r, t) for h in range(NODES - 1) for r in range(3) for t in range(NODES - 1)]
        chosen = draw.sample([(h, r, t) for h, r, t in every if r < 2 or h <= t], 14)
        self.weights = {edge: draw.uniform(0.5, 2) for edge in sorted({(0, 0, 1), *chosen})}
        head, relation, tail = torch.tensor(list(self.weights)).T
        data = Data(
            edge_index=torch.stack([head, tail]),
            edge_type=relation,
            edge_weight=torch.tensor(list(self.weights.values())),
            relation_names=["a", "b", "c"],
            num_nodes=NODES,
        )
        self.joint = preset != "default"
        options = {"max_hops": 3, "hidden_channels": 8, "lstm_channels": 8, **options}
        self.agent = PoLo(data, rules=rules, symmetric="c", preset=preset, seed=0, **options).agent
        generator = torch.Generator().manual_seed(0)
        with torch.no_grad():  # far from uniform, whatever the initialisation is
            for parameter in self.agent.policy.parameters():
                parameter.normal_(std=0.3, generator=generator)

    def ask(self, *triples):
        return Queries(*torch.tensor(triples).T.contiguous())

    def steps(self, hidden):
        """node -> relation -> neighbour -> weight, without one edge."""
        found = defaultdict(lambda: defaultdict(dict))
        for (h, r, t), weight in self.weights.items():
            if hidden not in ((h, r, t), (t, INVERSE[r], h)):
                found[h][r][t] = found[t][INVERSE[r]][h] = weight
        return found

    def walks(self, query):
        """Every whole walk of a query, as {(relations, nodes): probability}."""
        policy, steps, found = self.agent.policy, self.steps(query), {}

        def actions(frontier):
            states, node = policy.states(frontier), int(frontier.node)
            u, v = states.query[0].split([states.rel_emb.size(1), states.node_emb.size(1)])
            score = states.node_emb @ v
            if states.bias is not None:
                score = score.index_add(0, torch.tensor(query[::2]), states.bias[0])
            segments = {**steps[node], STAY: {node: 1.0}}
            inner = {
                r: score[list(to)].exp() * torch.tensor(list(to.values()))
                for r, to in segments.items()
            }
            outer = {
                r: (states.rel_emb[r] @ u).exp() * (inner[r].sum() if self.joint else 1)
                for r in segments
            }
            total = sum(outer.values())
            for r, to in segments.items():
                for neighbour, chance in zip(to, outer[r] / total * inner[r] / inner[r].sum()):
                    yield r, neighbour, chance

        def extend(frontier, relations, nodes, mass):
            for r, node, chance in actions(frontier):
                walk = (*relations, r), (*nodes, node)
                if len(walk[0]) == self.agent.hops or (r == STAY and not self.joint):
                    found[walk] = mass * chance
                else:
                    after = policy.advance(frontier, *torch.tensor([[0], [r], [node]]))
                    extend(after, *walk, mass * chance)

        extend(policy.start(self.agent.graph.csr, self.ask(query)), (), (), 1.0)
        return found

    def end_mass(self, query):
        """The probability of ending at each node after at least one step."""
        mass = [torch.zeros(()) for _ in range(NODES)]
        for (relations, nodes), chance in self.walks(query).items():
            if set(relations) != {STAY}:
                mass[nodes[-1]] = mass[nodes[-1]] + chance
        return torch.stack(mass)


@pytest.fixture(scope="session")
def world():
    return World
