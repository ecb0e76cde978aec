"""Which metapaths get a weight, and how direct links are explained."""

import pytest
import torch
from torch_geometric.data import Data

from torch_polo import PoLo
from torch_polo.evidence.metapaths import Metapaths
from torch_polo.evidence.pair import unpadded

PAIRS, TARGET, OFTEN, ONCE = 80, 0, 1, 2


@pytest.fixture(scope="module")
def model():
    """Each target edge has another beside it: of one relation, but for the last pair's."""
    index = torch.arange(2 * PAIRS + 2).view(-1, 2).T  # the very last pair lacks its target edge
    beside = torch.full((PAIRS + 1,), OFTEN).index_fill(0, torch.tensor(PAIRS - 1), ONCE)
    relation = torch.cat([torch.full((PAIRS,), TARGET), beside])
    data = Data(edge_index=torch.cat([index[:, :-1], index], 1), edge_type=relation)
    data.num_nodes = index.numel()
    with pytest.MonkeyPatch.context() as patch:  # so that metapaths without a weight stay
        patch.setattr(Metapaths, "keep", lambda *_: None)
        return PoLo(data, TARGET, max_hops=1, seed=0).fit(val=index[:, :4], progress=False)


def test_a_metapath_that_helps_one_pair_alone_is_not_counted(model):
    bodies = model.agent.evidence["metapaths"].body[0]
    assert {body for body in unpadded(bodies) if body} == {(OFTEN,)}


def test_a_links_share_goes_to_the_path_of_its_edge(model):
    ranker = model.agent.ranker
    before = model.explain(2 * PAIRS, 2 * PAIRS + 1)
    ranker.dense_weight[0, ..., ranker.columns["links"].start] += 1
    after = model.explain(2 * PAIRS, 2 * PAIRS + 1)
    confidence = (PAIRS - 1) / (PAIRS + 5)
    assert after.score - before.score == pytest.approx(4 * confidence, rel=1e-4)
    (was,), (now,) = before.metapaths, after.metapaths
    assert now.share - was.share == pytest.approx(4 * confidence, rel=1e-4)
    assert [len(path.nodes) for path in now.paths] == [2]
