from itertools import pairwise

import pytest
import torch
from torch.testing import assert_close

from torch_polo.ops.softmax_loss import softmax_loss

from .oracle import ids, threads

CELLS = 5


def problem(sizes, columns, spread=1.0):
    """The arguments, with runs of one cell, weighted rivals and rivals that are left out."""
    size = sum(sizes)
    cell = torch.randint(CELLS, (size,)).repeat_interleave(torch.randint(1, 6, (size,)))[:size]
    dense, weight = torch.randn(size, columns), torch.randn(CELLS, columns)
    weight *= spread / max(columns, 1) ** 0.5
    log_times, answer = torch.randint(4, (size,)).log(), torch.rand(size) < 0.15
    return ids([0, *sizes]).cumsum(0), cell, dense, weight, torch.randn(size), log_times, answer


def assert_as_autograd(ptr, cell, dense, weight, counted, log_times, answer):
    exact, losses = weight.double().requires_grad_(), []
    score, asked = (dense * exact[cell]).sum(1) + counted, torch.zeros_like(answer)
    for begin, end in pairwise(ptr.tolist()):
        own, is_answer = score[begin:end], answer[begin:end]
        rivals = (own + log_times[begin:end])[~is_answer].expand(int(is_answer.sum()), -1)
        losses.append(-torch.cat([own[is_answer, None], rivals], 1).log_softmax(1)[:, 0].sum())
        asked[begin:end] = is_answer.any()
    loss = torch.stack(losses)
    expected = score * asked, loss, *torch.autograd.grad(loss.sum(), [score, exact])
    found = softmax_loss(ptr, cell, dense, weight, counted, log_times, answer)
    assert_close(tuple(found), expected, atol=3e-4, rtol=1e-4, check_dtype=False)


@pytest.mark.parametrize("columns", [0, 3, 16, 32, 48, 64, 83])
@pytest.mark.parametrize("spread", [1.0, 60.0])
def test_scores_losses_and_gradients_are_those_of_autograd(backend, columns, spread):
    args = problem([4, 3, 0, 5, 1, 15, 16, 17, 70, 0], columns, spread)
    log_times, answer = args[-2:]
    answer[:4], answer[4:7] = False, True  # a query without answers, and one without rivals
    answer[7], log_times[7:12] = True, -torch.inf  # one whose rivals are all left out
    assert_as_autograd(*args)


def test_several_threads_add_up_the_same_gradient_each_time(backend):
    args = problem([300] * 30, 16)  # enough for the kernel to share out
    with threads(3):
        assert_as_autograd(*args)
        assert_close(softmax_loss(*args), softmax_loss(*args), atol=0, rtol=0)


@pytest.mark.parametrize("sizes", [[], [0, 0]])
def test_no_candidates_cost_nothing(backend, sizes):
    found = softmax_loss(*problem(sizes, 3))
    assert found.loss.tolist() == sizes and found.grad.tolist() == [[0] * 3] * CELLS
