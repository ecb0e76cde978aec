import json

import pytest

from torch_polo.graph import Schema


def test_a_relation_is_found_by_name_alias_edge_type_or_id(graph):
    specs = ["treats", "CtD", ("drug", "treats", "disease"), "drug__treats__disease", 0]
    assert [graph.schema.relation(spec) for spec in specs] == [0] * 5


def test_inverses_are_spelt_with_a_suffix_or_as_a_twin(graph):
    specs = ["treats^-1", "CtD^-1", "rev_treats", ("disease", "rev_treats", "drug")]
    assert [graph.schema.relation(spec) for spec in specs] == [4] * 4
    assert graph.schema.relation("resembles^-1") == 3
    assert graph.schema.inverse.tolist() == [4, 5, 6, 3, 0, 1, 2, 7]


def test_a_shared_name_is_resolved_by_the_types_around_it(graph):
    schema = graph.schema
    assert schema.matches("upregulates") == [1, 2]
    assert schema.relation("upregulates", source_type=1) == 2
    assert schema.relation("upregulates^-1", target_type="drug") == 5
    with pytest.raises(ValueError, match="ambiguous.*drug__upregulates__gene.*disease__upreg"):
        schema.relation("upregulates")


def test_types_never_reverse_a_relation(graph):
    with pytest.raises(ValueError, match="does not start at disease"):
        graph.schema.relation("treats", source_type="disease")


@pytest.mark.parametrize(
    ("spec", "error", "message"),
    [
        ("treat", ValueError, "unknown relation 'treat'; did you mean 'treats'"),
        ("zzz", ValueError, "the graph has 'treats', 'upregulates'"),
        (("disease", "treats", "drug"), ValueError, r"did you mean \('drug', 'treats', 'disease'"),
        (4, ValueError, "ids 0 to 3"),
        (-1, ValueError, "ids 0 to 3"),
        (1.0, TypeError, "a name, an edge type or an id"),
    ],
)
def test_a_bad_relation_gets_advice(graph, spec, error, message):
    with pytest.raises(error, match=message):
        graph.schema.relation(spec)


def test_every_display_name_resolves_to_its_own_id():
    names = ["a", "a^-1", "rev_b", "_hypernym", "hypernym"]
    schema = Schema(("n",), tuple(("n", name, "n") for name in names))
    assert [schema.relation(schema.name(rel)) for rel in range(10)] == list(range(10))
    assert schema.name(8) == "_hypernym^-1"


def test_a_metapath_reads_with_its_directions(graph):
    text = "drug -resembles- drug -upregulates-> gene <-upregulates- disease"
    assert graph.schema.describe([3, 1, 6, -1]) == text
    assert Schema(("n",), (("n", "a", "n"),)).describe([0, 1]) == "-a-> <-a-"


def test_json_round_trip(graph):
    assert Schema.from_json(json.loads(json.dumps(graph.schema.to_json()))) == graph.schema
