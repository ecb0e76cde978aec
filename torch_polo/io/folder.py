"""Telling the files of a data set's folder apart by their names."""

import re
from dataclasses import dataclass
from pathlib import Path

_PACKED = (".gz", ".bz2", ".xz", ".zip")
_TABLES = ("", ".txt", ".tsv", ".csv", ".tab", ".sif", ".nt", ".parquet", ".pq", ".triples")
_SPLITS = {
    "train": ("train", "training"),
    "val": ("valid", "val", "validation", "dev"),
    "test": ("test", "testing"),
}
_EDGE_WORDS = {"edges", "edgelist", "relationships", "rels", "triples"}


@dataclass(frozen=True)
class Folder:
    """The files of a data set."""

    edges: list[Path]
    nodes: list[Path]
    train: Path | None = None
    val: Path | None = None
    test: Path | None = None
    rules: Path | None = None


def scan_folder(path: Path) -> Folder:
    """Finds the graph, the nodes, the splits and the rules in a folder."""
    found: dict[str, list[Path]] = {
        role: [] for role in ("graph", "edges", "nodes", "rules", "other", *_SPLITS)
    }
    for file in sorted(path.iterdir()):
        if file.is_file() and not file.name.startswith((".", "~$")) and (role := _role(file)):
            found[role].append(file)

    def only(role: str) -> Path | None:
        files = _distinct(found[role])
        if len(files) > 1:
            raise ValueError(
                f"{path}: {' and '.join(file.name for file in files)} could each be the "
                f"{role} file; keep one in the folder, or give the files one by one"
            )
        return files[0] if files else None

    graph = only("graph") or only("edges")
    if graph is None and not found["train"]:
        if len(found["other"]) != 1:
            raise ValueError(
                f"{path}: found no train, graph or edges file (such as train.txt, graph.txt or "
                "edges.tsv) in this folder; give the edge file itself"
            )
        graph = found["other"][0]
    if graph and found["other"] and not found["train"] and graph not in found["other"]:
        others = [file.name for file in found["other"] if file.suffix not in ("", ".txt")]
        if len(others) > 2:
            raise ValueError(
                f"{path}: the folder holds several tables besides {graph.name}, such as "
                f"{others[0]}; give the edge file itself"
            )
    edges = [graph] if graph else []
    nodes = _distinct(found["nodes"])
    return Folder(edges, nodes, only("train"), only("val"), only("test"), only("rules"))


def base_name(file: Path) -> tuple[str, str]:
    """Returns a file's stem and suffix in lower case, as they are once it is unpacked."""
    name = Path(file.name.lower())
    if name.suffix in _PACKED:
        name = Path(name.stem)
    return name.stem, name.suffix


def _role(file: Path) -> str | None:
    stem, suffix = base_name(file)
    words = set(re.split(r"[-_. ]+", stem))
    if "rules" in words:
        return "rules" if suffix in (*_TABLES, ".json") else None
    if suffix == ".json":
        return "nodes" if stem == "names" else None
    if suffix not in _TABLES or stem in ("readme", "license", "licence", "metaedges"):
        return None
    for split, names in _SPLITS.items():
        if words & set(names) and not words - {*names, *_EDGE_WORDS, "set", "data"}:
            return split
    if stem in ("graph", "kg"):
        return "graph"
    if "nodes" in words:
        return "nodes"
    return "edges" if words & _EDGE_WORDS else "other"


def _distinct(files: list[Path]) -> list[Path]:
    """Leaves out an archive that lies beside its unpacked copy."""
    return [f for f in files if f.suffix.lower() not in _PACKED or f.with_suffix("") not in files]
