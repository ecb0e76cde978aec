import json

import pytest
import torch
from torch_geometric.data import Data
from torch_geometric.transforms import ToUndirected

from torch_polo.datasets import Hetionet
from torch_polo.graph import Graph
from torch_polo.rules import Rule, RuleSet, metapath_confidence
from torch_polo.rules.binding import bind_rules
from torch_polo.rules.reading import as_rule_set

UNDERSCORED = [("a", "_hypernym", "b"), ("b", "_also_see", "c")]


def bound(rules, graph, relations=(0,), max_hops=None):
    found = bind_rules(as_rule_set(rules), graph, relations, max_hops)
    rows = zip(found.head.tolist(), found.body.tolist(), found.confidence.tolist())
    return {(h, *(r for r in body if r >= 0)): round(c, 6) for h, body, c in rows}


def test_a_shared_name_is_resolved_from_the_types_around_it(drugs):
    rule = Rule("treats", ["upregulates", "upregulates^-1"], 0.5)
    assert bound(rule, Graph.from_data(drugs), [0, 7]) == {(0, 1, 9): 0.5, (7, 2, 8): 0.5}


def test_a_name_that_the_types_leave_open_is_refused(drugs):
    graph = Graph.from_data(drugs)
    body = ["binds", "participates", "participates^-1", "upregulates^-1"]
    with pytest.raises(ValueError, match="ambiguous relation name.*pathway.* or .*process"):
        bound(Rule("treats", body), graph)
    body[1] = ("gene", "participates", "process")
    assert bound(Rule("treats", body), graph) == {(0, 3, 5, 12, 9): 1}
    assert bound(str(Rule("treats", body)), graph) == {(0, 3, 5, 12, 9): 1}


@pytest.mark.parametrize("undirected", [False, True])
@pytest.mark.parametrize("name", ["upregulates", "rev_upregulates", "upregulates^-1"])
def test_reversed_edge_types_mean_the_inverse(drugs, name, undirected):
    graph = Graph.from_data(ToUndirected()(drugs) if undirected else drugs)
    rule = Rule(
        ("compound", "treats", "disease"),
        [("compound", "binds", "gene"), ("gene", name, "disease")],
    )
    assert bound(rule, graph) == {(0, 3, 9): 1}


def test_an_edge_type_within_one_node_type_keeps_its_direction(drugs):
    rules = [
        Rule("binds", ["binds", ("gene", name, "gene")]) for name in ("regulates", "regulates^-1")
    ]
    assert list(bound(rules, Graph.from_data(drugs), [3])) == [(3, 3, 6), (3, 3, 13)]


def test_spellings_of_one_rule_merge_and_keep_the_highest_confidence(named_graph):
    graph = named_graph([("a", "h", "b"), ("b", "s", "c")], symmetric=["s"])
    rules = [Rule("h", ["s", "h"], 0.25), Rule("h^-1", ["h^-1", "s^-1"], 0.5)]
    assert bound(rules, graph) == {(0, 1, 0): 0.5}


def test_unnamed_relations_are_given_by_id():
    data = Data(edge_index=torch.tensor([[0, 1], [1, 2]]), edge_type=torch.tensor([0, 1]))
    assert bound(Rule(0, [1, "1^-1"]), Graph.from_data(data)) == {(0, 1, 3): 1}


def test_one_summary_covers_reading_and_binding(drugs, tmp_path):
    lines = [
        "treats(X,Y) <= binds(X,A), upregulates(Y,A)",
        "treats(X,disease1) <= binds(X,gene1)",
        "binds(X,Y) <= upregulates(X,Y)",
        "treats(X,Y) <= binds(X,A)",
        "treats(X,Y) <= bind(X,A), upregulates(Y,A)",
        "treats(X,Y) <= binds(X,Y)",
        "treats(X,gene1) <= binds(X,A)",
        "treats(X,Y) <= treats(X,Y)",
        "treats(X,Y) <= binds(X,A), regulates(A,B), upregulates(Y,B)",
    ]
    (tmp_path / "rules").write_text("\n".join(lines))
    with pytest.warns(UserWarning, match="skipped 6 of 9 rules") as seen:
        found = bind_rules(as_rule_set(tmp_path / "rules"), Graph.from_data(drugs), [0], 2)
    assert (len(found), len(found.constants), len(seen)) == (1, 1, 1)
    for cause in (
        "not one path",
        "did you mean 'binds'",
        "do not line up",
        "unknown constant",
        "head itself",
        "longer than 2",
    ):
        assert cause in str(seen[0].message)


def test_a_constant_that_names_two_nodes_is_refused_with_their_ids(drugs):
    drugs["gene"].node_name = ["twin", "twin", "other"]
    with pytest.raises(ValueError, match="gene0.*gene1"):
        bound("treats(X,disease1) <= binds(X,twin)", Graph.from_data(drugs))


def test_rules_of_which_none_serves_the_target_are_an_error(drugs):
    with pytest.raises(ValueError, match="no usable rule for treats.*another relation"):
        bound(Rule("binds", ["upregulates"]), Graph.from_data(drugs))


@pytest.mark.parametrize(
    "row", [["hypernym", "also_see", "_hypernym"], ["_hypernym", "_also_see", "__hypernym"]]
)
def test_polo_rules_find_relations_that_begin_with_an_underscore(named_graph, row):
    assert bound({row[0]: [[1, *row]]}, named_graph(UNDERSCORED)) == {(0, 1, 2): 1}


def test_an_underscore_that_could_mean_either_is_refused(named_graph):
    rules = {"_hypernym": [[1, "_hypernym", "_also_see", "_hypernym"]]}
    with pytest.raises(ValueError, match="ambiguous underscore"):
        bound(rules, named_graph(UNDERSCORED))
    both = named_graph([("a", "h", "b"), ("b", "s", "c"), ("a", "_s", "c")])
    with pytest.raises(ValueError, match="may be the inverse of 's'"):
        bound({"h": [[1, "h", "_s"]]}, both)


def test_underscored_names_survive_export_to_polo(named_graph, tmp_path):
    RuleSet([Rule("_hypernym", ["_also_see"])]).save(tmp_path / "rules", "polo")
    assert bound(tmp_path / "rules", named_graph(UNDERSCORED)) == {(0, 1): 1}


def test_amie_angle_brackets_are_optional(named_graph, tmp_path):
    (tmp_path / "rules").write_text("?a  <s>  <c>   => ?a  <h>  <b>\t0.1\t0.5")
    graph = named_graph([("a", "h", "b"), ("a", "s", "c")])
    constants = bind_rules(as_rule_set(tmp_path / "rules"), graph, [0]).constants
    assert constants.describe(0, graph) == "h(X,b) <= s(X,c)"


def test_polos_wn18rr_rules_keep_their_direction(named_graph, data_dir):
    lines = (data_dir / "wn18rr" / "train.txt").read_text().splitlines()
    graph, path = (
        named_graph([line.split("\t") for line in lines]),
        data_dir / "rules" / "polo_wn18rr.json",
    )

    def relation(word):
        return graph.schema.relation(word + "^-1" if word[0] == "_" else "_" + word)

    rows = [row for rows in json.loads(path.read_text()).values() for row in rows]
    assert set(bound(path, graph, range(22))) == {tuple(map(relation, row[1:])) for row in rows}
    # The miner's best rules hold in the graph, and would not with every relation reversed.
    best = bind_rules(as_rule_set(path).filter(min_confidence=0.4), graph, range(11))
    flip = graph.csr.inverse
    right = metapath_confidence(graph.csr, best.head, best.body)
    wrong = metapath_confidence(
        graph.csr, flip[best.head], flip[best.body].where(best.body >= 0, -1)
    )
    assert right.mean() > 0.4 > wrong.mean()


def test_hetionets_file_is_the_papers_ten_rules(data_dir):
    dataset = Hetionet(data_dir / "hetionet")
    graph = Graph.from_data(dataset[0])
    treats = [graph.schema.relation("treats")]
    rules = bound(data_dir / "hetionet" / "rules.txt", graph, treats, 3)
    assert rules == bound(dataset.rules, graph, treats, 3)
    assert sorted(rules.values()) == [
        0.004,
        0.017,
        0.04,
        0.058,
        0.143,
        0.169,
        0.182,
        0.184,
        0.265,
        0.446,
    ]


def test_two_node_types_stand_for_the_one_relation_between_them(drugs):
    graph = Graph.from_data(drugs)
    rule = Rule(("compound", "disease"), ["binds", ("gene", "gene"), ("gene", "disease")])
    for form in rule, rule.reversed(), str(rule), RuleSet.from_json(RuleSet([rule]).to_json()):
        assert bound(form, graph) == {(0, 3, 6, 9): 1}
    with pytest.raises(ValueError, match="ambiguous relation name.*upregulates.* or .*binds"):
        bound(Rule("treats", [("compound", "gene"), ("gene", "disease")]), graph)
    with pytest.raises(ValueError, match="no edge type links 'compound' and 'pathway'"):
        bound(Rule("treats", [("compound", "pathway")]), graph)
