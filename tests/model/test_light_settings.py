from dataclasses import replace

import pytest
import torch
from torch_geometric.data import Data

from torch_polo import Options, PoLo, Rule
from torch_polo.methods.settings import walker_steps
from torch_polo.options import WITH_A_RANKER


def model(nodes, edges, **given):
    edge = torch.arange(edges)
    index = torch.stack([edge % nodes, (edge % nodes + 1 + edge // nodes) % nodes])
    return PoLo(Data(edge_index=index, edge_type=0 * edge, num_nodes=nodes), **given)


def options(nodes, edges, **given):
    return model(nodes, edges, **given).options


def test_a_large_sparse_graph_gets_the_light_settings_unless_others_are_given():
    own = options(1000, 3000, beam_width=7)
    assert {name: getattr(own, name) for name in WITH_A_RANKER} == WITH_A_RANKER | {"beam_width": 7}


@pytest.mark.parametrize(("nodes", "edges", "channels"), [(100, 3000, 256), (1000, 1500, 64)])
def test_a_dense_or_small_graph_keeps_its_many_walks(nodes, edges, channels):
    own = options(nodes, edges)
    assert own.embedding_channels == channels
    assert (own.batch_size, own.num_walks) == (Options.batch_size, Options.num_walks)
    assert own.beam_width == WITH_A_RANKER["beam_width"]


@pytest.mark.parametrize(("nodes", "edges"), [(200, 3000), (1000, 1500)])
def test_only_a_large_sparse_graph_gets_few_metapaths(nodes, edges):
    assert options(nodes, edges).num_metapaths == Options.num_metapaths


def test_weights_of_more_metapaths_load_unless_their_number_was_given():
    wide = model(1000, 3000, num_metapaths=192, seed=0).fit(max_steps=1, progress=False)
    light = model(1000, 3000)
    light.load_state_dict(wide.state_dict())
    assert light.options == wide.options
    found, expected = (own.predict([0, 1], progress=False) for own in (light, wide))
    torch.testing.assert_close((found.index, found.score), (expected.index, expected.score))
    with pytest.raises(RuntimeError, match="size mismatch"):
        model(1000, 3000, num_metapaths=64).load_state_dict(wide.state_dict())


def test_weights_of_other_rules_or_evidence_are_refused_and_change_nothing():
    own = model(1000, 3000, seed=0).fit(max_steps=1, progress=False)
    before = own.predict([0, 1], progress=False).score
    with pytest.raises(ValueError, match="embedding"):
        own.load_state_dict(model(1000, 3000, num_metapaths=192, embedding=True).state_dict())
    assert torch.equal(own.predict([0, 1], progress=False).score, before)
    with pytest.raises(RuntimeError, match="size mismatch"):
        model(1000, 3000, rules=[Rule(0, (0, 0), 0.9)]).load_state_dict(own.state_dict())


def test_only_a_very_sparse_graph_gets_a_long_shortlist():
    assert options(400, 3000).num_candidates == Options.num_candidates
    assert options(1000, 3000).num_candidates > Options.num_candidates


def test_weights_of_a_release_with_another_search_bring_its_defaults_and_later_ones_undo_that():
    own = model(1000, 3000, seed=0)
    light, state = own.options, own.state_dict()
    own.load_state_dict(state | {"agent.wide_search": torch.tensor(True)})
    assert own.options.num_candidates == Options.num_candidates
    assert own.options.beam_width == Options.beam_width
    own.load_state_dict(state | {"agent.wide_search": torch.tensor(False)})
    assert own.options == light


def test_the_walker_trains_longest_on_long_paths_of_few_relations():
    own = model(1000, 3000)
    short, long = (replace(own.options, max_hops=hops) for hops in (3, 5))
    assert walker_steps(long, own.graph, 40_000) > 2 * walker_steps(short, own.graph, 40_000)
    steps = [walker_steps(short, own.graph, 2**power) for power in range(30)]
    assert steps == sorted(steps) and 0 < steps[0] < steps[-2] == steps[-1]
