import gzip
import hashlib
import json
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest

from torch_polo.datasets import Hetionet, hetionet
from torch_polo.graph import Graph
from torch_polo.rules.binding import bind_rules

TREATS = ("Compound", "treats", "Disease")
NODES, EDGES = "hetionet-v1.0-nodes.tsv", "hetionet-v1.0-edges.sif.gz"
HEADER = b"source\tmetaedge\ttarget\n"
CONTENT = {
    NODES: b'id\tname\tkind\r\nc0\tNA\tCompound\r\nd\t"x\tDisease\r\n'
    b"c1\t007\tCompound\r\nc2\tz\tCompound\r\n",
    EDGES: gzip.compress(HEADER + b"c0\tCtD\td\nc1\tCtD\td\nc2\tCtD\td\nc2\tCrC\tc0\n"),
    "train.txt": b"c1\tCtD\td\n",
    "dev.txt": b"c2\tCtD\td\n",
    "test.txt": b"c0\tCtD\td\n",
}


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "files"
    folder.mkdir()
    for name, content in CONTENT.items():
        (folder / name).write_bytes(content)
    return folder


@pytest.fixture
def server(folder, monkeypatch):
    requests = []

    class Handler(SimpleHTTPRequestHandler):
        def log_request(self, *_):
            requests.append(self.path[1:])

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as httpd:
        url = f"http://127.0.0.1:{httpd.server_port}"
        files = {name: (url, hashlib.sha256(data).hexdigest()) for name, data in CONTENT.items()}
        monkeypatch.setattr(hetionet, "FILES", files)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
        yield SimpleNamespace(url=url, requests=requests)
        httpd.shutdown()


def test_files_are_downloaded_once(server, tmp_path):
    for _ in range(2):
        dataset = Hetionet(tmp_path / "new" / "root")
    assert server.requests == list(CONTENT)
    assert dataset[0][TREATS].edge_index.tolist() == [[1], [0]]
    assert dataset.val[TREATS].edge_index.tolist() == [[2], [0]]
    assert dataset.test[TREATS].edge_index.tolist() == [[0], [0]]
    assert dataset[0]["Compound"].node_name == ["NA", "007", "z"]
    assert dataset[0]["Disease"].node_name == ['"x']


def test_a_wrong_download_is_discarded_and_fetched_again(server, folder, tmp_path):
    (folder / EDGES).write_bytes(CONTENT[EDGES][:-5])
    with pytest.raises(ValueError, match=f"{EDGES} has the SHA-256"):
        Hetionet(tmp_path / "root")
    assert [path.name for path in (tmp_path / "root" / "raw").iterdir()] == [NODES]
    (folder / EDGES).write_bytes(CONTENT[EDGES])
    assert Hetionet(tmp_path / "root").train.num_edges == 1
    assert server.requests.count(NODES) == 1


def test_a_failed_download_says_where_to_put_the_file(server, tmp_path):
    with pytest.raises(OSError, match=f"/absent/{NODES}.*404.*save it as .*raw"):
        Hetionet(tmp_path / "root", mirror=f"{server.url}/absent/")


def test_a_complete_folder_is_only_read(server, folder):
    (folder / "train.txt").write_bytes(b"c1\tCtD\td\r\n")
    assert Hetionet(folder).train.num_edges == 1
    assert ({path.name for path in folder.iterdir()}, server.requests) == (set(CONTENT), [])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        (EDGES, CONTENT[EDGES][:-12], "ended before"),
        (EDGES, b"version https://git-lfs", "Not a gzipped file"),
        (EDGES, gzip.compress(HEADER + b"c0\tCxD\td\n"), "'CxD' is not a relation"),
        (EDGES, gzip.compress(HEADER + b"d\tCtD\td\n"), "does not link a Compound"),
        (NODES, b"<html>\n", "columns id, name, kind"),
        ("dev.txt", b"c9\tCtD\td\n", "lacks 'c9'"),
        ("dev.txt", b"c0\tCrC\tc1\n", "only CtD"),
    ],
    ids=range(7),
)
def test_a_damaged_file_is_named(server, folder, name, content, message):
    (folder / name).write_bytes(content)
    with pytest.raises(ValueError, match=f"{name}.*{message}"):
        Hetionet(folder)


@pytest.fixture(scope="module")
def real(data_dir):
    folder = data_dir / "hetionet"
    if not all((folder / name).is_file() for name in CONTENT):
        pytest.skip("needs all of Hetionet's files")
    dataset = Hetionet(folder)
    return SimpleNamespace(folder=folder, dataset=dataset, graph=Graph.from_data(dataset[0]))


def test_edge_types_and_counts_equal_the_published_ones(real):
    schema = real.graph.schema
    for line in (real.folder / "metaedges.tsv").read_text().splitlines()[1:]:
        words, alias, count = line.split("\t")[:3]
        rel = schema.relation(alias)
        assert schema.edge_type(rel) == tuple(words.replace(" > ", " - ").split(" - "))
        assert len(real.graph.edges([rel]).head) == (483 if alias == "CtD" else int(count))
        assert schema.symmetric[rel] == (alias in ("CrC", "DrD", "GcG", "GiG"))
    assert (real.graph.num_nodes, schema.num_relations) == (47_031, 24)
    assert real.graph.node_id(real.graph.find("Sorafenib")) == "Compound::DB00398"


def test_the_split_equals_its_files(real):
    parts = {"train": real.dataset.train, "dev": real.dataset.val, "test": real.dataset.test}
    for name, edges in parts.items():
        head, _, tail = real.graph.triples(edges)
        lines = [f"{h}\tCtD\t{t}" for h, t in zip(*map(real.graph.node_ids, (head, tail)))]
        assert lines == (real.folder / f"{name}.txt").read_text().splitlines()


def test_the_checksums_are_those_of_the_published_files(real):
    for name in set(CONTENT) - {EDGES}:  # the edge file may have its rows in another order
        digest = hashlib.sha256((real.folder / name).read_bytes()).hexdigest()
        assert digest == hetionet.FILES[name][1]


def test_the_rules_equal_the_authors_rule_file(real):
    schema = real.graph.schema

    def step(word):
        return schema.relation(f"{word[1:]}^-1" if word[0] == "_" else word)

    entries = json.loads((real.folder / "rules.txt").read_text())["CtD"]
    expected = {tuple(map(step, body)): float(score) for score, _, *body in entries}
    bound = bind_rules(real.dataset.rules, real.graph, [schema.relation("treats")], 3)
    bodies = [tuple(rel for rel in body if rel >= 0) for body in bound.body.tolist()]
    assert dict(zip(bodies, bound.confidence.tolist())) == pytest.approx(expected)
    assert len(bodies) == 10
