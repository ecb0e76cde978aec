"""The pairs that a screen covers, for one relation."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torch_polo.graph import Graph
from torch_polo.graph.statistics import may_answer
from torch_polo.ops import CSR, find_edges
from torch_polo.ops.lookup import neighbours


@dataclass(frozen=True, eq=False)
class Grid:
    """``heads × tails``, without what cannot be an edge, is excluded, or is listed already."""

    graph: Graph
    relation: int  # a forward id
    heads: Tensor  # [h] global ids, ascending
    tails: Tensor  # [t]
    excluded: tuple[CSR, ...] = ()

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
        edges = [self.heads[:0]]
        for csr in self.excluded:
            row, tail = neighbours(csr, self.heads, torch.full_like(self.heads, self.relation))
            head = self.heads[row]
            edges.append((head * self.graph.num_nodes + tail)[self._is_listed(head, tail)])
        return size - len(torch.cat(edges).unique())

    def holds(self, head: Tensor, tail: Tensor) -> Tensor:
        """Whether each pair belongs to the screen. The arguments broadcast."""
        held = self._is_listed(head, tail)
        for csr in self.excluded:
            held &= find_edges(csr, head, head.new_tensor(self.relation), tail) < 0
        return held

    def turned(self, head: Tensor, tail: Tensor) -> tuple[Tensor, Tensor]:
        """The same pairs, each of a symmetric relation in the order in which it is listed."""
        if self.inverse != self.relation:
            return head, tail
        stays = self._is_listed(head, tail)
        return head.where(stays, tail), tail.where(stays, head)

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
