import pytest

from torch_polo.io import read_graph


@pytest.fixture
def write(tmp_path):
    def write(content, name="edges.txt"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.fixture(scope="session")
def edges_of():
    """Returns a function that lists the edges of a source as a set of triples of ids."""

    def edges_of(source, *nodes, **options):
        data = read_graph(source, *nodes, **options)
        return {
            (data[head_type].node_id[head], relation, data[tail_type].node_id[tail])
            for (head_type, relation, tail_type), store in data.edge_items()
            for head, tail in store.edge_index.t().tolist()
        }

    return edges_of
