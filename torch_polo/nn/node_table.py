"""An embedding table whose gradient can be collected row by row."""

import torch
from torch import Tensor, nn
from torch.nn.functional import embedding


class NodeTable(nn.Module):
    """A learned vector for each node: ``weight`` is ``[num_nodes, channels]``.

    While ``collecting``, each use gets a leaf of its own, whose sparse gradient is left apart:
    autograd would add them up on one thread. Otherwise the table has an ordinary dense gradient,
    which suits any optimiser.
    """

    def __init__(self, num_nodes: int, channels: int) -> None:
        super().__init__()
        self.channels = channels
        self.weight = nn.Parameter(torch.empty(num_nodes, channels))
        self.collecting = False
        self._leaves: list[Tensor] = []

    def table(self) -> Tensor:
        """The whole table, for one use."""
        if not self.collecting:
            return self.weight
        self._leaves.append(self.weight.detach().requires_grad_())
        return self._leaves[-1]

    def lookup(self, node: Tensor) -> Tensor:
        """The vectors of some nodes."""
        return embedding(node, self.table(), sparse=self.collecting)

    def take(self) -> tuple[list[Tensor], list[Tensor]]:
        """Hand over the ids and the values of the gradients so far."""
        grads = [leaf.grad for leaf in self._leaves if leaf.grad is not None]
        self._leaves.clear()
        ids = [grad._indices()[0] for grad in grads]
        empty = self.weight.detach()[:0]
        return [*ids, empty[:, 0].long()], [*(grad._values() for grad in grads), empty]


def node_tables(module: nn.Module) -> list[NodeTable]:
    """The tables within a module."""
    return [part for part in module.modules() if isinstance(part, NodeTable)]
