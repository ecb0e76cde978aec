from collections import Counter

import pytest
import torch

from torch_polo import ops
from torch_polo.ops.mine_metapaths import mine_metapaths

from .oracle import INVERSE, small_graph


def brute_force(triples, edges, max_hops):
    support = Counter()
    for source, relation, target in edges:
        usable = triples - {(source, relation, target), (target, INVERSE[relation], source)}
        states = {(source, ())}
        for _ in range(max_hops):
            states = {(t, (*body, r)) for at, body in states for s, r, t in usable if s == at}
            support.update(body for at, body in states if at == target)
    return support


def mine(csr, edges, max_hops, **options):
    generator = torch.Generator().manual_seed(0)
    body, support = mine_metapaths(
        csr, torch.tensor(edges), max_hops, generator=generator, **options
    )
    assert body.tolist() == sorted(body.tolist())
    return {tuple(r for r in row if r >= 0): n for row, n in zip(body.tolist(), support.tolist())}


@pytest.mark.parametrize(("seed", "max_hops"), [(0, 1), (1, 2), (2, 3), (3, 3), (4, 4)])
def test_support_equals_brute_force(backend, seed, max_hops):
    csr, triples = small_graph(seed, 22)
    edges = sorted(triples)
    assert mine(csr, edges, max_hops) == brute_force(triples, edges, max_hops) != {}


def test_an_edge_is_not_its_own_evidence(backend):
    csr = ops.build_csr(torch.tensor([[0], [1]]), torch.tensor([0]), 2, torch.tensor([1, 0]))
    assert mine(csr, [(0, 0, 1)], 3) == {}


def test_min_support_drops_rare_metapaths(backend):
    csr, triples = small_graph(0)
    every = brute_force(triples, sorted(triples), 2)
    assert mine(csr, sorted(triples), 2, min_support=5) == {
        b: n for b, n in every.items() if n >= 5
    }


def test_a_small_budget_gives_the_same_lower_bounds_on_any_back_end_and_threads():
    (csr, triples), threads = small_graph(1), torch.get_num_threads()
    edges = sorted(triples)
    with ops.use_backend("torch"):
        thinned = mine(csr, edges, 4, budget=25)
    try:
        for count in (1, 2):
            torch.set_num_threads(count)
            assert mine(csr, edges, 4, budget=25) == thinned
    finally:
        torch.set_num_threads(threads)
    full = mine(csr, edges, 4)
    assert all(n <= full[body] for body, n in thinned.items())
    assert 0 < sum(thinned.values()) < sum(full.values())


def test_too_many_metapaths_are_an_error(backend):
    csr, triples = small_graph(0)
    with pytest.raises(ValueError, match="more than 10 metapaths.*lower max_hops"):
        mine(csr, sorted(triples), 3, limit=10)


def test_no_edges_give_no_metapaths(backend):
    body, support = mine_metapaths(small_graph(0)[0], torch.empty(0, 3, dtype=torch.long))
    assert (body.shape, support.shape) == ((0, 3), (0,))


@pytest.mark.parametrize(
    ("edge", "max_hops", "message"),
    [
        ((0, 0, 9), 2, "edges holds 9"),
        ((0, -1, 1), 2, "edges holds -1"),
        ((0, 0, 1), 9, "max_hops"),
    ],
)
def test_bad_arguments_are_refused(edge, max_hops, message):
    with pytest.raises(ValueError, match=message):
        mine(small_graph(0)[0], [edge], max_hops)


def test_opcheck():
    args = small_graph(0)[0].tensors(), torch.tensor([[0, 0, 1]]), 2, 1, 100, 100, 3
    assert set(torch.library.opcheck(torch.ops.torch_polo.mine_metapaths, args).values()) == {
        "SUCCESS"
    }
