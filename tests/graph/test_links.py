"""The counts of one-step rules, against counting on the graph without the hidden edges."""

import pytest
import torch

from torch_polo.graph import links
from torch_polo.ops import ALL, build_csr

NODES, INVERSE = 5, [3, 4, 2, 0, 1]  # few nodes, so that many pairs have several edges


@pytest.mark.parametrize("seed", range(3))
def test_counts_equal_brute_force(seed, monkeypatch):
    monkeypatch.setattr(links, "_BLOCK", 7)
    index = torch.randint(NODES, (2, 24), generator=torch.Generator().manual_seed(seed))
    index[1, :3] = index[0, :3]
    relation = torch.arange(24) % 3
    csr = build_csr(index, relation, NODES, torch.tensor(INVERSE))
    steps = set(zip(index[0].tolist(), relation.tolist(), index[1].tolist()))
    steps |= {(t, INVERSE[r], h) for h, r, t in steps}

    cases = [(r, (-1, -1, -1)) for r in range(5)]
    for h, r, t in sorted(steps):  # its own edge; a bare source; a bare answer; another's edge
        cases += [(r, (h, r, t)), (r, (h, r, ALL)), (r, (t, INVERSE[r], ALL)), (2, (h, r, t))]
    found = links.link_counts(csr, *map(torch.tensor, zip(*cases)))
    for both, joined, (asked, (a, r, b)) in zip(*(part.tolist() for part in found), cases):
        gone = {(h, s, t) for h, s, t in steps if (h, s) == (a, r) and b in (t, ALL)}
        left = steps - gone - {(t, INVERSE[s], h) for h, s, t in gone}
        pairs = [{(h, t) for h, s, t in left if s == body} for body in range(5)]
        assert joined == [len(own) for own in pairs]
        assert both == [len(own & pairs[asked]) for own in pairs]
