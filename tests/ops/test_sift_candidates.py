"""``sift_candidates`` against a loop over each row."""

import pytest
import torch

from torch_polo.ops import ALL, build_csr
from torch_polo.ops.sift_candidates import sift_candidates

NODES, INVERSE = 40, [2, 1, 0]  # relation 1 is symmetric


@pytest.mark.parametrize("width", [0, 2, 30])  # a short row searches, and a long one reads
def test_a_row_keeps_its_new_answers_once_and_in_order(backend, width):
    generator = torch.Generator().manual_seed(width)

    def draw(low, high, *shape):
        return torch.randint(low, high, shape, generator=generator)

    ends, kinds = draw(0, NODES, 2, 1500), draw(0, 2, 1500)
    csr = build_csr(ends, kinds, NODES, torch.tensor(INVERSE))
    edges = set(zip(ends[0].tolist(), kinds.tolist(), ends[1].tolist()))
    edges |= {(t, INVERSE[r], h) for h, r, t in edges}
    n = 300
    node, known = draw(-1, NODES, n, width), torch.stack([draw(-1, NODES, n), draw(0, 3, n)], 1)
    bounds = torch.stack([draw(0, 5, n), draw(30, NODES + 1, n), draw(-1, NODES, n)], 1)
    hidden = torch.cat([known, node[:, :1] if width else draw(0, NODES, n, 1)], 1)
    hidden[::3] = torch.stack([hidden[::3, 2], csr.inverse[known[::3, 1]], known[::3, 0]], 1)
    hidden[::2, 2] = ALL
    hidden[(hidden == -1).any(1)] = -1

    found = sift_candidates(csr, node, bounds, known, hidden).tolist()
    rows = zip(found, *(t.tolist() for t in (node, bounds, known, hidden)))
    for own, given, (low, high, barred), (source, relation), (start, step, end) in rows:
        gone = {e for e in edges if e[:2] == (start, step) and end in (ALL, e[2])}
        visible = edges - gone - {(t, INVERSE[r], h) for h, r, t in gone}
        kept = [v for v in dict.fromkeys(given) if low <= v < high and v != barred]
        kept = [v for v in kept if (source, relation, v) not in visible]
        assert own == kept + [-1] * (width - len(kept))
