import pytest
import torch

from torch_polo.calibration.regression import Prior, influence, regress


@pytest.fixture
def problem():
    """The second column's weight would be negative, but may not be."""
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(3000, 4, generator=generator).double()
    x[:, -1] = 1
    group = torch.arange(len(x)) % 30
    logit = x @ x.new_tensor([1, -1, 0.5, -1]) + group / 30
    label = (torch.rand(len(x), generator=generator) < logit.sigmoid()).double()
    prior = Prior(x.new_zeros(4), x.new_ones(4), x.new_tensor([0, 0, -torch.inf, -torch.inf]))
    return x, label, 1 + (group % 2).double(), prior, group, x.new_full((30,), 0.3)


def test_influence_is_what_a_changed_label_does_to_its_own_logit(problem):
    x, label, weight, prior, group, spread = problem
    w, offset = regress(*problem)
    assert w[1] == 0
    logit = x @ w + offset[group]
    found = influence(x, weight, prior, group, spread, w, logit)
    for row in label.nonzero()[:6, 0]:
        w, offset = regress(x, label.index_fill(0, row, 0), *problem[2:])
        fall = logit[row] - x[row] @ w - offset[group[row]]
        assert float(found[row]) == pytest.approx(float(fall), rel=0.05)


def test_a_start_does_not_change_the_result(problem):
    start = torch.ones(4).double(), torch.linspace(-1, 1, 30).double()
    torch.testing.assert_close(regress(*problem, start), regress(*problem), atol=1e-3, rtol=0)
