"""A query that hides its edge must see exactly the graph without that edge."""

import random

import pytest
import torch
from torch_geometric.data import Data

from torch_polo import PoLo, Rule
from torch_polo.evidence.gather import Shortlist, gather_evidence
from torch_polo.nn.queries import Queries
from torch_polo.ops import ALL

NODES, INVERSE = 12, [3, 4, 2, 0, 1]
DRAWN = random.Random(0).sample(
    [(h, r, t) for h in range(NODES - 1) for r in range(3) for t in range(h + 1, NODES - 1)], 45
)
# Self-loops, a pair with three edges, and the only edge of the last node.
SPECIAL = [(0, 0, 0), (1, 2, 1), (2, 0, 3), (3, 0, 2), (2, 2, 3), (4, 1, NODES - 1)]
EDGES = sorted({*DRAWN, *SPECIAL, (5, 0, 5), (5, 2, 5)})
RULES = [
    Rule("a", ["b", "a"], 0.5),
    Rule("c", ["a", "a^-1", "c"], 0.4),
    Rule("a", ["a"], 0.3, head_constant="n3"),
    Rule("a", ["c"], 0.6, head_constant="n2", body_constant="n2"),
]
# These were trained on the edges, so the fit never asks them about queries that hide many.
LEARNED = "embedding", "features"
WIDE = {"max_hops": 3, "hidden_channels": 8, "lstm_channels": 8, "beam_width": 20_000}
MODES = {
    "default": {"embedding": True, "embedding_channels": 4},
    "projected profiles": {"hidden_channels": 4, "embedding": False},
    "paper": {"preset": "paper"},
    "inductive paper": {"preset": "paper", "inductive": True},
}


def graph_of(edges):
    head, relation, tail = torch.tensor(edges).T
    return Data(
        edge_index=torch.stack([head, tail]),
        edge_type=relation,
        edge_weight=1 + (head + 2 * tail) % 3 / 2,
        x=torch.arange(NODES).float().sin()[:, None],
        node_id=[f"n{i}" for i in range(NODES)],
        relation_names=["a", "b", "c"],
        symmetric=["c"],
    )


@pytest.fixture(scope="module", params=MODES)
def model(request):
    options = WIDE | MODES[request.param]
    narrow = PoLo(graph_of(EDGES), rules=RULES, seed=0, **options | {"beam_width": 32})
    wide = PoLo(graph_of(EDGES), rules=RULES, seed=0, **options)
    wide.load_state_dict(narrow.fit(max_steps=3, progress=False).state_dict())
    return wide


# In so small a graph the relations overlap, and the paper's method has no use for two of the rules.
@pytest.mark.filterwarnings(
    "error::UserWarning",
    "ignore:'a' copies 50% of the edges of 'c'",
    "ignore:preset='paper' does not use rules with constants",
)
@pytest.mark.parametrize("edge", [*SPECIAL, *DRAWN[:2]])
def test_hiding_an_edge_equals_removing_it(model, edge):
    without = model.with_graph(graph_of([other for other in EDGES if other != edge]))
    head, relation, tail = edge
    for direction in "tail", "head":
        hidden = model.explain(head, tail, relation, k=1, direction=direction, hide_edge=True)
        absent = without.explain(head, tail, relation, k=1, direction=direction)
        assert (hidden.known, absent.known) == (True, False)
        assert hidden.score == pytest.approx(absent.score, abs=1e-3)
        assert hidden.shares == pytest.approx(absent.shares, abs=1e-3)
    if model.options.joint:
        return
    wanted = Shortlist(0, torch.arange(NODES)[None], exclude_known=False)
    for source, asked, answer in edge, (tail, INVERSE[relation], head):
        query = Queries(*torch.tensor([[source], [asked], [answer]]))
        for pruned in False, True:
            assert_same_evidence(model, without, query, wanted, pruned)


# The paper's method never hides more than one edge.
@pytest.mark.parametrize("model", ["default", "projected profiles"], indirect=True)
@pytest.mark.parametrize("start", [(0, 0), (2, 0), (2, 2), (5, 2), (3, 3), (8, 4), (NODES - 1, 4)])
def test_hiding_all_of_a_nodes_edges_of_a_relation_equals_removing_them(model, start):
    gone = [(h, r, t) for h, r, t in EDGES if start in ((h, r), (t, INVERSE[r]))]
    without = model.with_graph(graph_of([edge for edge in EDGES if edge not in gone]))
    node, relation = start
    other = next(t if (h, r) == start else h for h, r, t in gone)
    wanted = Shortlist(0, torch.arange(NODES)[None], exclude_known=False)
    for triple in (node, relation, other), (other, INVERSE[relation], node):  # bare source; answer
        query = Queries(*torch.tensor(triple)[:, None], torch.tensor([[node, relation, ALL]]))
        assert_same_evidence(model, without, query, wanted, pruned=False, skip=LEARNED)


def assert_same_evidence(model, without, query, wanted, pruned, skip=()):
    def evidence(agent):
        kinds = [k for k in agent.ranker.kinds if k.name not in skip]
        found = gather_evidence(agent, kinds, query, wanted, pruned)
        batch = found.batch
        marks = batch.candidates, batch.has_path, batch.has_rule
        return marks, found.values, agent.ranker.features(found)  # values name a kind that fails

    torch.testing.assert_close(evidence(model.agent), evidence(without.agent), atol=1e-3, rtol=0)
