"""A batch of link prediction queries."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_polo.graph import Triples
from torch_polo.ops import CSR
from torch_polo.ops.lookup import present


class Queries(NamedTuple):
    """Queries ``relation(source, ?)``. A head query asks for the inverse relation."""

    source: Tensor  # [n] global ids
    relation: Tensor  # [n]
    answer: Tensor  # [n]; -1 where it is not known

    @classmethod
    def of(cls, csr: CSR, edges: Triples, direction: str) -> "Queries":
        """The ``"tail"`` or ``"head"`` query of each edge; for ``"both"``, the tails first."""
        head, relation, tail = edges
        inverse = csr.inverse[relation].where(relation >= 0, -1)
        sides = {"tail": [(head, relation, tail)], "head": [(tail, inverse, head)]}
        sides["both"] = sides["tail"] + sides["head"]
        if direction not in list(sides):
            raise ValueError(f"direction must be 'tail', 'head' or 'both', not {direction!r}")
        return cls(*map(torch.cat, zip(*sides[direction])))

    @property
    def size(self) -> int:
        """The number of queries."""
        return len(self.source)

    def select(self, index: Any) -> "Queries":
        """Some of the queries."""
        return Queries(*(field[index] for field in self))

    def hidden(self, csr: CSR) -> Tensor:
        """``[n, 3]``: each query's own edge, which it must not see; -1 if the graph lacks it."""
        return present(csr, torch.stack(self, dim=1))
