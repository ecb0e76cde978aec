import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_polo.ops import segments

from .oracle import ids, logsumexp, rows

seeded = settings(derandomize=True, deadline=None, max_examples=30, database=None)
pairs = st.lists(st.tuples(st.integers(0, 3), st.integers(-2, 2)), max_size=15)


def test_sums_and_log_sums_by_group(backend):
    values = torch.tensor([1000.0, 1001.0, -math.inf, -math.inf, 2.0], dtype=torch.float64)
    group = ids([0, 0, 2, 3, 3])
    assert segments.segment_sum(values, group, 5).tolist() == [2001, 0, -math.inf, -math.inf, 0]
    expected = [logsumexp([1000, 1001]), -math.inf, -math.inf, 2, -math.inf]
    assert segments.segment_logsumexp(values, group, 5).tolist() == pytest.approx(expected)
    assert segments.segment_sum(torch.ones(0, 2), group[:0], 1).tolist() == [[0, 0]]


@seeded
@given(pairs)
def test_sorting_and_grouping(items):
    a, b = ids(items, len(items), 2).T
    places, distinct = range(len(items)), sorted(set(items))
    assert segments.lexsort(a, b).tolist() == sorted(places, key=items.__getitem__)
    group, first = segments.group_rows(a, b)
    assert group.tolist() == list(map(distinct.index, items))
    assert first.tolist() == list(map(items.index, distinct))
    ranked = sorted(places, key=lambda i: -items[i][1])
    best = [i for g in range(4) for i in [i for i in ranked if items[i][0] == g][:2]]
    assert segments.top_in_group(b, a, 2).tolist() == best


@seeded
@given(pairs)
def test_ranges(items):
    items = sorted(set(items))
    group, values = ids(items, len(items), 2).T
    ptr = segments.group_ptr(group, 4)
    assert torch.equal(ptr, segments.to_ptr(group.bincount(minlength=4)))
    listed = segments.expand_ranges(ptr[:-1], ptr[1:])
    assert rows(*listed) == [(g, i) for i, (g, _) in enumerate(items)]
    g, wanted = torch.cartesian_prod(torch.arange(4), torch.arange(-3, 4)).T
    found = segments.find_in_ranges(values, ptr[g], ptr[g + 1], wanted)
    assert found.tolist() == [items.index(x) if x in items else -1 for x in rows(g, wanted)]


def test_later_repeats_become_padding():
    found = segments.drop_repeats(ids([[3, 1, 3, -1, 1], [0, 0, 0, 2, -1]]))
    assert found.tolist() == [[3, 1, -1, -1, -1], [0, -1, -1, 2, -1]]
