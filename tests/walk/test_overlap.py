import threading

import pytest
import torch

from torch_polo.walk.overlap import overlapped

BATCHES = list(torch.arange(12).split(1))


@pytest.fixture(autouse=True)
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def test_results_keep_their_order_and_the_lanes_share_the_threads():
    def work(batch):
        return int(batch), torch.get_num_threads(), torch.is_grad_enabled()

    assert list(overlapped(work, BATCHES)) == [(0, 2, False)] + [
        (i, 1, False) for i in range(1, 12)
    ]
    later = []
    thread = threading.Thread(target=lambda: later.append(torch.get_num_threads()))
    thread.start()
    thread.join()
    assert later == [torch.get_num_threads()] == [2]


def test_an_error_in_a_lane_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        list(overlapped(lambda batch: 1 / (int(batch) - 7), BATCHES))
