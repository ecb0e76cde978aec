import threading

import pytest
import torch

from torch_polo.ops.find_in_rows import find_in_rows
from torch_polo.walk.overlap import overlapped, side_by_side

CPU = torch.device("cpu")
BATCHES = list(torch.arange(12).split(1))
CPU = torch.device("cpu")


@pytest.fixture(autouse=True)
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def test_results_keep_their_order_and_the_lanes_share_the_threads():
    def work(batch):
        return int(batch), torch.get_num_threads(), torch.is_grad_enabled()

    assert list(overlapped(work, BATCHES, CPU)) == [(i, 1, False) for i in range(12)]
    later = []
    thread = threading.Thread(target=lambda: later.append(torch.get_num_threads()))
    thread.start()
    thread.join()
    assert later == [torch.get_num_threads()] == [2]


def test_an_error_in_a_lane_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        list(overlapped(lambda batch: 1 / (int(batch) - 7), BATCHES, CPU))


@pytest.mark.parametrize("threads", [2, 4])
def test_both_lanes_can_have_batches_of_their_own(threads):
    def work(batch):
        return list(overlapped(lambda inner: int(batch * inner), BATCHES, CPU))

    torch.set_num_threads(threads)
    assert list(overlapped(work, BATCHES, CPU)) == [[i * j for j in range(12)] for i in range(12)]


def test_a_free_lane_joins_in_the_batches_of_the_other():
    both = threading.Barrier(2, timeout=30)  # which no single thread gets past

    def long_task():
        return sorted(overlapped(lambda _: both.wait(), BATCHES[:2], CPU))

    assert side_by_side([long_task, int], CPU) == [[0, 1], 0]


def test_a_long_task_stops_once_its_caller_has_failed():
    has_begun, has_failed, has_ended = (threading.Event() for _ in range(3))
    done = []

    def fail():
        has_begun.wait(30)
        raise KeyboardInterrupt

    def step(batch):
        has_begun.set()
        has_failed.wait(30)
        done.append(batch)

    def long_task():
        try:
            list(overlapped(step, BATCHES, CPU))
        finally:
            has_ended.set()

    with pytest.raises(KeyboardInterrupt):
        side_by_side([fail, long_task], CPU)
    has_failed.set()
    assert has_ended.wait(30) and 0 < len(done) < len(BATCHES)


def test_a_lane_that_borrows_threads_finds_the_same():
    generator = torch.Generator().manual_seed(0)
    rows = torch.randint(500, (4000, 300), generator=generator)
    expected = find_in_rows(rows, rows.flip(1), 500)
    for _ in range(5):  # the short batch ends first, and leaves its lane idle
        long, short = overlapped(
            lambda own: find_in_rows(own, own.flip(1), 500), [rows, rows[:1]], CPU
        )
        assert torch.equal(long, expected) and torch.equal(short, expected[:1])


def test_the_lanes_may_change_tensors_of_inference_mode():
    with torch.inference_mode():
        own = [torch.zeros(1) for _ in range(4)]
        list(overlapped(torch.Tensor.exp_, own, CPU))
    assert torch.cat(own).tolist() == [1] * 4
