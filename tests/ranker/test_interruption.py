import threading

import torch

from torch_polo import PoLo
from torch_polo.datasets import ToyDrugs
from torch_polo.ranker import fit
from torch_polo.ranker.solver import fit_weights
from torch_polo.walk.overlap import side_by_side


def test_no_weight_changes_after_an_interrupted_fit_has_returned(monkeypatch, request):
    has_begun, has_returned, has_ended = (threading.Event() for _ in range(3))

    def slow_solver(*args):
        found = fit_weights(*args)
        has_begun.set()
        has_returned.wait(30)
        return found

    def interrupted(tasks, device):
        def ctrl_c():
            has_begun.wait(30)
            raise KeyboardInterrupt

        def late_solve():
            try:
                tasks[-1]()
            finally:
                has_ended.set()

        return side_by_side([ctrl_c, late_solve], device)

    before = torch.get_num_threads()
    request.addfinalizer(lambda: torch.set_num_threads(before))
    torch.set_num_threads(2)
    monkeypatch.setattr(fit, "fit_weights", slow_solver)
    monkeypatch.setattr(fit, "side_by_side", interrupted)
    model = PoLo(ToyDrugs()[0], "treats", seed=0).fit(max_steps=2, progress=False)
    weights = {name: tensor.clone() for name, tensor in model.state_dict().items()}
    has_returned.set()
    assert has_ended.wait(30)
    torch.testing.assert_close(dict(model.state_dict()), weights, atol=0, rtol=0)
