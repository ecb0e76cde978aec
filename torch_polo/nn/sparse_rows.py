"""Collects the gradient of an embedding table row by row."""

from torch import Tensor
from torch.nn.functional import embedding


class RowGradients:
    """Stands between an embedding table and its uses.

    While ``collecting``, each use gets a leaf of its own, whose sparse gradient is left apart:
    autograd would add them up on one thread. Otherwise the table has an ordinary dense gradient,
    which suits any optimiser.
    """

    def __init__(self, weight: Tensor) -> None:
        self.weight = weight
        self.collecting = False
        self._leaves: list[Tensor] = []

    def table(self) -> Tensor:
        """The whole table, for one use."""
        if not self.collecting:
            return self.weight
        self._leaves.append(self.weight.detach().requires_grad_())
        return self._leaves[-1]

    def lookup(self, ids: Tensor) -> Tensor:
        """Some rows."""
        return embedding(ids, self.table(), sparse=self.collecting)

    def take(self) -> tuple[list[Tensor], list[Tensor]]:
        """Hand over the ids and the values of the gradients so far."""
        grads = [leaf.grad for leaf in self._leaves if leaf.grad is not None]
        self._leaves.clear()
        ids = [grad._indices()[0] for grad in grads]
        empty = self.weight.detach()[:0]
        return [*ids, empty[:, 0].long()], [*(grad._values() for grad in grads), empty]
