import json
import math
import statistics

import pytest
import torch

from torch_polo.results import Metrics


def metrics_of(ranks, relation, direction="tail", pruned=False, num_unknown=0):
    return Metrics(
        torch.tensor(ranks, dtype=torch.float64),
        torch.tensor(relation, dtype=torch.long),
        ("treats", "unused", "binds"),
        direction,
        pruned,
        num_unknown,
    )


@pytest.fixture
def metrics():
    return metrics_of([1, 2.5, 10, 20, math.inf], [0, 0, 2, 2, -1], "both", True, 1)


def test_figures_equal_those_worked_by_hand(metrics):
    assert metrics.mrr == metrics["mrr"] == pytest.approx((1 + 0.4 + 0.1 + 0.05) / 5)
    assert (metrics.hits_at_1, metrics.hits_at_3, metrics.hits_at_10) == (0.2, 0.4, 0.6)
    assert (metrics["hits@10"], metrics["hits_at_3"], metrics["hits@50"]) == (0.6, 0.4, 0.8)
    assert metrics.num_queries == 5


def test_a_tie_for_first_is_not_a_hit_at_1():
    assert metrics_of([1.5], [0]).hits_at_1 == 0


def test_standard_errors_use_the_sample_deviation(metrics):
    assert metrics.stderr["mrr"] == pytest.approx(statistics.stdev([1, 0.4, 0.1, 0.05, 0]) / 5**0.5)
    assert metrics.stderr["hits@1"] == pytest.approx(0.2)


def test_each_relation_with_queries_has_a_row(metrics):
    frame = metrics.by_relation
    assert frame["num_queries"].to_dict() == {"(unknown)": 1, "treats": 2, "binds": 2}
    assert frame["mrr"].to_dict() == pytest.approx({"(unknown)": 0, "treats": 0.7, "binds": 0.075})
    assert frame.loc["treats", "mrr_stderr"] == pytest.approx(0.3)


def test_printing_gives_the_protocol_and_the_unknown_queries(metrics):
    lines = str(metrics).splitlines()
    assert lines[0].startswith("Filtered head and tail prediction, pruned to rules: 5 queries")
    assert lines[2].split()[:5] == ["(all)", "5", "0.310", "±", "0.186"]
    assert lines[-1] == "Counted as misses: 1 with a node or relation that the graph lacks."
    assert "0.310 ± 0.186" in metrics._repr_html_()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("ranks", "mrr"), [([], None), ([4], 0.25)])
def test_too_few_queries_for_an_error_still_print_and_give_strict_json(ranks, mrr):
    metrics = metrics_of(ranks, [0] * len(ranks))
    result = json.loads(json.dumps(metrics.to_dict(), allow_nan=False))
    assert (result["mrr"], result["stderr"]["mrr"]) == (mrr, None)
    assert "nan" not in str(metrics)


def test_the_dict_has_the_protocol_and_each_relation(metrics):
    result = json.loads(json.dumps(metrics.to_dict(), allow_nan=False))
    assert (result["direction"], result["pruned"], result["num_unknown"]) == ("both", True, 1)
    assert result["by_relation"]["binds"]["hits@10"] == 0.5


def test_an_unknown_metric_names_the_valid_ones(metrics):
    with pytest.raises(KeyError, match="hits@k"):
        metrics["auc"]
