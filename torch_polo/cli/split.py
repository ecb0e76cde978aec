"""The edges that ``fit`` holds out, and the file in which it leaves them for ``evaluate``."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch

from torch_polo.files import atomic_write
from torch_polo.graph import Graph, Triples
from torch_polo.io.lists import Triple

DEFAULT_SHARES = (0.1, 0.1)
MAX_DEFAULT_EDGES = 10_000


class Split(NamedTuple):
    val: list[Triple]
    test: list[Triple]


def draw_split(
    graph: Graph, targets: Sequence[int], shares: Sequence[float] | None, seed: int
) -> Split:
    """Picks target edges at random. The two directions of a symmetric edge are one edge."""
    edges = graph.edges(targets)
    sizes = [round(share * len(edges.head)) for share in shares or DEFAULT_SHARES]
    if shares is None:
        sizes = [min(size, MAX_DEFAULT_EDGES) for size in sizes]
    if sum(sizes) >= len(edges.head) > 0:
        raise ValueError(
            f"--split leaves none of the {len(edges.head):,} target edges to train on; "
            "choose smaller shares"
        )
    order = torch.randperm(len(edges.head), generator=torch.Generator().manual_seed(seed))
    parts = (rows.sort().values for rows in order[: sum(sizes)].split(sizes))
    return Split(*(spell(graph, Triples(*(column[rows] for column in edges))) for rows in parts))


def spell(graph: Graph, edges: Triples) -> list[Triple]:
    """Returns a graph's own edges as triples of ids and edge types."""
    relations = map(graph.schema.edge_types.__getitem__, edges.rel.tolist())
    return list(zip(graph.node_ids(edges.head), relations, graph.node_ids(edges.tail)))


def split_path(model: str) -> Path:
    return Path(f"{model}.split.json")


def save_split(model: str, split: Split) -> None:
    with atomic_write(split_path(model)) as temporary:
        temporary.write_text(json.dumps(split._asdict()) + "\n", encoding="ascii")


def load_split(model: str) -> Split:
    """Reads the split that lies beside a model. It is empty if there is no such file."""
    path = split_path(model)
    if not path.exists():
        return Split([], [])
    try:
        parts = json.loads(path.read_bytes())
        return Split(
            *(
                [(h, r if isinstance(r, str) else (r[0], r[1], r[2]), t) for h, r, t in parts[name]]
                for name in Split._fields
            )
        )
    except (ValueError, TypeError, LookupError):
        raise ValueError(
            f"{path} is damaged; delete it and give the test edges as a file"
        ) from None
