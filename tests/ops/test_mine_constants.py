import pytest
import torch

from torch_polo.ops.mine_constants import mine_constants

from .oracle import INVERSE, SMALL_NODES, small_graph

HEAD, CONSTANT = torch.cartesian_prod(torch.arange(6), torch.arange(SMALL_NODES)).unbind(1)


def brute_force(triples, head, constant, min_support, min_score, limit):
    found = []
    for relation in range(6):
        for end in range(-1, SMALL_NODES):
            body = {
                x
                for x, r, to in triples
                if r == relation
                and end in (to, -1)
                and (x, r, to) not in ((x, head, constant), (constant, INVERSE[head], x))
            }
            support = sum((x, head, constant) in triples for x in body)
            score = support / (len(body) + 5)
            if support >= min_support and score >= min_score:
                found.append((-score, relation, end, support, len(body)))
    return [row[1:] for row in sorted(found)[:limit]]


@pytest.mark.parametrize(
    ("seed", "min_support", "min_score", "limit"), [(0, 1, 0, 100), (1, 2, 0, 3), (2, 1, 0.2, 100)]
)
def test_rules_equal_brute_force(backend, seed, min_support, min_score, limit):
    csr, triples = small_graph(seed, 50)
    expected = [
        (query, *row)
        for query, pair in enumerate(zip(HEAD.tolist(), CONSTANT.tolist()))
        for row in brute_force(triples, *pair, min_support, min_score, limit)
    ]
    found = mine_constants(
        csr, HEAD, CONSTANT, min_support=min_support, min_score=min_score, limit=limit
    )
    assert list(zip(*(field.tolist() for field in found))) == expected != []


def test_each_query_may_have_its_own_limit(backend):
    csr, limit = small_graph(0, 50)[0], CONSTANT % 3
    every = mine_constants(csr, HEAD, CONSTANT).query.bincount(minlength=len(HEAD))
    kept = mine_constants(csr, HEAD, CONSTANT, limit=limit).query.bincount(minlength=len(HEAD))
    assert torch.equal(kept, every.minimum(limit))


def test_no_queries_give_no_rules(backend):
    assert mine_constants(small_graph(0)[0], HEAD[:0], CONSTANT[:0]).query.shape == (0,)


def test_bad_arguments_are_refused():
    csr, _ = small_graph(0)
    with pytest.raises(ValueError, match="constant holds 9"):
        mine_constants(csr, HEAD, CONSTANT + 1)
    with pytest.raises(ValueError, match="limit"):
        mine_constants(csr, HEAD, CONSTANT, limit=-1)
    with pytest.raises(ValueError, match="unseen"):
        mine_constants(csr, HEAD, CONSTANT, unseen=float("nan"))


def test_opcheck():
    args = small_graph(0)[0].tensors(), HEAD, CONSTANT, 1, 0.0, 5.0, HEAD
    assert set(torch.library.opcheck(torch.ops.torch_polo.mine_constants, args).values()) == {
        "SUCCESS"
    }
