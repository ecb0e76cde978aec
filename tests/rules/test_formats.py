import contextlib
import gzip
import json
import warnings

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_polo.rules import Rule, RuleSet, read_rules

SEEDED = settings(derandomize=True, database=None, deadline=None, max_examples=60)
CLAUSE = "h(X,Y) <= a(X,A), b(Y,A)"
RULE = Rule("h", ["a", "b^-1"], 0.25, support=1200)
TRIPLES = "?b  b  ?f  ?a  a  ?f   => ?a  h  ?b"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("rules") / "rules"


@pytest.fixture(scope="module")
def read(path):
    def read(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_rules(path)

    return read


@pytest.mark.parametrize(
    ("text", "head", "body", "constants"),
    [
        ("h(X,Y) <= b(Y,A), a(X,A)", "h", ["a", "b^-1"], (None, None)),
        ("speaks(X, French) <= lives in(X, Paris)", "speaks", ["lives in"], ("French", "Paris")),
        ("h(007,Y) <= a(1e5,Y)", "h^-1", ["a^-1"], ("007", "1e5")),
        ("h(X,c) <= a(A,X)", "h", ["a^-1"], ("c", None)),
        ("h(X,c) <= a(X,A), b(c,A)", "h", ["a", "b^-1"], ("c", "c")),
        ("h(X,c) <= ", "h", [], ("c", None)),
        (
            "h(X,Up_(2009),_II) <= a(Paris,_Texas,X)",
            "h",
            ["a^-1"],
            ("Up_(2009),_II", "Paris,_Texas"),
        ),
    ],
)
def test_every_form_of_clause_is_read(text, head, body, constants):
    assert Rule.parse(text) == Rule(
        head, body, head_constant=constants[0], body_constant=constants[1]
    )


@pytest.mark.parametrize(
    "content",
    [
        f"4800\t1200\t0.25\t{CLAUSE}\n",
        f"4800 1200 2.5E-1 {CLAUSE}",
        f"My rules\n\nbody\tsupport\tconfidence\trule\n 4800\t1200\t25%\t{CLAUSE} \r\n\t\t\t\n",
        f"4.800;1.200;0,25;{CLAUSE};;",
        f'"4,800","1,200",0.25,"{CLAUSE}"',
        f"4800,1200,0.25,{CLAUSE}",
        f"4800\t1200\t0.25\t{CLAUSE}".encode("utf-16"),
        gzip.compress(f"\ufeff4800\t1200\t0.25\t{CLAUSE}".encode()),
        f"Loading\nRule\tStd Confidence\tPositive Examples\n{TRIPLES}\t0,25\t1.200\n1 rules mined.",
        f"Support;Pca Confidence;Standard Confidence;Rule\n1200;0.9;0.25;{TRIPLES}",
        f"Rule\tStd Confidence\tPCA Confidence\tSupport\n{TRIPLES}\t-1\t0.25\t1200",
        f"{TRIPLES}\t\t0.25\t0.9\t1200\t4800",
    ],
)
def test_files_as_people_save_them_give_the_same_rule(read, content):
    assert read(content) == [RULE]


def test_a_written_list_needs_no_counts(read):
    rules = read(f"# mine\n0.25 {CLAUSE}\n{CLAUSE}\t0.5\n{CLAUSE}")
    assert [rule.confidence for rule in rules] == [0.25, 0.5, 1]


def test_polo_json_takes_text_or_numbers_and_repeated_heads(read):
    text = '{"h": [["0.5", "h", "a", "NO_OP", "_b"]], "h": [[0.25, "h", "b"]]}'
    assert read(text) == [Rule("h", ["a", "b^-1"], 0.5), Rule("h", ["b"], 0.25)]


def test_one_warning_sums_up_the_rules_that_are_no_path(read):
    odd = ["h(X,Y) <= a(X,A)", "h(X,Y) <= a(X,Y), b(X,Y)", "h(X,X) <= a(X,A)", "h(X,Y) <= a(X,"]
    with pytest.warns(UserWarning, match="skipped 4 of 5 rules: 2 x body is not one path") as seen:
        assert len(read("\n".join([*odd, CLAUSE]))) == 1
    assert len(seen) == 1
    assert "line 3" in str(seen[0].message)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "found no rules"),
        ("a\tb\tc", "found no rules"),
        ("h(X,Y) <= a(X,A)", "no usable rule.*not one path"),
        (f"1\t1\t1\t{CLAUSE}\n5\t3\t60\t{CLAUSE}", "line 2.*not between 0 and 1"),
        (f"5\t3\tNaN\t{CLAUSE}", "line 1.*'NaN' is not a number"),
        (f"5\t0.6\t{CLAUSE}", "line 1.*found 2 numbers"),
        (TRIPLES, "line 1.*no standard or PCA confidence"),
        ('{"h": [[0.5, "h", "a"]', "line 1, column 23: broken JSON"),
        ('{"h": [[0.5, "a", "b"]]}', "rule 1 of 'h' has the head 'a'"),
        (f"#DIV/0!\t3\t0.6\t{CLAUSE}", "line 1.*'#DIV/0!' is not a number"),
        ('// mine\n{"h": [[1, "h", "a"]]}', "JSON starts on line 2"),
        ('{"h": [["h", "a"]]}', "rule 1 of 'h'"),
        ('{"h": [[7, "h", "a"]]}', "not between 0 and 1"),
        ('{"h": [[1, "h", "_h", "__h"]]}', "may be the inverse"),
    ],
)
def test_a_bad_file_is_refused_with_the_place_and_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    "content",
    [f"5\t3\t0.6\tlost\n5\t3\t0.6\t{CLAUSE}", f"lost\t0,1\t0,5\t0,5\n{TRIPLES}\t0,1\t0,5"],
)
def test_a_row_that_lost_its_rule_is_not_taken_for_a_title(read, content):
    with pytest.warns(UserWarning, match="skipped 1 of 2 rules.*line 1"):
        assert len(read(content)) == 1


def test_export_is_what_the_other_tools_read(path):
    rules = RuleSet([RULE.reversed(), Rule("h", [], 0.5, head_constant="c")])
    rules.save(path, "anyburl")
    assert path.read_text() == f"4800\t1200\t0.25\t{CLAUSE}\n10000\t5000\t0.5\th(X,c) <= \n"
    with pytest.warns(UserWarning, match="1 rules with constants"):
        rules.save(path, "polo")
    assert json.loads(path.read_text()) == {"_h": [["0.25", "_h", "b", "_a"]]}


def test_export_refuses_names_that_would_be_misread(path):
    with pytest.raises(ValueError, match="cannot hold a name"):
        RuleSet([Rule("h", ["a"], head_constant="B")]).save(path, "anyburl")
    with pytest.raises(ValueError, match="ambiguous"):
        RuleSet([Rule("h", ["_h"])]).save(path, "polo")


names = st.sampled_from(
    ["a", "part of", "_hypernym", "/x/y./z", "Gr>G", "é", "1e5", "binds (weak)"]
)
relations = st.builds(str.__add__, names, st.sampled_from(["", "^-1"]))
nodes = st.sampled_from(["007", "NA", "Paris, Texas", "Up_(film)", "/m/0x", "a;b", "北京"])
shares, bodies = st.floats(0, 1), st.lists(relations, min_size=1, max_size=5)
metapaths = st.builds(Rule, relations, bodies, shares)
any_rule = metapaths | st.builds(
    Rule, relations, bodies, shares, head_constant=nodes, body_constant=st.none() | nodes
)


def meanings(rules):
    upright = (r.reversed() if r.head.endswith("^-1") and not r.has_constants else r for r in rules)
    return {rule.replace(support=None) for rule in upright}


@pytest.mark.parametrize(
    ("form", "rule"), [("json", any_rule), ("anyburl", any_rule), ("polo", metapaths)]
)
@SEEDED
@given(data=st.data())
def test_saved_rules_read_back(path, form, rule, data):
    rules = RuleSet(data.draw(st.lists(rule, min_size=1, max_size=4)))
    rules.save(path, form)
    assert meanings(read_rules(path)) == meanings(rules)


@SEEDED
@given(body=bodies, data=st.data())
def test_amie_atoms_may_come_in_any_order(read, body, data):
    variables = ["?a", *(f"?v{i}" for i in range(1, len(body))), "?b"]
    atoms = [
        f"{end}  {step[:-3]}  {start}" if step.endswith("^-1") else f"{start}  {step}  {end}"
        for step, start, end in zip(body, variables, variables[1:])
    ]
    text = "  ".join(data.draw(st.permutations(atoms)))
    assert read(f"{text}   => ?a  h  ?b\t0.1\t0.5")[0] == Rule("h", body, 0.5, coverage=0.1)


@settings(SEEDED, max_examples=300)
@given(
    text=st.sampled_from(
        [f"4\t1\t0.25\t{CLAUSE}", f"{TRIPLES}\t0.1\t0.5\t0.5\t3", '{"h": [[1, "h", "_a"]]}']
    ),
    start=st.integers(0, 45),
    cut=st.integers(0, 6),
    noise=st.text('()[]{}",;|\t\n <=>?_XYa1.-', max_size=4),
)
def test_a_damaged_file_gives_rules_or_a_value_error(read, text, start, cut, noise):
    with warnings.catch_warnings(), contextlib.suppress(ValueError):
        warnings.simplefilter("ignore")
        assert len(read(text[:start] + noise + text[start + cut :])) >= 1


def test_the_public_files_are_read_whole(data_dir):
    with pytest.warns(UserWarning, match="skipped 1 of 140"):
        amie = read_rules(data_dir / "rules" / "amie_wn18.txt")
    assert amie.filter(head="_has_part", min_confidence=0.048).sorted()[-1] == Rule(
        "_has_part", ["_part_of^-1", "_hyponym"], 0.048287479, support=86, coverage=0.017857143
    )
    with pytest.warns(UserWarning, match="skipped 4 of 24,018 rules: 4 x links a node to itself"):
        anyburl = read_rules(data_dir / "rules" / "anyburl_wn18rr.txt")
    assert len(anyburl.filter(constants=False)) == 396
    assert anyburl[0].head_constant == "00772640"


@pytest.mark.parametrize("gap", [" ", "    "])
@pytest.mark.parametrize(
    ("header", "figures"),
    [
        ("", "0,1 0,25 0,5 8 32 16 ?a"),
        ("Rule Support PCA Confidence Std Confidence\n", "8 0.5 0.25"),
    ],
)
def test_amie_rules_may_be_pasted_with_blanks_for_tabs(tmp_path, gap, header, figures):
    text = f"{header}?a r ?c ?b s ?c => ?a t ?b {figures}\n"
    (tmp_path / "rules").write_text(text.replace(" ", gap))
    [rule] = read_rules(tmp_path / "rules")
    assert (str(rule), rule.confidence, rule.support) == ("t(X,Y) <= r(X,A), s(Y,A)", 0.25, 8)
