"""The written-out gradient, against autograd on the formula in torch's complex numbers."""

import pytest
import torch
from torch.nn.functional import cross_entropy

from torch_polo.nn.complex_loss import Task, complex_loss
from torch_polo.ops.backends import kernels
from torch_polo.ops.complex_gradient import complex_gradient

QUERIES, RIVALS, RELATIONS, CHANNELS = 7, 5, 3, 4


def plain_loss(vectors, task):
    s, r, a, rivals, relations = (torch.complex(*v.chunk(2, dim=1)) for v in vectors)
    own = (s * r * a.conj()).real.sum(1, keepdim=True)
    logits = ((s * r) @ rivals.conj().T).real - task.log_chance
    logits = logits.masked_fill(task.repeat[:, None] == torch.arange(len(rivals)), -torch.inf)
    ranking = -torch.cat([own, logits], dim=1).log_softmax(1)[:, 0].mean()
    by_relation = ((s * a.conj()) @ relations.T).real[: len(task.label)]
    n3 = sum(v.abs().pow(3).sum(1).mean() for v in (s, r, a))
    prediction = cross_entropy(by_relation, task.label)
    return ranking + task.relation_weight * prediction + task.n3_weight * n3


@pytest.mark.parametrize("spread", [0.0, 0.5, 4.0])
@pytest.mark.parametrize("labelled", [3, QUERIES])
@pytest.mark.parametrize("factor", [1.0, 0.25])
def test_the_loss_and_its_gradient_are_those_of_autograd(spread, labelled, factor):
    generator = torch.Generator().manual_seed(0)
    vectors = [
        (spread * torch.randn(n, 2 * CHANNELS, generator=generator)).double().requires_grad_()
        for n in (QUERIES, QUERIES, QUERIES, RIVALS, RELATIONS)
    ]
    task = Task(
        log_chance=torch.rand(RIVALS, generator=generator).double().log(),
        repeat=torch.tensor([-1, 0, 4, -1, 2, 2, -1]),
        label=torch.arange(labelled) % RELATIONS,
        relation_weight=0.3,
        n3_weight=0.07,
    )
    before = [vector.detach().clone() for vector in vectors]
    found, expected = (
        (loss, *torch.autograd.grad(factor * loss, vectors))
        for loss in (complex_loss(*vectors, task), plain_loss(vectors, task))
    )
    torch.testing.assert_close(found, expected)
    torch.testing.assert_close(vectors, before, atol=0, rtol=0)


@pytest.mark.skipif(kernels() is None, reason="needs the compiled kernels")
@pytest.mark.parametrize(("queries", "rivals", "channels"), [(1, 1, 1), (130, 64, 8), (99, 79, 21)])
@pytest.mark.parametrize("spread", [0.0, 0.5, 2.0])
def test_so_are_the_kernels(queries, rivals, channels, spread):
    generator = torch.Generator().manual_seed(0)
    vectors = [
        (spread * torch.randn(n, 2 * channels, generator=generator)).double().requires_grad_()
        for n in (queries, queries, queries, rivals, RELATIONS)
    ]
    repeat = torch.randint(-1, rivals, (queries,), generator=generator)
    label = torch.arange(queries // 2 + 1) % RELATIONS
    task = Task(torch.rand(rivals, generator=generator).log(), repeat, label, 0.3, 0.07)
    loss = plain_loss(vectors, task)
    expected = [part.float() for part in (loss, *torch.autograd.grad(loss, vectors))]
    found = complex_gradient([vector.detach().float() for vector in vectors], *task)
    torch.testing.assert_close(list(found), expected, atol=1e-4, rtol=1e-4)
