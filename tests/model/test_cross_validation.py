import pytest
import torch

from torch_polo import PoLo, Rule, cross_validate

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


def test_folds_of_different_seeds_are_not_paired(data):
    one, other, again = (
        cross_validate(data, "likes", folds=2, **QUICK | {"seed": seed}) for seed in (0, 1, 0)
    )
    assert one.compare(again).difference == 0
    with pytest.raises(ValueError, match="one seed"):
        one.compare(other)


def test_known_takes_one_set_of_edges_as_evaluate_does(data):
    every = torch.cartesian_prod(torch.arange(12), torch.arange(8)).T
    for known in every, iter([every, None]):
        metrics = cross_validate(data, "likes", folds=2, known=known, **QUICK | {"max_hops": 3})
        assert set(metrics.ranks.tolist()) - {torch.inf} == {1}


def test_rules_from_an_iterator_reach_every_fold(data, monkeypatch):
    counts, fit = [], PoLo.fit
    monkeypatch.setattr(PoLo, "fit", lambda m, **o: counts.append(len(m.rules)) or fit(m, **o))
    rules = iter([Rule("likes", ["likes", "likes^-1", "likes"])])
    cross_validate(data, "likes", folds=2, rules=rules, **QUICK | {"max_hops": 3})
    assert counts == [1, 1]
