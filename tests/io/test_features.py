import numpy as np
import pandas as pd
import pytest
import torch

from torch_polo.io import read_dataset, read_graph

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

EDGES = pd.DataFrame([("d1", "binds", "g1"), ("d2", "binds", "g1")])
X = [[0.5, 1.0], [-2.0, 0.0]]


@pytest.mark.parametrize(
    ("header", "second", "first", "features"),
    [
        ("embedding", "[-2, 0]", "[0.5, 1]", None),
        ("x", "-2 0", "0.5 1", None),
        ("features:float[]", "-2;0", "0,5;1", None),
        ("feat_1\tfeat_0", "0\t-2", "1\t0.5", None),
        ("feat_0\tfeat_1", "\u22122\t0", "0.5\t\uff11", None),
        ("mass\tlogP", "-2\t0", "0,5\t1", ["Mass", "logP"]),
        ("pc_a\tpc_b", "-2\tfalse", "0.5\ttrue", "pc*"),
        ("mass\tlogP", "0\t-2", "1\t0.5", [3, 2]),
    ],
)
def test_features_follow_their_nodes_for_some_types(write, header, second, first, features):
    nodes = write(f"id\ttype\t{header}\nd2\tDrug\t{second}\ng1\tGene\nd1\tDrug\t{first}\n")
    data = read_graph(EDGES, nodes, features=features)
    assert (data["Drug"].x.tolist(), data["Drug"].x.dtype) == (X, torch.float32)
    assert "x" not in data["Gene"]


def test_arrays_in_frames_and_parquet_may_differ_between_types(tmp_path):
    types = pd.DataFrame({"id": ["d1", "d2", "g1"], "type": ["Drug", "Drug", "Gene"]})
    vectors = pd.DataFrame({"id": ["g1", "d1", "d2"], "x": [np.ones(3), *map(np.array, X)]})
    pytest.importorskip("pyarrow")
    vectors.to_parquet(tmp_path / "x.parquet")
    for source in (vectors, tmp_path / "x.parquet"):
        data = read_graph(EDGES, [types, source])
        assert (data["Drug"].x.tolist(), data["Gene"].x.tolist()) == (X, [[1, 1, 1]])


def test_a_fingerprint_is_its_bits_and_a_node_without_one_gets_zeros(write):
    with pytest.warns(UserWarning, match="2 of 3 nodes .* no features"):
        x = read_graph(EDGES, write("id,fingerprint\nd1,\nd2,00100001\ng1,\n"))["entity"].x
    assert x.nonzero().tolist() == [[1, 2], [1, 7]]


@pytest.mark.parametrize("header", ["x,y", "year,label_id", "f1,f7"])
def test_other_numbers_are_not_guessed_to_be_features(write, header):
    nodes = write(f"id,{header}\nd1,1.5,2\nd2,3,4\ng1,5,6\n")
    with pytest.warns(UserWarning, match="not read.*features="):
        assert read_dataset(EDGES, nodes).network.nodes["entity"].x is None


@pytest.mark.parametrize(
    ("rows", "features", "message"),
    [
        ("d1,1,2\nd2,high,2\ng1,1,2", ["a", "b"], "line 3: 'high' in column a"),
        ("d1,1,2\nd2,,2\ng1,1,2", ["a", "b"], "lack some of their features, such as 'd2'"),
        ("d1,1,2\nd2,1e99,2\ng1,1,2", ["a", "b"], "line 3: a feature is infinite"),
        ("d1,1 2,0\nd2,1 2 3,0\ng1,1 2,0", ["a", "b"], "has 3 features and 'd2' has 4"),
        ("d1,1,2\nd1,2,2\nd2,1,2\ng1,1,2", ["a", "b"], "'d1' has two different rows"),
        ("d1,1,2\nd2,1,2\ng1,1,2", ["a", "c"], "no column 'c'"),
        ("d1,,\nd2,,\ng1,,", ["c"], "no node file has values"),
    ],
)
def test_bad_features_are_refused_with_their_place(write, rows, features, message):
    with pytest.raises(ValueError, match=message):
        read_graph(EDGES, write(f"id,a,b\n{rows}\n"), features=features)


@pytest.mark.parametrize("values", [("464.8", "1,234"), ("1,464.8", "2,000.5")])
def test_a_thousands_separator_is_no_decimal_mark_and_no_vector(write, values):
    nodes = write("id\tmass\nd1\t{}\nd2\t{}\n".format(*values))
    with pytest.raises(ValueError, match="may have a thousands separator"):
        read_graph(EDGES, nodes, features=["mass"])
