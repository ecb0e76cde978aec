import copy
import pickle
import subprocess
import sys

import pytest

from torch_polo.rules import Rule, RuleSet, read_rules
from torch_polo.rules.reading import as_rule_set

A = Rule("treats", ["binds", "associates^-1"], 0.2, support=40, coverage=0.5)
B = Rule(("drug", "treats", "disease"), [("drug", "palliates", "disease")], 0.9)
C = Rule("speaks^-1", ["in"], 0.5, head_constant="Ann", body_constant="Paris", support=3)


def test_rules_print_as_clauses():
    assert str(A.reversed()) == "treats(Y,X) <= associates(X,A), binds(Y,A)"
    assert str(B) == "drug__treats__disease(X,Y) <= drug__palliates__disease(X,Y)"
    assert str(C) == "speaks(Ann,Y) <= in(Y,Paris)"


def test_reversing_twice_restores_a_rule():
    assert B.reversed().head == ("disease", "treats^-1", "drug")
    assert [A.reversed().reversed(), B.reversed().reversed()] == [A, B]


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        (("a", "b"), {}, TypeError, "list of relations"),
        (("a", []), {}, ValueError, "empty body"),
        (("a", [("b",)]), {}, TypeError, "a relation is a name"),
        (("", ["b"]), {}, ValueError, "empty name"),
        (("a", ["b"], float("nan")), {}, ValueError, "between 0 and 1"),
        (("a", ["b"], -0.1), {}, ValueError, "between 0 and 1"),
        (("a", ["b"], "0.5"), {}, TypeError, "is a number"),
        (("a", ["b"]), {"body_constant": "x"}, ValueError, "needs a head_constant"),
        (("a", ["b"]), {"support": 1.5}, ValueError, "count of edges"),
    ],
)
def test_bad_rules_are_refused(arguments, options, error, message):
    with pytest.raises(error, match=message):
        Rule(*arguments, **options)


def test_filters_combine():
    rules = RuleSet([A, B, C])
    assert rules.filter(head="treats") == [A, B]
    assert rules.filter(head="speaks") == rules.filter(constants=True) == [C]
    assert rules.filter(min_confidence=0.3, constants=False) == [B]
    assert rules.filter(min_support=10, max_hops=2) == [A, B]
    assert rules.filter(lambda rule: "binds" in rule.body) == [A]
    assert rules.sorted() == [B, C, A]


def test_a_set_is_edited_like_a_list():
    rules = RuleSet([A, B])
    rules[0] = A.replace(confidence=0.7)
    del rules[1]
    rules.append(C)
    assert [rule.confidence for rule in rules + RuleSet(["a(X,Y) <= b(X,Y)"])] == [0.7, 0.5, 1]
    with pytest.raises(TypeError, match="expected a Rule"):
        rules.append(("a", ["b"]))


def test_copies_are_equal_and_independent():
    rules = RuleSet([A, B, C])
    for other in (
        copy.copy(rules),
        copy.deepcopy(rules),
        pickle.loads(pickle.dumps(rules)),
        as_rule_set(rules),
    ):
        assert other.pop() == C
        assert (other, len(rules)) == ([A, B], 3)


def test_json_loses_nothing():
    assert RuleSet.from_json(RuleSet([A, B, C]).to_json()) == [A, B, C]
    assert RuleSet.from_json(RuleSet().to_json()) == []
    with pytest.raises(ValueError, match="rule 1"):
        RuleSet.from_json('{"version": 1, "rules": [{"head": "a"}]}')
    with pytest.raises(ValueError, match="version 2"):
        RuleSet.from_json('{"version": 2, "rules": []}')


def test_the_frame_has_a_row_for_each_rule():
    frame = RuleSet([A, B, C]).to_frame()
    assert frame.iloc[0].tolist() == [str(A), "treats", 2, 0.2, 40, 0.5]
    assert frame.support.isna().tolist() == [False, True, False]


def test_printing_a_long_set_counts_the_rest():
    assert "and 80 more" in repr(RuleSet([A] * 100))


def test_reading_rules_does_not_import_torch():
    code = "import sys, torch_polo; torch_polo.read_rules; sys.exit('torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_control_characters_are_spelled_out_in_print_and_in_warnings(tmp_path):
    rules = RuleSet([Rule("a", ["b"], head_constant="x\x1b[2J\ny")])
    assert repr(rules).endswith(r"a(X,x\x1b[2J\ny) <= b(X,A)")
    (tmp_path / "rules.txt").write_text("a(X,Y) <= b(X,Y)\na\x1b(X,Y) <= b(X,X)\n")
    with pytest.warns(UserWarning, match=r"a\\x1b\(X,Y\)"):
        read_rules(tmp_path / "rules.txt")
