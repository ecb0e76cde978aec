import copy
import json
import math

import pytest
import torch

from torch_polo.results import History, MetapathStats


@pytest.fixture
def history():
    return History(
        [
            {"stage": "walker", "step": 10, "time": 0.5, "loss": 2.0},
            {"stage": "ranker", "step": 1, "time": 1.0, "loss": math.nan, "val_mrr": 0.5},
        ]
    )


def test_a_name_gives_the_values_of_the_records_that_have_it(history):
    assert history["val_mrr"] == [0.5]
    assert history["reward"] == []
    assert history[-1]["stage"] == "ranker"
    with pytest.raises(KeyError, match="val_mrr"):
        history["mrr"]


def test_a_history_prints_as_a_table(history):
    assert str(history).splitlines() == [
        "Training history: 2 records",
        "stage   step  time   loss  val_mrr",
        "walker    10   0.5  2.000",
        "ranker     1   1.0           0.500",
    ]


def test_a_long_history_prints_both_ends():
    lines = str(History({"step": step} for step in range(100))).split()
    assert lines[-21:] == [*map(str, range(10)), "...", *map(str, range(90, 100))]


def test_a_history_converts_and_copies(history):
    assert history.to_frame()["val_mrr"].isna().tolist() == [True, False]
    assert json.loads(json.dumps(history.to_dict(), allow_nan=False))["records"][1]["loss"] is None
    assert copy.deepcopy(history)["step"] == [10, 1]
    assert list(History().to_frame()) == ["stage", "step", "time", "loss"]


def test_metapath_stats_print_the_most_used_first_and_convert():
    stats = MetapathStats(
        ("r", "r"),
        ("<b>", "common"),
        torch.tensor([0.0, 0.75]),
        torch.tensor([math.nan, 0.5]),
        torch.tensor([True, False]),
    )
    assert str(stats).splitlines()[2:] == [
        "r         0.750     0.500        common",
        "r         0.000            yes   <b>",
    ]
    assert "&lt;b&gt;" in stats._repr_html_()
    assert stats.to_frame()["use"].tolist() == [0, 0.75]
    assert json.loads(json.dumps(stats.to_dict(), allow_nan=False))["metapaths"][0] == {
        "relation": "r",
        "metapath": "<b>",
        "use": 0,
        "accuracy": None,
        "is_rule": True,
    }


def test_the_models_validation_mrr_is_the_rankers_last_or_the_walkers_best():
    stages = ["walker", "walker", "embedding", "ranker", "ranker"]
    records = [{"stage": s, "val_mrr": m} for s, m in zip(stages, [0.4, 0.3, 0.9, 0.7, 0.6])]
    assert [History(records[:n]).val_mrr for n in (0, 2, 3, 5)] == [None, 0.4, 0.4, 0.6]
    assert History([*records[:2], {"stage": "ranker"}]).val_mrr is None
