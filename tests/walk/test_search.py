"""Searches and rollouts against an enumeration of all walks."""

from collections import Counter

import pytest
import torch
from scipy.stats import chisquare

from torch_polo.walk.beam import beam_search, replay
from torch_polo.walk.best_paths import best_paths
from torch_polo.walk.merged_beam import merged_search
from torch_polo.walk.rollout import rollout

# An edge of the graph, the same from its tail, an open query, and one from an isolated node.
QUERIES = [(0, 0, 1), (1, 3, 0), (2, 1, -1), (6, 0, -1)]
STAY = 6


@pytest.fixture(autouse=True)
def no_grad():
    with torch.no_grad():
        yield


@pytest.mark.parametrize("inductive", [False, True])
def test_a_wide_beam_holds_every_walk_and_their_probabilities_sum_to_one(world, inductive):
    small = world("paper", inductive=inductive)
    queries = small.ask(*QUERIES)
    beam = beam_search(small.agent, queries, 5000)
    for row, query in enumerate(QUERIES):
        own = beam.select(beam.query == row)
        walks = zip(map(tuple, own.steps.tolist()), map(tuple, own.nodes.tolist()))
        found = dict(zip(walks, own.log_prob.exp().tolist()))
        exact = {walk: float(chance) for walk, chance in small.walks(query).items()}
        assert found == pytest.approx(exact, rel=1e-3)
        assert float(own.log_prob.exp().sum()) == pytest.approx(1, abs=1e-4)
        assert (own.log_prob.diff() <= 0).all()
    torch.testing.assert_close(replay(small.agent, queries, beam), beam.log_prob)


def test_a_narrow_beam_keeps_the_best_prefixes(world):
    small = world("paper")
    walks, kept = small.walks(QUERIES[0]), [((), ())]
    for hop in range(3):
        mass = Counter()
        for (relations, nodes), chance in walks.items():
            if (relations[:hop], nodes[:hop]) in kept:
                mass[relations[: hop + 1], nodes[: hop + 1]] += float(chance)
        kept = [prefix for prefix, _ in mass.most_common(3)]
    beam = beam_search(small.agent, small.ask(QUERIES[0]), 3)
    assert list(zip(map(tuple, beam.steps.tolist()), map(tuple, beam.nodes.tolist()))) == kept


@pytest.mark.parametrize("hops", [1, 2, 3])
def test_a_wide_merged_beam_gives_each_nodes_exact_probability(world, hops):
    small = world("default", max_hops=hops, beam_width=100_000)
    given = torch.arange(7).expand(len(QUERIES), -1)
    node, log_prob = merged_search(small.agent, small.ask(*QUERIES), given, 0)
    assert torch.equal(node, given)
    for query, found in zip(QUERIES, log_prob.exp()):
        exact, at_once = small.end_mass(query), small.walks(query)[(STAY,), query[:1]]
        assert float(exact.sum() + at_once) == pytest.approx(1, abs=1e-5)
        if hops == 1:  # a walk of one step that ends at its source is not counted
            exact[query[0]] = 0
        torch.testing.assert_close(found, exact, rtol=1e-3, atol=1e-6)


def test_a_narrow_merged_beam_never_overstates_a_probability(world):
    small = world("default", beam_width=2)
    given = torch.arange(7)[None]
    found = merged_search(small.agent, small.ask(QUERIES[0]), given, 0)[1].exp()[0]
    exact = small.end_mass(QUERIES[0])
    assert (found <= exact + 1e-6).all() and 0 < found.sum() < exact.sum() - 1e-3


def test_the_merged_beam_lists_the_most_probable_new_nodes(world):
    small = world("default", beam_width=100_000)
    exact = small.end_mass((0, 0, -1))
    exact[list(small.steps(None)[0][0])] = 0
    node, _ = merged_search(small.agent, small.ask((0, 0, -1)), torch.empty(1, 0).long(), 2)
    assert set(node[0].tolist()) == set(exact.topk(2).indices.tolist())


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_rollouts_follow_the_policy(world, preset):
    small, count = world(preset, max_hops=2), 20_000
    expected, right = Counter(), 0.0
    for (relations, nodes), chance in small.walks(QUERIES[0]).items():
        expected[(*relations, STAY)[:2]] += float(chance)
        right += float(chance) * (nodes[-1] == 1)
    walks = rollout(small.agent, small.ask(QUERIES[0]), count, torch.Generator().manual_seed(0))
    seen = Counter(map(tuple, walks.steps.tolist()))
    assert seen.keys() <= expected.keys()
    scale = count / sum(expected.values())
    assert chisquare([seen[m] for m in expected], [scale * p for p in expected.values()])[1] > 1e-4
    assert float(walks.correct.float().mean()) == pytest.approx(right, abs=0.015)


@pytest.mark.parametrize("metapath", [(0,), (2, 0), (1, 3, 0), (1, 4, 2), (2, 2, 1)])
@pytest.mark.parametrize("hidden", [(-1, -1, -1), (0, 0, 1)])
def test_best_paths_lists_every_path_with_its_damped_weight(world, metapath, hidden):
    small = world("default")
    steps, inverse, total = small.steps(hidden), small.agent.graph.csr.inverse.tolist(), 0
    for source in range(6):
        paths = {(source,): 1.0}
        for r in metapath:
            paths = {
                (*path, to): weight
                * w
                / (len(steps[path[-1]][r]) * len(steps[to][inverse[r]])) ** 0.5
                for path, weight in paths.items()
                if source not in path[1:]
                for to, w in steps[path[-1]][r].items()
            }
        for target in range(6):
            args = small.agent.graph.csr, source, target, metapath, 100, torch.tensor(hidden)
            nodes, weight = best_paths(*args)
            exact = {path: w for path, w in paths.items() if path[-1] == target}
            assert dict(zip(map(tuple, nodes.tolist()), weight.tolist())) == pytest.approx(exact)
            total += len(exact)
    assert total
