"""What the data sets have in common."""

from collections.abc import Sequence
from pathlib import Path

from torch import Tensor
from torch_geometric.data import Data, HeteroData, InMemoryDataset

from torch_polo.datasets.spelling import as_network, spell
from torch_polo.graph import Graph
from torch_polo.graph.inputs import EdgesLike
from torch_polo.graph.name_lists import set_nodes
from torch_polo.graph.splitting import target_ids
from torch_polo.io import Dataset
from torch_polo.io.dataset import Target
from torch_polo.rules import RuleSet

TREATS = ("Compound", "treats", "Disease")


class LinkDataset(InMemoryDataset):
    """One graph with a split, and with the relations to predict in it.

    A subclass sets `self.data` and the attributes below. To be loaded by name it takes its folder
    as the first argument, and is given to `register_dataset`.

    Attributes:
        target: The relation to predict, or a list of them. `None` is all.
        train: The target edges of `dataset[0]`, in any form that `fit` takes.
        val: The validation edges, which `dataset[0]` lacks.
        test: The test edges, which `dataset[0]` lacks.
        rules: Rules for the target, if there are any.
    """

    target: Target = None
    train: EdgesLike
    val: EdgesLike
    test: EdgesLike
    rules: RuleSet | None = None

    @classmethod
    def open(cls, root: Path, nodes: list[str] | None = None) -> "LinkDataset":
        """Makes the data set for `load_dataset`."""
        cls._refuse_node_files(nodes)
        return cls(root)

    def get(self, idx: int) -> Data | HeteroData:
        """Returns the graph, with the name that reports give it."""
        data = super().get(idx)
        data.data_name = getattr(data, "data_name", type(self).__name__)
        return data

    def to_triples(self) -> Dataset:
        """Returns the data set as `read_dataset` would, with its split as triples of ids."""
        graph = Graph.from_data(self[0])
        targets = target_ids(graph.schema, self.target)
        train, val, test = (
            spell(graph, graph.triples(part, targets)) for part in (self.train, self.val, self.test)
        )
        return Dataset(as_network(graph), train, val, test, target=self.target)

    @classmethod
    def _refuse_node_files(cls, nodes: list[str] | None) -> None:
        if nodes:
            raise ValueError(
                f"{cls.__name__} has its own names; leave out the node files (--nodes)"
            )


class DrugDataset(LinkDataset):
    """A graph in which to predict the diseases that a compound treats."""

    target = "treats"
    rules: RuleSet

    def _set_graph(self, data: HeteroData, split: Sequence[Tensor]) -> None:
        """Keeps `data` with the first of the `[2, n]` train, validation and test edges."""
        data[TREATS].edge_index = split[0]
        self.data = data
        self.train, self.val, self.test = (_edges(data, edge_index) for edge_index in split)


def _edges(data: HeteroData, edge_index: Tensor) -> HeteroData:
    edges = HeteroData()
    for kind in TREATS[::2]:
        set_nodes(edges[kind], data[kind].num_nodes, None, None)
        edges[kind].update(data[kind].to_dict())
    edges[TREATS].edge_index = edge_index
    return edges
