import pytest

from torch_polo.io import read_dataset, summarise

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def mirrored(text, inverse):
    rows = [line.split() for line in text.splitlines()]
    return text + "".join(f"{tail} {inverse.format(name)} {head}\n" for head, name, tail in rows)


def test_splits_are_kept_whole_and_only_train_is_the_graph(write, tmp_path, edges_of):
    write("a r b\nb s c\n", "train.txt")
    write("a r c\n", "valid.tsv")
    write("a s new\n", "test.csv")
    write("not a table", "README.txt")
    dataset = read_dataset(tmp_path)
    assert edges_of(tmp_path) == {("a", "r", "b"), ("b", "s", "c")}
    assert dataset.data["entity"].node_id == ["a", "b", "c"]
    assert (dataset.val, dataset.test) == ([("a", "r", "c")], [("a", "s", "new")])
    assert (dataset.target, dataset.rules) == (None, None)


def test_a_test_edge_in_train_is_left_out_with_a_warning(write, tmp_path, edges_of):
    write("a r b\nb r c\n", "train.txt")
    write("b r c\n", "test.txt")
    with pytest.warns(UserWarning, match="1 training edge"):
        assert edges_of(tmp_path) == {("a", "r", "b")}


@pytest.mark.parametrize("inverse", ["_{}", "{}_inv"])
@pytest.mark.parametrize("name", ["hypernym", "_hypernym"])
def test_inverses_in_graph_txt_are_folded_and_held_out(write, tmp_path, edges_of, name, inverse):
    write(mirrored(f"a {name} b\nb {name} c\nc _part d\n", inverse), "graph.txt")
    write(f"a {name} b\n", "train.txt")
    write(f"c {inverse.format(name)} b\n", "dev.txt")
    rules = write("{}", "rules.txt")
    dataset = read_dataset(tmp_path)
    assert edges_of(tmp_path) == {("a", name, "b"), ("c", "_part", "d")}
    assert (dataset.val, dataset.target, dataset.rules) == ([("b", name, "c")], name, rules)


def test_an_underscore_alone_reverses_nothing(write, edges_of):
    assert edges_of(write("a _hypernym b\n", "graph.txt")) == {("a", "_hypernym", "b")}
    with pytest.warns(UserWarning, match="stays a relation of its own"):
        assert edges_of(write("a r b\na _r c\n", "graph.txt")) == {
            ("a", "r", "b"),
            ("a", "_r", "c"),
        }


def test_a_symmetric_test_edge_is_removed_in_either_direction(write, tmp_path, edges_of):
    write("Gene::1 GiG Gene::2\nGene::2 GiG Gene::3\n", "edges.tsv")
    write("Gene::2 GiG Gene::1\n", "test.txt")
    assert edges_of(tmp_path) == {("Gene::2", "interacts", "Gene::3")}


def test_a_split_given_by_name_is_removed_too(write, tmp_path, edges_of):
    write("1 r 2\n2 r 3\n", "my_edges.tsv")
    write("id,name\n1,A\n2,B\n3,C\n", "my_nodes.csv")
    write("A r B\n", "test.txt")
    assert edges_of(tmp_path) == {("2", "r", "3")}


def test_an_unclear_folder_is_refused(write, tmp_path):
    with pytest.raises(ValueError, match="no train, graph or edges file"):
        read_dataset(tmp_path)
    write("a r b\n", "train.txt")
    write("a r b\n", "train.csv")
    with pytest.raises(ValueError, match=r"train\.csv and train\.txt could each be"):
        read_dataset(tmp_path)


def test_the_summary_counts_hubs_symmetry_and_leaks(write, tmp_path):
    write("a knows b\nb knows a\na likes c\na likes c\nd likes a\n", "train.txt")
    write("c knows a\n", "valid.txt")
    write("c knows a\nc likes a\nz likes a\n", "test.txt")
    summary = summarise(read_dataset(tmp_path), num_hubs=1)
    assert (summary["num_nodes"], summary["num_edges"], summary["num_duplicates"]) == (4, 4, 1)
    assert summary["hubs"] == [{"id": "a", "name": "a", "type": "entity", "degree": 4}]
    assert summary["likely_symmetric"] == ["knows"]
    assert summary["leaks"] == {
        "train_and_val": 0,
        "train_and_test": 0,
        "val_and_test": 1,
        "val": {"reverse_in_graph": 0, "linked_by_other_relation": 1, "unknown": 0},
        "test": {"reverse_in_graph": 1, "linked_by_other_relation": 1, "unknown": 1},
    }
