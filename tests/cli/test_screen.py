import pandas as pd
import pytest

from torch_polo import PoLo


def test_it_prints_the_best_pairs_and_the_nodes_that_recur(run, model):
    done = run("screen", model, "--top", 60)
    assert done.status == 0 and done.out.startswith("60 of 550 screened pairs")
    assert "--csv and --json have them all" in done.out and "Recurring in" in done.out


def test_json_has_the_rows_of_the_library(run, model):
    done = run("screen", model, "--top", 5, "--permutations", 2, "--sort-by", "p-value", "--json")
    assert done.json == PoLo.load(model).screen(top=5, permutations=2, sort_by="p_value").to_dict()


def test_lists_are_screened_into_csv_and_parquet(run, model, tmp_path):
    pytest.importorskip("pyarrow")
    heads, tails, csv, parquet = (tmp_path / n for n in ("h.txt", "t.txt", "a.csv", "a.parquet"))
    heads.write_text("Drug 9\nd58\n")
    tails.write_text("x9\n")
    lists = "--heads", heads, "--tails", tails, "--include-known", "--top", "all"
    assert run("screen", model, *lists, "--csv", csv, "--parquet", parquet).status == 0
    assert list(pd.read_csv(csv)["tail"]) == ["'=1+1"] * 2
    frame = pd.read_parquet(parquet)
    assert set(zip(frame["head"], frame["tail"])) == {("Drug 9", "=1+1"), ("Drug 58", "=1+1")}
    assert "this is an input" in run("screen", model, *lists, "--parquet", heads).err


def test_sorting_by_p_value_needs_permutations(run, model):
    done = run("screen", model, "--sort-by", "p-value")
    assert done.status == 1 and "needs permutations" in done.err


def test_the_report_explains_each_pair(run, model, tmp_path):
    path = tmp_path / "screen.html"
    done = run("screen", model, "--top", 4, "--permutations", 2, "--report", path, "--json")
    page = path.read_text(encoding="utf-8")
    assert page.count("All the evidence") == 4 and ">FDR<" in page and "4 of 550" in page
    for row in done.json["pairs"]:
        assert f"Evidence for {row['head']}, {row['tail']}" in page
        assert f'data-key="{row["p_value"]:.9g}"' in page
