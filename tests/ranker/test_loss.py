import pytest
import torch


@pytest.mark.parametrize("spread", [0.0, 1.0, 30.0])
def test_the_value_and_the_gradient_are_those_of_autograd(problem, spread):
    task = problem((40, 7), (25, 12))
    assert all(part.answer.sum(1).max() == 3 for part in task.examples)
    weight = (spread * task.normal(task.size)).double().requires_grad_()
    expected = task.plain_loss(weight)
    expected.backward()
    assert (weight.grad != 0).all()  # so every relation, case and column takes part

    value, grad = task.loss(weight.detach().float())
    assert float(value) == pytest.approx(expected.item(), rel=1e-5)
    torch.testing.assert_close(grad.double(), weight.grad, atol=1e-3, rtol=1e-4)


def test_an_answer_without_rivals_costs_nothing(problem):
    task = problem((10, 5))
    task.examples[0].rival.fill_(False)
    value, grad = task.loss(task.normal(task.size))
    assert value == 0 and (grad == 0).all()


def test_a_query_without_answers_costs_nothing(problem):
    task = problem((10, 5), (4, 5))
    task.examples[0].answer[::2] = False
    task.examples[1].answer.fill_(False)
    weight = task.normal(task.size).requires_grad_()
    expected = task.plain_loss(weight)
    value, grad = task.loss(weight.detach())
    assert float(value) == pytest.approx(expected.item(), rel=1e-5)
    torch.testing.assert_close(grad, torch.autograd.grad(expected, weight)[0], atol=1e-4, rtol=0)


@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_reciprocal_ranks_pass_over_other_answers_and_share_ties(problem, spread):
    task, expected = problem((30, 8), (9, 4)), 0.0
    weight = spread * task.normal(task.size)
    for own, rivals in task.contests(weight):
        for score, others in zip(own.tolist(), rivals.tolist()):
            best = 1 + sum(other > score for other in others)
            expected += 1 / (best + others.count(score) / 2)
    assert task.loss.reciprocal_ranks(weight) == pytest.approx(expected, rel=1e-5)
