import pytest

from torch_polo.io import Query, read_graph, read_queries

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("sep", [" ", "\t"])
def test_sif_has_several_targets_a_line_and_lone_nodes(write, edges_of, sep):
    path = write("a pp b c\n\nlone\nb pd 007\n".replace(" ", sep), "net.sif")
    assert edges_of(path) == {("a", "pp", "b"), ("a", "pp", "c"), ("b", "pd", "007")}
    assert read_graph(path)["entity"].node_id == ["007", "a", "b", "c", "lone"]


def test_an_incomplete_sif_line_is_refused(write):
    with pytest.raises(ValueError, match="line 2: .*lacks a node"):
        read_graph(write("a pp b\nb pp\n", "net.sif"))


def test_ntriples_labels_become_names_and_other_literals_are_counted(write, edges_of):
    pytest.importorskip("rdflib")
    label = "<http://www.w3.org/2000/01/rdf-schema#label>"
    path = write(
        "# a comment\n"
        "<x:a> <http://e.org/knows> _:b1 .\n"
        f'<x:a> {label} "Anne"@fr .\n'
        f'<x:a> {label} "Zo\\u00EB \\"Z\\""@en .\n'
        '<x:a> <http://e.org/age> "7" .\n'
    )
    with pytest.warns(UserWarning, match=r"line 5: .*literal.*\(1 in all\)"):
        assert edges_of(path) == {("x:a", "http://e.org/knows", "_:b1")}
        assert read_graph(path)["entity"].node_name == ["_:b1", 'Zoë "Z"']


def test_a_malformed_statement_names_its_line(write):
    pytest.importorskip("rdflib")
    with pytest.raises(ValueError, match="line 2: .*not an N-Triples statement"):
        read_graph(write("<x:a> <x:r> <x:b> .\n<x:a> <x:r>\n", "g.nt"))


@pytest.mark.parametrize(
    "content",
    [
        "007\n2,4-D\n\n breast cancer \n",
        'Name\r\n007\r\n"2,4-D"\r\nbreast cancer'.encode("utf-16"),
        'Wanted\nnote;Source\nx;007\n;2,4-D\n;"breast cancer"\n',
    ],
)
def test_query_lists_keep_commas_and_spaces_in_names(write, content):
    assert read_queries(write(content)) == [Query("007"), Query("2,4-D"), Query("breast cancer")]


@pytest.mark.parametrize("content", ["a\ttreats\nb\n", "relation,head\ntreats,a\n,b\n"])
def test_a_query_may_name_its_relation(write, content):
    assert read_queries(write(content)) == [Query("a", "treats"), Query("b")]


def test_query_columns_can_be_named(write):
    assert read_queries(write("dose,drug\n5,a\n"), columns=["drug"]) == [Query("a")]


def test_a_source_column_beside_a_name_is_provenance(write):
    assert read_queries(write("source,name\nmy list,a\nmy list,b\n")) == [Query("a"), Query("b")]


@pytest.mark.parametrize("header", ["id,source,target", "id,head,tail", "id,subject_id,object_id"])
def test_a_list_of_pairs_gives_targets_and_still_unpacks_in_two(write, header):
    queries = read_queries(write(f"{header}\n1,a,b\n2,c,\n"))
    assert [(*query, query.target) for query in queries] == [("a", None, "b"), ("c", None, None)]
