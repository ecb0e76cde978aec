import pytest
import torch
from torch import nn
from torch.testing import assert_close

from torch_polo.ops.orthogonalise import orthogonalise
from torch_polo.training import optimizer as module
from torch_polo.training.optimizer import Optimizer


@pytest.mark.parametrize("shape", [(6, 9), (9, 6), (20, 70)])
def test_orthogonalising_keeps_the_directions_and_evens_out_their_sizes(shape):
    drawn = torch.randn(shape, generator=torch.Generator().manual_seed(0)).double()
    u, _, vh = torch.linalg.svd(drawn, full_matrices=False)
    sizes = u.T @ orthogonalise([u * torch.logspace(0, -2, min(shape)).double() @ vh])[0] @ vh.T
    assert_close(sizes, sizes.diag().diag())
    assert sizes.diag().min() > 0.65 and sizes.diag().max() < 1.25
    several = [drawn, 0 * drawn, drawn.T, drawn[:5, :5]]
    expected, found = orthogonalise(several), orthogonalise([x.float() for x in several])
    assert not expected[1].any()
    assert_close(found, expected, atol=1e-4, rtol=0, check_dtype=False)


def test_a_short_run_moves_layers_by_muon_and_own_vectors_at_a_higher_rate():
    net = nn.Sequential(nn.Linear(9, 4)).double()
    net.vectors = nn.Parameter(torch.zeros(3, 2).double())
    optimizer, generator = Optimizer(net, short=True), torch.Generator().manual_seed(0)
    before, grad = {}, {}
    for name, weight in net.named_parameters():
        before[name] = weight.detach().clone()
        grad[name] = weight.grad = torch.randn(weight.shape, generator=generator).double()
    optimizer.gradient_norm()
    optimizer.update(1, 0.01, 1.0)
    expected = {
        "0.weight": module._MATRIX_RATE * 3 * orthogonalise([grad["0.weight"]])[0],
        "0.bias": grad["0.bias"].sign(),
        "vectors": module._VECTOR_RATE * grad["vectors"].sign(),
    }
    moved = {name: (before[name] - weight) / 0.01 for name, weight in net.named_parameters()}
    assert_close(moved, expected, atol=1e-3, rtol=0)
