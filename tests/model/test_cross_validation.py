import pytest
import torch

from torch_polo import PoLo, cross_validate

QUICK = {"max_steps": 1, "max_hops": 2, "ranker": False, "progress": False, "seed": 0}


@pytest.fixture
def data(hetero):
    """Random edges, each with its mirror."""
    pairs = (torch.rand(12, 8, generator=torch.Generator().manual_seed(0)) < 0.4).nonzero()
    return hetero({"a likes b": pairs, "b rev_likes a": pairs.flip(1)}, a=12, b=8)


@pytest.mark.parametrize("by", ["edge", "tail"])
def test_each_edge_is_tested_once_by_a_model_that_never_saw_it(data, monkeypatch, by):
    tested, evaluate = [], PoLo.evaluate

    def spy(model, test, **options):
        seen = model.graph.edges(range(model.graph.schema.num_relations))
        pairs = set(zip(test.head.tolist(), test.tail.tolist()))
        for one, other in (seen.head, seen.tail), (seen.tail, seen.head):
            assert not pairs & set(zip(one.tolist(), other.tolist()))
        assert by == "edge" or not torch.isin(test.tail, seen.tail).any()
        tested.extend(pairs)
        return evaluate(model, test, **options)

    monkeypatch.setattr(PoLo, "evaluate", spy)
    metrics = cross_validate(data, "likes", folds=3, by=by, direction="both", **QUICK)
    assert len(tested) == len(set(tested)) == data["likes"].num_edges == metrics.num_queries / 2


def test_one_seed_gives_one_result(data):
    one, other = (cross_validate(data, "likes", folds=2, **QUICK) for _ in range(2))
    assert torch.equal(one.ranks, other.ranks)


def test_ctrl_c_gives_no_result(data, monkeypatch):
    def interrupt(*args):
        raise KeyboardInterrupt

    monkeypatch.setattr("torch_polo.training.loop.Loop.train", interrupt)
    with pytest.raises(KeyboardInterrupt), pytest.warns(UserWarning, match="interrupted"):
        cross_validate(data, "likes", **QUICK)
