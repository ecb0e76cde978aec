"""Edges and nodes as a file gives them, before they get types and indices."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from torch_polo.io.column import Column

EdgeType = tuple[str, str, str]
Triple = tuple[str, str | EdgeType, str]


class NodeRecord(NamedTuple):
    """A node. The name and the type are empty where the file gives none."""

    id: str
    name: str = ""
    type: str = ""
    x: np.ndarray | None = None  # float32 [num_features]; NaN for an empty cell


@dataclass(frozen=True)
class EdgeList:
    """One row for each edge. A type is empty where the file gives none."""

    head: Column
    relation: Column
    tail: Column
    head_type: Column
    tail_type: Column
    weight: np.ndarray | None = None  # float32 [num_edges]
    nodes: list[NodeRecord] = field(default_factory=list)  # names, and nodes without edges
    symmetric: frozenset[str] = frozenset()  # relations that the file calls undirected
    notes: list[str] = field(default_factory=list)  # how each file was read

    @classmethod
    def untyped(
        cls, head: Column, relation: Column, tail: Column, nodes: Sequence[NodeRecord] = ()
    ) -> "EdgeList":
        blank = Column.filled("", len(head))
        return cls(head, relation, tail, blank, blank, None, list(nodes))

    @classmethod
    def concat(cls, parts: Sequence["EdgeList"]) -> "EdgeList":
        if len(parts) == 1:
            return parts[0]
        head, relation, tail, head_type, tail_type = (
            Column.merge((column.codes, column.values) for column in columns)
            for columns in zip(*(part._columns() for part in parts))
        )
        weight = None
        if any(part.weight is not None for part in parts):
            weight = np.concatenate(
                [np.ones(len(p), np.float32) if p.weight is None else p.weight for p in parts]
            )
        nodes = [node for part in parts for node in part.nodes]
        symmetric = frozenset().union(*(part.symmetric for part in parts))
        notes = [note for part in parts for note in part.notes]
        return cls(head, relation, tail, head_type, tail_type, weight, nodes, symmetric, notes)

    def __len__(self) -> int:
        return len(self.head)

    @cached_property
    def ids(self) -> set[str]:
        """The heads and tails."""
        return {*self.head.distinct(), *self.tail.distinct()}

    def reversed_where(self, rows: np.ndarray) -> "EdgeList":
        """Swaps the head and the tail in the rows of a mask."""

        def swap(first: Column, second: Column) -> tuple[Column, Column]:
            both = Column.merge([(first.codes, first.values), (second.codes, second.values)])
            a, b = np.split(both.codes, 2)
            return (
                Column(np.where(rows, b, a), both.values),
                Column(np.where(rows, a, b), both.values),
            )

        head, tail = swap(self.head, self.tail)
        head_type, tail_type = swap(self.head_type, self.tail_type)
        return replace(self, head=head, tail=tail, head_type=head_type, tail_type=tail_type)

    def undirected_where(self, rows: np.ndarray) -> "EdgeList":
        """Makes the rows of a mask hold both ways.

        A relation with no other rows becomes symmetric. Any other gets their reverses.
        """
        directed = set(self.relation.take(~rows).distinct())
        edges = replace(self, symmetric=frozenset(self.relation.distinct()) - directed)
        mixed = rows & self.relation.where(directed.__contains__)
        if not mixed.any():
            return edges
        head, relation, tail, head_type, tail_type = (c.take(mixed) for c in self._columns())
        weight = None if self.weight is None else self.weight[mixed]
        return self.concat([edges, EdgeList(tail, relation, head, tail_type, head_type, weight)])

    def triples(self) -> list[Triple]:
        """Lists the rows. Where both types are given, the relation is a whole edge type."""
        rows = zip(*(column.tolist() for column in self._columns()))
        return [
            (head, (source, relation, target) if source and target else relation, tail)
            for head, relation, tail, source, target in rows
        ]

    def _columns(self) -> tuple[Column, ...]:
        return self.head, self.relation, self.tail, self.head_type, self.tail_type
