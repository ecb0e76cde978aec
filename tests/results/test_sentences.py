import json
from dataclasses import replace

import pytest

from torch_polo.results import Explanation, Node, Path, Step, Term
from torch_polo.results.phrases import path_in_words, rule_in_words

DRUG = Node("Compound", 0, "c0", "Sorafenib")
PAIN = Node("Side Effect", 0, "s0", "tumour pain")
CANCER = Node("Disease", 0, "d0", "breast cancer")
PEERS = tuple(Node("Compound", i, name, name) for i, name in enumerate("ABCDEFG", 1))
CAUSES = Step(("Compound", "causes", "Side Effect"))
TREATS = Step(("Compound", "treats", "Disease"))
VIA = Path((DRUG, PAIN, PEERS[0], CANCER), (CAUSES, replace(CAUSES, inverse=True), TREATS))
WHY = Explanation(
    DRUG,
    CANCER,
    "treats",
    3.0,
    (
        Term("metapath", "shared effect", 3.0, 0.05, 12, (VIA,), is_rule=True),
        Term("constant", "rule", 1.0, 0.25, None, (VIA,), False, True, 6, PEERS[:3], "3 of 6"),
        Term("prior", "prior", -1.0, description="hub correction"),
    ),
    node_shares=((PAIN, 4.0), (PEERS[0], 2.0), (PEERS[1], -1.0)),
    rank=2,
    num_candidates=1200,
)


def rule(body=CAUSES, head=TREATS, cases=6, supporters=3, own=DRUG):
    facts = Path((own, PAIN), (body,)), Path((own, CANCER), (head,))
    return rule_in_words(*facts, cases, PEERS[:supporters])


def test_a_rule_reads_as_a_sentence_that_names_its_supporters():
    assert rule() == (
        "3 of the 6 other Compounds that, like Sorafenib, cause tumour pain also treat "
        "breast cancer: A, B, C"
    )
    assert rule(cases=1, supporters=1) == (
        "The only other Compound that, like Sorafenib, causes tumour pain also treats "
        "breast cancer: A"
    )
    assert rule(cases=9, supporters=7).endswith(": A, B, C, D, E and 2 more")
    assert "are also treated by" in rule(head=replace(TREATS, inverse=True))
    assert "other Anatomies" in rule(own=replace(DRUG, type="Anatomy"))
    assert "other gene/protein nodes" in rule(own=replace(DRUG, type="gene/protein"))


def test_a_relation_that_is_no_known_verb_is_not_conjugated():
    genres = Step(("Compound", "genres", "Side Effect"), inverse=True)
    assert rule(body=genres, supporters=1) == (
        "1 of the 6 other Compound nodes that, like Sorafenib, have the link “<-genres- tumour "
        "pain” also treats breast cancer: A"
    )
    for step in genres, replace(CAUSES, symmetric=True):
        path = Path((DRUG, PAIN), (step,))
        assert path_in_words(path) == str(path)


def test_the_summary_gives_the_rank_the_best_paths_and_the_best_rule():
    assert WHY.summary == (
        "For “Sorafenib treats …”, breast cancer ranks 2nd of 1,200 Disease candidates. The "
        "strongest kind of path (75% of the evidence in favour) occurs 12 times, for example: "
        "Sorafenib causes tumour pain, which is caused by A, which treats breast cancer. 3 of 6."
    )
    reverse = replace(WHY, direction="head", rank=112).summary
    assert reverse.startswith("For “… treats breast cancer”, Sorafenib ranks 112th of 1,200 Comp")
    unranked = replace(WHY, rank=None, terms=()).summary
    assert "gets no score" in unranked and "No path was found" in unranked


def test_the_summary_admits_it_when_paths_are_the_lesser_part():
    popular = replace(WHY, terms=(*WHY.terms[:2], Term("prior", "prior", 4.5, description="hub")))
    assert popular.summary.endswith("shows no path; its largest part is “prior” (hub).")


def test_a_rule_with_supporters_joins_the_pair():
    assert "No path" not in str(replace(WHY, terms=WHY.terms[1:]))
    assert "No path" in str(replace(WHY, terms=WHY.terms[2:]))


@pytest.mark.parametrize("shown", [str(WHY), WHY._repr_html_()])
def test_displays_say_where_each_figure_comes_from(shown):
    for words in "0.050 given", "0.250 measured on 6 cases", "3 of 6", "hub correction", "2nd of":
        assert words in shown
    assert "Key nodes: tumour pain (Side Effect) +4.000, A (Compound) +2.000" in shown
    assert "B (Compound)" not in shown


def test_conversions_add_to_the_released_columns_and_keys():
    frame = WHY.to_frame()
    assert list(frame)[:7] == ["kind", "label", "share", "confidence", "count", "is_rule", "paths"]
    added = frame.loc[1, ["measured", "cases", "supporters", "description"]]
    assert added.tolist() == [True, 6, "A; B; C", "3 of 6"]
    values = json.loads(json.dumps(WHY.to_dict(), allow_nan=False))
    assert (values["direction"], values["rank"], values["num_candidates"]) == ("tail", 2, 1200)
    assert [(n["id"], n["share"]) for n in values["node_shares"]] == [
        ("s0", 4),
        ("A", 2),
        ("B", -1),
    ]
