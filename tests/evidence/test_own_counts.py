"""A user's own counts, on a graph whose target edges follow from the nodes' numbers alone."""

import pytest
import torch
from torch_geometric.data import Data

from torch_polo import PoLo
from torch_polo.evidence import CountEvidence, Counts

NODES = 200
LIKED = torch.randperm(NODES, generator=torch.Generator().manual_seed(0))
TRAIN, VAL, TEST = torch.stack([torch.arange(NODES), LIKED]).split([100, 80, 20], dim=1)
HEAD, TAIL = TEST[:, 0].tolist()


class Tally(CountEvidence):
    """Counts one for each true pair, and then passes the counts through ``change``."""

    name, width = "tally", 1
    has_seen_training_edges = False

    def __init__(self, change=lambda counts: counts):
        super().__init__()
        self.change = change

    def in_use(self, pruned):
        return torch.full((2, 1), not pruned)

    def compute(self, batch):
        head, _, tail = batch.triples()
        slot = ((LIKED[head] == tail) & (batch.candidates >= 0)).flatten().nonzero()[:, 0]
        row = batch.agent.row(batch.relation)[slot // head.size(1)]
        return self.change(Counts(slot, row, torch.ones(len(slot), 2)))


def fit(kind):
    """Every node has an edge to the first, so a path joins each pair and says nothing."""
    star = torch.stack([torch.arange(NODES), torch.zeros_like(LIKED)])
    edge_type = (torch.arange(TRAIN.size(1) + NODES) >= TRAIN.size(1)).long()
    data = Data(edge_index=torch.cat([TRAIN, star], dim=1), edge_type=edge_type, num_nodes=NODES)
    model = PoLo(data, 0, evidence=[kind], max_hops=2, hidden_channels=8, lstm_channels=8, seed=0)
    return model.fit(val=VAL, max_steps=1, progress=False)


def with_values(change):
    return lambda counts: counts._replace(value=change(counts.value))


def twice(counts):
    return Counts(*(torch.cat([part, part]) for part in counts))


@pytest.mark.parametrize("change", [with_values(torch.Tensor.double), twice])
def test_good_counts_get_weight_and_their_shares_add_up(change):
    model = fit(Tally(change))
    assert model.evaluate(TEST).mrr > 0.9
    explanation = model.explain(HEAD, TAIL)
    assert sum(explanation.shares.values()) == pytest.approx(explanation.score, abs=1e-4)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        (tuple, TypeError, "must compute Counts, not tuple"),
        (with_values(lambda value: value[:, 0]), ValueError, r"must .* \[entries, 2\]"),
        (with_values(lambda value: value * torch.nan), ValueError, ".* NaN"),
        (with_values(lambda value: value * torch.inf), ValueError, ".* infinite"),
        (with_values(torch.neg), ValueError, ".* negative"),
    ],
)
def test_malformed_counts_are_refused_by_name(change, error, words):
    with pytest.raises(error, match=f"'tally' {words}"):
        fit(Tally(change))


def test_counts_that_have_seen_the_training_edges_are_weighed_on_validation_queries():
    kind = Tally()
    kind.has_seen_training_edges = True
    assert fit(kind).explain(HEAD, TAIL).shares["tally"] > 0.5
