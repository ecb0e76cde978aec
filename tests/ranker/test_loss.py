import pytest
import torch

weighted_or_not = pytest.mark.parametrize("most_times", [1, 4])


def assert_as_autograd(loss, task, weight):
    expected = task.plain_loss(weight.requires_grad_())
    value, grad = loss(weight.detach())
    assert float(value) == pytest.approx(expected.item(), rel=1e-5)
    torch.testing.assert_close(grad, torch.autograd.grad(expected, weight)[0], atol=1e-4, rtol=0)


@pytest.mark.parametrize("spread", [0.0, 1.0, 30.0])
@weighted_or_not
def test_the_value_and_the_gradient_are_those_of_autograd(problem, spread, most_times):
    task = problem((40, 7), (25, 12), most_times=most_times)
    assert all(part.query[part.answer].bincount().max() == 3 for part in task.examples)
    weight = (spread * task.normal(task.size)).double().requires_grad_()
    expected = task.plain_loss(weight)
    expected.backward()
    assert (weight.grad != 0).all()  # so every relation, case and column takes part

    value, grad = task.loss(weight.detach().float())
    assert float(value) == pytest.approx(expected.item(), rel=1e-5)
    torch.testing.assert_close(grad.double(), weight.grad, atol=1e-3, rtol=1e-4)


def test_an_answer_without_rivals_costs_nothing(problem):
    task = problem((10, 5))
    task.examples[0].times.mul_(task.examples[0].answer)
    value, grad = task.loss(task.normal(task.size))
    assert value == 0 and (grad == 0).all()


def test_a_query_without_answers_costs_nothing(problem):
    task = problem((10, 5), (4, 5))
    task.examples[0].answer.view(10, 5)[::2] = False
    task.examples[1].answer.fill_(False)
    assert_as_autograd(task.loss, task, task.normal(task.size))


@pytest.mark.parametrize("spread", [0.0, 1.0])
@weighted_or_not
def test_reciprocal_ranks_pass_over_other_answers_and_share_ties(problem, spread, most_times):
    task, expected = problem((30, 8), (9, 4), most_times=most_times), 0.0
    weight = spread * task.normal(task.size)
    for own, rivals in task.contests(weight):
        for score, others in zip(own.tolist(), rivals.tolist()):
            best = 1 + sum(other > score for other in others)
            expected += 1 / (best + others.count(score) / 2)
    assert task.loss.reciprocal_ranks(weight) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    "kept",
    [lambda part: part.has_rule, lambda part: (part.fold != 0)[part.query]],
    ids=["candidates", "queries"],
)
def test_a_part_of_the_loss_counts_only_what_is_kept_and_leaves_the_whole_alone(problem, kept):
    whole, rest = (problem((20, 7), (9, 4), most_times=3) for _ in range(2))
    for part in rest.examples:
        gone = ~kept(part)
        assert part.answer[gone].any()
        part.answer[gone], part.times[gone] = False, 0
    loss, weight = whole.loss, whole.normal(whole.size)
    only = loss.only(kept)
    assert_as_autograd(only, rest, weight.clone())
    assert_as_autograd(loss, whole, weight.clone())
    assert only.reciprocal_ranks(weight) == pytest.approx(rest.loss.reciprocal_ranks(weight))
    torch.testing.assert_close(only.curvature(weight), rest.loss.curvature(weight))


def test_a_loss_with_some_counts_takes_the_others_for_zero(problem):
    whole, used = problem((20, 7), (9, 4), most_times=3), torch.tensor([[1, 0], [0, 1]]).bool()
    weight = whole.normal(whole.size)
    counts = used.repeat_interleave(whole.num_counts // used.numel())
    kept = torch.cat([counts, counts.new_ones(whole.size - whole.num_counts)])
    value, grad = whole.loss.with_counts(used)(weight)
    expected, by_all = whole.loss(weight * kept)
    torch.testing.assert_close((value, grad), (expected, by_all * kept), atol=1e-4, rtol=1e-5)


def test_selected_features_are_the_rows_of_the_design(problem):
    task, index = problem((6, 5)), torch.tensor([17, 3, 29, 4, 0, 11])
    own, weight = task.examples[0].features.select(index), task.normal(task.size)
    counts, dense = weight[: task.num_counts].view(-1, 2), weight[task.num_counts :]
    score = (dense.view(-1, own.dense.size(1))[own.cell] * own.dense).sum(1)
    score.index_add_(0, own.slot, (counts[own.column] * own.value).sum(1))
    torch.testing.assert_close(score, task.designs[0].flatten(0, 1)[index].float() @ weight)
