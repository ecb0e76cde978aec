"""What to know about a data set before fitting on it."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np

from torch_polo.io.dataset import Dataset
from torch_polo.io.lists import EdgeType, Triple
from torch_polo.io.network import EdgeSet, Network, pack

_MIRRORED_SHARE = 0.8
_MIN_ORDERED_EDGES = 20


def summarise(dataset: Dataset, num_hubs: int = 5) -> dict[str, Any]:
    """Returns the schema, counts, hubs, likely symmetric relations and leaks, as JSON values.

    Args:
        dataset: What :func:`read_dataset` returned.
        num_hubs: How many of the best-connected nodes to list.

    Example:
        >>> import pandas as pd
        >>> from torch_polo.io import read_dataset
        >>> edges = pd.DataFrame([("a", "knows", "b"), ("b", "knows", "a")])
        >>> summarise(read_dataset(edges))["likely_symmetric"]
        ['knows']
    """
    network = dataset.network
    degrees = {kind: np.zeros(len(nodes.ids), np.int64) for kind, nodes in network.nodes.items()}
    for key, edges in network.edges.items():
        for kind, ends in zip(key[::2], edges.index):
            degrees[kind] += np.bincount(ends, minlength=len(degrees[kind]))
    relations = [_relation(network, key, edges) for key, edges in network.edges.items()]
    given = {"train": dataset.train, "val": dataset.val, "test": dataset.test}
    splits = {name: triples for name, triples in given.items() if triples is not None}
    return {
        "num_nodes": sum(map(len, degrees.values())),
        "num_edges": network.num_edges,
        "num_relations": len(network.edges),
        "num_duplicates": network.num_duplicates,
        "num_isolated": sum(int((degree == 0).sum()) for degree in degrees.values()),
        "node_types": {kind: len(degree) for kind, degree in degrees.items()},
        "relations": relations,
        "likely_symmetric": [row["name"] for row in relations if row["symmetry"]],
        "hubs": _hubs(network, degrees, num_hubs),
        "target": dataset.target,
        "splits": {name: len(triples) for name, triples in splits.items()},
        "leaks": _leaks(network, splits),
        "understood": dataset.understood(),
    }


def _relation(network: Network, key: EdgeType, edges: EdgeSet) -> dict[str, Any]:
    head, tail = edges.index[:, edges.index[0] != edges.index[1]]
    share, symmetry = None, None
    if key[0] == key[2] and len(head):
        share = float(np.isin(pack(tail, head), pack(head, tail)).mean())
        if share >= _MIRRORED_SHARE:
            symmetry = "mirrored"
        elif len(head) >= _MIN_ORDERED_EDGES and _ordered_network(head, tail):
            symmetry = "ordered"
    mirror = network.mirror(key)
    return {
        "name": _name(network, key),
        "head_type": key[0],
        "relation": key[1],
        "tail_type": key[2],
        "aliases": list(edges.aliases),
        "num_edges": edges.index.shape[1],
        "mirrored_share": share,
        "inverse": _name(network, mirror) if mirror and mirror != key else None,
        "symmetry": "declared" if edges.symmetric else symmetry,
    }


def _name(network: Network, key: EdgeType) -> str:
    return key[1] if network.edge_types(key[1]) == [key] else "__".join(key)


def _ordered_network(head: np.ndarray, tail: np.ndarray) -> bool:
    """Tells whether each pair has its lower id first, though many nodes stand on both sides."""
    both_sides = len(np.intersect1d(head, tail)) > len(np.union1d(head, tail)) / 4
    return bool((head < tail).all()) and both_sides


def _hubs(network: Network, degrees: dict[str, np.ndarray], count: int) -> list[dict[str, Any]]:
    hubs: list[dict[str, Any]] = []
    for kind, degree in degrees.items():
        nodes = network.nodes[kind]
        for index in np.argsort(-degree, kind="stable")[:count].tolist():
            id, name = nodes.ids[index], (nodes.names or nodes.ids)[index]
            hubs.append({"id": id, "name": name, "type": kind, "degree": int(degree[index])})
    return sorted(hubs, key=lambda hub: -hub["degree"])[:count]


def _leaks(network: Network, splits: dict[str, list[Triple]]) -> dict[str, Any]:
    leaks: dict[str, Any] = {
        f"{first}_and_{second}": len(set(splits[first]) & set(splits[second]))
        for first, second in combinations(splits, 2)
    }
    for name in ("val", "test"):
        if name in splits:
            leaks[name] = _shortcuts(network, splits[name])
    return leaks


def _shortcuts(network: Network, triples: Sequence[Triple]) -> dict[str, int]:
    """Counts the held-out edges that one edge of the graph gives away, or that it cannot hold."""
    known, reverse, linked = np.zeros((3, len(triples)), bool)
    stored = {key: np.sort(pack(*edges.index)) for key, edges in network.edges.items()}
    for key, (rows, head, tail) in network.locate(triples).items():
        known[rows] = True
        for other, pairs in stored.items():
            if other != key and other[::2] == key[::2]:
                linked[rows] |= _contains(pairs, pack(head, tail))
            if other[::-2] == key[::2]:
                (reverse if other == key else linked)[rows] |= _contains(pairs, pack(tail, head))
    return {
        "reverse_in_graph": int(reverse.sum()),
        "linked_by_other_relation": int(linked.sum()),
        "unknown": int((~known).sum()),
    }


def _contains(ascending: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.searchsorted(ascending, values) < np.searchsorted(ascending, values, side="right")
