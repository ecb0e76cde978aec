import pytest
import torch
from torch_geometric.data import Data

from torch_polo.graph import Graph
from torch_polo.rules import Rule, mine_rules, score_rules
from torch_polo.rules.binding import bind_rules
from torch_polo.rules.constants import constant_evidence
from torch_polo.rules.reading import as_rule_set


@pytest.fixture(scope="module")
def town(named_graph):
    """Six people live in Paris. Four of them speak French, and so does one who lives in Rome."""
    triples = [(f"p{i}", "lives_in", "Paris") for i in range(6)]
    triples += [(f"p{i}", "speaks", "French") for i in (0, 1, 2, 3, 6)]
    return named_graph([*triples, ("p6", "lives_in", "Rome"), ("Paris", "uses", "French")])


def evidence(constants, graph, source, relation, candidates, hidden=None):
    value, rule = constant_evidence(
        constants,
        graph.csr,
        torch.tensor([graph.find(source)]),
        torch.tensor([graph.schema.relation(relation)]),
        torch.tensor([[graph.find(name) for name in candidates]]),
        torch.tensor([graph.find(hidden) if hidden else -1]),
    )
    return value[0].tolist(), rule[0].tolist()


def test_mined_figures_equal_those_worked_by_hand(town):
    rules = {rule.body: rule for rule in mine_rules(town, "speaks", samples=None)}
    direct = rules["lives_in", "uses"]
    assert (direct.confidence, direct.support, direct.coverage) == (pytest.approx(4 / 6), 4, 0.8)
    # 6 x 4 + 1 paths, less the 5 that come back over the speaker's own edge; 4 x 3 are right.
    assert rules["lives_in", "lives_in^-1", "speaks"].confidence == pytest.approx(12 / 20)
    assert len(rules) == 2


def test_thresholds_and_caps_apply(town):
    assert len(mine_rules(town, "speaks", min_support=5)) == 0
    assert len(mine_rules(town, "speaks", min_coverage=0.9)) == 0
    for options in ({"max_hops": 2}, {"max_rules": 1}, {"min_confidence": 0.65}):
        assert [r.body for r in mine_rules(town, "speaks", samples=None, **options)] == [
            ("lives_in", "uses")
        ]


def test_support_is_scaled_up_from_a_sample_of_edges(named_graph):
    graph = named_graph([(f"a{i}", r, f"b{i}") for i in range(50) for r in "hs"])
    assert mine_rules(graph, "h", max_hops=1, max_edges=10) == [
        Rule("h", ["s"], support=50, coverage=1)
    ]


def test_a_seed_fixes_the_result_and_leaves_torchs_generator_alone(town):
    state = torch.get_rng_state()
    assert mine_rules(town, seed=1, samples=50) == mine_rules(town, seed=1, samples=50)
    assert torch.equal(torch.get_rng_state(), state)


def test_mined_rules_keep_shared_names_apart_through_a_file(drugs, tmp_path):
    rules, graph = mine_rules(drugs, "treats", max_hops=2, constants=True), Graph.from_data(drugs)
    assert rules[0] == Rule("treats", ["upregulates", "upregulates^-1"], support=2, coverage=1)
    for form in ("json", "polo", "anyburl"):
        rules.save(tmp_path / form, form)
        assert bind_rules(as_rule_set(tmp_path / form), graph, [0]).body.tolist() == [
            [1, 9],
            [3, 9],
        ]


def test_rules_with_constants_are_mined(town):
    rules = mine_rules(town, "speaks", max_hops=0, constants=True)
    assert [(str(rule), rule.confidence, rule.support) for rule in rules] == [
        ("speaks(X,French) <= lives_in(X,A)", 5 / 7, 5),
        ("speaks(X,French) <= lives_in(X,Paris)", 4 / 6, 4),
    ]
    assert mine_rules(town, "speaks", max_hops=0, constants=True, max_constant_rules=1) == rules[:1]


def test_constants_of_a_graph_without_names_are_indices():
    edges, types = torch.tensor([[0, 1, 0, 1], [2, 2, 3, 3]]), torch.tensor([0, 0, 1, 1])
    graph = Graph.from_data(Data(edge_index=edges, edge_type=types))
    constants = bind_rules(mine_rules(graph, 0, max_hops=0, constants=True), graph, [0]).constants
    assert (constants.constant.tolist(), constants.body_constant.tolist()) == ([2, 2], [-1, 3])


def test_a_rule_with_constants_serves_both_directions(town):
    rule = Rule.parse("speaks(X,French) <= lives_in(X,Paris)", 0.5)
    constants = bind_rules(as_rule_set(rule), town, [1]).constants
    assert evidence(constants, town, "p5", "speaks", ["French", "Rome"]) == ([0.5, 0], [0, -1])
    assert evidence(constants, town, "French", "speaks^-1", ["p6", "p5"]) == ([0, 0.5], [-1, 0])
    p5, french, paris = map(town.find, ("p5", "French", "Paris"))
    assert constants.describe(0, town) == str(rule)
    assert constants.ground(0, town.csr, p5, french) == ([p5, paris], [0])
    assert constants.ground(0, town.csr, french, p5) == ([p5, paris], [0])


def test_a_training_edge_does_not_count_towards_its_own_rule(town):
    rule = Rule.parse("speaks(X,French) <= lives_in(X,Paris)", 4 / 6).replace(support=4)
    constants = bind_rules(as_rule_set(rule), town, [1]).constants
    assert evidence(constants, town, "p5", "speaks", ["French"])[0] == pytest.approx([4 / 11])
    assert evidence(constants, town, "p0", "speaks", ["French"], "French")[0] == pytest.approx(
        [3 / 11]
    )
    values, _ = evidence(constants, town, "French", "speaks^-1", ["p0", "p5"], "p0")
    assert values == pytest.approx([3 / 11, 3 / 11])


def test_a_grounding_avoids_the_edge_that_it_explains(town):
    rule = Rule("speaks", ["lives_in", "lives_in^-1", "speaks"], head_constant="French")
    constants, french = bind_rules(as_rule_set(rule), town, [1]).constants, town.find("French")
    nodes, _ = constants.ground(0, town.csr, town.find("p3"), french)
    assert town.node_ids(torch.tensor(nodes)) == ["p3", "Paris", "p2", "French"]
    with pytest.raises(ValueError, match="does not fire"):
        constants.ground(0, town.csr, town.find("p6"), french)


def test_scores_follow_the_chosen_definition(town):
    rules = [Rule("speaks", ["lives_in", "lives_in^-1", "speaks"])]
    assert score_rules(town, rules)[0].confidence == pytest.approx(17 / 25)
    assert score_rules(town, rules, own_edge=False)[0].confidence == pytest.approx(12 / 20)
    # A walk from Paris gets through with chance 4/6, and the one from Rome always does.
    walks = score_rules(town, rules, weighting="walks")[0].confidence
    assert walks == pytest.approx((4 * 4 / 6 + 1) / (6 * 4 / 6 + 1))
    with pytest.raises(ValueError, match="cannot score.*did you mean 'speaks'"):
        score_rules(town, [Rule("speak", ["uses"])])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "speak"}, "did you mean 'speaks'"),
        ({"target": []}, "target is empty"),
        ({"max_hops": 9}, "max_hops is 9; the limit is 8"),
        ({"samples": 0}, "samples must be at least 1"),
        ({"min_coverage": 5}, "between 0 and 1"),
    ],
)
def test_bad_options_are_refused(town, options, message):
    with pytest.raises(ValueError, match=message):
        mine_rules(town, **options)
