import json
from types import SimpleNamespace

import pytest

from torch_polo.cli import main


@pytest.fixture
def run(capsys):
    """Returns a function that runs the command in this process."""

    def run(*args):
        capsys.readouterr()
        status = main(list(map(str, args)))
        out, err = capsys.readouterr()
        values = json.loads(out) if "--json" in args and out else None
        return SimpleNamespace(status=status, out=out, err=err, json=values)

    return run


@pytest.fixture(scope="session")
def files(tmp_path_factory):
    """Drug i binds gene i % 10, which belongs to disease i % 10, which the drug treats."""
    folder = tmp_path_factory.mktemp("files")
    edges = [f"g{i},causes,x{i}" for i in range(10)]
    edges += [f"d{i},binds,g{i % 10}" for i in range(60)]
    edges += [f"d{i},treats,x{i % 10}" for i in range(50)]
    nodes = [f"d{i},Drug {i},Drug" for i in range(60)] + [f"g{i},G{i}A,Gene" for i in range(10)]
    nodes += [f"x{i},{'=1+1' if i == 9 else f'ill {i}'},Disease" for i in range(10)]
    (folder / "edges.csv").write_text("\n".join(["source,relation,target", *edges]))
    (folder / "nodes.csv").write_text("\n".join(["id,name,type", *nodes]))
    (folder / "rules.txt").write_text('{"treats": [[0.9, "treats", "binds", "causes"]]}')
    return folder


@pytest.fixture(scope="session")
def quick():
    return ["--max-steps", "5", "--max-hops", "2", "--no-embedding", "--no-constants", "-q"]


@pytest.fixture(scope="session")
def model(files, quick, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "model.polo"
    assert main(["fit", str(files), "--target", "treats", "--out", str(path), *quick]) == 0
    return path
