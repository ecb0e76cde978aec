import json
import math
import re
from dataclasses import replace

import numpy as np
import pytest

from torch_polo.results import Explanation, Node, Path, Step, Term

DRUG = Node("Compound", 0, "c0", "Sorafenib")
OTHER = Node("Compound", 1, "c1", "Sunitinib")
KIT = Node("Gene", 0, "g0", "KIT")
CANCER = Node("Disease", 0, "d0", "breast cancer")
BINDS = Step(("Compound", "binds", "Gene"))
ASSOCIATED = Step(("Disease", "associates", "Gene"), inverse=True)
RESEMBLES = Step(("Compound", "resembles", "Compound"), symmetric=True)
TREATS = Step(("Compound", "treats", "Disease"))
BY_GENE = Path((DRUG, KIT, CANCER), (BINDS, ASSOCIATED), 0.5)
BY_DRUG = Path((DRUG, OTHER, CANCER), (RESEMBLES, TREATS), 0.25)


def explain(*terms, k=2, known=False):
    score = sum(term.share for term in terms) if terms else -math.inf
    return Explanation(DRUG, CANCER, "treats", score, terms, known, k)


@pytest.fixture
def explanation():
    return explain(
        Term("walker", "walker", -1.0, paths=(replace(BY_GENE, weight=0.1),)),
        Term("metapath", "by gene", 2.0, 0.5, 1200, (BY_GENE,), is_rule=True),
        Term("metapath", "by drug", 1.0, None, 1, (BY_DRUG,)),
        Term("metapath", "third", 0.5, 0.1, 3),
        Term("metapath", "fourth", -0.25, 0.1, 4),
        Term("prior", "prior", 0.125),
        known=True,
    )


def test_printing_shows_k_metapaths_then_their_rest_then_the_other_terms(explanation):
    assert str(explanation).splitlines() == [
        "Sorafenib -treats-> breast cancer: score 2.375 (known edge)",
        " share  confidence   paths  evidence",
        "+2.000  0.500 given  1,200  by gene  [rule]",
        "                              Sorafenib -binds-> KIT <-associates- breast cancer",
        "+1.000                   1  by drug",
        "                              Sorafenib -resembles- Sunitinib -treats-> breast cancer",
        "+0.250                   7  2 other metapaths",
        "-1.000                      walker",
        "                              Sorafenib -binds-> KIT <-associates- breast cancer",
        "+0.125                      prior",
    ]


def test_a_negative_best_metapath_stays_above_those_with_no_share():
    best = Term("metapath", "best", -3.5, paths=(BY_GENE,))
    explanation = explain(best, Term("metapath", "second", 0.0, paths=(BY_DRUG,)))
    for shown in str(explanation), explanation._repr_html_():
        assert shown.index("best") < shown.index("second")
    assert explanation.metapaths[0] is best


def test_a_pair_with_no_path_says_so():
    message = "No path was found from Sorafenib to breast cancer."
    assert str(explain()).splitlines() == ["Sorafenib -treats-> breast cancer: score -inf", message]
    assert message in explain()._repr_html_()
    assert message in str(explain(Term("prior", "prior", 1.0)))


def test_paths_that_are_counted_but_not_listed_are_not_called_absent():
    text = str(explain(Term("metapath", "by gene", 1.0, count=3), k=0))
    assert "1 metapath" in text
    assert "No path" not in text


def test_the_path_of_a_constant_rule_is_printed_but_does_not_join_the_pair():
    rule = Term("constant", "treats(X, breast cancer) <= binds(X, KIT)", 1.0, 0.5)
    text = str(explain(replace(rule, paths=(Path((DRUG, KIT), (BINDS,)),))))
    assert "  Sorafenib -binds-> KIT\n" in text
    assert "No path was found" in text


def test_a_path_that_two_terms_list_counts_once(explanation):
    assert [path.nodes for path in explanation.paths] == [BY_GENE.nodes, BY_DRUG.nodes]


def test_shares_sum_to_the_score_even_if_labels_repeat():
    explanation = explain(Term("metapath", "a", 1.0), Term("other", "a", 2.0))
    assert explanation.shares == {"a": 3.0}


def test_the_frame_has_every_term_in_order(explanation):
    frame = explanation.to_frame()
    assert list(frame["label"]) == ["walker", "by gene", "by drug", "third", "fourth", "prior"]
    assert frame["share"].sum() == explanation.score
    assert frame["count"].fillna(0).tolist() == [0, 1200, 1, 3, 4, 0]
    assert frame["paths"][1] == str(BY_GENE)
    assert list(explain().to_frame().columns) == list(frame.columns)


def test_the_dict_is_strict_json():
    path = replace(BY_GENE, weight=math.inf)
    term = Term("metapath", "m", np.float32(-math.inf), math.nan, np.int64(2), (path,))
    result = json.loads(json.dumps(explain(term).to_dict(), allow_nan=False))
    (term,) = result["terms"]
    assert (result["score"], term["share"], term["confidence"]) == (None, None, None)
    assert [node["id"] for node in term["paths"][0]["nodes"]] == ["c0", "g0", "d0"]
    assert [step["inverse"] for step in term["paths"][0]["steps"]] == [False, True]


def test_a_notebook_gets_the_drawing_and_the_evidence(explanation):
    html = explanation._repr_html_()
    assert html.count("<svg") == 1
    assert "Sorafenib -binds-&gt; KIT &lt;-associates- breast cancer" in re.sub("<.*?>", "", html)


def test_names_can_neither_steer_a_terminal_nor_become_markup():
    name = "<script>\x1b[2J\n\u202e"
    node = Node(name, 0, name, name)
    path = Path((node, CANCER), (Step((name, name, "Disease")),))
    explanation = Explanation(node, CANCER, name, 1.0, (Term("metapath", name, 1, paths=(path,)),))
    assert str(explanation).count("\n") == 3
    assert r"<script>\x1b[2J\n\u202e" in str(explanation)
    assert not set("\x1b\u202e") & set(str(explanation) + explanation._repr_html_())
    assert "<script" not in explanation._repr_html_()


def test_a_path_needs_one_more_node_than_steps():
    with pytest.raises(ValueError, match="needs 2 nodes, got 3"):
        Path((DRUG, KIT, CANCER), (BINDS,))
