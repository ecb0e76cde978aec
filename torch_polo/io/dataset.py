"""Graphs and data sets from files and folders."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from torch_polo.io.assembly import assemble
from torch_polo.io.edge_file import TableSource, read_edges
from torch_polo.io.folder import Folder, base_name, scan_folder
from torch_polo.io.inverses import find_inverses, fold_inverses
from torch_polo.io.lists import EdgeList, EdgeType, NodeRecord, Triple
from torch_polo.io.network import Network
from torch_polo.io.node_file import read_names, read_nodes
from torch_polo.io.options import ReadOptions

if TYPE_CHECKING:
    from torch_geometric.data import HeteroData

Sources: TypeAlias = TableSource | Sequence[TableSource]
Target = str | EdgeType | list[str | EdgeType] | None


@dataclass(frozen=True, repr=False)
class Dataset:
    """A graph with the splits and rules that came with it.

    Attributes:
        data: The graph, with no validation or test edge.
        train: Training triples of ids, or ``None`` where there is no such file.
        val: Validation triples. Those with nodes that the graph lacks are kept.
        test: Test triples, likewise.
        rules: The path of the rule file, or ``None``.
        target: The relation of the splits, or a list of them. ``None`` means every relation.

    Example:
        >>> import pandas as pd
        >>> read_dataset(pd.DataFrame([("a", "likes", "b")]))
        Dataset(num_nodes=2, num_edges=1)
    """

    network: Network
    train: list[Triple] | None = None
    val: list[Triple] | None = None
    test: list[Triple] | None = None
    rules: Path | None = None
    target: Target = None

    @cached_property
    def data(self) -> "HeteroData":
        return self.network.to_hetero_data()

    def __repr__(self) -> str:
        counts = {
            "num_nodes": sum(len(nodes.ids) for nodes in self.network.nodes.values()),
            "num_edges": self.network.num_edges,
        }
        splits = {"train": self.train, "val": self.val, "test": self.test}
        counts |= {name: len(split) for name, split in splits.items() if split is not None}
        return f"Dataset({', '.join(f'{name}={count}' for name, count in counts.items())})"


def read_graph(source: Sources, nodes: Sources | None = None, **options: Any) -> "HeteroData":
    """Reads a graph with its ids, names and types.

    Each node store has ``node_id`` and, where names are known, ``node_name``. Ids stay text.
    Nodes are sorted by id and repeated edges are merged. A folder's validation and test edges
    are left out.

    Args:
        source: An edge file (TSV, CSV, SIF, Parquet or N-Triples, plain or compressed), a data
            frame, a list of these, or a data set's folder.
        nodes: One or more tables with the columns id, name and type, or a JSON file that maps
            ids to names. A folder's own node file is the default.
        **options: The fields of :class:`ReadOptions`, which settle what a file leaves open.

    Example:
        >>> import pandas as pd
        >>> edges = pd.DataFrame([("Drug::007", "treats", "Disease::NA")])
        >>> data = read_graph(edges)
        >>> data.edge_types, data["Drug"].node_id
        ([('Drug', 'treats', 'Disease')], ['Drug::007'])
    """
    return read_dataset(source, nodes, **options).data


def read_dataset(source: Sources, nodes: Sources | None = None, **options: Any) -> Dataset:
    """Reads a graph together with the splits and rules in its folder.

    The graph is the folder's graph or edge file and its training edges, less every validation
    and test edge. A source that is no folder gives a data set with no splits.

    Args:
        source: A folder, or anything else that :func:`read_graph` takes.
        nodes: Node files, as in :func:`read_graph`.
        **options: The fields of :class:`ReadOptions`.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = Path(folder, "train.txt").write_text("a likes b\\nb likes c\\n")
        ...     _ = Path(folder, "test.txt").write_text("a likes z\\n")
        ...     read_dataset(folder).test
        [('a', 'likes', 'z')]
    """
    settings = ReadOptions(**options)
    is_folder = isinstance(source, (str, os.PathLike)) and Path(source).is_dir()
    folder = scan_folder(Path(source)) if is_folder else Folder([], [])  # type: ignore[arg-type]
    sources = folder.edges if is_folder else _as_list(source)

    parts, inverses, mirrored = [], {}, 0
    for item in sources:
        edges = read_edges(item, settings)
        if isinstance(item, (str, os.PathLike)) and base_name(Path(item))[0] == "graph":
            inverses = find_inverses(edges, str(item))
            mirrored += int(edges.relation.where(inverses.__contains__).sum())
        parts.append(fold_inverses(edges, inverses))
    train, val, test = (
        None if path is None else fold_inverses(read_edges(path, settings), inverses)
        for path in (folder.train, folder.val, folder.test)
    )
    edges = EdgeList.concat([*parts, *([train] if train is not None else [])])
    if not len(edges):
        name = source if isinstance(source, (str, os.PathLike)) else "the source"
        raise ValueError(f"{name} holds no edges; expected rows of head, relation and tail")
    listed, names = _read_node_files(folder.nodes if nodes is None else _as_list(nodes), settings)
    network = assemble(edges, listed, names, settings.type_separator)
    expected = mirrored + (len(train) if parts and train is not None else 0)
    network = replace(network, num_duplicates=max(network.num_duplicates - expected, 0))

    splits = [None if split is None else split.triples() for split in (train, val, test)]
    held_out = [*(splits[1] or ()), *(splits[2] or ())]
    graph = network.without(held_out)
    if not parts and graph.num_edges < network.num_edges:
        warnings.warn(
            f"{folder.train}: {network.num_edges - graph.num_edges:,} training edge(s) are also "
            "validation or test edges, and are left out of the graph",
            stacklevel=2,
        )
    target = _target(graph, splits[0] or held_out)
    return Dataset(graph, splits[0], splits[1], splits[2], folder.rules, target)


def _as_list(sources: Sources) -> list[Any]:
    if not isinstance(sources, (list, tuple)):
        return [sources]
    if not sources:
        raise ValueError("the list of files is empty")
    if any(isinstance(item, (list, tuple)) for item in sources):
        raise TypeError("expected paths or data frames; wrap rows in pandas.DataFrame(rows)")
    return list(sources)


def _read_node_files(
    sources: Sequence[Any], options: ReadOptions
) -> tuple[list[NodeRecord], dict[str, str]]:
    listed, names = [], {}
    for source in sources:
        if isinstance(source, (str, os.PathLike)) and base_name(Path(source))[1] == ".json":
            names.update(read_names(source, options.encoding))
        else:
            listed += read_nodes(source, options)
    return listed, names


def _target(network: Network, triples: Sequence[Triple]) -> Target:
    relations = {relation for _, relation, _ in triples}
    keys = sorted({key for relation in relations for key in network.edge_types(relation)})
    if not keys or (len(keys) == len(network.edges) > 1):
        return None
    targets = [key[1] if network.edge_types(key[1]) == [key] else key for key in keys]
    return targets[0] if len(targets) == 1 else targets
