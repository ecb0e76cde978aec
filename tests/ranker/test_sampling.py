"""The samples of queries and rivals that a fit works on."""

import pytest
import torch

from torch_polo.nn.queries import Queries
from torch_polo.ranker import examples
from torch_polo.ranker.examples import Examples, _in_runs, collect, thin
from torch_polo.ranker.ranker import Features
from torch_polo.training.run import Run


def test_a_list_of_runs_that_is_cut_short_holds_every_relation():
    place = torch.arange(4000)
    runs = _in_runs(Queries(place, place % 4, place))
    assert torch.equal(runs.source.sort().values, place)
    assert runs.relation[:1000].bincount(minlength=4).min() > 120
    assert (runs.relation.diff() != 0).sum() < 200


def test_a_set_that_fills_its_memory_leaves_the_next_one_its_own(monkeypatch):
    def work(batch):
        return Examples(Features(*[batch.source] * 5), *[batch.source] * 5, batch.size)

    monkeypatch.setattr(examples, "_MAX_BYTES", 60)  # a batch takes 40
    batches = [Queries(*[torch.tensor([i])] * 3) for i in range(9)]
    sets, run = [batches[:4], [], batches[4:5], batches[5:]], Run(0, progress=False)
    found = collect(work, sets, torch.device("cpu"), run, run.allowance(1))
    assert [int(part.sizes) for part in found] == [0, 1, 4, 5, 6]


def test_thinned_rivals_keep_the_softmax_total_and_their_own_evidence():
    queries, width = 20, 300
    score = 2 * torch.randn(queries * width, generator=torch.Generator().manual_seed(0))
    slot = torch.arange(len(score), dtype=torch.int32)
    features = Features(0 * slot.long(), score[:, None], slot, 0 * slot, score.repeat(2, 1).T)
    sizes, answer, has_rule = torch.full((queries,), width), slot % width == 7, slot % 100 == 3
    part = thin(Examples(features, sizes, sizes, answer, score * 0 + 1, has_rule, queries), score)

    assert len(part.answer) == part.sizes.sum() < len(score) / 3
    assert (part.answer.sum(), part.has_rule.sum()) == (answer.sum(), has_rule.sum())
    kept = part.features.dense[:, 0]
    assert torch.equal(part.features.value[:, 0], kept[part.features.slot])
    total = torch.zeros(queries).index_add(0, part.query, part.times * kept.exp())
    assert total.tolist() == pytest.approx(score.view(queries, -1).exp().sum(1).tolist(), rel=0.15)
    assert part.times.sum() == pytest.approx(len(score), rel=0.1)
