import math
import random
from collections import defaultdict

import pytest
import torch

from torch_polo.ops import ALL
from torch_polo.ops.sum_endpoints import sum_endpoints

from .oracle import NO_EDGE, assert_same, batch, heaviest, ids, rows


@pytest.mark.parametrize(("k", "cutoff"), [(0, 0.0), (3, 0.0), (120, 0.0), (120, 0.01)])
@pytest.mark.parametrize("variant", ["plain", "biased", "weighted", "segments"])
def test_reports_the_given_nodes_and_the_heaviest_others(backend, variant, k, cutoff):
    case, rng = batch(variant), random.Random(k)
    graph, queries = case.graph, range(len(case.groups))
    earlier = [rng.randrange(9) for _ in queries for _ in range(2)]
    stopped = torch.arange(len(queries) + 1) * 2, ids(earlier), torch.full((len(earlier),), -2.0)
    bounds = [[(0, graph.num_nodes), (0, 999), (3, 20), (4, 4)][q % 4] for q in queries]
    known = [rng.choice([rng.choice(graph.triples), (1, 0, -1), NO_EDGE]) for _ in queries]
    if variant == "segments":
        known = case.hidden
    given = [
        [a, -1, rng.randrange(graph.num_nodes), a] for a in rng.choices(range(9), k=len(known))
    ]
    args = stopped, ids(bounds), ids(known), ids(given), k, cutoff
    found = rows(*sum_endpoints(*case.search, *args))
    stays = case.stopped().exp().tolist()

    for q, (nodes, log_mass) in enumerate(found):
        parts = [(t, mass) for (_, _, t), mass in case.steps(q, cutoff).items()]
        parts += [(case.nodes[i], stays[i]) for i in case.groups[q]]
        parts += [(node, math.exp(-2)) for node in earlier[2 * q : 2 * q + 2]]
        total = defaultdict(float)
        for node, mass in parts:
            if bounds[q][0] <= node < bounds[q][1]:
                total[node] += mass
        left_out = {
            t for s, r, t in graph.triples if (s, r) == known[q][:2] and known[q][2] not in (t, ALL)
        }
        free = {t: mass for t, mass in total.items() if t not in left_out and t not in given[q]}
        best = list(heaviest(free, k).values())

        assert nodes[:4] == [-1 if t in given[q][:j] else t for j, t in enumerate(given[q])]
        assert len(set(nodes[4:]) & set(free)) == len(best) == k - nodes[4:].count(-1)
        mass = list(map(math.exp, log_mass))
        assert_same(dict(enumerate(mass)), {j: total.get(t, 0) for j, t in enumerate(nodes)})
        assert mass[4:] == pytest.approx(best + [0] * (k - len(best)), rel=1e-4)
