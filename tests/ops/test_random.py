import torch
from scipy.stats import kstest

from torch_polo.ops.random import draw_seed, mix, uniform

from .oracle import ids


def split_mix(state, key):
    z = (state + (key + 1) * 0x9E3779B97F4A7C15) % 2**64
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
    return z ^ z >> 31


def test_mix_equals_unsigned_arithmetic():
    keys = [0, 1, -1, 2**40, 2**63 - 1, -(2**63)]
    for seed in 0, 2**62 - 1, -7:
        found = [bits % 2**64 for bits in mix(seed, ids(keys)).tolist()]
        assert found == [split_mix(seed, key) for key in keys]


def test_draws_are_uniform_and_never_0_or_1():
    assert kstest(uniform(mix(5, torch.arange(20_000))).numpy(), "uniform").pvalue > 1e-3
    assert uniform(ids([0, -1])).tolist() == [2**-53, 1 - 2**-53]


def test_seeds_follow_the_generator():
    first, second = (torch.Generator().manual_seed(1) for _ in range(2))
    assert draw_seed(first) == draw_seed(second) != draw_seed(first)
