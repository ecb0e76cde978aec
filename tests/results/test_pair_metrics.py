import json
from dataclasses import replace

import pytest
import torch

from torch_polo.results import PairMetrics


def metrics_of(p, label):
    relation, ones = torch.arange(len(p)) % 2, torch.ones(len(p))
    return PairMetrics(p, label, relation, ("a", "b"), p, ones, ones == 0)


@pytest.fixture
def calibrated():
    generator = torch.Generator().manual_seed(0)
    p = torch.rand(20_000, generator=generator) ** 8
    return metrics_of(p, torch.rand(len(p), generator=generator) < p)


def test_figures_with_ties_and_weights():
    p, label = torch.tensor([0.9, 0.5, 0.5, 0.1]), torch.tensor([False, True, False, True])
    plain = metrics_of(p, label)
    assert plain.auroc == 0.125 and plain.average_precision == pytest.approx((1 / 3 + 1 / 2) / 2)
    weighted = replace(plain, weight=torch.tensor([1.0, 1, 3, 1]))
    repeated = metrics_of(p[[0, 1, 2, 2, 2, 3]], label[[0, 1, 2, 2, 2, 3]])
    assert (weighted.auroc, weighted.average_precision) == (
        repeated.auroc,
        repeated.average_precision,
    )
    assert replace(plain, known=torch.tensor([True, False, False, False])).auroc == 0.25


def test_figures_agree_with_scikit_learn(calibrated):
    reference = pytest.importorskip("sklearn.metrics", reason="needs scikit-learn")
    tied = replace(calibrated, probability=calibrated.probability.round(decimals=2))
    args = tied.label, tied.probability
    assert tied.auroc == pytest.approx(reference.roc_auc_score(*args))
    assert tied.average_precision == pytest.approx(reference.average_precision_score(*args))


def test_reliability_tells_calibrated_from_overconfident(calibrated):
    bins = calibrated.reliability()
    assert bins["expected"].max() - bins["expected"].min() < 3 and bins["inside"].sum() >= 9
    squared = calibrated.probability**2
    wrong = replace(calibrated, chance=squared * calibrated.label.sum() / squared.sum())
    assert wrong.reliability()["inside"].sum() <= 3


def test_conversions(calibrated):
    values = json.loads(json.dumps(calibrated.to_dict(), allow_nan=False))
    assert list(values["by_relation"]) == ["a", "b"] and len(values["reliability"]) == 10
    assert list(calibrated.to_frame()["relation"]) == ["(all)", "a", "b"]
    assert f"{calibrated.auroc:.3f}" in str(calibrated)
    assert PairMetrics.pool([calibrated] * 2).to_dict()["num_true"] == 2 * values["num_true"]


def test_plots_show_the_figures(calibrated):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    from torch_polo.viz import plot_precision_recall, plot_reliability

    recall, precision = plot_precision_recall(calibrated, label="$_{").lines[-1].get_data()
    pyplot.gcf().canvas.draw()
    assert (recall[1:] - recall[:-1]) @ precision[1:] == pytest.approx(calibrated.average_precision)
    assert sum(len(line.get_xdata()) for line in plot_reliability(calibrated).lines[1:]) == 10
    pyplot.close("all")
