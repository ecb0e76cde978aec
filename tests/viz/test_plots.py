import io
import math
import sys

import pytest
import torch

from torch_polo.results import History, MetapathStats
from torch_polo.results.drawing import lay_out
from torch_polo.viz import draw_paths, plot_history, plot_metapaths, plot_paths


@pytest.fixture(autouse=True)
def pyplot():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("agg")
    yield pyplot
    pyplot.close("all")


def stats_of(names, use, accuracy, is_rule):
    return MetapathStats(("r",) * len(names), names, *map(torch.tensor, (use, accuracy, is_rule)))


@pytest.mark.parametrize("own_axes", [False, True])
def test_rendered_names_fit_inside_their_nodes(drug, pyplot, own_axes):
    given = pyplot.subplots(1, 2, figsize=(12, 4))[1][0] if own_axes else None
    ax = plot_paths(drug, given)
    assert given in (None, ax)
    ax.figure.canvas.draw()
    drawn = {text.get_position(): text for text in ax.texts}
    for box in lay_out(drug).nodes:
        for text in box.texts:
            extent = drawn[text.x, text.y].get_window_extent().transformed(ax.transData.inverted())
            assert box.x < extent.xmin < extent.xmax < box.x + box.width


def test_dollar_signs_are_not_read_as_mathematics(hostile, pyplot):
    stats = stats_of(("$x^$ & <b>",), [1.0], [0.5], [False])
    for ax in plot_paths(hostile), plot_metapaths(stats):
        file = io.StringIO()
        with pyplot.rc_context({"svg.fonttype": "none"}):
            ax.figure.savefig(file, format="svg")
        assert "$x^$ &amp; &lt;b&gt;</text>" in file.getvalue()


def test_the_history_has_a_panel_for_each_curve_and_a_level_for_the_ranker():
    history = History(
        [
            {"stage": "walker", "step": 1, "loss": 3.0, "accuracy": 0.1, "val_mrr": 0.2},
            {"stage": "walker", "step": 2, "loss": 2.0, "accuracy": 0.2},
            {"stage": "walker", "step": 3, "loss": 1.0, "accuracy": 0.3, "val_mrr": 0.4},
            {"stage": "ranker", "step": 1, "loss": 0.5, "val_mrr": 0.6},
        ]
    )
    curves = {
        ax.get_title(): [list(line.get_ydata()) for line in ax.lines]
        for ax in plot_history(history).axes
    }
    assert curves == {
        "walker: loss": [[3, 2, 1]],
        "walker: walks": [[0.1, 0.2, 0.3]],
        "walker: validation MRR": [[0.2, 0.4], [0.6, 0.6]],
    }


def test_a_single_record_is_plotted_and_none_is_an_error():
    (ax,) = plot_history(History([{"stage": "walker", "step": 1, "loss": 3.0}])).axes
    assert ax.lines[0].get_xydata().tolist() == [[1, 3]]
    with pytest.raises(ValueError, match="call fit first"):
        plot_history(History())


def test_metapaths_are_placed_by_use_and_accuracy_with_rules_apart():
    names, is_rule = ("rare", "common", "never"), [True, False, True]
    ax = plot_metapaths(stats_of(names, [0.25, 0.75, 0], [0.5, 0.125, math.nan], is_rule), top=1)
    points = {dots.get_label(): dots.get_offsets().tolist() for dots in ax.collections}
    assert points == {"rule": [[0.25, 0.5]], "other metapath": [[0.75, 0.125]]}
    assert [text.get_text().split() for text in ax.texts] == [["1"], ["1", "common"]]
    assert "1 unused not shown" in ax.get_xlabel()


def test_without_matplotlib_plots_name_the_extra_and_drawings_still_work(drug, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "matplotlib.pyplot", None)
        assert "Sorafenib" in draw_paths(drug).svg
        with pytest.raises(ImportError, match="extra 'viz'"):
            plot_paths(drug)


def test_unrelated_records_are_not_joined():
    walker = [{"stage": "walker", "step": step, "val_mrr": step / 10} for step in (1, 2, 1, 3)]
    ranker = [{"stage": "ranker", "step": 90, "loss": 2.0, "val_mrr": 0.5}]
    ranker.append({"stage": "ranker", "step": 100, "loss": 1.0, "val_mrr": 0.7})
    (ax,) = plot_history(History(walker + ranker)).axes
    curve, level = (list(line.get_ydata()) for line in ax.lines)
    assert curve == pytest.approx([0.1, 0.2, math.nan, 0.1, 0.3], nan_ok=True)
    assert level == [0.7, 0.7]
