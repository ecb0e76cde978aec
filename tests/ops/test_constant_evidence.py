import random

import pytest
import torch

from torch_polo.ops import ALL
from torch_polo.ops.constant_evidence import constant_evidence

from .oracle import INVERSE, SMALL_NODES, random_graph, small_graph


def random_rules(seed, count=500):
    rng, keys = random.Random(seed), set()
    while len(keys) < count:
        body = tuple(rng.randrange(5) for _ in range(rng.choice([0, 1, 1, 1, 2, 3])))
        head, constant = rng.randrange(5), rng.randrange(SMALL_NODES)
        for _ in range(rng.choice([1, 4])):
            keys.add((constant, head, body, rng.randrange(-1, SMALL_NODES) if body else -1))
    # Sixteenths are exact in float32, and few enough to tie.
    return [(*key, rng.randrange(16) / 16, rng.randrange(16) / 16) for key in sorted(keys)]


def as_tensors(rules):
    constant, head, body, *rest = zip(*rules)
    body = [b + (-1,) * (3 - len(b)) for b in body]
    return [torch.tensor(field) for field in (head, constant, body, *rest)]


def brute_force(triples, rules, source, relation, candidate, hidden):
    def holds(start, body, end, *answers):
        barred = {(source, relation, y) for y in answers}
        usable, at = triples - barred - {(t, INVERSE[r], s) for s, r, t in barred}, {start}
        for step in body:
            at = {t for s, r, t in usable if s in at and r == step}
        return end in at if end >= 0 else bool(at)

    hidden = hidden if (source, relation, hidden) in triples else None
    offers = [(0, 1)]
    for index, (constant, head, body, end, confidence, held_out) in enumerate(rules):
        starts = {(relation, candidate): source, (INVERSE[relation], source): candidate}
        supporter = {(relation, hidden): source, (INVERSE[relation], source): hidden}
        key = head, constant
        if key in starts and holds(starts[key], body, end, candidate, hidden):
            x = None if hidden is None else supporter.get(key)
            supported = x is not None and holds(x, body, end, hidden)
            offers.append((held_out if supported else confidence, -index))
    value, index = max(offers)
    return value, -index


@pytest.mark.parametrize("seed", range(3))
def test_evidence_equals_brute_force(backend, seed):
    (csr, triples), rules = small_graph(seed), random_rules(seed)
    queries = sorted(triples) + [(s, s % 5, y) for s in range(SMALL_NODES) for y in (-1, 3)]
    source, relation, hidden = torch.tensor(queries).unbind(1)
    candidates = torch.arange(SMALL_NODES).expand(len(queries), -1)
    value, rule = constant_evidence(csr, as_tensors(rules), source, relation, candidates, hidden)
    expected = [
        brute_force(triples, rules, s, r, y, h) for s, r, h in queries for y in range(SMALL_NODES)
    ]
    assert list(zip(value.flatten().tolist(), rule.flatten().tolist())) == expected
    assert 0.2 < (rule >= 0).float().mean() < 1


def test_hiding_all_answers_equals_deleting_them_and_the_support_that_they_gave(backend):
    graph, rules = random_graph(1, hub=False), random_rules(1)
    rules = [(*rule[:5], min(rule[4:])) for rule in rules]
    nodes = torch.arange(SMALL_NODES)[None]
    for s, r in sorted({triple[:2] for triple in graph.triples})[::2]:
        left = []
        for c, head, body, end, confidence, held_out in rules:
            if (c, head) == (s, INVERSE[r]):
                value = 0.0 if held_out < confidence else confidence
            else:
                value = held_out if head == r and c in graph.step(s, r) else confidence
            left.append((c, head, body, end, value, value))
        query = torch.tensor([s]), torch.tensor([r]), nodes
        found = constant_evidence(graph.csr, as_tensors(rules), *query, torch.tensor([ALL]))
        expected = constant_evidence(graph.without((s, r, ALL)).csr, as_tensors(left), *query)
        torch.testing.assert_close(found, expected, rtol=0, atol=0)


@pytest.mark.parametrize("whole", [False, True])
def test_hiding_any_triple_equals_deleting_it_and_the_support_that_it_gave(backend, whole):
    graph, rules = random_graph(1, hub=False), random_rules(1)
    rules = [(*rule[:5], min(rule[4:])) for rule in rules]
    source, relation = torch.cartesian_prod(torch.arange(SMALL_NODES), torch.arange(5)).T
    query = source, relation, torch.arange(SMALL_NODES).expand(len(source), -1)
    for a, r, b in graph.triples[::5]:
        triple = a, r, ALL if whole else b
        rest, left = graph.without(triple), []
        gone = set(graph.triples) - set(rest.triples)
        for c, head, body, end, value, held_out in rules:
            if whole and (c, head) == (a, INVERSE[r]):
                value = 0.0 if held_out < value else value
            for x in [x for x, *edge in gone if edge == [head, c]]:
                at, others = {x}, graph.without((x, head, c))
                for step in body:
                    at = {t for node in at for t in others.step(node, step)}
                value = min(value, held_out) if (end in at if end >= 0 else at) else value
            left.append((c, head, body, end, value, value))
        hidden = torch.tensor([triple] * len(source))
        found = constant_evidence(graph.csr, as_tensors(rules), *query, hidden)
        expected = constant_evidence(rest.csr, as_tensors(left), *query)
        torch.testing.assert_close(found, expected, rtol=0, atol=0)


def test_padding_and_empty_rule_sets_give_no_evidence(backend):
    csr, rules = small_graph(0)[0], as_tensors([(1, 0, (), -1, 0.5, 0.5)])
    query = torch.tensor([0, -1, 0]), torch.tensor([0, 0, -1]), torch.tensor([[1, -1]] * 3)
    value, rule = constant_evidence(csr, rules, *query)
    assert value.tolist() == [[0.5, 0], [0, 0], [0, 0]]
    assert rule.tolist() == [[0, -1], [-1, -1], [-1, -1]]
    assert (constant_evidence(csr, [field[:0] for field in rules], *query)[1] == -1).all()


@pytest.mark.parametrize(
    ("rules", "candidate", "message"),
    [
        ([(1, 0, (0,), 2, 0.5, 0.5), (1, 0, (0,), 1, 0.5, 0.5)], 0, "sorted"),
        ([(9, 0, (0,), 2, 0.5, 0.5)], 0, "constant holds 9"),
        ([(1, 0, (), 2, 0.5, 0.5)], 0, "needs a relation"),
        ([(1, 0, (0,), 2, float("nan"), 0.5)], 0, "confidence"),
        ([(1, 0, (0,), 2, 0.5, 0.5)], 9, "candidates holds 9"),
    ],
)
def test_bad_arguments_are_refused(rules, candidate, message):
    zero = torch.tensor([0])
    with pytest.raises(ValueError, match=message):
        constant_evidence(
            small_graph(0)[0], as_tensors(rules), zero, zero, torch.tensor([[candidate]])
        )


def test_opcheck():
    one = torch.tensor([1])
    args = small_graph(0)[0].tensors(), *as_tensors(random_rules(0)), one, one, one[None]
    args += (torch.tensor([[1, 1, 1]]),)
    assert set(torch.library.opcheck(torch.ops.torch_polo.constant_evidence, args).values()) == {
        "SUCCESS"
    }
