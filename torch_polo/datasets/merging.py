"""Makes one data set of several."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch_geometric.data import Data, HeteroData

from torch_polo.datasets.spelling import as_network
from torch_polo.graph import EdgeType, Graph
from torch_polo.graph.names import MISSING
from torch_polo.io import Dataset
from torch_polo.io.assembly import DEFAULT_TYPE


def merge(datasets: Sequence[Dataset]) -> Dataset:
    """Adds the edges and held-out edges of the others to the first, whose target stays.

    Nodes are matched by id or name. New nodes, node types and relations are added. A node of no
    stated type takes the one that its relation implies.
    """
    first, *others = datasets
    graph = Graph.from_data(first.data)
    for other in others:
        graph = _add(graph, other.data)
    val, test = ([e for d in datasets for e in getattr(d, part) or ()] for part in ("val", "test"))
    notes = tuple(note for dataset in datasets for note in dataset.notes)
    return replace(
        first, network=as_network(graph), val=val or None, test=test or None, notes=notes
    )


def _add(graph: Graph, data: HeteroData) -> Graph:
    schema = graph.schema
    untyped = set() if DEFAULT_TYPE in schema.node_types else {DEFAULT_TYPE}
    new: dict[EdgeType, bool] = {}  # whether each is symmetric
    parts = []
    for key, store in data.edge_items():
        if untyped & set(key[::2]):
            heads, tails = (data[kind].node_id for kind in key[::2])
            index = store.edge_index + torch.tensor([[0], [len(heads)]])
            part = Data(edge_index=index, edge_weight=store.get("edge_weight"))
            part.node_id, part.relation_names = [*heads, *tails], [key[1]]
            if not schema.matches(key[1]):
                ends = [[part.node_id[i] for i in row.unique().tolist()] for row in index]
                source, target = (_sole_type(graph, words, key[1]) for words in ends)
                new[source, key[1], target] = False
        else:
            part = data.edge_type_subgraph([key])
            if not schema.matches(key):
                new[key] = bool(store.get("symmetric"))
        parts.append(part)
    if new:
        kinds = (*schema.node_types, *(kind for key in new for kind in key[::2]))
        wider = replace(
            schema,
            node_types=tuple(dict.fromkeys(kinds)),
            edge_types=(*schema.edge_types, *new),
            symmetric=(*schema.symmetric, *new.values()),
            aliases=(*schema.aliases, *[()] * len(new)),
        )
        graph = Graph.from_data(graph, schema=wider)
    graph = graph.with_edges(*parts)
    for kind, store in data.node_items():
        if "x" in store:
            graph = _with_features(graph, kind, store.node_id, store.x)
    return graph


def _with_features(graph: Graph, kind: str, ids: list[str], x: Tensor) -> Graph:
    """Gives a type that has no features those of some of its nodes. The others get zeros."""
    if kind not in graph.schema.node_types:
        raise ValueError(f"the node {ids[0]!r} has features but no known type; give its type")
    if (index := graph.schema.node_type(kind)) in graph.x:
        return graph
    local = torch.from_numpy(graph.names[index].lookup(ids, caseless=False))
    features = x.new_zeros(graph.names[index].count, x.size(1))
    features[local[local >= 0]] = x[local >= 0]
    return Graph(graph.schema, graph.csr, graph.names, graph.x | {index: features})


def _sole_type(graph: Graph, words: list[str], relation: str) -> str:
    """Returns the node type that has the most of these nodes, if that settles it."""
    known = {names.kind: names.lookup(words) != MISSING for names in graph.names}
    counts = sorted(((int(found.sum()), kind) for kind, found in known.items()), reverse=True)
    if len(counts) > 1 and counts[0][0] == counts[1][0]:
        raise ValueError(
            f"cannot tell the type of {words[0]!r} in the new relation {relation!r}; add the "
            "columns head_type and tail_type to its file"
        )
    return counts[0][1]
