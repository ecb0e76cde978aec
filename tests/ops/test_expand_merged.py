import math

import pytest
import torch

from torch_polo import ops

from .oracle import VARIANTS, assert_same, batch, heaviest, rows


@pytest.mark.parametrize(("width", "cutoff"), [(1, 0.0), (6, 0.0), (1000, 0.0), (1000, 0.01)])
@pytest.mark.parametrize("variant", VARIANTS)
def test_keeps_the_heaviest_merged_states(backend, variant, width, cutoff):
    case = batch(variant)
    steps, stopped = ops.expand_merged(*case.search, case.prefix, width, cutoff)
    torch.testing.assert_close(stopped, case.stopped())
    found, prefix = rows(*steps), case.prefix.tolist()
    order = [(case.query[i], -score) for i, _, _, score in found]
    assert order == sorted(order)
    for q in range(len(case.groups)):
        merged = case.merged(q, cutoff)
        kept = {(prefix[i], r, t): math.exp(p) for i, r, t, p in found if case.query[i] == q}
        assert_same(kept, {key: merged[key] for key in kept})
        assert list(kept.values()) == pytest.approx([*heaviest(merged, width).values()], rel=1e-4)


def test_a_wide_beam_conserves_mass(backend):
    case = batch("weighted")
    steps, stopped = ops.expand_merged(*case.search, case.prefix, 1000)
    torch.testing.assert_close(
        steps.score.exp().sum() + stopped.exp().sum(), case.score.exp().sum()
    )


@pytest.mark.parametrize("score", [-200.0, -math.inf])
def test_mass_too_small_for_float32_makes_no_state(backend, score):
    case = batch("plain")
    score = torch.full_like(case.score, score)
    steps, _ = ops.expand_merged(*case.search[:3], score, case.prefix, 5)
    assert rows(*steps) == []
