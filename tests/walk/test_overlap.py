import threading

import pytest
import torch

from torch_polo.ops.find_in_rows import find_in_rows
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

    assert list(overlapped(work, BATCHES)) == [(i, 1, False) for i in range(12)]
    later = []
    thread = threading.Thread(target=lambda: later.append(torch.get_num_threads()))
    thread.start()
    thread.join()
    assert later == [torch.get_num_threads()] == [2]


def test_an_error_in_a_lane_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        list(overlapped(lambda batch: 1 / (int(batch) - 7), BATCHES))


def test_a_lane_works_through_its_own_batches_without_waiting_for_the_other():
    def work(batch):
        return set(overlapped(lambda _: threading.get_ident(), BATCHES)) == {threading.get_ident()}

    torch.set_num_threads(4)  # each lane then has two
    assert list(overlapped(work, BATCHES)) == [True] * len(BATCHES)


def test_a_lane_that_borrows_threads_finds_the_same():
    generator = torch.Generator().manual_seed(0)
    rows = torch.randint(500, (4000, 300), generator=generator)
    expected = find_in_rows(rows, rows.flip(1), 500)
    for _ in range(5):  # the short batch ends first, and leaves its lane idle
        long, short = overlapped(lambda own: find_in_rows(own, own.flip(1), 500), [rows, rows[:1]])
        assert torch.equal(long, expected) and torch.equal(short, expected[:1])
