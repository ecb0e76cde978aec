"""What the data sets have in common."""

from collections.abc import Sequence

from torch import Tensor
from torch_geometric.data import HeteroData, InMemoryDataset

from torch_polo.rules import RuleSet

TREATS = ("Compound", "treats", "Disease")


class DrugDataset(InMemoryDataset):
    """One graph in which to predict the diseases that a compound treats.

    Attributes:
        target: The relation to predict.
        train: The target edges of `dataset[0]`, as a `HeteroData`.
        val: The validation edges, which `dataset[0]` lacks.
        test: The test edges, which `dataset[0]` lacks.
        rules: Rules for the target.
    """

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
        edges[kind].update(data[kind].to_dict())
    edges[TREATS].edge_index = edge_index
    return edges
