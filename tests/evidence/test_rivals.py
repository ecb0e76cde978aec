import pytest
import torch

from torch_polo.evidence.base import Evidence
from torch_polo.evidence.batch import Batch
from torch_polo.evidence.rivals import sample_rivals
from torch_polo.nn.queries import Queries


class ByNumber(Evidence):
    """A search that ranks node 0 first, then node 1, and so on."""

    name, columns, is_search = "by_number", ("score",), True

    def compute(self, batch):
        return -batch.candidates[..., None].float()


def sample(lengths, answers):
    """Samples of shuffled lists of the nodes under `lengths`, and what each place stands for."""
    generator = torch.Generator().manual_seed(0)
    node = torch.stack([torch.randperm(max(lengths), generator=generator) for _ in lengths])
    node[node >= torch.tensor(lengths)[:, None]] = -1
    zeros = torch.zeros(len(node), dtype=torch.long)
    queries = Queries(zeros, zeros, torch.tensor(answers))
    batch, times = sample_rivals(Batch(None, queries, queries.triples(), node), [ByNumber()])
    assert batch.has_path.shape == batch.candidates.shape == (len(node), len(times))
    return batch.candidates, times


@pytest.mark.parametrize("length", [1, 2, 13, 57, 200])
def test_the_answer_is_kept_however_low_it_ranks_and_counts_once(length):
    node, times = sample([length] * length, range(length))
    is_answer = node == torch.arange(length)[:, None]
    assert ((is_answer * times).sum(1) == 1).all()
    assert all(len(set(row)) == len(row) for row in node.tolist())


@pytest.mark.parametrize("answer", [0, -1, 1000], ids=["listed", "unknown", "not listed"])
def test_the_weights_add_up_to_about_each_lists_length(answer):
    lengths = range(1, 300)
    node, times = sample(lengths, [answer] * len(lengths))
    assert len(times) < max(lengths) / 2 and (node[:, 0] == 0).all()
    for length, row in zip(lengths, node):
        kept = int((row >= 0).sum())
        assert (row[:kept] >= 0).all()  # padding takes no rival's place
        assert abs(times[:kept].sum() - length) <= times[: kept + 1].max() / 2


def test_the_weighted_sample_estimates_a_softmaxs_denominator():
    (node,), times = sample([256], [0])
    assert (times * 0.95**node).sum() == pytest.approx(sum(0.95**i for i in range(256)), rel=0.05)
