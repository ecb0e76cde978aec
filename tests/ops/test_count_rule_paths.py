import itertools

import pytest
import torch

from torch_polo import ops
from torch_polo.ops.count_rule_paths import count_rule_paths

from .oracle import INVERSE, SMALL_NODES, small_graph

BODIES = [b for n in (1, 2, 3) for b in itertools.product(range(5), repeat=n)][::7]
BODY = torch.tensor([b + (-1,) * (3 - len(b)) for b in BODIES])
HEAD = torch.arange(len(BODIES)) % 5


def brute_force(triples, head, body, walks):
    paths = [([node], 1.0) for node in range(SMALL_NODES)]
    for step in body:
        onward = [[t for s, r, t in triples if (s, r) == (n, step)] for n in range(SMALL_NODES)]
        paths = [
            ([*path, to], weight / len(onward[path[-1]]) if walks else weight)
            for path, weight in paths
            for to in onward[path[-1]]
        ]
    linked = [(p, w) for p, w in paths if (p[0], head, p[-1]) in triples]
    independent = [
        (p, w)
        for p, w in linked
        if not {(p[0], head, p[-1]), (p[-1], INVERSE[head], p[0])} & set(zip(p, body, p[1:]))
    ]
    return [sum(w for _, w in group) for group in (paths, linked, independent)]


def sampled(csr, samples, walks=False, rows=slice(None)):
    generator = torch.Generator().manual_seed(1)
    return torch.stack(
        count_rule_paths(
            csr, HEAD[rows], BODY[rows], samples=samples, walks=walks, generator=generator
        )
    )


@pytest.mark.parametrize("walks", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_exact_counts_equal_brute_force(backend, seed, walks):
    csr, triples = small_graph(seed)
    expected = [brute_force(triples, h, b, walks) for h, b in zip(HEAD.tolist(), BODIES)]
    counts = torch.stack(count_rule_paths(csr, HEAD, BODY, walks=walks), 1)
    torch.testing.assert_close(counts, torch.tensor(expected, dtype=torch.float64))
    assert (counts[:, 2] < counts[:, 1]).any()


def test_without_separate_independent_repeats_linked(backend):
    counts = count_rule_paths(small_graph(0)[0], HEAD, BODY, separate=False)
    assert torch.equal(counts.linked, counts.independent)


@pytest.mark.parametrize("walks", [False, True])
def test_samples_estimate_the_exact_counts(walks):
    csr, _ = small_graph(0)
    exact = torch.stack(count_rule_paths(csr, HEAD, BODY, walks=walks))
    # Four standard errors of a share estimated from 40,000 draws are at most 0.01.
    assert ((sampled(csr, 40_000, walks) - exact).abs() <= 0.01 * exact[0]).all()


@pytest.mark.parametrize("walks", [False, True])
def test_both_back_ends_draw_the_same_paths(walks):
    csr, _ = small_graph(1)
    with ops.use_backend("torch"):
        expected = sampled(csr, 200, walks)
    torch.testing.assert_close(sampled(csr, 200, walks), expected)


def test_samples_depend_on_neither_threads_nor_other_rules():
    csr, threads = small_graph(2)[0], torch.get_num_threads()
    try:
        torch.set_num_threads(1)
        alone = sampled(csr, 100)
        torch.set_num_threads(2)
        assert torch.equal(sampled(csr, 100), alone)
    finally:
        torch.set_num_threads(threads)
    assert torch.equal(sampled(csr, 100, rows=slice(5, 9)), alone[:, 5:9])


@pytest.mark.parametrize("samples", [None, 10])
def test_empty_relations_and_no_rules_count_nothing(backend, samples):
    csr, _ = small_graph(0)
    head, body = torch.tensor([5, 0]), torch.tensor([[0], [5]])
    counts = count_rule_paths(csr, head, body, samples=samples)
    assert counts.linked.tolist() == [0, 0]
    assert counts.total[1] == 0
    assert count_rule_paths(csr, head[:0], body[:0], samples=samples).total.shape == (0,)


@pytest.mark.parametrize(
    ("head", "body", "message"),
    [
        ([6], [[0]], "head holds 6"),
        ([0], [[6]], "body holds 6"),
        ([0], [[-1]], "empty metapath"),
        ([0], [[]], "empty metapath"),
        ([0], [[-1, 0]], "padding"),
        ([0, 1], [[0]], "body must have shape"),
    ],
)
def test_bad_rules_are_refused(head, body, message):
    with pytest.raises(ValueError, match=message):
        count_rule_paths(small_graph(0)[0], torch.tensor(head), torch.tensor(body).long())


def test_opcheck():
    args = small_graph(0)[0].tensors(), HEAD, BODY, False, True, 10, 3
    assert set(torch.library.opcheck(torch.ops.torch_polo.count_rule_paths, args).values()) == {
        "SUCCESS"
    }
