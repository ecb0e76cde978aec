import itertools

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_polo import ops
from torch_polo.limits import MAX_HOPS

from .oracle import ids, padded

PATHS = list(itertools.product(range(-1, 3), repeat=4))  # a head, then three steps


@settings(derandomize=True, deadline=None, max_examples=30, database=None)
@given(st.lists(st.lists(st.integers(0, 2), min_size=1, max_size=4), max_size=15))
def test_a_path_matches_the_first_equal_metapath(rules):
    trie = ops.build_trie(ids([rule[0] for rule in rules]), padded([rule[1:] for rule in rules]))
    walked = [[head, *(step for step in steps if step >= 0)] for head, *steps in PATHS]
    expected = [rules.index(path) if path in rules else -1 for path in walked]
    for name in ops.backend(), "torch":
        with ops.use_backend(name):
            found = ops.match_metapath(trie, ids(PATHS)[:, 0], ids(PATHS)[:, 1:].int())
        assert found.tolist() == expected


def test_metapaths_share_their_common_start():
    trie = ops.build_trie(ids([4, 4, 4]), ids([[1, 2], [1, 0], [1, -1]]))
    assert [field.tolist() for field in trie] == [
        [1, 2, 3, 5, 5, 5],
        [-1, 4, 1, 0, 2],
        [-1, -1, 2, 1, 0],
    ]


def test_no_paths_and_no_steps(backend):
    trie = ops.build_trie(ids([0]), ids([[1]]))
    assert ops.match_metapath(trie, ids([]), ids([], 0, 2)).tolist() == []
    assert ops.match_metapath(trie, ids([0]), ids([], 1, 0)).tolist() == [-1]


def test_the_longest_metapath_matches_and_a_longer_one_is_refused(backend):
    body = ids([[1] * (MAX_HOPS + 1)])
    trie = ops.build_trie(ids([0]), body[:, 1:])
    assert ops.match_metapath(trie, ids([0]), body[:, 1:]).tolist() == [0]
    with pytest.raises(ValueError, match=f"at most {MAX_HOPS} steps"):
        ops.match_metapath(ops.build_trie(ids([0]), body), ids([0]), body)


def test_padding_inside_a_body_is_refused():
    with pytest.raises(ValueError, match="only at the end"):
        ops.build_trie(ids([0]), ids([[1, -1, 2]]))


@pytest.mark.parametrize("childptr", [[1, 1, 3, 3], [1, 2, 2, 3], [1, 3, 2, 3], [0, 2, 3, 3], [1]])
def test_a_trie_that_is_no_tree_is_refused(childptr):
    trie = ops.Trie(ids(childptr), ids([-1, 0, 1]), ids([-1, -1, 0]))
    with pytest.raises(ValueError, match="trie"):
        ops.match_metapath(trie, ids([0]), ids([[1]]))
