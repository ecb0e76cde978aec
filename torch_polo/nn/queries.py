"""A batch of link prediction queries."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_polo.graph import Triples
from torch_polo.ops import CSR
from torch_polo.ops.lookup import present

FOLDS = 3  # for cross-fitting


@dataclass(frozen=True)
class Queries:
    """Queries ``relation(source, ?)``. A head query asks for the inverse relation."""

    source: Tensor  # [n] global ids
    relation: Tensor  # [n]
    answer: Tensor  # [n]; -1 where it is not known
    withheld: Tensor | None = None  # [n, 3]: what to hide in place of the edge to the answer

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

    @classmethod
    def join(cls, parts: Sequence["Queries"]) -> "Queries":
        """The queries of several batches, in their order."""
        triples = torch.cat([part.triples() for part in parts])
        withheld = [part.to_hide() for part in parts]
        source, relation, answer = triples.T.contiguous()
        return cls(source, relation, answer, torch.cat(withheld))

    @property
    def size(self) -> int:
        """The number of queries."""
        return len(self.source)

    def triples(self) -> Tensor:
        """``[n, 3]``: each query's source, relation and answer."""
        return torch.stack([self.source, self.relation, self.answer], dim=1)

    def select(self, index: Tensor | slice) -> "Queries":
        """Some of the queries."""
        withheld = None if self.withheld is None else self.withheld[index]
        return Queries(self.source[index], self.relation[index], self.answer[index], withheld)

    def fold(self) -> Tensor:
        """``[n]``: a scrambled number under ``FOLDS``, the same for both queries of an edge."""
        return ((self.source + self.answer) * 1_327_217_885 >> 20) % FOLDS

    def hidden(self, csr: CSR) -> Tensor:
        """``[n, 3]``: what each query must not see, as the operators take it.

        That is its own edge, unless something else is withheld; -1 if the graph lacks it.
        """
        return present(csr, self.to_hide())

    def to_hide(self) -> Tensor:
        """The same, whether or not the graph has it."""
        return self.triples() if self.withheld is None else self.withheld
