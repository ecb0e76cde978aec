"""Seeded random graphs and states, and what the operators must give on them, in plain Python."""

import math
import random
from collections import defaultdict
from contextlib import contextmanager
from functools import cache
from itertools import pairwise

import numpy as np
import torch

from torch_polo import ops

INVERSE = [3, 4, 2, 0, 1, 5]  # relation 2 is symmetric, so 5 is unused
STAY = len(INVERSE)
NO_EDGE = (-1, -1, -1)
SMALL_NODES = 9
# Kernels score 96 edges and 12 states at a time.
HUB_EDGES, HUB_STATES = 110, 14


def ids(values, *shape):
    tensor = torch.tensor(values, dtype=torch.int64)
    return tensor.view(shape) if shape else tensor


def rows(*columns):
    return list(zip(*(column.tolist() for column in columns)))


def assert_same(found, expected, tolerance=1e-4):
    """Two dictionaries have the same keys and close values."""
    assert found.keys() == expected.keys()
    values = ([d[key] for key in found] for d in (found, expected))
    np.testing.assert_allclose(*values, rtol=tolerance, atol=tolerance * 1e-2)


@contextmanager
def threads(count):
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


class Graph:
    """An edge list as a CSR, and as `out[node][relation][neighbour] = weight`."""

    def __init__(self, num_nodes, edges, weights=None):
        self.num_nodes, self.edges, self.weights = num_nodes, edges, weights
        self.out = [defaultdict(dict) for _ in range(num_nodes)]
        for (s, r, t), weight in zip(edges, weights or [1.0] * len(edges)):
            for a, step, b in (s, r, t), (t, INVERSE[r], s):
                self.out[a][step][b] = max(weight, self.out[a][step].get(b, 0.0))
        self.triples = sorted(
            (s, r, t) for s, out in enumerate(self.out) for r in out for t in out[r]
        )

    def build(self):
        s, r, t = ids(self.edges, len(self.edges), 3).T
        weight = None if self.weights is None else torch.tensor(self.weights)
        return ops.build_csr(torch.stack([s, t]), r, self.num_nodes, ids(INVERSE), weight)

    @property
    @cache  # noqa: B019
    def csr(self):
        return self.build()

    @cache  # noqa: B019
    def without(self, triple):
        """The graph built again, without an edge, or a whole segment, in any of its forms."""
        s, r, t = triple
        gone = {e for e in self.triples if e[:2] == (s, r) and t in (e[2], ops.ALL)}
        if not gone:
            return self
        gone |= {(end, INVERSE[r], s) for _, _, end in gone}
        kept = [i for i, e in enumerate(self.edges) if e not in gone]
        weights = self.weights and [self.weights[i] for i in kept]
        return Graph(self.num_nodes, [self.edges[i] for i in kept], weights)

    def step(self, node, relation):
        return self.out[node].get(relation, {})


@cache
def random_graph(seed, weighted=False, hub=True):
    """A dense core with self-loops and duplicates, a hub at node 0, and an isolated last node."""
    rng, core = random.Random(seed), 9
    edges = [(rng.randrange(core), rng.randrange(5), rng.randrange(core)) for _ in range(30)]
    edges += [(1, 0, 1), (2, 2, 2), (3, 2, 4), (4, 2, 3), *edges[:4]]
    num_nodes = core + 1
    if hub:
        edges += [(0, 1, core + leaf) for leaf in range(HUB_EDGES)]
        edges += [(rng.randrange(core), 0, core + rng.randrange(HUB_EDGES)) for _ in range(12)]
        num_nodes += HUB_EDGES
    weights = [rng.choice([0.0, 0.25, 1.0, 1.5, 4.0]) for _ in edges] if weighted else None
    return Graph(num_nodes, edges, weights)


@cache
def dense_graph(weighted=False):
    """Nine nodes that many paths link, whatever is hidden, and an isolated last node."""
    rng = random.Random(0)
    edges = [(rng.randrange(9), rng.randrange(3), rng.randrange(9)) for _ in range(70)]
    edges += [(1, 0, 1), (2, 2, 2), (3, 2, 4)]
    return Graph(
        10, edges, [rng.choice([0.0, 0.25, 1.0, 4.0]) for _ in edges] if weighted else None
    )


def small_graph(seed, num_edges=30):
    """A CSR with self-loops and an isolated last node, and the set of its triples."""
    generator = torch.Generator().manual_seed(seed)
    index = torch.randint(SMALL_NODES - 1, (2, num_edges), generator=generator)
    kind = torch.randint(3, (num_edges,), generator=generator)
    triples = set(zip(index[0].tolist(), kind.tolist(), index[1].tolist()))
    triples |= {(t, INVERSE[r], s) for s, r, t in triples}
    return ops.build_csr(index, kind, SMALL_NODES, torch.tensor(INVERSE)), triples


def random_hidden(graph, node, rng, whole=False):
    """An edge or a segment at `node` or a neighbour, a loop, one that the graph lacks, or none."""
    own = [triple for triple in graph.triples if triple[0] == node]
    core = [triple for triple in own if triple[2] < 9] or own or [NO_EDGE]
    s, r, t = rng.choice(core)
    others = [(1, 0, 1), (2, 2, 2), (node, 0, graph.num_nodes - 1), (node, -1, -1), NO_EDGE]
    choice = rng.choice(
        [(s, r, t), (t, INVERSE[r], s), rng.choice(own or core), rng.choice(others)]
    )
    return (*choice[:2], ops.ALL) if whole else choice


def random_states(graph, nodes, hidden, seed, dims=(3, 5), bias=True, dtype=torch.float32):
    generator = torch.Generator().manual_seed(seed)

    def normal(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64).to(dtype)

    return ops.States(
        ids(nodes),
        normal(len(nodes), sum(dims)) / max(*dims, 1) ** 0.5,
        normal(STAY + 1, dims[0]),
        normal(graph.num_nodes, dims[1]),
        None if hidden is None else ids(hidden, len(nodes), 3),
        normal(len(nodes), 2) if bias else None,
    )


def logsumexp(values):
    peak = max(values)
    return peak + math.log(sum(math.exp(value - peak) for value in values))


def policy(graph, states, joint):
    """For each state, `{(relation, neighbour): log probability}`."""
    split, query = states.rel_emb.size(1), states.query.double()
    by_relation = (query[:, :split] @ states.rel_emb.double().T).tolist()
    by_node = (query[:, split:] @ states.node_emb.double().T).tolist()
    result = []
    for i, node in enumerate(states.node.tolist()):
        hidden = NO_EDGE if states.hidden is None else tuple(states.hidden[i].tolist())
        seen = graph.without(hidden)
        if seen is not graph and states.bias is not None:
            for end, bias in zip(hidden[::2], states.bias[i].tolist()):
                if end != ops.ALL:
                    by_node[i][end] += bias
        inner = {
            r: {t: by_node[i][t] + math.log(w) for t, w in steps.items() if w > 0}
            for r, steps in {**seen.out[node], STAY: {node: 1.0}}.items()
        }
        sums = {r: logsumexp(logits.values()) for r, logits in inner.items() if logits}
        outer = {r: by_relation[i][r] + (sums[r] if joint else 0) for r in sums}
        total = logsumexp(outer.values())
        result.append(
            {(r, t): outer[r] - total + z - sums[r] for r in sums for t, z in inner[r].items()}
        )
    return result


# Between them: each width that has a loop of its own, odd widths, and each optional argument.
VARIANTS = {
    "plain": {"weighted": False, "dims": (32, 32), "hide": False, "bias": False},
    "hidden": {"weighted": False, "dims": (16, 64), "hide": True, "bias": False},
    "biased": {"weighted": False, "dims": (19, 83), "hide": True, "bias": True},
    "weighted": {"weighted": True, "dims": (3, 5), "hide": True, "bias": True},
    "narrow": {"weighted": True, "dims": (1, 0), "hide": False, "bias": True},
    "segments": {"weighted": False, "dims": (4, 6), "hide": "segments", "bias": True},
}


class Batch:
    """States in groups that share a hidden edge, with the extra arguments of a search."""

    def __init__(self, graph, seed, dims=(3, 5), hide=True, bias=True, dtype=torch.float32):
        rng, last = random.Random(seed), graph.num_nodes - 1
        groups = [[0] * (HUB_STATES if last > HUB_EDGES else 2), [], [last], [1, 1, 2]]
        groups += [[rng.randrange(min(last, 12)) for _ in range(3)] for _ in range(6)]
        self.graph, self.csr = graph, graph.csr
        whole = hide == "segments"
        self.hidden = [
            random_hidden(graph, g[0], rng, whole) if g and hide else NO_EDGE for g in groups
        ]
        self.query = [q for q, group in enumerate(groups) for _ in group]
        self.nodes = [node for group in groups for node in group]
        hidden = [self.hidden[q] for q in self.query] if hide else None
        self.states = random_states(graph, self.nodes, hidden, seed, dims, bias, dtype)
        self.ptr = ids([0, *map(len, groups)]).cumsum(0)
        self.groups = [range(a, b) for a, b in pairwise(self.ptr.tolist())]
        self.score = torch.tensor([-3 * rng.random() for _ in self.nodes])
        self.prefix = ids([rng.choice([-1, 2**40]) for _ in self.nodes])
        self.search = self.csr, self.states, self.ptr, self.score
        self.policy = {joint: policy(graph, self.states, joint) for joint in (False, True)}

    @cache  # noqa: B019
    def steps(self, q, cutoff=0.0):
        """One query's two-level steps along edges: `{(state, relation, neighbour): mass}`."""
        found = {}
        for i in self.groups[q]:
            start = self.score[i].item()
            mass = {step: math.exp(start + p) for step, p in self.policy[False][i].items()}
            for r, segment in self.graph.out[self.nodes[i]].items():
                own = {(i, r, t): mass[r, t] for t in segment if (r, t) in mass}
                if sum(own.values()) > cutoff * min(len(segment), 1024):
                    found |= own
        return found

    def merged(self, q, cutoff=0.0):
        """The same summed by `(prefix, relation, neighbour)`."""
        found, prefix = defaultdict(float), self.prefix.tolist()
        for (i, r, t), mass in self.steps(q, cutoff).items():
            found[prefix[i], r, t] += mass
        return found

    def stopped(self):
        """The log mass that stays put at each state."""
        stays = [actions[STAY, node] for actions, node in zip(self.policy[False], self.nodes)]
        return self.score + torch.tensor(stays)


@cache
def batch(variant, dtype=torch.float32, hub=True):
    options, seed = dict(VARIANTS[variant]), list(VARIANTS).index(variant)
    return Batch(random_graph(seed, options.pop("weighted"), hub), seed, dtype=dtype, **options)


def heaviest(mass, k):
    return dict(sorted(mass.items(), key=lambda item: -item[1])[:k])


def path_counts(graph, source, body):
    """By end node, the number of paths of a metapath and their damped sum."""
    paths = [(source, 1.0)]
    for hop, r in enumerate(body):
        paths = [
            (t, value * w / math.sqrt(len(graph.step(s, r)) * len(graph.step(t, INVERSE[r]))))
            for s, value in paths
            if hop == 0 or s != source
            for t, w in graph.step(s, r).items()
        ]
    found = defaultdict(lambda: [0, 0.0])
    for end, value in paths:
        found[end][0] += 1
        found[end][1] += value
    return found


def padded(bodies):
    length = max(map(len, bodies), default=0)
    return ids([[*body] + [-1] * (length - len(body)) for body in bodies], len(bodies), length)
