"""The pairs that a screen covers, for one relation."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torch_polo.graph import Graph, Triples
from torch_polo.graph.statistics import may_answer
from torch_polo.ops import CSR, find_edges
from torch_polo.ops.lookup import neighbours


@dataclass(frozen=True, eq=False)
class Grid:
    """``heads × tails``, without what cannot be an edge, is one already, or is a pair twice."""

    graph: Graph
    relation: int  # a forward id
    heads: Tensor  # [h] global ids, ascending
    tails: Tensor  # [t]
    excluded: CSR | None = None  # further edges to leave out
    with_known: bool = False  # whether the screen also covers the graph's own edges

    @property
    def inverse(self) -> int:
        """The relation that head queries ask for."""
        return self.graph.schema.invert(self.relation)

    @cached_property
    def size(self) -> int:
        """The number of pairs, counted without listing them."""
        size = len(self.heads) * len(self.tails)
        shared = self.heads[self._is_tail[self.heads]]
        size -= int((~self._is_listed(shared, shared)).sum())
        if self.inverse == self.relation:
            size -= len(shared) * (len(shared) - 1) // 2
        left_out = [self._keys(csr) for csr in self._barred]
        return size - len(torch.cat(left_out).unique()) + len(self.known.head)

    @cached_property
    def known(self) -> Triples:
        """The graph's edges that the screen covers."""
        keys = self._keys(self.graph.csr) if self.with_known else self.heads[:0]
        head, tail = keys // self.graph.num_nodes, keys % self.graph.num_nodes
        return Triples(head, torch.full_like(head, self.relation), tail)

    def holds(self, head: Tensor, tail: Tensor) -> Tensor:
        """Whether each pair is one of the screen's that the graph lacks. Arguments broadcast."""
        held = self._is_listed(head, tail)
        for csr in self._barred:
            held &= find_edges(csr, head, head.new_tensor(self.relation), tail) < 0
        return held

    def turned(self, head: Tensor, tail: Tensor) -> tuple[Tensor, Tensor]:
        """The same pairs, each of a symmetric relation in the order in which it is listed."""
        if self.inverse != self.relation:
            return head, tail
        stays = self._is_listed(head, tail)
        return head.where(stays, tail), tail.where(stays, head)

    def outside(self, other: "Grid") -> list["Grid"]:
        """The pairs that ``other`` does not cover, even by a mirror, as at most two grids."""
        if other.relation == self.relation:
            heads, tails = other.heads, other.tails
        elif other.relation == self.inverse:
            heads, tails = other.tails, other.heads
        else:
            return [self]
        shared = torch.isin(self.heads, heads)
        parts = (
            replace(self, heads=self.heads[~shared]),
            replace(
                self, heads=self.heads[shared], tails=self.tails[~torch.isin(self.tails, tails)]
            ),
        )
        return [part for part in parts if len(part.heads) and len(part.tails)]

    @property
    def _barred(self) -> list[CSR]:
        return [self.graph.csr] + ([] if self.excluded is None else [self.excluded])

    def _keys(self, csr: CSR) -> Tensor:
        """The listed pairs that are edges of ``csr``, each as ``head * num_nodes + tail``."""
        row, tail = neighbours(csr, self.heads, torch.full_like(self.heads, self.relation))
        head = self.heads[row]
        return (head * self.graph.num_nodes + tail)[self._is_listed(head, tail)]

    def _is_listed(self, head: Tensor, tail: Tensor) -> Tensor:
        listed = self._is_head[head] & self._is_tail[tail]
        listed &= may_answer(self.graph, head, head.new_tensor(self.relation), tail)
        if self.inverse == self.relation:
            listed &= (head <= tail) | ~(self._is_head[tail] & self._is_tail[head])
        return listed

    @cached_property
    def _is_head(self) -> Tensor:
        return self._mask(self.heads)

    @cached_property
    def _is_tail(self) -> Tensor:
        return self._mask(self.tails)

    def _mask(self, nodes: Tensor) -> Tensor:
        return nodes.new_zeros(self.graph.num_nodes, dtype=torch.bool).index_fill_(0, nodes, True)
