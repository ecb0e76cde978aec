import pytest
import torch

from torch_polo import ops
from torch_polo.limits import MAX_BEAM

from .oracle import STAY, VARIANTS, Graph, assert_same, batch, heaviest, ids, random_states, rows


@pytest.mark.parametrize("width", [1, 7, MAX_BEAM])
@pytest.mark.parametrize("variant", VARIANTS)
def test_keeps_the_most_probable_paths_best_first(backend, variant, width):
    case = batch(variant)
    found, start = rows(*ops.expand_beam(*case.search, width)), case.score.tolist()
    order = [(case.query[i], -score) for i, _, _, score in found]
    assert order == sorted(order)
    for q, group in enumerate(case.groups):
        paths = {(i, *a): start[i] + p for i in group for a, p in case.policy[True][i].items()}
        kept = {row[:3]: row[3] for row in found if case.query[row[0]] == q}
        assert_same(kept, {path: paths[path] for path in kept})
        assert list(kept.values()) == pytest.approx([*heaviest(paths, width).values()], abs=1e-4)


def test_ties_go_to_the_first_path_and_a_dead_path_is_dropped(backend):
    graph = Graph(9, [(0, 0, leaf) for leaf in range(1, 9)])
    states = random_states(graph, [0, 0, 0, 8], None, seed=0)._replace(query=torch.zeros(4, 8))
    score = torch.tensor([0, 0, -torch.inf, 0])
    steps = ops.expand_beam(graph.csr, states, ids([0, 2, 4]), score, 3)
    assert rows(*steps[:3]) == [(0, 0, 1), (0, 0, 2), (0, 0, 3), (3, 3, 0), (3, STAY, 8)]


@pytest.mark.parametrize("width", [0, -1, MAX_BEAM + 1])
def test_a_width_past_the_limits_is_refused(width):
    with pytest.raises(ValueError, match="width must be from 1 to 100,000"):
        ops.expand_beam(*batch("plain").search, width)
