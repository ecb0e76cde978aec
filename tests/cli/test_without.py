"""``--without``, and the flags that shape a report."""

import pytest

from torch_polo import PoLo

GENE_PATH = "Drug 51 -binds-> G1A -causes-> ill 1"


@pytest.mark.parametrize("names", [["binds"], ["Gene"], ["g1a"], ["G2A", "G1A"]])
def test_explain_and_predict_use_nothing_that_is_left_out(run, model, names):
    flags, before = [word for name in names for word in ("--without", name)], model.read_bytes()
    assert GENE_PATH in run("explain", model, "d51", "x1").out
    result = run("explain", model, "d51", "x1", *flags)
    assert result.status == 0 and "No path was found" in result.out and "G1A" not in result.out
    found = run("predict", model, "d51", "d53", *flags, "--json", "--no-probability").json
    assert found == PoLo.load(model).without(*names).predict(["d51", "d53"]).to_dict()
    assert found != run("predict", model, "d51", "d53", "--json", "--no-probability").json
    assert model.read_bytes() == before


def test_evaluate_measures_what_leaving_out_costs(run, model):
    assert run("evaluate", model, "--json").json["mrr"] == 1
    assert run("evaluate", model, "--without", "Gene", "--json").json["mrr"] < 0.7


def test_an_unknown_name_gets_a_suggestion(run, model):
    result = run("predict", model, "d51", "--without", "bind")
    assert result.status == 1 and "did you mean 'binds'" in result.err


def test_the_report_names_the_data_and_what_was_left_out(run, model, files, tmp_path):
    def page(*flags):
        assert run("predict", model, "d51", "--report", tmp_path / "r.html", *flags).status == 0
        return (tmp_path / "r.html").read_text("utf-8")

    usual = page()
    assert f"{files.name}: 80 nodes" in usual and "On 5 test edges" in usual
    other = page("--data-name", "Trial", "--without", "G2A", "--no-medical-notice")
    assert "Trial without G2A: 80 nodes" in other
    assert "medical advice" in usual and "medical advice" not in other
