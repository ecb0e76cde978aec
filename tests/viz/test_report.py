import dataclasses
import math
import re

import pytest
import torch

from torch_polo.viz import write_report


@pytest.fixture
def model(fake_model):
    return fake_model(["A", "B"], ["flu", "gout", "acne"])


def test_each_answer_is_explained_as_head_and_tail(model, tmp_path):
    predictions = model.predict([2], [[1, 0, -1]], [[2.0, 1.0, -math.inf]], "head")
    write_report(model, predictions, tmp_path / "report.html", k=3)
    assert model.calls == [(1, 2, 0, 3, "head"), (0, 2, 0, 3, "head")]
    assert "<h1>Predictions for acne</h1>" in (tmp_path / "report.html").read_text("utf-8")


def test_past_max_rows_the_best_ranks_stay_and_the_cut_is_announced(model, tmp_path):
    predictions = model.predict([0, 1], [[0, 1, 2], [2, 1, 0]], [[9.0, 2, 1.9], [4, 3, 1]])
    with pytest.warns(UserWarning, match="3 best ranked of 6 predictions; raise max_rows"):
        write_report(model, predictions, tmp_path / "report.html", max_rows=3)
    assert [call[:2] for call in model.calls] == [(0, 0), (1, 2), (1, 1)]
    assert "only the 3 best ranked" in (tmp_path / "report.html").read_text("utf-8")

    write_report(model, predictions, tmp_path / "report.html", max_rows=None)
    assert (tmp_path / "report.html").read_text("utf-8").count("<template>") == 6


@pytest.mark.filterwarnings("error")
def test_pruned_predictions_get_pruned_evidence(model, tmp_path):
    model.predict([0], [[1]], [[5.0]])
    write_report(model, model.predict([0], [[1]], [[1.0]], pruned=True), tmp_path / "report.html")
    assert "Only paths that match a rule count." in (tmp_path / "report.html").read_text("utf-8")


def test_predictions_from_before_the_model_changed_give_a_warning(model, tmp_path):
    stale = model.predict([0], [[1, 2]], [[2.0, 1.0]])
    model.predict([0], [[1]], [[5.0]])
    with pytest.warns(UserWarning, match="in 1 of 2 rows the evidence does not sum to the score"):
        write_report(model, stale, tmp_path / "report.html")


def test_the_page_refers_to_nothing_outside_itself(model, tmp_path):
    write_report(model, model.predict([0], [[1]], [[1.0]]), tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert re.findall(r'\b(?:src|href)="([^"]*)"|url\(|@import', page) == ["data:,"]
    assert "default-src 'none'" in page


def test_an_interrupted_report_leaves_the_old_file(model, tmp_path, monkeypatch):
    def interrupt(*args, **kwargs):
        raise KeyboardInterrupt

    (tmp_path / "report.html").write_text("old")
    monkeypatch.setattr(model, "explain", interrupt)
    with pytest.raises(KeyboardInterrupt):
        write_report(model, model.predict([0], [[1]], [[1.0]]), tmp_path / "report.html")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_bad_arguments_are_refused_before_any_explaining(model, tmp_path):
    predictions = model.predict([0], [[1]], [[1.0]])
    with pytest.raises(TypeError, match="got DataFrame"):
        write_report(model, predictions.to_frame(), tmp_path / "report.html")
    with pytest.raises(ValueError, match="max_rows"):
        write_report(model, predictions, tmp_path / "report.html", max_rows=0)
    with pytest.raises(FileNotFoundError, match="absent"):
        write_report(model, predictions, tmp_path / "absent" / "report.html")
    assert model.calls == []


def test_marks_and_probabilities_reach_the_page_the_table_and_the_json(model, tmp_path):
    predictions = dataclasses.replace(
        model.predict([0], [[0, 1, 2]], [[3.0, 2.0, 1.0]]),
        known=torch.zeros(1, 3, dtype=torch.bool),
        held_out=torch.tensor([[True, False, False]]),
        has_path=torch.tensor([[True, True, False]]),
        probability=torch.tensor([[0.75, 0.5, 0.00125]]),
    )
    write_report(model, predictions, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    rows = re.findall(r'<tr class="summary">.*', page)
    assert [re.findall('"badge">(.*?)<', row) for row in rows] == [["held out"], [], ["no path"]]
    assert ">0.00125<" in rows[2] and ">Probability<" in page and "no discovery: 1." in page
    lines = [line.split()[5:] for line in str(predictions).splitlines()[2:5]]
    assert [(line[0], line[-1]) for line in lines[::2]] == [("0.75", "yes"), ("0.00125", "none")]
    first = predictions.to_dict()["predictions"][0]
    assert (first["held_out"], first["has_path"], first["probability"]) == (True, True, 0.75)
